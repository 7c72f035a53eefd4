"""A plan's shape: one Fourier curve for each leg between two stops.

    c(s) = (1 − s) × start + s × end + b₀ s(1 − s)(2 − s) + Σ bₖ sin(kπs),      0 ≤ s ≤ 1.

The order grows with the leg's length. Sines alone would have no curvature at the start, and the
cubic lets a robot go on with the turn that it is in. It bends within the first chord or two, so a
start in motion has extra samples there. Every point is linear in the coefficients.
"""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array

NOWHERE = -2
"""The stop of a leg that ends neither on an object nor at the depot."""

SPACING = 0.04
"""Between the points of a path that is to be driven, in metres."""

_LEAST_ORDER, _MOVING_ORDER = 3, 3  # the paper's; and how many more a start in motion gets
_SAMPLES_PER_TERM, _LEAST_SAMPLES, _LEAST_POINTS = 3, 12, 48
_LAUNCH = (0.125, 0.25, 0.5, 0.75, 1.5)  # the extra samples of a start in motion, in chords
_PINNED, _FREE = 0.05, 0.3  # how far a unit step moves a stop


class Draft(NamedTuple):
    """A leg as a line through complex points.

    Attributes:
        stop: An object's index, `collection_order.DEPOT` or `NOWHERE`.
        searching: Whether it is driven before the search ends.
    """

    points: Array
    stop: int
    mass: float
    searching: bool = False


def arc_lengths(points: Array) -> Array:
    return np.cumulative_sum(np.abs(np.diff(points)), include_initial=True)


def resampled(points: Array, chords: int) -> Array:
    """Return points that are evenly spaced along a line."""
    lengths = arc_lengths(points)
    return np.interp(np.linspace(0, lengths[-1], chords + 1), lengths, points)


def drivable(points: Array) -> Array:
    """Give a line points that are close enough to be driven, unless it has them."""
    if len(points) > _LEAST_POINTS and np.abs(np.diff(points)).max() < 2 * SPACING:
        return points
    return resampled(points, _fine_chords(points))


class Curves:
    """Curves fitted to drafts, as an affine function of well-scaled steps from that fit.

    Args:
        half_wave: The shortest half wavelength along a leg of the search. Others have twice that.
        moving: Whether the first leg begins in motion.

    Attributes:
        ends: The index of each leg's last sample. A leg has samples of its own at both ends.
        marks: How far along its leg each sample is, in regular chords.
        fit: The coefficients: the stops, and then each leg's bₖ.
        steps: Maps a step to a change of the coefficients.
        basis: Maps coefficients to the samples, and in its last row to c′(0) of the first leg.
    """

    def __init__(self, drafts: list[Draft], half_wave: float, moving: bool) -> None:
        self.drafts = drafts
        waves = np.array([arc_lengths(one.points)[-1] / half_wave for one in drafts])
        searching = [one.searching for one in drafts]
        orders = np.maximum(np.where(searching, waves, waves / 2), _LEAST_ORDER).astype(int)
        orders[0] += _MOVING_ORDER * moving
        self._terms = len(drafts) + 1 + np.cumulative_sum(orders + 1, include_initial=True)
        chords = (_SAMPLES_PER_TERM * np.maximum(orders, waves)).astype(int).clip(_LEAST_SAMPLES)
        shares = [np.linspace(0, 1, count + 1) for count in chords]
        if moving:
            shares[0] = np.union1d(shares[0], np.divide(_LAUNCH, chords[0]))
        marks = [(one * count).round(6) for one, count in zip(shares, chords, strict=True)]
        self.marks, self.ends = np.concatenate(marks), np.cumsum([len(one) for one in marks]) - 1

        self.fit = np.zeros(self._terms[-1], complex)
        self.fit[: len(drafts) + 1] = [drafts[0].points[0], *(one.points[-1] for one in drafts)]
        self.steps = np.zeros((len(self.fit),) * 2)
        blocks = [self._basis(k, one) for k, one in enumerate(shares)]
        for k in range(len(drafts)):
            terms, block = slice(*self._terms[k : k + 2]), blocks[k][marks[k] % 1 == 0]
            rest = resampled(drafts[k].points, chords[k]) - block @ self.fit
            self.fit[terms] = rest @ block[:, terms] / np.square(block[:, terms]).sum(axis=0)
            self._scale_steps(k, max(waves[k], 2.0))
        start = self._basis(0, np.array([1e-20j])).imag / 1e-20  # a complex step is exact
        self.basis = np.vstack([*blocks, start])

    def traced(self, step: Array) -> list[Draft]:
        """Return the legs after a step, ready to be driven, and moved exactly onto their stops."""
        coefficients = self.fit + self.steps @ step
        pinned = [k for k in range(len(self.drafts) + 1) if self._pinned(k)]
        coefficients[pinned] = self.fit[pinned]
        legs = []
        for k, draft in enumerate(self.drafts):
            basis = self._basis(k, np.linspace(0, 1, _fine_chords(draft.points) + 1))
            points = basis @ coefficients.real + 1j * (basis @ coefficients.imag)
            legs.append(draft._replace(points=points))
        return legs

    def _pinned(self, stop: int) -> bool:
        return stop == 0 or self.drafts[stop - 1].stop != NOWHERE

    def _turns(self, leg: int) -> Array:
        return np.pi * np.arange(1, self._terms[leg + 1] - self._terms[leg])

    def _basis(self, leg: int, s: Array) -> Array:
        """The cubic comes last, less the part that the sines can make, and at a like size."""
        turns, last = self._turns(leg), self._terms[leg + 1] - 1
        block, sines = np.zeros((len(s), self._terms[-1]), s.dtype), np.sin(np.outer(s, turns))
        block[:, leg], block[:, leg + 1], block[:, self._terms[leg] : last] = 1 - s, s, sines
        cubic = s * (1 - s) * (2 - s) - sines @ (12 / turns**3)
        block[:, last] = cubic * turns[-1] ** 2.5 / 4
        return block

    def _scale_steps(self, leg: int, waves: float) -> None:
        """Ripples cost the most time, so they take small steps. A stop moves only its own end."""
        turns, terms = self._turns(leg), np.arange(*self._terms[leg : leg + 2])
        damping = 1 / (1 + (turns / waves) ** 2)
        self.steps[terms, terms] = np.append(damping, damping[-1]) / np.sqrt(waves)
        for stop, sign in ((leg, -1), (leg + 1, np.cos(turns))):
            scale = self.steps[stop, stop] = _PINNED if self._pinned(stop) else _FREE
            self.steps[terms[:-1], stop] = scale * sign * 2 / turns * damping


def _fine_chords(points: Array) -> int:
    return max(int(arc_lengths(points)[-1] / SPACING), _LEAST_POINTS)
