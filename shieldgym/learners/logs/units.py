"""Bringing a log's attitude and accelerometer to one form, and refusing what cannot be either."""

import numpy as np
from scipy.spatial.transform import Rotation

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.files import PathLike
from shieldgym.learners.logs.reading import Reading
from shieldgym.models.constants import GRAVITY


def standardise(values: dict[str, Array], reading: Reading, path: PathLike, lines: Array) -> str:
    """Make the attitude rotation matrices and the accelerometer m/s². Return what was inferred."""
    if "attitude" in values:
        values["attitude"] = _rotations(values["attitude"], reading.degrees, path, lines)
    if "accelerometer" not in values:
        return ""
    # Thrust carries the weight, so the z axis reads about 1 g whichever way it points.
    lift = abs(np.median(values["accelerometer"][:, 2]))
    for unit, scale in (("g", GRAVITY), ("m/s²", 1.0)):
        if 0.5 < lift * scale / GRAVITY < 3:
            values["accelerometer"] *= scale
            return f" Its accelerometer is in {unit}."
    raise InputError(
        f"The accelerometer's z axis in {path} usually reads {lift:.3g}, which is gravity neither "
        "in g nor in m/s². Name columns that include gravity with --accelerometer X Y Z."
    )


def _rotations(attitude: Array, degrees: bool, path: PathLike, lines: Array) -> Array:
    if attitude.shape[1] == 4:
        lengths = np.linalg.norm(attitude, axis=1)
        if (wrong := np.flatnonzero(np.abs(lengths - 1) > 0.05)).size:
            raise InputError(
                f"{path}, line {lines[wrong[0]]}, has a quaternion of length "
                f"{lengths[wrong[0]]:.3g}. Check --attitude, or leave such rows out with --where."
            )
        matrices = Rotation.from_quat(attitude).as_matrix()
        if np.median(matrices[:, 2, 2]) < 0:
            raise InputError(
                f"By its quaternion, the vehicle in {path} is mostly upside down. Name the scalar "
                "part last: --attitude QX QY QZ QW."
            )
        return matrices
    angles = np.pad(attitude, ((0, 0), (3 - attitude.shape[1], 0)))
    if not degrees and (np.abs(angles).max(axis=0) > (6.3, 1.6, 6.3)).any():
        raise InputError(
            f"The angles in {path} are too large for radians. Pass --degrees, or wrap them to ±π."
        )
    return Rotation.from_euler("xyz", angles, degrees=degrees).as_matrix()
