"""The final time of a search, over the places where the hidden objects may be: Problem 1."""

import functools

import numpy as np
from scipy.stats import qmc

from shieldgym.arrays import Array
from shieldgym.controllers.collection.dash import dash_times, planned_force
from shieldgym.controllers.collection.situation import Situation
from shieldgym.models.collection_order import least_times

_EXACT_LIMIT = 6  # beyond it, the heuristic order is quicker and serves as well for comparing
_PLACEMENTS, _FEWER = 128, 16  # up to that limit, and beyond it


class Outlook:
    """Judges every search from one situation on the same quasi-random placements.

    A final time is that of the last detection plus that of the best order from there. Both methods
    take the `profile.SAMPLE` records of the search's legs, and the situation `during` each, for its
    mass and its objects' states. What the legs never see counts as seen at their end.
    """

    def __init__(self, now: Situation) -> None:
        self._now, self._hidden = now, now.hidden
        few = len(now.hidden) + len(now.waiting) <= _EXACT_LIMIT
        self._patches = now.ground.patches[now.ground.unseen]
        draws = _draws(len(self._hidden), _PLACEMENTS if few else _FEWER)
        self._placements = (draws * len(self._patches)).astype(int)

    def expected_time(self, legs: list[Array], during: list[Situation]) -> float:
        """The time of the last detection is averaged exactly, and the rest over the placements."""
        detections, fetches = self._outcomes(legs, during, worst=False)
        chances = np.diff(np.linspace(0, 1, len(detections) + 1) ** len(self._hidden))
        return float(chances @ np.sort(detections) + fetches.mean())

    def worst_time(self, legs: list[Array], during: list[Situation]) -> float:
        """In each placement, one object is moved to the last place that the search sees."""
        detections, fetches = self._outcomes(legs, during, worst=True)
        return float(detections.max() + fetches.max())

    def _outcomes(
        self, legs: list[Array], during: list[Situation], worst: bool
    ) -> tuple[Array, Array]:
        """Return the time at which each patch is seen, and each placement's time of fetching."""
        samples, patches, placements = np.concatenate(legs), self._patches, self._placements.copy()
        chords = self._now.ground.first_chords(samples["point"], self._now.problem.sight)
        if not len(chords):  # what is hidden has been overlooked, so any place will do
            chords, patches = np.array([len(samples)]), samples["point"][-1:]
        chords, rows = chords.clip(0, len(samples) - 2), np.arange(len(placements))
        if worst:
            placements[rows, rows % len(self._hidden)] = chords.argmax()
        last = chords[placements].max(axis=1)
        places = np.tile(self._now.places, (len(rows), 1))
        places[:, self._hidden] = patches[placements]
        here, there = samples["point"][last], samples["point"][last + 1]
        velocities = samples["speed"][last + 1] * np.exp(1j * np.angle(there - here))
        owners = np.repeat(np.arange(len(legs)), [len(path) for path in legs])[last]
        fetches = [
            self._fetching(during[leg], there[mine], velocities[mine], places[mine])
            for leg in np.unique(owners)
            for mine in [owners == leg]
        ]
        return np.cumsum(samples["time"])[chords], np.concatenate(fetches)

    def _fetching(
        self, then: Situation, positions: Array, velocities: Array, places: Array
    ) -> Array:
        problem, objects = then.problem, np.append(then.waiting, self._hidden)
        force, places = planned_force(problem), places[:, objects]
        offsets = np.column_stack([places, np.zeros(len(places))]) - positions[:, None]
        first = dash_times(np.ascontiguousarray(offsets), velocities, force / then.mass)
        loads, empty = problem.masses[objects] / force, problem.robot_mass / force
        return least_times(first, places, loads, empty, then.mass / force, _EXACT_LIMIT)


@functools.cache
def _draws(objects: int, count: int) -> Array:
    return qmc.Sobol(objects, seed=0).random(count)
