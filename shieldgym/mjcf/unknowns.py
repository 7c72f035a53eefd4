"""The masses, dampings and gears that are known only within a range."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from mujoco import MjModel, mjtObj

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_choice, check_numbers
from shieldgym.mjcf.robot import FREE, JOINT_DRIVES, SITE_DRIVE, Robot, key_of

Entry = tuple[str, Any]
"""The name of an array of an `MjModel`, and an index into it."""


class Unknown(NamedTuple):
    """One parameter. The model's entries at `index` of `field` are its value times `pattern`."""

    field: str
    index: Any
    pattern: Array

    def value(self, model: MjModel) -> float:
        return float(np.ravel(getattr(model, self.field)[self.index])[self.pattern.argmax()])


def pattern_of(field: str, values: Array) -> Array:
    """A free joint has one damping, and a gear keeps its direction."""
    if field != "actuator_gear" or np.ndim(values) == 0:
        return np.ones_like(values)
    return values / (values[np.abs(values).argmax()] or 1.0)


def read_unknowns(
    robot: Robot, ranges: Mapping[str, Sequence[float]]
) -> tuple[list[Unknown], Array]:
    """Return the parameter that each key names, and the ranges as an array."""
    if not isinstance(ranges, Mapping):
        raise InputError(
            f'unknown must be a dictionary such as {{"pole.mass": (4, 6)}}, not {ranges!r}.'
        )
    choices, unknowns, prior = _choices(robot), [], []
    for key, span in ranges.items():
        check_choice("parameter", key, choices)
        if len(choices[key]) > 1:
            raise InputError(f"{key!r} fits several actuators. Give each a name in the model.")
        field, index = choices[key][0]
        least = -np.inf if field == "actuator_gear" else 0.0
        low, high = check_numbers(
            f"the range of {key!r}", span, 2, low=least, strict=field == "body_mass"
        )
        if not low < high:
            raise InputError(f"The range of {key!r} must be (low, high) with low < high: {span!r}.")
        pattern = pattern_of(field, getattr(robot.model, field)[index])
        if not pattern.any():
            raise InputError(f"{key!r} has no direction, since its gear in the model is all zeros.")
        unknowns.append(Unknown(field, index, pattern))
        prior.append((low, high))
    return unknowns, np.reshape(prior, (-1, 2))


def _choices(robot: Robot) -> dict[str, list[Entry]]:
    model, choices = robot.model, dict[str, list[Entry]]()
    for body in robot.bodies:
        choices[f"{key_of(model, mjtObj.mjOBJ_BODY, body)}.mass"] = [("body_mass", body)]
    for joint in robot.joints:
        dof = int(model.jnt_dofadr[joint])
        dofs = slice(dof, dof + 6) if model.jnt_type[joint] == FREE else dof
        choices[f"{key_of(model, mjtObj.mjOBJ_JOINT, joint)}.damping"] = [("dof_damping", dofs)]
    for actuator, (drive, (target, _)) in enumerate(
        zip(model.actuator_trntype, model.actuator_trnid, strict=True)
    ):
        if drive == SITE_DRIVE or drive in JOINT_DRIVES:
            kind = mjtObj.mjOBJ_SITE if drive == SITE_DRIVE else mjtObj.mjOBJ_JOINT
            name = model.actuator(actuator).name or key_of(model, kind, target)
            row = int(model.actuator_outadr[actuator])
            index = row if drive == SITE_DRIVE or model.jnt_type[target] == FREE else (row, 0)
            choices.setdefault(f"{name}.gear", []).append(("actuator_gear", index))
    return choices
