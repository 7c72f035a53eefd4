"""The parts of the collection planner, against closed forms, CVXPY and finite differences."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import shieldgym
from shieldgym.controllers.collection import heuristics, profile, starts
from shieldgym.controllers.collection.curves import NOWHERE, Draft, drivable
from shieldgym.controllers.collection.dash import dash
from shieldgym.controllers.collection.lagrangian import Lagrangian
from shieldgym.controllers.collection.outlook import Outlook
from shieldgym.controllers.collection.plans import Builder
from shieldgym.models.collection_order import DEPOT
from shieldgym.models.numerics import plane
from tests.support import fly

SMALL = {
    "half_width": 3.0,
    "objects": [[0.6, 0.5], [-2, 2], [2, -2]],
    "obstacles": [[-1, -0.3, 0.3, 0.3]],
}
LINE = np.linspace(0, 1, 4001) + 0j


def situation(agent="event-driven-probabilistic", **scenario):
    env = shieldgym.make("Collector-v0", scenario=scenario)
    return shieldgym.make_agent(agent, env).situations(env.reset(seed=0)[0][None])[0]


def test_the_worst_case_switches_half_way_and_takes_the_rest_to_rest_time():
    samples = profile.drive(3 * LINE, 0.5)
    assert LINE[samples["speed"].argmax()] == pytest.approx(0.5)
    assert samples["time"].sum() == pytest.approx(2 * np.sqrt(2 * 3))


def test_theorem_2s_switch_is_driven_and_is_the_least_expected_time():
    samples = profile.drive(LINE, 1.0, end_braking=profile.SEARCH_BRAKING)
    assert LINE[samples["speed"].argmax()] == pytest.approx(1 / (3 + 2 * np.sqrt(2)), abs=3e-4)
    pushes = np.diff(samples["speed"] ** 2) / 2 / np.diff(LINE.real)
    assert_allclose(pushes[[0, 600, 700, -1]], [1, 1, *[-1 / (2 + 2 * np.sqrt(2))] * 2])

    def expected(braking):
        """The paper's E{t₂}: the time of the detection, and (1 + √2) × speed to return."""
        one = profile.drive(LINE, 1.0, end_braking=braking)
        return np.mean(np.cumsum(one["time"]) + (1 + np.sqrt(2)) * one["speed"])

    brakings = np.linspace(0.1, 1, 451)
    assert min(brakings, key=expected) == pytest.approx(profile.SEARCH_BRAKING, abs=0.003)


def test_the_speeds_for_any_chance_of_a_find_are_theorem_2s_for_a_uniform_one():
    caps = profile.search_speeds(3 * LINE.real, LINE.real, 0.5, window=0.1)
    speeds = profile.drive(3 * LINE, 0.5, caps=caps)["speed"]
    assert LINE[speeds.argmax()] == pytest.approx(1 / (3 + 2 * np.sqrt(2)), abs=3e-4)
    theorem = profile.drive(3 * LINE, 0.5, end_braking=profile.SEARCH_BRAKING)
    assert_allclose(speeds, theorem["speed"], atol=1e-6)


def test_an_obstacle_can_be_passed_on_either_side():
    router, line = Builder(situation(**SMALL)).router, np.array([0.5, -2.5]) - 0.1j
    near, far = (router.detoured(line, other_side) for other_side in (False, True))
    assert near.imag.max() > 0.1
    assert far.imag.min() < -0.7
    assert [router.is_clear(drivable(one)) for one in (line, near, far)] == [False, True, True]


def test_the_speed_profile_is_the_optimum_under_the_full_dynamics():
    s = np.linspace(0, 1, 401)
    samples = profile.drive(6 * s + 1.2j * np.sin(9 * s), 0.5, start_speed=0.3)
    slope, bend = 6 + 10.8j * np.cos(9 * s), -97.2j * np.sin(9 * s)
    rates = cp.Variable(len(s), nonneg=True)  # ṡ², in which equation 6 is linear
    change, mean = cp.diff(rates) / (2 * s[1]), (rates[1:] + rates[:-1]) / 2
    slopes, bends = (slope[1:] + slope[:-1]) / 2, (bend[1:] + bend[:-1]) / 2
    push = [
        cp.multiply(part(slopes), change) + cp.multiply(part(bends), mean)
        for part in (np.real, np.imag)
    ]
    limits = [
        cp.norm(cp.vstack(push), axis=0) <= 0.5,
        rates[0] == 0.09 / abs(slope[0]) ** 2,
        rates[-1] == 0,
    ]
    roots = cp.sqrt(100 * rates)
    best = cp.Problem(
        cp.Minimize(20 * s[1] * cp.sum(cp.inv_pos(roots[1:] + roots[:-1]))), limits
    ).solve()
    assert samples["time"].sum() == pytest.approx(best, rel=0.005)


@pytest.mark.parametrize(("offset", "velocity"), [(3, 0), (1, 1.5), (0.3 + 1j, 1.4), (-2 + 1j, 1j)])
def test_a_dash_is_within_three_percent_of_the_least_time(offset, velocity):
    def least_push(time):
        pushes, step = cp.Variable((100, 2)), time / 100
        left = time - (np.arange(100) + 0.5) * step
        v, d = (np.array([one.real, one.imag]) for one in (velocity, offset))
        ends = [v + step * cp.sum(pushes, axis=0) == 0, v * time + step * left @ pushes == d]
        return cp.Problem(cp.Minimize(cp.max(cp.norm(pushes, axis=1))), ends).solve()

    time = dash(complex(offset), complex(velocity), 0.5)[0]
    assert least_push(time) <= 0.501 < least_push(0.97 * time)


@pytest.mark.parametrize("agent", ["event-driven-worst-case", "event-driven-probabilistic"])
def test_the_gradient_of_every_term_matches_finite_differences(agent):
    now = replace(situation(agent, **SMALL), velocity=0.5 - 0.6j)
    assert (len(now.obstacles), len(now.waiting)) == (1, 1)
    search = starts.with_stops(now, next(starts.sweeps(now.problem))[:170:6], ((9, 0),))
    trial = Lagrangian(now, [*search, *Builder(now).fetching(search)], penalty=3.0)
    step = np.random.default_rng(0).normal(0, 0.1, len(trial.step))
    trial.evaluate(step, update=True)
    terms = trial._terms[0]
    active = [terms[f"{name}_multiplier"] for name in ("position", "heading", "speed")]
    active += [trial._legs["multiplier"][[0, -1]].all(), trial._targets["multiplier"].any()]
    assert all([*active, trial._scratch[0].any()])
    values = [
        [trial.evaluate(step + h * axis)[0] for h in (1e-7, -1e-7)] for axis in np.eye(len(step))
    ]
    gradient = trial.evaluate(step)[1]
    assert_allclose(
        gradient, np.array(values) @ [0.5e7, -0.5e7], atol=1e-5 * np.abs(gradient).max()
    )


def test_the_optimiser_cannot_hide_a_bend_at_the_start_of_a_curve_in_motion():
    """The speed at which it believes that a curve can be joined holds on the finely traced one."""
    shares = []
    for heading in np.exp(1j * np.linspace(-1, 1, 8)):
        now = replace(situation(half_width=2.5, random_obstacles=0), velocity=0.8 * heading)
        trial = Lagrangian(now, [Draft(next(starts.sweeps(now.problem)), NOWHERE, 2.0, True)], 24)
        trial.solve(4, 30)
        traced = profile.drive(trial.traced()[0].points, now.pace(trial.curves.drafts[0])[0])
        shares.append(np.sqrt(traced["envelope"][0] / trial.samples["envelope"][0]))
    assert np.median(shares) > 0.9


def test_a_search_goes_on_without_its_needless_stops_and_its_useless_end():
    now = situation(half_width=3.0, random_obstacles=0, objects=[[0.6, 0.5], [-2, 2], [2, -2]])
    corners = [0, 2, 0.6 + 0.5j, 2j, -2, -1 + 1j]
    stops = [NOWHERE, 0, *[NOWHERE] * 3]
    search = [
        Draft(drivable(np.array(ends, complex)), stop, 2.0 + (k > 1), True)
        for k, (ends, stop) in enumerate(zip(itertools.pairwise(corners), stops, strict=True))
    ]
    first, second = starts.continued(now, search)
    assert (first.stop, first.mass, second.stop, second.mass) == (0, 2, NOWHERE, 3)
    assert_allclose(first.points[[0, -1]], [now.position, 0.6 + 0.5j])
    assert abs(second.points[-1] + 2) < 0.6


def knowing(boxes, **scenario):
    """Return the first situation among some obstacles, with all of them detected."""
    now = situation(half_width=3.0, obstacles=boxes, **scenario)
    ground_map = np.zeros_like(now.ground_map)
    known = ground_map["obstacles"][0, : len(boxes)]
    known["center"][:, :2], known["half_size"][:, :2] = np.hsplit(np.array(boxes), 2)
    ground_map["obstacle_count"] = len(boxes)
    return replace(now, ground_map=ground_map)


@pytest.mark.parametrize(("door", "searched"), [(0, False), (0.2, False), (0.3, True), (1, True)])
def test_a_pen_is_searched_only_if_the_robot_fits_through_its_door(door, searched):
    walls = [[1.7, 0.7, 1.1, 0.1], [1.7, 2.7, 1.1, 0.1], [0.7, 1.7, 0.1, 1.1]]
    ground = knowing([*walls, [2.7, 1.7 + door / 2, 0.1, 0.9 - door / 2]]).ground
    patches = ground.patches[ground.unseen]
    assert (np.abs(patches - (1.7 + 1.7j)) < 0.5).any() == searched
    assert (patches.real < 0).sum() == ground.unseen.size / 2


@pytest.mark.parametrize("expects", [False, True])
def test_a_fresh_start_among_walls_goes_round_them_and_sees_nearly_everything(expects):
    boxes = np.array([[1.5, 0, 0.1, 2], [-1, -1.5, 1.5, 0.1], [-1.5, 1, 0.1, 1]])
    now = replace(knowing(boxes.tolist()), expects=expects)
    ((leg,),) = starts.afresh(now)
    path, ground = drivable(leg.points), now.ground.patches[now.ground.unseen][::7]
    gaps = np.abs(plane.pairs(path)[:, None] - boxes[:, :2]) - boxes[:, 2:]
    assert gaps.max(axis=2).min() > now.problem.robot_radius
    assert np.mean(np.abs(ground[:, None] - path).min(axis=1) < 1) > 0.98
    if not expects:  # the other would rather be early than short
        assert np.abs(np.diff(path)).sum() < 36  # twice the field's area over the footprint's width
    assert starts.afresh(knowing([[1.5, 0, 0.5, 0.5]])) == []


def test_the_ground_to_search_is_where_objects_are_drawn():
    boxes = [[1.5, 1, 0.5, 1], [-1, -1.5, 1, 0.2], [-2, 2, 0.3, 0.3]]
    ground, side = knowing(boxes).ground, 6 / 160
    scenario = {"half_width": 3.0, "obstacles": boxes, "masses": [0.1] * 32}
    env, places = shieldgym.make("Collector-v0", scenario=scenario), []
    for seed in range(150):
        env.reset(seed=seed)
        places += list(env.unwrapped.plant._objects[0]["place"])
    patches = KDTree(plane.pairs(ground.patches[ground.unseen]))
    assert patches.query(plane.pairs(np.array(places)), p=np.inf)[0].max() <= side / 2
    grown = sum(4 * (width + 0.4) * (depth + 0.4) for _, _, width, depth in boxes)
    assert ground.unseen.sum() * side**2 == pytest.approx(36 - grown, rel=0.03)


@pytest.mark.parametrize("shrunk", [0.799, 0.8, 0.801, 0.81])
def test_the_optimiser_closes_most_of_a_gap_in_coverage_and_the_plan_all_of_it(shrunk):
    """The optimiser is local: rounding decides whether it stalls a few centimetres short."""
    now = situation("event-driven-worst-case", half_width=2.5, known_clear=True)
    start = [Draft(shrunk * next(starts.sweeps(now.problem))[:215], NOWHERE, 2.0, True)]
    trial = Lagrangian(now, [*start, *Builder(now).fetching(start)], penalty=2.0)
    ground = np.random.default_rng(0).uniform(-2.5, 2.5, (6000, 2)) @ [1, 1j]

    def furthest(drafts):
        points = np.concatenate([one.points for one in drafts if one.searching])
        return np.abs(ground[:, None] - points).min(axis=1).max()

    assert furthest(trial.traced()) > 1.3
    trial.solve(10, 80)
    assert furthest(trial.traced()) < 1.1
    assert trial.traced()[-1].stop == DEPOT
    assert abs(trial.traced()[-1].points[-1]) < 1e-12
    assert furthest([leg.draft for leg in Builder(now).completed(trial.traced()[:1])]) <= 1


@pytest.mark.slow
def test_the_spiral_covers_the_field_and_its_outlook_is_what_explore_first_takes():
    scenario = {
        "base": "paper",
        "objects": [],
        "obstacles": [],
        "known_clear": True,
        "half_width": 3.0,
    }
    now = replace(situation(**scenario), states=np.zeros(3, int))
    spiral, ground = heuristics.spiral(now.problem), np.linspace(-3, 3, 61)
    assert np.abs((ground[:, None] + 1j * ground)[..., None] - spiral).min(axis=2).max() < 1
    env = shieldgym.make("Collector-v0", scenario=scenario)
    agent = shieldgym.make_agent("explore-first", env)
    seeds = [seed for seed in range(100) if not env.reset(seed=seed)[1]["detections"]]
    times = [list(fly(env, agent, seed))[-1]["mission_cost"] for seed in seeds]
    expected = Outlook(now).expected_time([profile.drive(spiral, 0.49)], [now])
    assert expected == pytest.approx(np.mean(times), abs=3 * np.std(times) / len(times) ** 0.5)
