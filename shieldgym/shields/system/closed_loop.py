"""How far a system can stray from its equilibrium under a linear gain, for ever.

The linear model's share is summed exactly. The rest is Taylor's remainder, which acts as one more
disturbance, so a box is verified if the remainder within it cannot push the state out of it.
"""

import functools
import itertools
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.symbolic.remainder import remainder_function
from shieldgym.models.symbolic.smooth import Smooth, evaluate
from shieldgym.models.system import System
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system.rests import Regulator, at_rest, refusal, slowest
from shieldgym.shields.system.sections import choice_levels

_CELLS = (1, 16, 5, 3, 2, 2, 2)  # into which each parameter's range is cut, by their number
_PLACES = (1, 8, 4, 3, 2)  # the same for the states along which a rest slides
_MAX_POWER, _FADED = 4096, 1e-3
_GROWTH, _TRIES = 1.05, 12
_COARSE = 0.4  # a gap beyond which the farthest choice is the better bound on an action


class UnstableLoopError(ArithmeticError):
    """The loop does not fade for every parameter."""


def prior_cells(system: System) -> Array:
    """Cut the prior into boxes, shape (cells, parameters, 2)."""
    return _cut(system.prior, _CELLS[len(system.prior)])


class ClosedLoop:
    """The loop for each cell of the prior. Its outputs are the states and then the actions.

    Args:
        places: The box within which the rest may lie. Given that, each cell is followed about the
            state at which LQR leaves its centre, and not about the rest.

    Attributes:
        offsets: From the rest to those states.
        matrices: A + BK at each cell's centre.
        segments: What the noise, the signals and a cell's width add in a step, as columns.
        base: The most that everything but the start and the remainder moves each output.
        gaps: The most that each action is from the nearest choice, or zeros.
        memory: The steps after which the loop has all but forgotten a push.
    """

    def __init__(self, system: System, lqr: Regulator, places: Array | None = None) -> None:
        self._system, (nx, nu, _), (gain, _, self._rest) = system, system.sizes, lqr
        self.outputs, cells = np.vstack([np.eye(nx), gain]), prior_cells(system)
        half = np.ptp(np.vstack([cells[0], system.signals]), axis=1) / 2
        points, self._slide = at_rest(system, lqr.rest, cells.mean(axis=2)), np.zeros(nx)
        self.offsets, self._together = np.zeros((1, nx)), places is not None
        if places is not None:
            self.offsets = self._offsets(points)
            points[:, : nx + nu] += self.offsets @ self.outputs.T
            points = self._slid(points, places)
        self._points, self._half = points, half
        a, b, c = np.split(system.step.jacobians(points), [nx, nx + nu], axis=2)
        self.matrices = a + b @ gain
        self._responses, self._last = self._powers()
        self.memory = len(self._responses)

        blur = np.abs(gain) @ system.noise + system.rounding
        self.blur, self.gaps = np.append(np.zeros(nx), blur), choice_gaps(system)
        slides = ((a - np.eye(nx)) * self._slide)[:, :, self._slide > 0]
        self.segments = np.dstack([b * (blur + self.gaps), c * half, slides])
        pushes = np.dstack([self.segments, system.step(points) - points[:, :nx]])
        pushed, box = self._summed(pushes).sum(axis=2), system.disturbance + SLACK
        blown = np.sqrt(self._summed(np.diag(system.gusts), squared=True).sum(axis=2))
        self._gains = self._summed(np.eye(nx)).max(axis=0)
        self.base = (pushed + blown).max(axis=0) + self.blur + self._gains @ box
        terms = np.abs(self._responses @ pushes).sum(axis=3) + np.abs(self._responses) @ box
        self._to_come = np.cumsum(terms[::-1], axis=0)[::-1] * self._together

    def spare(self) -> Array:
        """Return how far the gain may move each action, and saturate nothing nor widen a gap."""
        choices, (nx, nu, _) = self._system.choice_actions, self._system.sizes
        low, high = (choices.min(axis=0), choices.max(axis=0)) if len(choices) else (-1, 1)
        actions = self._points[:, nx : nx + nu]
        return np.minimum(actions - low, high - actions).min(axis=0) + self.gaps

    def transients(self, shape: Array) -> Array:
        """Return the most that each output reaches from an ellipsoid, in each step and cell.

        One more step stands for all later ones.
        """
        root = np.linalg.cholesky(shape)
        fade = np.linalg.norm(np.linalg.solve(root, self._last @ root), 2, axis=(1, 2)).max()
        reached = np.linalg.norm(self._responses @ root, axis=3)
        return np.vstack(
            [reached, [reached.max(axis=0) * fade if fade < 1 else reached[0] + np.inf]]
        )

    def start(self, transients: Array) -> Array:
        """Return what they add to `base`. In the early steps, part of `base` is still to come."""
        early = (transients[:-1] - self._to_come).max(axis=(0, 1))
        return np.maximum(early, transients[-1].max(axis=0))

    def largest(self, transients: Array, room: Array) -> float:
        """Return the factor on them at which the linear loop alone would fill some `room`."""
        free = room - self.base + np.pad(self._to_come, [(0, 1), (0, 0), (0, 0)])
        with np.errstate(over="ignore"):
            return float((free / transients.clip(1e-300)).min())

    def bends(self, box: Array) -> Array:
        """Bound each state's remainder while the outputs are within a box."""
        radii, shape = self._radii(box), (len(self._points), len(self._slide))
        bends = evaluate(_remainder(self._system.step, len(radii)), shape, self._points, radii)
        return np.fmin(bends.max(axis=0), 1e100)

    def swept(self, box: Array) -> Array:
        """Return a box of states around every step that begins with the outputs within a box."""
        system, nx, points = self._system, len(self._slide), self._points
        if (path := system.path) is None:
            return box[:nx]
        radii, shape = self._radii(box), (len(points), path.outputs)
        own = np.tile(np.eye(nx, points.shape[1]), (path.outputs // nx, 1))
        moves = np.abs(path(points) - points @ own.T)
        moves += np.abs(path.jacobians(points) - own) @ radii[0]
        moves += evaluate(_remainder(path, len(points)), shape, points, radii)
        pushes = system.disturbance + system.gusts + SLACK
        return box[:nx] + np.fmin(moves.reshape(-1, nx).max(axis=0), 1e100) + pushes

    def verify(self, start: Array, room: Array) -> tuple[Array, Array] | None:
        """Find boxes within `room` that hold themselves: without a start's transients, and with."""
        box = _GROWTH * (self.base + start)
        for _ in range(_TRIES):
            if not (box <= room).all():
                break
            needed = self.base + self._gains @ self.bends(box) + start
            if (needed <= box).all():
                least = box
                for _ in range(_TRIES):  # each of these holds itself, as the last one did
                    least = self.base + self._gains @ self.bends(least)
                return least, box
            box = np.maximum(box, _GROWTH * needed)
        return None

    def _radii(self, box: Array) -> Array:
        """Return how far the arguments of a step are from each cell's point."""
        system = self._system
        if len(system.choices):  # the action is a choice, and within a gap of what the gain asks
            nx, nu, _ = system.sizes
            away = np.abs(system.choice_actions[:, None] - self._points[:, nx : nx + nu])
            farthest = away.max(axis=(0, 1)) + system.rounding
            box = np.append(box[:nx], np.where(self.gaps < _COARSE, box[nx:] + self.gaps, farthest))
        radii = np.append(box, self._half)
        radii[: len(self._slide)] += self._slide
        return np.tile(radii, (len(self._points), 1))

    def _offsets(self, points: Array) -> Array:
        """Find by Newton's method where LQR leaves each cell. Any drift that is left is counted."""
        step, (size, nx) = self._system.step, self.outputs.shape
        offsets = np.zeros((len(points), nx))
        for _ in range(_TRIES):
            moved = points + np.pad(offsets @ self.outputs.T, [(0, 0), (0, points.shape[1] - size)])
            slopes = step.jacobians(moved)[:, :, :size] @ self.outputs - np.eye(nx)
            if not (np.isfinite(slopes).all() and np.linalg.det(slopes).all()):
                raise UnstableLoopError
            offsets -= np.linalg.solve(slopes, (step(moved) - moved[:, :nx])[..., None])[..., 0]
        return offsets

    def _slid(self, points: Array, places: Array) -> Array:
        """Repeat some points for each cell of the finite sides of `places`."""
        sliding = np.flatnonzero(np.isfinite(places).all(axis=1) & (places[:, 0] < places[:, 1]))
        cells = _cut(places[sliding], _PLACES[len(sliding)])
        self._slide[sliding] = np.ptp(cells[0], axis=1) / 2 + SLACK
        shifts = np.zeros((len(cells), 1, points.shape[1]))
        shifts[:, 0, sliding] = cells.mean(axis=2) - self._rest.state[sliding]
        return (points + shifts).reshape(-1, points.shape[1])

    def _powers(self) -> tuple[Array, Array]:
        """Return outputs × Aᵏ for k below some N, and Aᴺ."""
        responses, last = np.tile(self.outputs, (1, len(self.matrices), 1, 1)), self.matrices
        scales = self._system.state_weights**-0.5
        while not (np.abs(last) @ scales < _FADED * scales).all():
            if len(responses) >= _MAX_POWER or not np.isfinite(last).all() or slowest(last) >= 1:
                raise UnstableLoopError
            responses, last = np.concatenate([responses, responses @ last]), last @ last
        return responses, last

    def _summed(self, columns: Array, squared: bool = False) -> Array:
        """Bound Σ |outputs × Aᵏ × columns| over all k ≥ 0, or the sum of its squares."""
        first, last = np.abs(self._responses @ columns), np.abs(self._last)
        again = np.abs(np.linalg.solve(np.eye(last.shape[1]) - last, last))  # Σ |Aᴺ|ᵐ over m ≥ 1
        tail = np.abs(self._responses).sum(axis=0) @ again @ np.abs(columns)
        return (first**2).sum(axis=0) + tail**2 if squared else first.sum(axis=0) + tail


@functools.lru_cache(maxsize=4)
def _remainder(smooth: Smooth, count: int) -> Any:
    return remainder_function(smooth.function, convex=True).map(count)


def _cut(ranges: Array, count: int) -> Array:
    """Cut each side of a box into `count`. Neighbours share their edge exactly."""
    sides = (itertools.pairwise(np.linspace(low, high, count + 1)) for low, high in ranges)
    return np.reshape(list(itertools.product(*sides)), (count ** len(ranges), len(ranges), 2))


def choice_gaps(system: System) -> Array:
    """Return the most that rounding to a choice moves each action that is among the choices."""
    if not len(system.choices):
        return np.zeros(system.sizes[1])
    if not (levels := choice_levels(system)):
        raise refusal(
            "LQR can be rounded to the choices only if they combine every input's values."
        )
    return np.array([np.diff(one).max(initial=0) / 2 for one in levels])
