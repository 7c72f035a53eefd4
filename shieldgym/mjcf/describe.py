"""`describe`, which makes a `System` of a MuJoCo model."""

import dataclasses
import logging
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import gymnasium as gym
import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_choice
from shieldgym.mjcf.brakes import find_brake, unclipped
from shieldgym.mjcf.dynamics import Dynamics
from shieldgym.mjcf.reader import Reader
from shieldgym.mjcf.reading import Reading, report
from shieldgym.mjcf.robot import key_of
from shieldgym.mjcf.sources import open_source
from shieldgym.models.constraint import Constraint
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.models.system import System

MISMATCH = 1e-9
"""The most that a step is taken to differ from `mj_step`, in each state."""
_OPTIONS = ("backup", "equilibrium", "horizon", "state_weights", "input_weights")


class ModelSystem(System):
    """A `System` that was read from a MuJoCo model.

    Attributes:
        report: What was understood, ignored and bounded, as text.
    """

    def __init__(self, report: str, *arguments: Any, **keywords: Any) -> None:
        self.report = report
        super().__init__(*arguments, **keywords)

    def resume(self, env: Any, layout: Array) -> None:
        """A step then notices if the copy's obstacles are not where the original's were."""
        self.read_state.__self__.expect(env, layout)  # type: ignore[union-attr]


def describe(
    source: gym.Env | mujoco.MjModel | str | os.PathLike[str],
    *,
    limits: Mapping[str, Sequence[float]] | None = None,
    speed_limits: Mapping[str, float] | None = None,
    keep_apart: Iterable[tuple[Any, Any]] = (),
    unknown: Mapping[str, Sequence[float]] | None = None,
    constraints: Sequence[Constraint] = (),
    frame_skip: int | None = None,
    **options: Any,
) -> ModelSystem:
    """Derive a `System` from a MuJoCo model, and check it against `mj_step`.

    Besides what is asked for here, the shield keeps every joint clear of its range's soft limit,
    and keeps apart all geoms that MuJoCo would collide. All of it holds between steps too.

    Args:
        source: A MuJoCo environment, an `MjModel`, or the path of an MJCF file.
        limits: The least and the greatest position of some joints, by name, in metres or radians.
            A free joint has six, from "NAME.x" to "NAME.yaw".
        speed_limits: The greatest speed of some joints, by name, in metres or radians a second.
        keep_apart: Pairs that must not touch. Each side is the name of a geom, a body or a site,
            or a shape such as `Ball`.
        unknown: The least and the greatest value of some of "BODY.mass", "JOINT.damping" and
            "ACTUATOR.gear". The shield allows for all of them, and identifies the true ones.
        constraints: Any more, as functions of the state. `state_names` gives its order.
        frame_skip: The calls of `mj_step` in a step. By default the environment's, or else 1.
        **options: Any of `backup`, `equilibrium`, `horizon`, `state_weights` and `input_weights`,
            as for `System`. With any, the library's own brake is not used.

    Returns:
        The system, which reads its state and its obstacles from the environment by itself.

    Raises:
        InputError: Something in the model cannot be described. The message names each element.
    """
    for key in options:
        check_choice("keyword", key, [*describe.__kwdefaults__, *_OPTIONS])  # type: ignore[misc]
    opened = open_source(source, frame_skip)
    limits, speed_limits, unknown = limits or {}, speed_limits or {}, unknown or {}
    must_rest = not options.keys() & {"equilibrium", "horizon"}
    reading = Reading(opened, limits, speed_limits, keep_apart, unknown, must_rest)
    if reading.refused:
        raise InputError(f"The model cannot be described.\n{report(reading.refused)}")
    if bounded := [one for one in reading.findings if one.verdict == "bounded"]:
        logging.getLogger("shieldgym").warning("shieldgym: %s", report(bounded))

    robot, dynamics, model = reading.robot, reading.dynamics, opened.model
    nx, period = 2 * robot.size, opened.frame_skip * float(model.opt.timestep)
    rows = [*_own_constraints(reading), *_of_state(constraints, nx)]
    if not (rows or np.isfinite(reading.limits.states).any()):
        raise InputError(
            "The model has no joint range and no contact, so there is nothing to keep. Give "
            "`limits`, `speed_limits` or `keep_apart`."
        )
    parameters = dict(zip(dynamics.parameter_names, dynamics.prior, strict=True))
    reader = Reader(robot, reading.pairs.scenery, opened.frame_skip, parameters)
    if not options:
        terms = Dynamics(unclipped(robot), opened.frame_skip, unknown, reading.inputs).terms
        ranges = np.vstack([reading.ranges, reading.inputs, dynamics.prior])
        options["brake"] = find_brake(robot, terms, reading.step, period, ranges, reading.start)
    if "equilibrium" not in options:
        options["equilibrium"] = reading.start if options.get("brake") else reading.rest
    return ModelSystem(
        report(reading.findings),
        lambda *parts: reading.step.function(ca.vertcat(*parts)),
        dict(zip(robot.state_names, reading.limits.states, strict=True)),
        dict(zip(_input_names(model), reading.inputs, strict=True)),
        period=period,
        constraints=rows,
        parameters=parameters,
        disturbance=MISMATCH,
        read_state=reader.state,
        layout_size=reading.pairs.scenery.size,
        read_layout=reader.layout,
        periodic={robot.state_names[place + 5]: math.tau for place in robot.free_places},
        between=lambda *parts: ca.vertsplit(reading.path.function(ca.vertcat(*parts)), nx)[:-1],
        **options,
    )


def _own_constraints(reading: Reading) -> list[Constraint]:
    def of_any_layout(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
        return lambda state, layout=(): function(state, layout)

    return reading.limits.constraints + [
        Constraint(
            row.name, of_any_layout(row.function), slopes=row.slopes, bulge=of_any_layout(row.bulge)
        )
        for row in reading.pairs.rows
    ]


def _of_state(constraints: Sequence[Constraint], size: int) -> list[Constraint]:
    """Let a user's constraints ignore the layout. `System` refuses whatever is not one."""

    def ignoring(function: Any, name: str) -> Any:
        own = Smooth(function, (size,), name, "the state alone, that is of ").function
        return lambda state, *_: own(state)

    return [
        dataclasses.replace(
            one,
            function=ignoring(one.function, one.name),
            bulge=one.bulge if one.bulge is None else ignoring(one.bulge, f"{one.name}'s bulge"),
        )
        if isinstance(one, Constraint)
        else one
        for one in (constraints if isinstance(constraints, Iterable) else [constraints])
    ]


def _input_names(model: mujoco.MjModel) -> list[str]:
    return [key_of(model, mujoco.mjtObj.mjOBJ_ACTUATOR, k) for k in range(model.nu)]
