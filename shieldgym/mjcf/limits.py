"""The limits of a robot's states and inputs, from its model and from its user."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import mujoco
import numpy as np
from mujoco import mjtObj

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_choice, check_number
from shieldgym.mjcf.audit import Finding
from shieldgym.mjcf.robot import FREE, HINGE, SLIDE, Robot, key_of, name_of
from shieldgym.models.constraint import Constraint


def named_joints(model: mujoco.MjModel, **given: Mapping[str, Any]) -> list[str]:
    """Return the joints that the keys of some mappings name, whole or by one of their states."""
    keys = [key_of(model, mjtObj.mjOBJ_JOINT, joint) for joint in range(model.njnt)]
    for what, mapping in given.items():
        if not isinstance(mapping, Mapping):
            raise InputError(f"{what} must be a dictionary by joint name, not {mapping!r}.")
    names = [name for mapping in given.values() for name in mapping]
    owners = [str(name).rpartition(".")[0] for name in names]
    return [
        owner if name not in keys and owner in keys else name
        for name, owner in zip(names, owners, strict=True)
    ]


class Limits:
    """Each state's limits: the model's ranges, less their margins, and what the user adds.

    Attributes:
        states: The least and the greatest of each state.
        constraints: The speed limits of free joints, which are on a vector's length.
    """

    def __init__(
        self, robot: Robot, positions: Mapping[str, Sequence[float]], speeds: Mapping[str, float]
    ) -> None:
        self._robot = robot
        self.states = np.tile([-np.inf, np.inf], (2 * robot.size, 1))
        self.constraints = list[Constraint]()
        model = robot.model
        for joint, place in robot.places.items():
            if model.jnt_limited[joint] and model.jnt_type[joint] in (HINGE, SLIDE):
                margin = model.jnt_margin[joint]  # within which MuJoCo's soft limit acts
                self.narrow(place, *(model.jnt_range[joint] + [margin, -margin]))
        for name, pair in positions.items():
            check_choice("position in limits", name, robot.state_names[: robot.size])
            self.narrow(robot.state_names.index(name), *_pair(name, pair))
        for name, speed in speeds.items():
            self._limit_speed(
                name, check_number(f"The speed limit of {name}", speed, low=0, strict=True)
            )

    def narrow(self, index: int, low: float, high: float) -> None:
        old = self.states[index].tolist()
        self.states[index] = max(low, old[0]), min(high, old[1])
        if not self.states[index, 0] < self.states[index, 1]:
            raise InputError(
                f"{self._robot.state_names[index]} has to stay within {old} and within "
                f"{[float(low), float(high)]}, which leaves it no room. Angles are in radians."
            )

    def listed(self, starts: Sequence[Array]) -> list[Finding]:
        """List each limit, and say if none of some starts is inside it."""
        low, high = self.states.T
        inside = ((low < starts) & (starts < high)).any(axis=0)
        note = " It starts on or beyond that limit, and an episode has to start inside."
        return [
            Finding("understood", name, f"It is kept from {a:.4g} to {b:.4g}.{'' if ok else note}")
            for name, a, b, ok in zip(self._robot.state_names, low, high, inside, strict=True)
            if np.isfinite([a, b]).any()
        ] + [Finding("understood", one.name, "It is kept.") for one in self.constraints]

    def _limit_speed(self, name: str, speed: float) -> None:
        robot, size = self._robot, self._robot.size
        joints = {key_of(robot.model, mjtObj.mjOBJ_JOINT, joint): joint for joint in robot.joints}
        check_choice("joint in speed_limits", name, [*joints, *robot.state_names[size:]])
        index = (
            size + robot.places[joints[name]] if name in joints else robot.state_names.index(name)
        )
        if name in joints and robot.model.jnt_type[joints[name]] == FREE:
            excess = functools.partial(_beyond_speed, index, speed)
            self.constraints.append(Constraint(f"the speed of {name} ≤ {speed:g}", excess))
        else:
            self.narrow(index, -speed, speed)


def input_limits(model: mujoco.MjModel, actions: Array | None) -> tuple[Array, list[Finding]]:
    """Return each control's range within an action space, and refuse any that has none."""
    limited = model.actuator_ctrllimited.astype(bool)[:, None]
    limits = np.where(limited, model.actuator_ctrlrange, [-np.inf, np.inf])
    if actions is not None:
        narrower = (actions - limits.astype(np.float32)) * [1, -1] > 0
        limits = np.where(narrower, actions, limits)
    text = "Its control has no range. Give it a ctrlrange, which also sets the action space."
    endless = np.flatnonzero(~(np.isfinite(limits).all(axis=1) & (limits[:, 0] < limits[:, 1])))
    return limits, [
        Finding("refused", name_of(model, mjtObj.mjOBJ_ACTUATOR, k), text) for k in endless.tolist()
    ]


def _beyond_speed(first: int, speed: float, state: Any, *_: Any) -> Any:
    return (ca.sumsqr(state[first : first + 3]) - speed**2) / (2 * speed)


def _pair(name: str, given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, () if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(
            f"In limits, {name} must be two numbers, the least and the greatest, not {given!r}."
        )
    return low, high
