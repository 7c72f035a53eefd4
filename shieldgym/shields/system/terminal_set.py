"""The choice of a terminal set around a rest.

The terminal set is everything that LQR can reach from an ellipsoid about a rest, which makes it
invariant. `ClosedLoop` verifies a box around it. The choice of the ellipsoid is a heuristic.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from shieldgym.arrays import Array
from shieldgym.models.system import System
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system.closed_loop import ClosedLoop, UnstableLoopError
from shieldgym.shields.system.rests import Regulator, refusal, shown, slowest

_SIZES = 2.0 ** np.arange(-0.25, -12, -0.25)  # as shares of the largest within the limits
_FATNESS = (3.0, 1.0, 0.5, 0.25, 0.12, 0.06)
_CHOOSING_FATNESS = (30.0, 10.0, 3.0, 1.0)
_GOOD_FILL, _MOST_FILL = 0.4, 0.9  # of the ellipsoid, by a tube at rest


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


def terminal_set(system: System, lqr: Regulator) -> TerminalSet:
    """Return a verified set that a tube can enter, or say why there is none."""
    where, chooses = shown(lqr.rest.state), len(system.choices) > 0
    try:
        loop = ClosedLoop(system, lqr)
    except UnstableLoopError:
        raise refusal(f"LQR about {where} is unstable, or too slow, for some parameters.") from None
    room = np.abs(system.limits - lqr.rest.state[:, None]).min(axis=1)
    room[system.free] = np.inf  # there the rest moves, so the tube checks those limits itself
    room = np.where(system.windows.circular, system.windows.periods / 2 - system.noise, room)
    room = np.append(room, loop.spare()) - SLACK
    if not (loop.base < room).all():
        name = (*system.state_names, *system.input_names)[(loop.base / room.clip(1e-300)).argmax()]
        raise refusal(
            f"under LQR about {where}, {causes(system)} can drive {name} beyond its limits."
        )

    closed, nx = loop.matrices.mean(axis=0), system.sizes[0]
    fat, gusty = (gramian(closed, np.diag(x)) for x in (1 / system.state_weights, system.gusts**2))
    metric = gramian(closed.T / slowest(closed) ** 0.5, np.diag(loop.base[:nx] ** -2.0))
    if chooses:  # the nominal itself chatters, and a gain that suits that is steep across it
        segments = loop.segments[len(loop.segments) // 2]
        bounded, fat = gramian(closed, segments @ segments.T), closed @ fat @ closed.T + 1e-9 * fat
    else:
        bounded = _resting(system, loop, metric, gusty)
    found = []
    if np.isfinite(bounded).all():
        resting = (bounded + gusty) / (1 if chooses else _axis(bounded + gusty, fat) ** 2)
        fat *= np.trace(metric @ resting) / np.trace(metric @ fat) if chooses else 1
        shapes = (resting + x**2 * fat for x in (_CHOOSING_FATNESS if chooses else _FATNESS))
        found = [one for shape in shapes if (one := _largest(loop, shape, room, metric))]
    if not found:
        raise refusal(
            f"the model bends or jumps too much near {where}, over the range that "
            f"{causes(system)} can move it in."
        )
    if chooses:
        return max(found, key=lambda one: np.linalg.slogdet(one.shape)[1])
    # The fattest is entered soonest, if a tube that has come to rest fits well inside it.
    fills = [max(_axis(bounded, one.shape) + _axis(gusty, one.shape), _GOOD_FILL) for one in found]
    if not min(fills) <= _MOST_FILL:
        raise refusal(
            f"under LQR about {where}, {causes(system)} keep the tube wider than any set that was "
            "verified there."
        )
    return found[int(np.argmin(fills))]


def causes(system: System) -> str:
    """Name what is uncertain in a system."""
    named = {
        "the disturbance": system.disturbance.any(),
        "the gusts": system.gusts.any(),
        "the noise": system.noise.any(),
        "the parameters' ranges": len(system.prior),
        "the signals": len(system.signals),
        "the gaps between the choices": len(system.choices),
    }
    *first, last = [name for name, present in named.items() if present] or ["rounding"]
    return f"{', '.join(first)} and {last}" if first else last


def gramian(closed: Array, push: Array) -> Array:
    matrix = scipy.linalg.solve_discrete_lyapunov(closed, push)
    return 0.5 * (matrix + matrix.T)


def _largest(loop: ClosedLoop, shape: Array, room: Array, metric: Array) -> TerminalSet | None:
    slope, nx = loop.transients(shape), len(shape)
    largest = ((room - loop.base) / slope.clip(1e-300)).min() if np.isfinite(slope).all() else 0
    for size in largest * _SIZES if largest else ():
        if boxes := loop.verify(size * slope, room):
            return TerminalSet(size**2 * shape, boxes[0][:nx], boxes[1][:nx], metric)
    return None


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
            return np.full_like(shape, np.inf)
        shape = closed @ shape @ closed.T
        own = np.sqrt(abs(np.vdot(metric, shape))) + 1e-30
        sizes = np.sqrt(np.abs(np.vecdot(pushes.T @ metric, pushes.T))) + 1e-30
        shape = (own + sizes.sum()) * (shape / own + pushes / sizes @ pushes.T)
    return shape


def _axis(inner: Array, outer: Array) -> float:
    """Return the longest half-axis of one ellipsoid in the norm of another."""
    return float(scipy.linalg.eigvalsh(inner, outer).max().clip(0) ** 0.5)
