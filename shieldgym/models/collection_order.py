"""The quickest order in which to fetch objects whose places are known.

Between two stops the robot goes straight, at full force and then at full braking, which takes
2√(m d / force). An order lists objects by their index, with `DEPOT` for each drop-off. Obstacles
are ignored, so from the depot the best time is a lower bound on any mission with exact stops.
"""

import math
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array, check_number
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.numerics import plane

__all__ = ["best_order"]

DEPOT = -1
EXACT_LIMIT = 14
"""The most objects for which the order is exact. Time grows as 3ⁿ."""


class Order(NamedTuple):
    stops: list[int]
    time: float
    exact: bool


def best_order(
    positions: object, masses: object, robot_mass: float, force_limit: float = 1.0
) -> Order:
    """Order a whole mission, from rest at the depot, for positions of shape (n, 2)."""
    places = plane.points(check_array("positions", positions, (None, 2)))
    loads = check_array("masses", masses, (len(places),))
    if (loads < 0).any():
        raise InputError(f"masses must not be negative, and are {loads.tolist()}.")
    empty = check_number("robot_mass", robot_mass, low=0, strict=True)
    force = check_number("force_limit", force_limit, low=0, strict=True)
    first = 2 * np.sqrt(empty / force * np.abs(np.append(places, 0)))
    return order_from(first, places, loads / force, empty / force, empty / force)


def order_from(
    first: Array,
    places: Array,
    loads: Array,
    empty: float,
    laden: float,
    exact_limit: int = EXACT_LIMIT,
    spans: Array | None = None,
) -> Order:
    """Order the rest of a mission. Masses are given for each unit of force.

    Args:
        first: The time from now to a stop at each of the complex `places`, and last at the depot.
        empty: The robot's own mass.
        laden: Its mass now.
        spans: The time from each place to each, with the depot last, at a mass of 1 for each unit
            of force. By default, that of a straight line.
    """
    masses, rows = (loads, empty, laden), _spans(places[None]) if spans is None else spans[None]
    times, stops, length = _orders(first[None], places[None], rows, *masses, exact_limit)
    return Order(stops[:length][::-1].tolist(), float(times[0]), len(places) <= exact_limit)


def least_times(
    first: Array, places: Array, loads: Array, empty: float, laden: float, exact_limit: int
) -> Array:
    """Return the time of `order_from` for each row of `first` and `places`."""
    return _orders(first, places, _spans(places), loads, empty, laden, exact_limit)[0]


def _spans(places: Array) -> Array:
    ends = np.column_stack([places, np.zeros(len(places))])
    return 2 * np.sqrt(np.abs(ends[:, :, None] - ends[:, None]))


def _orders(
    first: Array,
    places: Array,
    spans: Array,
    loads: Array,
    empty: float,
    laden: float,
    exact_limit: int,
) -> tuple[Array, Array, int]:
    """Return each row's time, and the last row's stops, last first, with their number."""
    count = len(loads)
    times, stops = np.empty(len(places)), np.empty(2 * count + 1, np.int64)
    tables = np.empty((2, 2**count if count <= exact_limit else 0, count + 3))
    sequences = np.argsort(np.angle(places))[:, None].repeat(2, axis=1)
    labels = np.empty((2, count + 1))
    length = _each(first, spans, loads, empty, laden, tables, sequences, labels, stops, times)
    return times, stops, length


@kernel
def _each(
    first: Array,
    spans: Array,
    loads: Array,
    empty: float,
    laden: float,
    tables: Array,
    sequences: Array,
    labels: Array,
    stops: Array,
    times: Array,
) -> int:
    length = 0
    for k in range(len(times)):
        if tables.shape[1]:
            times[k], length = _solve(first[k], spans[k], loads, empty, laden, tables, stops)
        else:
            times[k], length = _improve(
                first[k], spans[k], loads, empty, laden, sequences[k], labels, stops
            )
    return length


# A table has a row for each set of objects. Its first n columns hold the least time in which one
# trip gathers the set and ends at that object. Three more follow:
_PACE, _HOME, _TOTAL = -3, -2, -1  # √mass; that trip up to the depot; and any number of trips


@routine
def _solve(
    first: Array,
    spans: Array,
    loads: Array,
    empty: float,
    laden: float,
    tables: Array,
    stops: Array,
) -> tuple[float, int]:
    """Solve each trip as Held and Karp do, and split the objects among them. Stops: last first."""
    count, opening, later = len(loads), tables[0], tables[1]
    _fill_trips(first, 1.0, spans, loads, laden, opening)
    _fill_trips(spans[count], math.sqrt(empty), spans, loads, empty, later)
    everything = len(later) - 1
    later[0, _TOTAL] = 0.0
    for objects in range(1, everything + 1):
        later[objects, _TOTAL] = _split(later, later, objects, objects & -objects)[0]
    time, first_trip = _split(opening, later, everything, 0)
    left, length = everything ^ first_trip, 0
    while left:
        trip = _split(later, later, left, left & -left)[1]
        left, length = left ^ trip, _trace(later, spans, trip, stops, length)
    return time, _trace(opening, spans, first_trip, stops, length)


@routine
def _fill_trips(
    first: Array, scale: float, spans: Array, loads: Array, mass: float, table: Array
) -> None:
    count = len(loads)
    table[0, _PACE], table[0, _HOME] = math.sqrt(mass), scale * first[count]
    for objects in range(1, len(table)):
        total = mass
        for k in range(count):
            if objects >> k & 1:
                before, total = objects ^ 1 << k, total + loads[k]
                table[objects, k] = _via(table, spans, before, k)[0] if before else scale * first[k]
        table[objects, _PACE] = math.sqrt(total)
        table[objects, _HOME] = _via(table, spans, objects, count)[0]


@helper
def _via(table: Array, spans: Array, objects: int, target: int) -> tuple[float, int]:
    """Return the least time to gather a set and reach the target, and the last one gathered."""
    best, last = math.inf, 0
    for k in range(len(spans) - 1):
        if objects >> k & 1:
            time = table[objects, k] + table[objects, _PACE] * spans[k, target]
            if time < best:
                best, last = time, k
    return best, last


@helper
def _split(trips: Array, later: Array, objects: int, required: int) -> tuple[float, int]:
    """Choose one trip that includes `required`, and leave the other objects for later."""
    free = subset = objects ^ required
    best, chosen = math.inf, 0
    while True:
        time = trips[subset | required, _HOME] + later[free ^ subset, _TOTAL]
        if time < best:
            best, chosen = time, subset | required
        if subset == 0:
            return best, chosen
        subset = (subset - 1) & free


@helper
def _trace(table: Array, spans: Array, objects: int, stops: Array, length: int) -> int:
    stops[length], target = DEPOT, len(spans) - 1
    while objects:
        target = _via(table, spans, objects, target)[1]
        objects, length = objects ^ 1 << target, length + 1
        stops[length] = target
    return length + 1


@routine
def _improve(
    first: Array,
    spans: Array,
    loads: Array,
    empty: float,
    laden: float,
    sequences: Array,
    labels: Array,
    stops: Array,
) -> tuple[float, int]:
    """Reverse and rotate parts of a sequence while that helps, each with its best drop-offs."""
    count, best, trial = len(loads), sequences[0], sequences[1]
    time, improved = _cut(first, spans, loads, empty, laden, best, labels), True
    while improved:
        improved = False
        for low in range(count - 1):
            for size in range(2, count - low + 1):
                for turn in (0, 1, 2, 3, size - 1, size - 2, size - 3):
                    for k in range(count):
                        trial[k] = best[k]
                    for k in range(size):
                        trial[low + k] = best[low + ((k + turn) % size if turn else size - 1 - k)]
                    other = _cut(first, spans, loads, empty, laden, trial, labels)
                    if other < time - 1e-9:
                        time, improved, best, trial = other, True, trial, best
    _cut(first, spans, loads, empty, laden, best, labels)
    end, length = count, 0
    while end >= 0:
        begin, stops[length] = int(labels[1, end]), DEPOT
        for k in range(end - 1, max(begin, 0) - 1, -1):
            length += 1
            stops[length] = best[k]
        end, length = begin, length + 1
    return time, length


@routine
def _cut(
    first: Array,
    spans: Array,
    loads: Array,
    empty: float,
    laden: float,
    sequence: Array,
    labels: Array,
) -> float:
    """Place the drop-offs in a sequence.

    `labels` gets the least time to deliver each first part, and where its last trip began. That is
    -1 for the trip that is under way now.
    """
    count = len(loads)
    for end in range(count + 1):
        labels[0, end], labels[1, end] = math.inf if end else first[count], -1
    for begin in range(-1, count):
        head = max(begin, 0)
        time, mass = first[sequence[0]], laden
        if begin >= 0:
            time, mass = labels[0, begin] + math.sqrt(empty) * spans[count, sequence[head]], empty
        for k in range(head, count):
            mass += loads[sequence[k]]
            home = time + math.sqrt(mass) * spans[sequence[k], count]
            if home < labels[0, k + 1]:
                labels[0, k + 1], labels[1, k + 1] = home, begin
            time += math.sqrt(mass) * spans[sequence[k], sequence[min(k + 1, count - 1)]]
    return labels[0, count]
