"""Reading users' files and saving results, in one place."""

import codecs
import contextlib
import io
import json
import math
import os
import re
import tomllib
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np

from shieldgym.claims import move_into_place, scratch_for
from shieldgym.errors import InputError, MissingExtraError, import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike: TypeAlias = str | os.PathLike[str]
ARCHIVE_LIMIT, NETWORK_LIMIT = 2**28, 2**31
# A damaged entry can also look encrypted, or compressed by another method.
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_ANY_UNPACKED, _PACKING = 2**24, 100  # past 16 MiB, an archive may unpack to 100 times its size
_EMPTY_CELLS = 2**16  # what the other axes of an empty array may span
_DEPTH, _KEY_PARTS, _KEY_DOTS, _WORD_LENGTH = 64, 8, 10_000, 200
# Comments and strings. No closing quote is required, so that the search never goes back.
_TOML_PROSE = re.compile(
    r"""\#[^\n]*
    | "{3} (?: [^"\\] | \\. | "(?!"") )*+ "{0,5}  |  " (?: [^"\\\n] | \\. )*+ "?
    | '{3} (?: [^'] | '(?!'') )*+ '{0,5}         |  ' [^'\n]*+ '?""",
    re.VERBOSE | re.DOTALL,
)

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_size(path: PathLike, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB.")


def read_bytes(path: PathLike, limit: int) -> bytes:
    """Read a file of at most `limit` bytes."""
    try:
        with open(path, "rb") as file:
            check_size(path, size := os.fstat(file.fileno()).st_size, limit)
            if len(content := file.read(size + 1)) > size:  # a pipe tells no size
                content += file.read(limit - size)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    check_size(path, len(content), limit)
    return content


def read_text(path: PathLike, limit: int, fallback: str | None = None) -> str:
    """Read UTF-8, or the encoding that a byte-order mark declares, with any line endings.

    `fallback` is the code page of any other file, for callers that a wrong one cannot mislead.
    """
    return decode_text(read_bytes(path, limit), path, fallback)


def decode_text(content: bytes, path: PathLike, fallback: str | None = None) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None or encoding != "utf-8-sig":
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}, is not Unicode text. Save it as UTF-8."
            ) from error
        text = content.removeprefix(codecs.BOM_UTF8).decode(fallback, "replace")
    if "\0" in text:
        raise InputError(f"{path} is not text in a declared encoding. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: PathLike, version: int, limit: int) -> dict[str, Any]:
    """Read a JSON object whose `format_version` is at most `version`."""
    text = read_text(path, limit)
    try:
        content = parse_json(text)
    except ValueError as error:
        raise InputError(f"{path} is damaged or truncated: {error}.") from error
    check_format(
        path, content.get("format_version") if isinstance(content, dict) else None, version
    )
    return content


def parse_json(text: str) -> Any:
    """Read JSON, or raise a `ValueError`."""
    return _parse_shallow(json.loads, text)


def read_toml(path: PathLike, limit: int) -> dict[str, Any]:
    """Read TOML. The parser's memory grows with the square of a key's parts, so they are capped."""
    text = read_text(path, limit)
    words = [word.strip() for word in re.split(r"[\n,={}\[\]]", _TOML_PROSE.sub("", text))]
    dots = [count for word in words if (count := word.count(".")) > 1]
    if max(dots, default=0) >= _KEY_PARTS or sum(dots) > _KEY_DOTS:
        raise InputError(
            f"{path} has too many dots outside quotes. A key may have {_KEY_PARTS} parts, and keys "
            f"of three or more parts may have {_KEY_DOTS:,} dots in all."
        )
    if max(map(len, words)) > _WORD_LENGTH:
        raise InputError(f"{path} has an unquoted key or value of over {_WORD_LENGTH} characters.")
    try:
        return _parse_shallow(tomllib.loads, text)
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error


def _parse_shallow(parse: Callable[[str], Any], text: str) -> Any:
    """Refuse nesting that would exhaust the stack, in the parser or in any later use."""
    with contextlib.suppress(RecursionError):
        level = [content := parse(text)]
        for _ in range(_DEPTH + 1):
            if not (level := [one for one in level if isinstance(one, list | dict)]):
                return content
            level = [x for one in level for x in (one.values() if isinstance(one, dict) else one)]
    raise ValueError(f"its lists and tables are nested more than {_DEPTH} deep")


def check_format(path: PathLike, found: object, version: int) -> None:
    """Refuse a file without a valid format version, or with one newer than `version`."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{path} has no valid format_version: expected 1 to {version}.")
    if found > version:
        raise InputError(
            f"{path} has format version {found}, and this shieldgym reads up to {version}. "
            "Upgrade shieldgym to open it."
        )


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace a file in one step, so that a crash leaves the old one whole."""
    scratch = scratch_for(path)
    try:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)
        move_into_place(scratch, path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        scratch.unlink(missing_ok=True)


def write_figure(path: Path, figure: "Figure") -> None:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    write_atomically(path, image.getvalue())


def write_arrays(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Save arrays as a NumPy archive, with a JSON header that says what they are."""
    content = io.BytesIO()
    np.savez(
        content, header=json.dumps({"kind": kind, "format_version": version, **header}), **arrays
    )
    check_size(
        f"{path} was not saved, as it could not be opened: it", content.tell(), ARCHIVE_LIMIT
    )
    write_atomically(Path(path), content.getvalue())


@contextlib.contextmanager
def read_arrays(path: PathLike, kind: str, version: int) -> Iterator[tuple[dict[str, Any], Any]]:
    """Open what `write_arrays` saved, without pickle. Errors in the body count as damage."""
    content = read_bytes(path, ARCHIVE_LIMIT)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_entries(archive, len(content), ARCHIVE_LIMIT)
            arrays = {
                entry.filename.removesuffix(".npy"): _read_entry(archive, entry)
                for entry in archive.infolist()
                if entry.filename.endswith(".npy")
            }
        header = dict(parse_json(arrays["header"].item()))
        if (found := header.pop("kind")) != kind:
            raise InputError(f"{path} holds {found}, not {kind}.")
        check_format(path, header.pop("format_version", None), version)
        yield header, arrays
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path} is damaged, or is not {kind}: it lacks {error}.") from error
    except (*_ZIP_ERRORS, IndexError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged, or is not {kind}: {error}.") from error


def array_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Read the shape and the type that a .npy file declares, or raise a `ValueError`."""
    npy = np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    try:
        shape, _, dtype = read(file)
    except (MemoryError, RecursionError, SyntaxError, TokenError, TypeError) as error:
        raise ValueError("an array's header cannot be read") from error
    return shape, dtype


def read_weights(path: Path) -> Any:
    """Open what `torch.save` wrote, and run no code from it. Damage raises torch's own errors."""
    torch = import_extra("torch", "rl")
    if tuple(map(int, re.findall(r"\d+", torch.__version__)[:2])) < (2, 10):
        raise MissingExtraError(
            f"{path} was not opened, because torch {torch.__version__} can be made to run code "
            "from such a file. Install torch 2.10 or later, and run this again."
        )
    check_archive(path, NETWORK_LIMIT)
    return torch.load(path, weights_only=True)


def check_archive(path: Path, limit: int) -> None:
    """Raise a `ValueError` if a zip archive is damaged, or too large when packed or unpacked."""
    check_size(path, size := path.stat().st_size, limit)
    try:
        with zipfile.ZipFile(path) as archive:
            _check_entries(archive, size, limit)
    except _ZIP_ERRORS as error:
        raise ValueError(error) from error


def _check_entries(archive: zipfile.ZipFile, size: int, limit: int) -> None:
    """Only stored and deflated entries unpack in pieces, so that their stated size binds them."""
    entries, most = archive.infolist(), min(limit, max(_ANY_UNPACKED, _PACKING * size))
    if {entry.compress_type for entry in entries} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("it is compressed by another method than deflate")
    if sum(entry.file_size for entry in entries) > most:
        raise ValueError(f"it unpacks to more than {most / 2**20:.0f} MiB, from {size:,} bytes")


def _read_entry(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Any:
    """NumPy makes room for whatever shape is declared, so hold that to the bytes that are there."""
    with archive.open(entry) as packed:
        file = io.BytesIO(content := packed.read(entry.file_size))
    shape, dtype = array_header(file)
    held, cells = len(content) - file.tell(), math.prod(abs(length) or 1 for length in shape)
    if cells > _EMPTY_CELLS if 0 in shape else cells * max(dtype.itemsize, 1) > held:
        raise ValueError(f"{entry.filename} declares the shape {shape}, and holds {held:,} bytes")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
