"""The keywords that every environment takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_choice, check_number, check_numbers

__all__ = ["Options"]

DISTURBANCES = ("none", "random", "adversarial")
NONE, RANDOM, ADVERSARIAL, CUSTOM = range(4)
Disturbance: TypeAlias = str | Callable[[float, Array], npt.ArrayLike]


@dataclass(frozen=True)
class Options:
    """Keywords of `gym.make` and `shieldgym.make`.

    Attributes:
        scenario: A scenario's name, a scenario dataclass, a mapping of its keys, or a TOML file.
        disturbance: One of `DISTURBANCES`, or `f(time, true_state)`, called before each step.
        disturbance_scale: Multiplies the disturbance but not the bound that `problem` states,
            so that a value above 1 breaks the assumption on purpose.
        sensor_noise: Multiplies the scenario's noise and the bounds that `problem` states for it.
            0 or False gives exact sensors.
        terminate_on_violation: End the episode at the first violation.
        held_out: If the scenario draws its layouts from a pool, draw them from a second pool of
            the same size, which shares none with the first. Otherwise it changes nothing.
    """

    scenario: Any = "default"
    disturbance: Disturbance = "random"
    disturbance_scale: float = 1.0
    sensor_noise: float = 1.0
    terminate_on_violation: bool = False
    held_out: bool = False

    def __post_init__(self) -> None:
        if not callable(self.disturbance):
            check_choice("disturbance", self.disturbance, DISTURBANCES)
        check_number("disturbance_scale", self.disturbance_scale, low=0)
        if not isinstance(self.sensor_noise, bool):
            check_number("sensor_noise", self.sensor_noise, low=0)
        for name in ("terminate_on_violation", "held_out"):
            if (flag := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} must be True or False, not {flag!r}.")

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        for key in keywords:
            check_choice("keyword", key, [*cls.names(), "render_mode"])
        return cls(**keywords)

    @property
    def disturbance_mode(self) -> int:
        """The disturbance as one of the codes that compiled code compares."""
        return CUSTOM if callable(self.disturbance) else DISTURBANCES.index(self.disturbance)

    def custom_disturbances(self, times: Array, states: Array, size: int) -> Array:
        """Ask the user's function about each environment, and scale its answers."""
        function: Any = self.disturbance
        pushes = [function(*pair) for pair in zip(times.tolist(), states.copy(), strict=True)]
        checked = [
            check_numbers("the disturbance function's result", push, size) for push in pushes
        ]
        return self.disturbance_scale * np.array(checked)
