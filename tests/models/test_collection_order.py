"""The best order agrees with the paper's example and with trying every order."""

import itertools

import numpy as np
import pytest

from shieldgym.errors import InputError
from shieldgym.models.collection_order import DEPOT, EXACT_LIMIT, best_order, order_from


def time_of(stops, first, places, loads, empty, laden):
    ends = np.append(places, 0)
    time, mass = first[stops[0]], laden
    for here, there in itertools.pairwise(stops):
        mass = empty if here == DEPOT else mass + loads[here]
        time += 2 * np.sqrt(mass * abs(ends[there] - ends[here]))
    return time


def task(count, seed):
    random = np.random.default_rng(seed)
    places, laden = random.uniform(-5, 5, (count, 2)) @ [1, 1j], 2 + random.uniform(0, 9)
    first = 2 * np.sqrt(laden * np.abs(np.append(places, 0) - random.uniform(-3, 3)))
    return first, places, random.uniform(0, 8, count), 2.0, laden


def test_the_papers_example_needs_more_than_the_paper_reports():
    order = best_order([[-3.1, -3.1], [1.9, -1.9], [3, 3]], [1, 2, 2], robot_mass=2)
    assert order.time == pytest.approx(34.70, abs=0.005)
    assert order.exact


@pytest.mark.parametrize("count", range(6))
def test_no_order_with_any_drop_offs_is_quicker(count):
    for seed in range(3):
        given, times = task(count, seed), []
        for objects in itertools.permutations(range(count)):
            for drops in itertools.product((0, 1), repeat=count):
                stops = [
                    k
                    for one, drop in zip(objects, drops, strict=True)
                    for k in [DEPOT] * drop + [one]
                ]
                times.append(time_of([*stops, DEPOT], *given))
        order = order_from(*given)
        assert order.time == pytest.approx(min(times))
        assert time_of(order.stops, *given) == pytest.approx(order.time)


def test_the_heuristic_is_near_the_exact_order_and_takes_over_past_the_limit():
    ratios = []
    for seed in range(12):
        given = task(10, seed)
        rough = order_from(*given, exact_limit=0)
        assert time_of(rough.stops, *given) == pytest.approx(rough.time)
        ratios.append(rough.time / order_from(*given).time)
    assert 1 - 1e-12 <= min(ratios) <= np.mean(ratios) < 1.02
    many = order_from(*task(EXACT_LIMIT + 6, 0))
    assert not many.exact
    assert sorted(k for k in many.stops if k != DEPOT) == list(range(EXACT_LIMIT + 6))


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="masses must have shape"):
        best_order([[1, 1]], [1, 2], 2)
    with pytest.raises(InputError, match="must not be negative"):
        best_order([[1, 1]], [-1], 2)
