"""Reading a user's height map."""

import io
import warnings

import numpy as np
from PIL import Image

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.files import PathLike, array_header, read_bytes

SUFFIXES = (".npy", ".png")
MAX_SIDE = 4097
SIZE_LIMIT = 2**28
_HIGHEST = 1e12  # beyond it lie the marks that surveys use for missing data
_NPY, _PNG = b"\x93NUMPY", b"\x89PNG"


def read_height_map(path: PathLike) -> Array:
    """Return heights indexed by [x, y], from a file that has north in its first row."""
    content = read_bytes(path, SIZE_LIMIT)
    if not content.startswith((_NPY, _PNG)):
        kind = "neither a .npy file nor a PNG" if content else "empty"
        raise InputError(f"{path} is {kind}. Save the heights with numpy.save, or as a grey PNG.")
    try:
        rows = (_from_npy if content.startswith(_NPY) else _from_png)(path, io.BytesIO(content))
    except InputError:
        raise
    except (OSError, EOFError, SyntaxError, ValueError) as error:
        raise InputError(f"{path} is damaged or truncated: {error}.") from error
    if len(gaps := np.argwhere(~(np.abs(rows) < _HIGHEST))):
        raise InputError(
            f"{path} has {len(gaps)} height(s) that are NaN, transparent or beyond ±{_HIGHEST:g}, "
            f"the first in row {gaps[0, 0]}, column {gaps[0, 1]}, counting from 0. Fill them in."
        )
    return rows[::-1].T


def _check_shape(path: PathLike, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or min(shape) < 2 or max(shape) > MAX_SIDE:
        raise InputError(
            f"{path} has shape {shape}. A height map has 2 to {MAX_SIDE} rows and columns."
        )


def _from_npy(path: PathLike, file: io.BytesIO) -> Array:
    shape, dtype = array_header(file)
    if len(shape) == 3 and shape[2] == 1:
        shape = shape[:2]
    _check_shape(path, shape)
    if dtype.kind not in "fiub":
        raise InputError(f"{path} holds values of type {dtype}, and heights are real numbers.")
    file.seek(0)
    return np.load(file, allow_pickle=False).reshape(shape).astype(float)


def _from_png(path: PathLike, file: io.BytesIO) -> Array:
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            image = Image.open(file, formats=["PNG"])
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} has more than {MAX_SIDE} rows or columns.") from error
    _check_shape(path, image.size[::-1])
    if image.mode.startswith("I"):
        levels = np.asarray(image)
        return np.where(levels == image.info.get("transparency", -1), np.nan, levels / (2**16 - 1))
    pixels = np.asarray(image.convert("RGBA"))
    if (pixels[..., :3] != pixels[..., :1]).any():
        raise InputError(
            f"{path} is in colour, which has no order of height. Save it in greyscale, with white "
            "as the highest."
        )
    return np.where(pixels[..., 3] == 0, np.nan, pixels[..., 0] / 255)
