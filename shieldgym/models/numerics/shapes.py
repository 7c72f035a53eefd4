"""The obstacles that a scenario lists, and their packed form. All lengths are in metres."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeAlias

from shieldgym.errors import InputError, check_choice, check_number, check_numbers
from shieldgym.models.numerics.geometry import BOX, CYLINDER, SPHERE


def _settle(shape: Any, **values: Any) -> None:
    values["center"] = check_numbers("center", shape.center, 3)
    for name, value in values.items():
        object.__setattr__(shape, name, value)


@dataclass(frozen=True)
class Sphere:
    center: tuple[float, ...]
    radius: float
    shape: ClassVar[str] = "sphere"

    def __post_init__(self) -> None:
        _settle(self, radius=check_number("radius", self.radius, low=0, strict=True))

    def packed(self) -> tuple[Any, ...]:
        return self.center, (self.radius,) * 3, SPHERE


@dataclass(frozen=True)
class Cylinder:
    """An upright cylinder that reaches `half_height` above and below its centre."""

    center: tuple[float, ...]
    radius: float
    half_height: float
    shape: ClassVar[str] = "cylinder"

    def __post_init__(self) -> None:
        _settle(
            self,
            radius=check_number("radius", self.radius, low=0, strict=True),
            half_height=check_number("half_height", self.half_height, low=0, strict=True),
        )

    def packed(self) -> tuple[Any, ...]:
        return self.center, (self.radius, self.radius, self.half_height), CYLINDER


@dataclass(frozen=True)
class Box:
    """A box with its edges along the axes."""

    center: tuple[float, ...]
    half_size: tuple[float, ...]
    shape: ClassVar[str] = "box"

    def __post_init__(self) -> None:
        _settle(self, half_size=check_numbers("half_size", self.half_size, 3, low=0, strict=True))

    def packed(self) -> tuple[Any, ...]:
        return self.center, self.half_size, BOX


Shape: TypeAlias = Sphere | Cylinder | Box
_SHAPES: dict[str, Any] = {"sphere": Sphere, "cylinder": Cylinder, "box": Box}


def as_shape(value: object) -> Shape:
    """Accept a shape, or a table such as `{shape = "sphere", center = [1, 2, 1], radius = 0.5}`."""
    if isinstance(value, Shape):
        return value
    if not isinstance(value, Mapping) or "shape" not in value:
        raise InputError(f"It needs a shape, one of: {', '.join(_SHAPES)}. Got {value!r}.")
    settings = dict(value)
    name = settings.pop("shape")
    check_choice("shape", name, _SHAPES)
    keys = [field.name for field in fields(_SHAPES[name])]
    for key in settings:
        check_choice(f"{name} key", key, keys)
    if missing := [key for key in keys if key not in settings]:
        raise InputError(f"A {name} needs {' and '.join(missing)}.")
    return _SHAPES[name](**settings)
