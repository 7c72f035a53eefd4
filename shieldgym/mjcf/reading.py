"""All that is made of a MuJoCo model before it becomes a `System`, with what was refused."""

import copy
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import mujoco
import numpy as np
import scipy.optimize

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.mjcf.audit import Finding, audit
from shieldgym.mjcf.check import check
from shieldgym.mjcf.dynamics import Dynamics
from shieldgym.mjcf.limits import Limits, input_limits, named_joints
from shieldgym.mjcf.pairs import Pairs
from shieldgym.mjcf.robot import Robot, name_of
from shieldgym.mjcf.sources import Source
from shieldgym.models.symbolic.smooth import Smooth
from shieldgym.models.system import MAX_INPUTS, MAX_PARAMETERS, MAX_STATES

_VERDICTS = ("understood", "ignored", "bounded", "refused")
_STILL, _FALL = 1e-7, 2.0  # the most that a rest drifts in a step, and the seconds of a fall
_SPAN = 2.0  # how far from the start the model is tried, where a state has no nearer limit


class Reading:
    """A model's robot, limits and pairs. Its dynamics follow only if nothing is `refused`.

    Attributes:
        findings: What became of each element.
        inputs: The least and the greatest of each control.
        start: The state of the likeliest start, with no speed.
        rest: A state near that which some input holds still, or as nearly as any does.
        path: The states within a step, end to end, from (x, u, θ).
        step: The last of those.
    """

    def __init__(
        self,
        source: Source,
        limits: Mapping[str, Sequence[float]],
        speed_limits: Mapping[str, float],
        keep_apart: Iterable[Any],
        unknown: Mapping[str, Sequence[float]],
        must_rest: bool = True,
    ) -> None:
        model = source.model
        self.robot = robot = Robot(
            model, named_joints(model, limits=limits, speed_limits=speed_limits)
        )
        self.inputs, endless = input_limits(model, source.actions)
        self.findings = [*source.findings, *audit(robot), *endless, *_too_large(robot)]
        self.limits = Limits(robot, limits, speed_limits)
        if not self.refused:
            self.dynamics = Dynamics(robot, source.frame_skip, unknown, self.inputs)
            for index, (low, high) in self.dynamics.valid.items():
                self.limits.narrow(index, low, high)
            self.findings += [
                Finding("understood", name, f"It is unknown, from {low:.4g} to {high:.4g}.")
                for name, (low, high) in zip(unknown, self.dynamics.prior, strict=True)
            ]
        self.findings += self.limits.listed([robot.state(x.qpos, x.qvel) for x in source.poses])
        if robot.size:
            self.pairs = Pairs(robot, keep_apart, source.poses, self.limits.states[: robot.size])
            self.findings += self.pairs.findings
        if not self.refused:
            self.start = robot.state(source.poses[0].qpos, np.zeros(model.nv))
            self._trace()
        if not self.refused:
            self.rest, inputs, still = self._find_rest()
            if must_rest and not still:
                self._refuse_fall(source.poses[0], inputs)

    @property
    def refused(self) -> list[Finding]:
        return [one for one in self.findings if one.verdict == "refused"]

    @property
    def ranges(self) -> Array:
        """A finite part of each state's limits, about the start."""
        low, high = self.limits.states.T
        middle = self.start.clip(low, high)
        return np.column_stack([np.maximum(low, middle - _SPAN), np.minimum(high, middle + _SPAN)])

    def _find_rest(self) -> tuple[Array, Array, bool]:
        """Return a pose near the start and an input, and whether that holds it still."""
        n, parameters = self.robot.size, self.dynamics.prior.mean(axis=1)
        bounds = np.vstack([self.limits.states[:n], self.inputs]).T
        scales = np.append(np.ones(n), 1e-3 / np.ptp(self.inputs, axis=1))
        found = np.append(self.start[:n], self.inputs.mean(axis=1)).clip(*bounds)

        def residuals(point: Array, guess: Array, pull: float) -> Array:
            state = np.pad(point[:n], (0, n))
            drift = self.step(np.concatenate([state, point[n:], parameters])[None])[0] - state
            return np.append(drift, pull * scales * (point - guess))

        for pull in (1e-4, 1e-8):
            found = scipy.optimize.least_squares(
                residuals, found, bounds=bounds, args=(found, pull), gtol=1e-15, xtol=1e-15
            ).x
        still = np.abs(residuals(found, found, 0.0)).max() < _STILL
        return np.pad(found[:n].round(12), (0, n)), found[n:], bool(still)

    def _refuse_fall(self, pose: mujoco.MjData, inputs: Array) -> None:
        """Refuse a robot that nothing holds still, and name any contact that it falls into."""
        model, data = self.robot.model, copy.copy(pose)
        data.ctrl = inputs
        for _ in range(round(_FALL / model.opt.timestep)):
            data.warning.number[:] = 1  # MuJoCo prints and logs only the first warning of a kind
            mujoco.mj_step(model, data)
            for geoms in data.contact.geom[data.contact.exclude == 0]:
                if np.isin(model.geom_bodyid[geoms], self.robot.bodies).any():
                    names = (name_of(model, mujoco.mjtObj.mjOBJ_GEOM, k) for k in geoms)
                    text = (
                        "No input was found that holds the robot still without a contact, and it "
                        "falls until these touch. A contact cannot be described, so a robot that "
                        "walks, rolls or lies on something cannot be shielded. If it should fly or "
                        "hold itself up, look at its gears and at its control and force ranges."
                    )
                    self.findings.append(Finding("refused", " and ".join(names), text))
                    return
        text = (
            "No input was found that holds it still within its limits. Look at its gears and at "
            "its control and force ranges, or give `equilibrium` or `horizon`."
        )
        self.findings.append(Finding("refused", "the robot", text))

    def _trace(self) -> None:
        nx, prior = 2 * self.robot.size, self.dynamics.prior
        if len(prior) > MAX_PARAMETERS:
            raise InputError(f"`unknown` may have {MAX_PARAMETERS} entries, and has {len(prior)}.")
        sizes = nx, len(self.inputs), len(prior)
        self.path = Smooth(self.dynamics.path, sizes, "the model")
        point = self.path.function.sx_in(0)
        last = ca.Function("step", [point], [self.path.function(point)[-nx:]])
        self.step = Smooth(lambda *parts: last(ca.vertcat(*parts)), sizes, "the model")
        try:
            error = check(self.dynamics, self.step, self.ranges)
        except InputError as mismatch:
            self.findings.append(Finding("refused", "the dynamics", str(mismatch)))
        else:
            text = f"They match mj_step to {max(error, 1e-16):.0e} at random states."
            self.findings.append(Finding("understood", "the dynamics", text))


def report(findings: Iterable[Finding]) -> str:
    """Set findings out under their verdicts, the gravest last."""
    lines = []
    for verdict in _VERDICTS:
        chosen = [f"{one.element}: {one.text}" for one in findings if one.verdict == verdict]
        lines += [f"{verdict.capitalize()}:"] * bool(chosen)
        lines += [
            textwrap.fill(x, 100, initial_indent="  ", subsequent_indent="    ") for x in chosen
        ]
    return "\n".join(lines)


def _too_large(robot: Robot) -> list[Finding]:
    if not (controls := robot.model.nu):
        return [
            Finding("refused", "the model", "It has no actuator, so a shield could do nothing.")
        ]
    if 2 * robot.size <= MAX_STATES and controls <= MAX_INPUTS:
        return []
    text = (
        f"It has {robot.size} degrees of freedom and {controls} controls. A shield covers at most "
        f"{MAX_STATES // 2} and {MAX_INPUTS}."
    )
    return [Finding("refused", "the robot", text)]
