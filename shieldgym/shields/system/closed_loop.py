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
from shieldgym.models.system import System
from shieldgym.shields.rounding import SLACK
from shieldgym.shields.system.rests import Regulator, at_rest, linearise, refusal, slowest

_CELLS = (1, 16, 5, 3, 2, 2, 2)  # into which each parameter's range is cut, by their number
_MAX_POWER, _FADED = 4096, 1e-3
_GROWTH, _TRIES = 1.05, 12


class UnstableLoopError(ArithmeticError):
    """The loop does not fade for every parameter."""


class ClosedLoop:
    """The loop for each cell of the prior. Its outputs are the states and then the actions.

    Attributes:
        matrices: A + BK at each cell's centre.
        segments: What the noise, the signals and a cell's width add in a step, as columns.
        base: The most that everything but the start and the remainder moves each output.
        gaps: The most that each action is from the nearest choice, or zeros.
        memory: The steps after which the loop has all but forgotten a push.
    """

    def __init__(self, system: System, lqr: Regulator) -> None:
        self._system, (nx, _, count), (gain, _, self._rest) = system, system.sizes, lqr
        half = np.ptp(system.prior, axis=1) / (2 * _CELLS[count])
        centres = system.prior[:, :1] + np.outer(half, 2 * np.arange(_CELLS[count]) + 1)
        cells = np.array(list(itertools.product(*centres)))
        self._half = half = np.append(half, np.ptp(system.signals, axis=1) / 2)
        self._points = at_rest(system, lqr.rest, cells)
        a, b, c = linearise(system, lqr.rest, cells)
        self.matrices, self.outputs = a + b @ gain, np.vstack([np.eye(nx), gain])
        self._responses, self._last = self._powers()
        self.memory = len(self._responses)

        blur = np.abs(gain) @ system.noise + system.rounding
        self.blur, self.gaps = np.append(np.zeros(nx), blur), _gaps(system)
        self.segments = np.dstack([b * (blur + self.gaps), c * half])
        drift = system.step(self._points) - lqr.rest.state
        pushed = self._summed(np.dstack([self.segments, drift])).sum(axis=2)
        blown = np.sqrt(self._summed(np.diag(system.gusts), squared=True).sum(axis=2))
        self._gains = self._summed(np.eye(nx)).max(axis=0)
        self.base = (pushed + blown).max(axis=0) + self.blur
        self.base += self._gains @ (system.disturbance + SLACK)

    def spare(self) -> Array:
        """Return how far the gain may move each action, and saturate nothing nor widen a gap."""
        choices, action = self._system.choice_actions, self._rest.action
        low, high = (choices.min(axis=0), choices.max(axis=0)) if len(choices) else (-1, 1)
        return np.minimum(action - low, high - action) + self.gaps

    def transients(self, shape: Array) -> Array:
        """Return the most that each output of the linear loop ever reaches from an ellipsoid."""
        root = np.linalg.cholesky(shape)
        if not np.linalg.norm(np.linalg.solve(root, self._last @ root), 2, axis=(1, 2)).max() < 1:
            return np.full(len(self.base), np.inf)
        return np.linalg.norm(self._responses @ root, axis=3).max(axis=(0, 1))

    def bends(self, box: Array) -> Array:
        """Bound each state's remainder while the outputs are within a box."""
        system = self._system
        if len(system.choices):  # the action is then a choice, whatever the gain asks for
            farthest = np.abs(system.choice_actions - self._rest.action).max(axis=0)
            box = np.append(box[: system.sizes[0]], farthest + system.rounding)
        bends = _remainder(system)(self._points.T, np.append(box, self._half))
        return np.fmin(bends.full().max(axis=1), 1e100)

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
def _remainder(system: System) -> Any:
    return remainder_function(system.step.function, convex=True)


def _gaps(system: System) -> Array:
    choices = np.unique(system.choice_actions, axis=0)
    levels = [np.unique(column) for column in choices.T]
    if np.prod([len(one) for one in levels]) != len(choices):
        raise refusal(
            "LQR can be rounded to the choices only if they combine every input's values."
        )
    return np.array([np.diff(one).max(initial=0) / 2 for one in levels])
