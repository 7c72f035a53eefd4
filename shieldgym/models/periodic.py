"""States that wrap, such as angles and clocks.

Each has a window, one period long, in which the user's functions are read. A set of states can lie
across the window's seam, so those functions are extended to repeat on both sides of it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_choice, check_number
from shieldgym.models.symbolic import graph
from shieldgym.models.symbolic.smooth import Smooth

_Result = Literal["state", "input", "constraint"]
_SAMPLES, _ALIKE = 256, 1e-10
_WHOLE_TURN = 1e-3  # limits such as ±3.1415 fall this share of the period short of it, or less
_WAVES = {ca.OP_SIN: math.tau, ca.OP_COS: math.tau, ca.OP_TAN: math.pi}
_ROUNDING = 1e-14


class Windows:
    """The window of each periodic state: about the middle of its limits, or else about zero.

    Attributes:
        periods: Each state's period, or 0.
        starts: Where each window begins.
        circular: The states that may go all round. Any other periodic state has limits within its
            window, so only its readings wrap.
    """

    def __init__(
        self, periodic: Mapping[str, float] | None, names: Sequence[str], limits: Array
    ) -> None:
        if not isinstance(periodic, Mapping | None):
            raise InputError(f"periodic must map each state's name to its period: {periodic!r}.")
        self._names, self.periods, self.starts = names, *np.zeros((2, len(names)))
        spans, self._placed = np.ptp(limits, axis=1), np.asarray(np.isfinite(limits).any(axis=1))
        for name, given in (periodic or {}).items():
            check_choice("state in periodic", name, names)
            i = names.index(name)
            period = check_number(f"The period of {name}", given, low=0, strict=True)
            if self._placed[i] and not spans[i] <= period * (1 + 2 * _WHOLE_TURN):
                raise InputError(
                    f"{name} wraps every {period:g}, and its limits, {limits[i].tolist()}, span "
                    "more than that. Give limits that span one period at most, or infinite ones."
                )
            self.periods[i] = period
            self.starts[i] = (limits[i].mean() if self._placed[i] else 0.0) - period / 2
        self.circular = (self.periods > 0) & (spans >= self.periods * (1 - _WHOLE_TURN))
        self._wrapping = np.flatnonzero(self.periods).tolist()

    def check_noise(self, limits: Array, noise: Array) -> None:
        """Refuse limits so near the seam that a reading of a state within them could wrap."""
        room = (self.periods - np.ptp(limits, axis=1)) / 2
        if (tight := (self.periods > 0) & ~self.circular & (room <= noise)).any():
            raise InputError(
                f"The limits of {self._names[tight.argmax()]} are within the noise of where it "
                "wraps. Give it limits that span its whole period, and state the present ones as "
                "a Constraint."
            )

    def wrap(self, states: Array) -> Array:
        """Move each periodic entry of some states into its window, in place, and return them."""
        for i in self._wrapping:
            turns = np.floor((states[..., i] - self.starts[i]) / self.periods[i])
            states[..., i] -= turns * self.periods[i]
        return states

    def shortest(self, changes: Array) -> Array:
        """Make differences of states go the short way round, in place, and return them."""
        for i in self._wrapping:
            changes[..., i] -= np.round(changes[..., i] / self.periods[i]) * self.periods[i]
        return changes

    def turns(self, offsets: Any) -> Any:
        """Return the whole periods nearest to a CasADi column, for the states that go all round."""
        found = ca.SX(len(self.periods), 1)
        for i in np.flatnonzero(self.circular).tolist():
            found[i] = self.periods[i] * ca.floor(offsets[i] / self.periods[i] + 0.5)
        return found

    def extend(
        self, smooth: Smooth, sizes: tuple[int, ...], around: Array, result: _Result
    ) -> Smooth:
        """Make a function of the state repeat for one period on each side of every window.

        Args:
            smooth: Its first argument is the state.
            sizes: The lengths of the arguments of the result.
            around: The limits of every entry of the arguments, which may be infinite.
            result: What it returns. Later states move on by a period when the state does.
        """
        function, size = smooth.function, len(self.periods)
        for i in np.flatnonzero(self.circular).tolist():
            point, turn = ca.SX.sym("point", len(around)), self.periods[i] * np.eye(len(around))[i]
            carried = np.resize(turn[:size], smooth.outputs) if result == "state" else 0.0
            if _repeats(smooth, i, self.periods[i], result):
                continue
            self._check_turn(smooth, i, result)
            points = self._samples(around)
            here, beyond = smooth(points), smooth(points + turn) - carried
            alike = np.isclose(here, beyond, _ALIKE, _ALIKE, equal_nan=True)
            if result == "constraint":
                alike = (here > 0) == (beyond > 0)
            if not (self._placed[i] or alike[points[:, i] < 0].all()):
                period = self.periods[i]
                raise InputError(
                    f"{smooth.name} does not repeat when {self._names[i]} grows by {period:g}, so "
                    "the period may be wrong. If the plant itself wraps that state, give it the "
                    f"limits at which it does, such as (0, {period:g}) or ({-period / 2:g}, "
                    f"{period / 2:g})."
                )
            below, above = point[i] < self.starts[i], point[i] >= self.starts[i] + self.periods[i]
            outside = ca.if_else(
                below, function(point + turn) - carried, function(point - turn) + carried
            )
            value = ca.if_else(ca.logic_or(below, above), outside, function(point))
            function = ca.Function("f", [point], [value])
        return Smooth(lambda *parts: function(ca.vertcat(*parts)), sizes, smooth.name)

    def repeats(self, constraint: Smooth) -> bool:
        """Say whether its formulas prove that a constraint has no jump at any window's seam."""
        turning = np.flatnonzero(self.circular).tolist()
        return all(_repeats(constraint, i, self.periods[i], "constraint") for i in turning)

    def _check_turn(self, smooth: Smooth, i: int, result: _Result) -> None:
        """Refuse a period that is a slip for 2π, in a function that repeats with 2π."""
        period = self.periods[i]
        slipped = not self._placed[i] or math.isclose(period, math.tau, rel_tol=0.01)
        if slipped and _repeats(smooth, i, math.tau, result):
            raise InputError(
                f"{smooth.name} repeats when {self._names[i]} grows by 2π, and not by {period:g}. "
                "Give its period as 2 * math.pi."
            )

    def _samples(self, around: Array) -> Array:
        low, high = around.T.copy()
        turning = np.flatnonzero(self.circular)
        low[turning], high[turning] = self.starts[turning], (self.starts + self.periods)[turning]
        low = np.where(np.isfinite(low), low, np.minimum(high, 1.0) - 2)
        high = np.where(np.isfinite(high), high, low + 2)
        return np.random.default_rng(0).uniform(low, high, (_SAMPLES, len(low)))


class _Term(NamedTuple):
    shift: float  # what a period adds to it everywhere, or NaN if that is not known
    constant: float = 0.0  # its value, if it is a number


def _repeats(smooth: Smooth, index: int, period: float, result: _Result) -> bool:
    """Say whether its formulas prove that a function repeats when one entry grows by a period."""

    def apply(code: int, *terms: _Term) -> _Term:
        a, b = terms[0], terms[-1]
        if code in (ca.OP_ADD, ca.OP_TWICE, ca.OP_SUB):
            return _Term(a.shift - b.shift if code == ca.OP_SUB else a.shift + b.shift)
        if code == ca.OP_NEG:
            return _Term(-a.shift)
        if code == ca.OP_MUL and (factor := a.constant or b.constant):
            return _Term(factor * (a.shift + b.shift))
        if code == ca.OP_DIV and b.constant:
            return _Term(a.shift / b.constant)
        if code in _WAVES and math.isfinite(turns := a.shift / _WAVES[code]):
            return _Term(0.0 if math.isclose(turns, round(turns), rel_tol=_ROUNDING) else math.nan)
        if code == graph.WHERE and a.shift == 0 and terms[1].shift == b.shift:
            return _Term(b.shift)
        return _Term(math.nan if any(term.shift for term in terms) else 0.0)

    terms = graph.fold(
        smooth.function,
        lambda k: _Term(float(period) * (k == index)),
        lambda x: _Term(0.0, x),
        apply,
    )
    own = np.arange(len(terms)) % smooth.sizes[0] == index
    carried = period * own if result == "state" else 0.0
    return np.allclose([term.shift for term in terms], carried, _ROUNDING, 0)
