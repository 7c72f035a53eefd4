"""Plain shapes that are fixed in the world, for a robot to keep clear of.

Points are (x, y, z) in the world's frame, and lengths are in metres. The shapes need not be in the
MuJoCo model, and the simulation does not know of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_number, check_numbers

Vector = Sequence[float] | Array
_LENGTHS = {"quaternion": 4}
_LEAST = 1e-12


@dataclass(frozen=True, repr=False)
class Shape:
    """Base of the plain shapes. It checks their fields, and stores each vector as a tuple."""

    def __post_init__(self) -> None:
        kind = type(self).__name__
        for name in (field.name for field in fields(self)):
            what, value = f"{kind}'s {name}", getattr(self, name)
            if name == "radius":
                value = check_number(what, value, low=0, strict=True)
            elif name == "half_sizes":
                value = check_numbers(what, value, 3, low=0, strict=True)
            else:
                value = check_numbers(what, value, _LENGTHS.get(name, 3))
            if name in ("normal", "quaternion") and math.hypot(*value) < _LEAST:
                raise InputError(f"{what} must not be zero.")
            if name == "end" and math.dist(vars(self)["start"], value) < _LEAST:
                raise InputError(f"{kind}'s start and end must differ, and both are {value}.")
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        shown = (
            f"[{', '.join(f'{x:g}' for x in value)}]" if isinstance(value, tuple) else f"{value:g}"
            for value in vars(self).values()
        )
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, repr=False)
class Ball(Shape):
    """A solid sphere.

    Args:
        centre: Its middle, in metres.
        radius: In metres.
    """

    centre: Vector
    radius: float


@dataclass(frozen=True, repr=False)
class Box(Shape):
    """A solid box.

    Args:
        centre: Its middle, in metres.
        half_sizes: Half its length along each of its own axes, in metres, as MJCF's `size`.
        quaternion: How it is turned, as (w, x, y, z) of any length, as MJCF's `quat`.
    """

    centre: Vector
    half_sizes: Vector
    quaternion: Vector = (1.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True, repr=False)
class Capsule(Shape):
    """All points within a radius of a line segment.

    Args:
        start: One end of the segment, in metres. The round cap reaches beyond it.
        end: The other end.
        radius: In metres.
    """

    start: Vector
    end: Vector
    radius: float


@dataclass(frozen=True, repr=False)
class Cylinder(Shape):
    """A solid cylinder with flat ends.

    Args:
        start: The middle of one end, in metres.
        end: The middle of the other.
        radius: In metres.
    """

    start: Vector
    end: Vector
    radius: float


@dataclass(frozen=True, repr=False)
class Plane(Shape):
    """An endless floor or wall, with everything behind it solid.

    Args:
        point: Any point on its surface, in metres.
        normal: A direction, of any length, that points straight out into the free side.
    """

    point: Vector
    normal: Vector
