"""What a picture shows, and from where."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_choice, check_integer, check_number
from shieldgym.models.outline import Outline, ShieldView

__all__ = ["Drawing"]

WIDTH, HEIGHT = 640, 480
TUBE, INTERVENTION, VIOLATION = (0, 170, 185), (225, 20, 150), (205, 25, 25)
PATH, WITHDRAWN, RAY = (55, 65, 90), (130, 130, 130), (190, 105, 0)


@dataclass(frozen=True)
class Drawing:
    """How an environment is drawn. Assign one to `env.unwrapped.drawing`.

    Attributes:
        size: The picture's width and height in pixels.
        tube: Draw the shield's committed tube.
        trail: Draw the path so far, with its interventions and violations.
        panel: Write the time, the counts and the shield's state over the picture.
        caption: The panel's title.
        zoom: Above 1, the camera is nearer than the environment puts it.
        orbit: Degrees by which the camera goes round to the right.
        tilt: Degrees by which it rises.
        rays: Draw the rays of range sensors.
    """

    size: tuple[int, int] = (WIDTH, HEIGHT)
    tube: bool = True
    trail: bool = True
    panel: bool = True
    caption: str = ""
    zoom: float = 1.0
    orbit: float = 0.0
    tilt: float = 0.0
    rays: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.size, tuple | list) or len(self.size) != 2:
            raise InputError(f"size must be a width and a height in pixels, not {self.size!r}.")
        sides = [check_integer("Each side of size", side, low=64, high=4096) for side in self.size]
        object.__setattr__(self, "size", tuple(sides))
        check_number("zoom", self.zoom, low=0, strict=True)
        check_number("orbit", self.orbit)
        check_number("tilt", self.tilt)

    @classmethod
    def of(cls, given: "Drawing | Mapping[str, Any] | None") -> "Drawing":
        """Accept a drawing, its keywords, or None for the default."""
        if isinstance(given, Drawing):
            return given
        if not isinstance(given, Mapping | None):
            raise InputError(
                f"drawing must be a Drawing or a mapping of its keywords, not {given!r}."
            )
        for key in given or {}:
            check_choice("keyword of drawing", key, [field.name for field in fields(cls)])
        return cls(**(given or {}))

    def move(self, camera: mujoco.MjvCamera) -> None:
        camera.distance /= self.zoom
        camera.azimuth += self.orbit
        camera.elevation = np.clip(camera.elevation - self.tilt, -89.9, 89.9)


class Moment(NamedTuple):
    """What is drawn of one environment beside its scene.

    Attributes:
        trail: Its `Trails` records, the present one last.
        certified: None without a shield, like `outline`, `proposed` and `executed`.
        fell_back: None unless the shield is a filter without a proof.
    """

    time: float
    trail: Array
    success: bool
    certified: bool | None = None
    outline: Outline | None = None
    proposed: Array | None = None
    executed: Array | None = None
    fell_back: bool | None = None

    def with_shield(self, view: ShieldView | None, index: int, tube: bool) -> "Moment":
        """Add what the shield, if there is one, did in one environment at this step."""
        if view is None:
            return self
        status, stepped = view.status[index], len(self.trail) > 1
        return self._replace(
            certified=bool(status["certified"]) if stepped else view.has_proof,
            outline=view.outline(index) if tube else None,
            proposed=view.proposed[index] if stepped else None,
            executed=status["action"] if stepped else None,
            fell_back=None if view.has_proof else stepped and bool(status["fell_back"]),
        )
