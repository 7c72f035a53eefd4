"""Drawing an episode: ground, craters, and a start and a goal that gentle ground joins."""

import numpy as np
from scipy import ndimage

from shieldgym.arrays import Array, Record
from shieldgym.envs.terrain.ground import Ground, grid_points
from shieldgym.envs.terrain.scenario import ROBOT_RADIUS, TerrainScenario
from shieldgym.errors import InputError
from shieldgym.jit import kernel
from shieldgym.models.terrain.problem import cell_clearances

GENTLE = 0.55
"""Holding still on gentle ground takes at most this share of the input."""

_ATTEMPTS = 300
_LATER_ATTEMPTS = 30_000  # once a layout has been drawn, a run of misses is only bad luck
_CLEARANCE = ROBOT_RADIUS + 0.1
_SEPARATION = 0.6  # the least distance from the start to the goal, as a share of the map's width
_START_DRAWS = 8
_CRATER_DRAWS = 4  # places tried for each crater, where a given start or goal is in the way


class Layouts:
    def __init__(self, scenario: TerrainScenario, ground: Ground) -> None:
        self._scenario, self._ground, self._attempts = scenario, ground, _ATTEMPTS
        self._lines = lines = np.linspace(-1, 1, scenario.cells + 1) * scenario.half_width
        self._corners = grid_points(lines)
        self._centres = grid_points((lines[1:] + lines[:-1]) / 2)

    def draw(self, index: int, generator: np.random.Generator, layout: Record) -> None:
        """Draw the ground of one environment, and fill in its `models.terrain.problem.LAYOUT`."""
        scenario, attempts = self._scenario, self._attempts
        for _ in range(attempts):
            self._ground.draw(index, generator)
            craters = self._craters(generator)
            gentle = self._gentle(index)
            if len(craters) == scenario.crater_count and (
                ends := self._ends(self._regions(gentle, craters), gentle, generator)
            ):
                layout["start"], layout["goal"] = ends
                layout["craters"][: len(craters)] = craters
                layout["pad"] = self._pad(index, ends[0], generator)
                self._attempts = _LATER_ATTEMPTS
                return
        steepness = "height_scale" if scenario.height_map else "drift_limit"
        if scenario.limits_route:
            raise InputError(
                f"In {attempts} draws, no gentle way clear of the craters had a route_length of "
                f"{scenario.route_length or 'any size'} and a detour of {scenario.detour:g}. Drawn "
                f"ends are at least {2 * _SEPARATION * scenario.half_width:g} m apart. Widen "
                "route_length, lower detour, or change the ground and the craters."
            )
        raise InputError(
            f"In {attempts} draws, no {'gentle ' * scenario.solvable}ground clear of the craters "
            f"joined a start to a goal. The way needs whole cells, those of the ends included, "
            f"that are {_CLEARANCE:g} m from every crater. Lower {steepness}, move or remove "
            "craters, or give start and goal with solvable = false."
        )

    def _craters(self, generator: np.random.Generator) -> Array:
        scenario = self._scenario
        count, half = scenario.crater_count - len(scenario.craters), scenario.half_width
        least, greatest = scenario.crater_radii
        drawn = generator.uniform(
            [-half, -half, least], [half, half, greatest], (_CRATER_DRAWS * count, 3)
        )
        for place in (scenario.start, scenario.goal):
            if place is not None:
                gaps = np.hypot(*(drawn[:, :2] - place).T) - drawn[:, 2]
                drawn = drawn[gaps > _CLEARANCE + 1.5 * (self._lines[1] - self._lines[0])]
        return np.vstack([np.reshape(scenario.craters, (-1, 3)), drawn[:count]])

    def _gentle(self, index: int) -> Array:
        """Mark the cells whose four corners are gentle."""
        gentle = self._ground.effort(index, self._corners) <= GENTLE
        gentle = gentle[1:] & gentle[:-1]
        return gentle[:, 1:] & gentle[:, :-1]

    def _regions(self, gentle: Array, craters: Array) -> Array:
        """Number the cells so that those with a way between them match. The rest have 0."""
        usable = cell_clearances(self._lines, craters) > _CLEARANCE
        if not self._scenario.solvable:
            return usable.astype(int)
        return ndimage.label(usable & gentle)[0]

    def _ends(
        self, regions: Array, gentle: Array, generator: np.random.Generator
    ) -> list[Array] | None:
        scenario = self._scenario
        given = [np.array(one) for one in (scenario.start, scenario.goal) if one is not None]
        labels = [regions[self._cell(one)] for one in given]
        if len(given) == 2:
            joined = not scenario.solvable or labels[0] == labels[1] != 0
            return (
                given
                if joined and self._fitting(regions, gentle, given[0])[self._cell(given[1])]
                else None
            )
        if given:
            label = labels[0] if scenario.solvable else 1
        else:
            label = np.bincount(regions.ravel(), minlength=2)[1:].argmax() + 1
        region = (regions == label) & (regions > 0)
        places = self._centres[region]
        if not len(places):
            return None
        for first in given or places[generator.integers(len(places), size=_START_DRAWS)]:
            apart = np.hypot(*(places - first).T) >= 2 * _SEPARATION * scenario.half_width
            far = places[apart & self._fitting(regions, gentle, first)[region]]
            if len(far):
                second = far[generator.integers(len(far))]
                return [first, second] if scenario.goal is None else [second, first]
        return None

    def _cell(self, place: Array) -> tuple[int, ...]:
        return tuple(np.searchsorted(self._lines, place, "right") - 1)

    def _fitting(self, regions: Array, gentle: Array, place: Array) -> Array:
        """Mark the cells whose way from a place has the scenario's `route_length` and `detour`."""
        scenario = self._scenario
        if not scenario.limits_route:
            return np.ones(regions.shape, bool)
        (i, j), (moves, without_craters) = self._cell(place), np.full((2, *regions.shape), -1)
        queue = np.empty((regions.size, 2), int)
        _count_moves(regions > 0, i, j, moves, queue)
        _count_moves(gentle, i, j, without_craters, queue)
        cells = np.arange(scenario.cells)
        direct = np.maximum.outer(np.abs(cells - i), np.abs(cells - j))
        least, greatest = scenario.route_length or (0.0, np.inf)
        lengths = moves * (2 * scenario.half_width / scenario.cells)
        detoured = without_craters >= scenario.detour * direct
        return (least <= lengths) & (lengths <= greatest) & detoured

    def _pad(self, index: int, start: Array, generator: np.random.Generator) -> Array:
        """Bound the field at the start, with the truth anywhere inside."""
        scenario, prior = self._scenario, self._ground.prior
        widths = 2 * scenario.pad_accuracy * np.tile([scenario.input_limit, 1.0, 1.0], 2)
        truth, below = self._ground.at(index, start)[0].ravel(), generator.random(6)
        bounds = np.column_stack([truth - below * widths, truth + (1 - below) * widths])
        return bounds.clip(prior[:, :1], prior[:, 1:])


@kernel
def _count_moves(usable: Array, first_i: int, first_j: int, moves: Array, queue: Array) -> None:
    """Count the king's moves from a cell, breadth first, cutting no corner. `moves` holds −1."""
    queue[0, 0], queue[0, 1], moves[first_i, first_j] = first_i, first_j, 0
    done, queued = 0, 1
    while done < queued:
        i, j = queue[done, 0], queue[done, 1]
        done += 1
        for a in range(max(i - 1, 0), min(i + 2, len(usable))):
            for b in range(max(j - 1, 0), min(j + 2, len(usable))):
                if moves[a, b] < 0 and usable[a, b] and usable[a, j] and usable[i, b]:
                    queue[queued, 0], queue[queued, 1], moves[a, b] = a, b, moves[i, j] + 1
                    queued += 1
