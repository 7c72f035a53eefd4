"""A `Brake` for a robot that has an actuator for every joint. No proof depends on its choice."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import mujoco
import numpy as np
import scipy.linalg

from shieldgym.arrays import Array
from shieldgym.mjcf.robot import Robot
from shieldgym.models.brake import Brake
from shieldgym.models.symbolic.smooth import Smooth

_Law = Callable[[Any, Any, Any], Any]
_HASTES = (1.0, 0.7, 0.4, 0.2)  # the share of its speed that a step takes away, if the inputs allow
_POSES, _GOOD, _ENOUGH = 24, 0.75, 0.995  # the last two are what a step leaves of an error
_NUDGE, _MOST_ROOM = 0.05, 0.005  # a share of the inputs, and metres or radians


def unclipped(robot: Robot) -> Robot:
    """Return the same robot with actuators that never saturate."""
    model = copy.copy(robot.model)
    model.actuator_forcelimited[:] = model.jnt_actfrclimited[:] = 0
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
    twin = copy.copy(robot)
    twin.model = model
    return twin


def find_brake(
    robot: Robot, terms: Any, step: Smooth, period: float, ranges: Array, start: Array
) -> Brake | None:
    """Return the quickest of a few laws that holds the robot in most poses, if any does.

    Args:
        robot: What is to be stopped.
        terms: Gives the mass matrix and the force from (x, u, θ), where no actuator saturates.
        step: The next state, from the same.
        period: The seconds in a step.
        ranges: Finite limits of each state, input and parameter, one to a row.
        start: A state from which episodes may start.
    """
    n, (nx, nu, _) = robot.size, step.sizes
    if robot.free_places:
        return None
    inputs, prior = ranges[nx : nx + nu], ranges[nx + nu :]
    poses = np.random.default_rng(0).uniform(ranges[:n, 0], ranges[:n, 1], (_POSES, n))
    rests = np.pad(np.vstack([start[:n], poses]), [(0, 0), (0, n)])
    laws = _Laws(terms, step.sizes, period, inputs, rests[0], prior.mean(axis=1))
    if not laws.actuated:
        return None
    weights, found = np.kron(np.diag([0.5 / period**2, 1.0]), laws.mass), []
    for law in laws:
        loops, pushes = _closed_loops(law, step, rests, inputs, prior)
        rates = np.abs(np.linalg.eigvals(loops)).max(axis=1)
        if not len(loops) or (left := max(rates[0], np.quantile(rates, 0.9))) >= _ENOUGH:
            continue
        metric = scipy.linalg.solve_discrete_lyapunov(loops[0].T / rates[0] ** 0.5, weights)
        room = np.minimum(_NUDGE * np.abs(pushes[0]) @ np.ptp(inputs, axis=1) / 2, _MOST_ROOM)
        found.append((left, Brake(_stopped, law, metric, _stopped(room))))
        if left <= _GOOD:
            break
    return min(found, key=lambda one: one[0])[1] if found else None


def _stopped(state: Any) -> Any:
    return state * np.repeat([1.0, 0.0], state.shape[0] // 2)


class _Laws:
    """Computed torque at each haste, and then the input that only bears the load at the rest."""

    def __init__(
        self, terms: Any, sizes: tuple[int, ...], period: float, inputs: Array, *about: Array
    ) -> None:
        self._period, self._middle, self._half = period, inputs.mean(axis=1), np.ptp(inputs, 1) / 2
        x, action, parameters = (ca.SX.sym("s", size) for size in sizes)
        mass, force = terms(x, self._middle + self._half * action, parameters)
        outputs = mass, force, ca.jacobian(force, action), ca.jacobian(force, x)
        outputs = ca.substitute(list(outputs), [action], [ca.SX.zeros(sizes[1])])
        self._terms = ca.Function("terms", [x, parameters], outputs)
        self.mass, _, gears, slopes = (one.full() for one in self._terms(*about))
        self.actuated = np.linalg.matrix_rank(gears) == len(self.mass)
        self._inverse = ca.sparsify(ca.DM(np.linalg.pinv(gears)), 1e-14)
        self._turning = ca.depends_on(outputs[2], ca.vertcat(x, parameters))
        self._stiffness, self._damping = (-np.diag(one).clip(max=0) for one in np.hsplit(slopes, 2))

    def __iter__(self) -> Iterator[_Law]:
        return (self._law(haste) for haste in (*_HASTES, 0.0))

    def _law(self, haste: float) -> _Law:
        def law(x: Any, rest: Any, parameters: Any) -> Any:
            period, (error, speed) = self._period, ca.vertsplit(x - rest, len(self.mass))
            hold = self._action(0, rest, parameters)
            if not haste:
                return self._middle + self._half * hold
            # Within a step, dampers and springs resist a change of speed as more mass would.
            more = 0.75 * period * self._damping + 0.4 * period**2 * self._stiffness
            change = -haste / period * (speed + 0.5 * haste / period * error)
            force = self._terms(x, parameters)[0] @ change + more * change
            extra = self._action(force + period / 2 * self._stiffness * speed, x, parameters) - hold
            spare = ca.fmax(1 - ca.sign(extra) * hold, _NUDGE)
            scale = ca.fmax(ca.mmax(ca.fabs(extra) / spare), 1)  # so that the direction stays
            return self._middle + self._half * (hold + extra / scale)

        return law

    def _action(self, force: Any, x: Any, parameters: Any) -> Any:
        """Return the least action, from −1 to 1, that makes the whole force a given one."""
        _, own, gears, _ = self._terms(x, parameters)
        if self._turning:
            return gears.T @ ca.solve(gears @ gears.T, force - own)
        return self._inverse @ (force - own)


def _closed_loops(
    law: _Law, step: Smooth, rests: Array, inputs: Array, prior: Array
) -> tuple[Array, Array]:
    """Return A + BK and B at each rest that the inputs can hold.

    The law takes the middle of the prior. After the first rest, the plant takes its corners.
    """
    (nx, nu, count), parameters = step.sizes, prior.mean(axis=1)
    x, rest = ca.SX.sym("x", nx), ca.SX.sym("rest", nx)
    wanted = law(x, rest, ca.SX(parameters))
    outputs = ca.vertcat(wanted, ca.vec(ca.jacobian(wanted, x).T))
    found = Smooth(ca.Function("law", [x, rest], [outputs]), (nx, nx), "law")(np.tile(rests, 2))
    holding, gains = found[:, :nu], found[:, nu:].reshape(-1, nu, nx)
    points = np.hstack([rests, holding, np.tile(parameters, (len(rests), 1))])
    held = ((inputs[:, 0] < holding) & (holding < inputs[:, 1])).all(axis=1)
    held &= np.abs(step(points) - rests).max(axis=1) < 1e-9
    lower = np.random.default_rng(0).random((len(rests), count)) < 0.5
    later = np.cumsum(held) > 1
    points[later, nx + nu :] = np.where(lower, prior[:, 0], prior[:, 1])[later]
    a, b, _ = np.split(step.jacobians(points)[held], [nx, nx + nu], axis=2)
    return a + b @ gains[held], b
