"""The choice of a terminal set around a rest.

The terminal set is everything that LQR can reach from an ellipsoid about a rest, which makes it
invariant. `ClosedLoop` verifies a box around it. The choice of the ellipsoid is a heuristic.
"""

import bisect
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.linalg

from shieldgym.arrays import Array
from shieldgym.models.system import System
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system.closed_loop import ClosedLoop, UnstableLoopError
from shieldgym.shields.system.rests import Regulator, middles, nearest_rest, refusal, shown, slowest
from shieldgym.shields.system.sections import wrapped

_SIZES = 2.0 ** np.arange(-0.25, -12, -0.25)  # as shares of the largest within the limits
_FINE_SIZES = 2.0 ** np.arange(-0.08, -12, -0.08)
_FATNESS = (3.0, 1.0, 0.5, 0.25, 0.12, 0.06)
_CHOOSING_FATNESS = (30.0, 10.0, 3.0, 1.0)
_GOOD_FILL, _MOST_FILL = 0.4, 0.9  # of the ellipsoid, by a tube at rest
_CLEAR = 0.05  # the r of a terminal set that fits between a target and the limits, beside the tube


class TerminalSet(NamedTuple):
    """Under LQR, a state in {centre + √shape z : ‖z‖ ≤ r} stays within `radii(r)` of the centre.

    That holds for r ≤ 1, for ever, and no input saturates.

    Attributes:
        metric: In which to keep a tube small, so that it enters.
        places: The least and the greatest of each state of a rest that LQR may aim for.
        offsets: From that rest to the centre, for each cell of the prior, or for all of it.
        fill: The r that a tube at rest is expected to need.
    """

    shape: Array
    least: Array
    greatest: Array
    metric: Array
    places: Array
    offsets: Array
    fill: Any = 1.0

    def radii(self, size: Any) -> Any:
        return self.least + size * (self.greatest - self.least)

    def target(self, system: System, metric: Array, state: Any, offset: Any) -> Any:
        """Return the rest in `places` that puts a centre near a state, and clear of the limits."""
        (low, high), margins = self.places.T, self.radii(min(1.1 * self.fill + _CLEAR, 1))
        rest = np.where(low < high, middles(system), low) + offset
        rest = nearest_rest(system, rest, metric, state, margins, np.flatnonzero(low < high))[0]
        return ca.fmin(ca.fmax(wrapped(system, rest - offset), low), high)


def terminal_set(system: System, lqr: Regulator, places: Array | None = None) -> TerminalSet:
    """Return a verified set that a tube can enter, or say why there is none.

    With `places`, the rest may lie anywhere in that box, and each cell of the prior has a centre.
    """
    where, chooses = shown(lqr.rest.state), len(system.choices) > 0 and places is None
    try:
        with np.errstate(all="ignore"):
            loop = ClosedLoop(system, lqr, places)
    except UnstableLoopError:
        some = " for some parameters" * bool(len(system.prior))
        raise refusal(
            f"LQR about {where} is unstable, or too slow,{some}".rstrip(",") + "."
        ) from None
    sizes = _SIZES if places is None else _FINE_SIZES
    if places is None:
        places = np.column_stack([lqr.rest.state, lqr.rest.state])
        places[system.free] = -np.inf, np.inf
    centres, (low, high) = lqr.rest.state + loop.offsets, system.limits.T
    room = np.minimum(centres - low, high - centres).min(axis=0)
    room[places[:, 0] < places[:, 1]] = np.inf  # the tube checks those limits where it ends
    turn = system.windows.periods / 2 - system.noise - np.abs(loop.offsets).max(axis=0)
    room = np.append(np.where(system.windows.circular, turn, room), loop.spare()) - SLACK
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
        sets = filter(None, (_largest(loop, shape, room, sizes) for shape in shapes))
        found = [TerminalSet(*one, metric, places, loop.offsets) for one in sets]
    if not found and loop.bends(loop.base + loop.blur).any():
        names = " or ".join(system.parameter_names)
        advice = f" Narrow the range of {names}, if that stays true."
        raise refusal(
            f"the model bends or jumps too much near {where}, over the range that "
            f"{causes(system)} can move it in.{advice if names else ''}"
        )
    if chooses and found:
        return max(found, key=lambda one: np.linalg.slogdet(one.shape)[1])
    # The fattest is entered soonest, if a tube that has come to rest fits well inside it.
    fills = np.array([_axis(bounded, one.shape) + _axis(gusty, one.shape) for one in found])
    if not fills.min(initial=1) <= _MOST_FILL:
        raise refusal(
            f"under LQR about {where}, the tube that covers {causes(system)} is wider than any set "
            "that was verified there."
        )
    best = fills.clip(_GOOD_FILL).argmin()
    return found[best]._replace(fill=fills[best])


def causes(system: System, choices: bool = True) -> str:
    """Name what is uncertain in a system."""
    named = {
        "the disturbance": (system.disturbance > SLACK).any(),  # less than that is rounding
        "the gusts": system.gusts.any(),
        "the noise": system.noise.any(),
        "the parameters' ranges": len(system.prior),
        "the signals": len(system.signals),
        "the gaps between the choices": choices and len(system.choices),
    }
    *first, last = [name for name, present in named.items() if present] or ["rounding"]
    return f"{', '.join(first)} and {last}" if first else last


def gramian(closed: Array, push: Array) -> Array:
    matrix = scipy.linalg.solve_discrete_lyapunov(closed, push)
    return 0.5 * (matrix + matrix.T)


def _largest(
    loop: ClosedLoop, shape: Array, room: Array, sizes: Array
) -> tuple[Array, Array, Array] | None:
    """Return the largest multiple of a shape that is verified, with its two boxes."""
    transients = loop.transients(shape)
    if not np.isfinite(transients).all():
        return None
    sizes = loop.largest(transients, room) * sizes

    def boxes(size: float) -> tuple[Array, Array] | None:
        return loop.verify(loop.start(size * transients), room)

    k = bisect.bisect_left(sizes, True, key=lambda size: boxes(size) is not None)
    found = boxes(sizes[k]) if k < len(sizes) else None
    return found and (sizes[k] ** 2 * shape, loop.swept(found[0]), loop.swept(found[1]))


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
        last, shape = shape, closed @ shape @ closed.T
        own = np.sqrt(abs(np.vdot(metric, shape))) + 1e-30
        sizes = np.sqrt(np.abs(np.vecdot(pushes.T @ metric, pushes.T))) + 1e-30
        shape = (own + sizes.sum()) * (shape / own + pushes / sizes @ pushes.T)
        if np.abs(np.diag(shape) / np.diag(last) - 1).max() < 1e-5:
            break
    return shape


def _axis(inner: Array, outer: Array) -> float:
    """Return the longest half-axis of one ellipsoid in the norm of another."""
    return float(scipy.linalg.eigvalsh(inner, outer).max().clip(0) ** 0.5)
