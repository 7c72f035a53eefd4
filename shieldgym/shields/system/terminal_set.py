"""LQR about a system's equilibrium, and the choice of a terminal set around it.

The terminal set is everything that LQR can reach from an ellipsoid about a rest, which makes it
invariant. `ClosedLoop` verifies a box around it. The choice of the ellipsoid is a heuristic.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.linalg

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.system import System
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system.closed_loop import (
    ClosedLoop,
    UnstableLoopError,
    at_rest,
    linearise,
    slowest,
)

_SIZES = 2.0 ** np.arange(-0.25, -12, -0.25)  # as shares of the largest within the limits
_FATNESS = (3.0, 1.0, 0.5, 0.25, 0.12, 0.06)
_GOOD_FILL, _MOST_FILL = 0.4, 0.9  # of the ellipsoid, by a tube at rest
_BENT = (
    "the model bends too much over the range that the disturbance, the gusts, the noise and the "
    "parameters can move it in. Lower them, or change LQR's weights."
)


class Regulator(NamedTuple):
    """The action rest_action + gain (x − rest), whose cost to go has the matrix `cost`."""

    gain: Array
    cost: Array


class TerminalSet(NamedTuple):
    """Under LQR, a state in {rest + √shape z : ‖z‖ ≤ r} stays within `radii(r)` of the rest.

    That holds for r ≤ 1, for ever, for every parameter of the prior, and no input saturates.
    """

    shape: Array
    least: Array
    greatest: Array
    metric: Array  # in which to keep a tube small, so that it enters

    def radii(self, size: Any) -> Any:
        return self.least + size * (self.greatest - self.least)


def regulator(system: System) -> Regulator | None:
    """Return LQR for the middle of the prior, or None if no gain makes the linear model stable."""
    a, b, _ = linearise(system, system.prior.mean(axis=1)[None])
    weights = np.diag(system.input_weights * (np.ptp(system.input_limits, axis=1) / 2) ** 2)
    try:
        cost = scipy.linalg.solve_discrete_are(a[0], b[0], np.diag(system.state_weights), weights)
    except (np.linalg.LinAlgError, ValueError):
        return None
    gain = -np.linalg.solve(weights + b[0].T @ cost @ b[0], b[0].T @ cost @ a[0])
    gain[np.abs(gain) < 1e-9 * np.abs(gain).max()] = 0.0
    return Regulator(gain, cost) if slowest(a[0] + b[0] @ gain) < 1 - 1e-6 else None


def nearest_rest(system: System, metric: Array, state: Any) -> Any:
    """Move the equilibrium along the free states, to where it is nearest to a state."""
    along = np.eye(system.sizes[0])[:, system.free]
    projection = along @ np.linalg.solve(along.T @ metric @ along, along.T @ metric)
    return system.equilibrium + ca.sparsify(ca.DM(projection)) @ (state - system.equilibrium)


def terminal_set(system: System, lqr: Regulator | None) -> TerminalSet:
    """Return a verified set that a tube can enter, or say why there is none."""
    _check_rest(system, lqr)
    assert lqr is not None
    try:
        loop = ClosedLoop(system, lqr.gain)
    except UnstableLoopError:
        raise _refusal(
            "LQR is unstable, or too slow, for some parameters. Narrow their ranges, or change its "
            "weights."
        ) from None
    room = np.abs(system.limits - system.equilibrium[:, None]).min(axis=1)
    room[system.free] = np.inf  # there the rest moves, so the tube checks those limits itself
    room = np.append(room, 1 - np.abs(system.rest_action)) - SLACK
    if not (loop.base < room).all():
        name = (*system.state_names, *system.input_names)[(loop.base / room).argmax()]
        raise _refusal(
            "at rest, the disturbance, the gusts, the noise and the parameters' ranges can drive "
            f"{name} beyond its limits. Lower them, or change LQR's weights."
        )

    closed = loop.matrices.mean(axis=0)
    fat, gusty = (_gramian(closed, np.diag(x)) for x in (1 / system.state_weights, system.gusts**2))
    widths = np.diag(loop.base[: len(closed)] ** -2.0)
    metric = _gramian(closed.T / slowest(closed) ** 0.5, widths)
    bounded, found = _resting(system, loop, metric, gusty), []
    resting = (bounded + gusty) / _axis(bounded + gusty, fat) ** 2
    for shape in (resting + fatness**2 * fat for fatness in _FATNESS):
        slope, nx = loop.transients(shape), len(shape)
        largest = ((room - loop.base) / slope.clip(1e-300)).min() if np.isfinite(slope).all() else 0
        for size in largest * _SIZES if largest else ():
            if boxes := loop.verify(size * slope, room):
                found.append(TerminalSet(size**2 * shape, boxes[0][:nx], boxes[1][:nx], metric))
                break
    # The fattest is entered soonest, if a tube that has come to rest fits well inside it.
    fills = [max(_axis(bounded, one.shape) + _axis(gusty, one.shape), _GOOD_FILL) for one in found]
    if not min(fills, default=np.inf) <= _MOST_FILL:
        raise _refusal(_BENT)
    return found[int(np.argmin(fills))]


def _resting(system: System, loop: ClosedLoop, metric: Array, gusty: Array) -> Array:
    """Predict the `bounded` ellipsoid of a tube that has been at rest for long."""
    closed, segments = loop.matrices.mean(axis=0), loop.segments[len(loop.segments) // 2]
    shape = np.diag((system.noise + SLACK) ** 2)
    for _ in range(min(2 * loop.memory, 500)):
        box = sum(
            np.sqrt(np.vecdot(loop.outputs @ x, loop.outputs).clip(0)) for x in (shape, gusty)
        )
        pushes = np.hstack(
            [np.diag(loop.bends(box + loop.blur) + system.disturbance + SLACK), segments]
        )
        if not np.abs(pushes).max() < 1e20:
            raise _refusal(_BENT)
        shape = closed @ shape @ closed.T
        own = np.sqrt(abs(np.vdot(metric, shape))) + 1e-30
        sizes = np.sqrt(np.abs(np.vecdot(pushes.T @ metric, pushes.T))) + 1e-30
        shape = (own + sizes.sum()) * (shape / own + pushes / sizes @ pushes.T)
    return shape


def _axis(inner: Array, outer: Array) -> float:
    """Return the longest half-axis of one ellipsoid in the norm of another."""
    return float(scipy.linalg.eigvalsh(inner, outer).max().clip(0) ** 0.5)


def _check_rest(system: System, lqr: Regulator | None) -> None:
    rest, where = system.equilibrium, f"the equilibrium, {system.equilibrium.tolist()}"
    inside = (system.limits[:, 0] < rest) & (rest < system.limits[:, 1])
    inside[system.free] = True
    drift = system.step(at_rest(system, system.prior.mean(axis=1)[None]))[0] - rest
    if not inside.all():
        raise _refusal(
            f"{where}, is not within the limits of {system.state_names[inside.argmin()]}."
        )
    if not (np.abs(system.rest_action) < 1).all():
        needed = system.to_input(system.rest_action).round(6).tolist()
        raise _refusal(f"holding {where}, takes the input {needed}, which leaves none to spare.")
    if (relative := np.abs(drift) * np.sqrt(system.state_weights)).max() > 1e-3:
        name = system.state_names[relative.argmax()]
        raise _refusal(
            f"no input holds {where}: {name} moves by {drift[relative.argmax()]:.3g} in a step."
        )
    if lqr is None:
        raise _refusal(f"no linear feedback stabilises the model at {where}.")


def _refusal(reason: str) -> InputError:
    return InputError(f"No terminal set can be certified: {reason} A short `horizon` needs none.")


def _gramian(closed: Array, push: Array) -> Array:
    matrix = scipy.linalg.solve_discrete_lyapunov(closed, push)
    return 0.5 * (matrix + matrix.T)
