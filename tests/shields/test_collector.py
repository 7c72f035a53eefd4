"""The gatekeeper keeps the collecting robot on free ground that it has seen, with any load."""

import itertools

import numpy as np
import pytest

import shieldgym
from shieldgym.arrays import as_namespace
from shieldgym.errors import UncertifiedStartError
from shieldgym.models.collector.seen_ground import free_run
from shieldgym.models.numerics import plane
from tests.support import audit_path, fly

NAME = "Collector-v0"
WALL = {"obstacles": [[4.0, 0.0, 0.2, 4.5]], "masses": [1.0], "objects": [[-4.0, -4.0]]}


def ram(env, steps=120, heading=(1.0, 0.0)):
    """Push one way, and return the least clearance by MuJoCo and the greatest speed."""
    env.reset(seed=0)
    least, fastest = np.inf, 0.0
    for _ in range(steps):
        observation = env.step(np.array(heading, float))[0]
        least, fastest = min(least, audit_path(env)), max(fastest, observation[2])
    return least, fastest


@pytest.mark.parametrize("disturbance", ["random", "adversarial"])
def test_it_stops_for_a_wall_that_it_could_not_see_and_leaves_it_again(disturbance):
    env = shieldgym.make(NAME, "gatekeeper", scenario=WALL, disturbance=disturbance)
    least, fastest = ram(env)
    assert 0 <= least < 0.08
    assert 0.8 < fastest < 1.0  # from 1 m/s it would need all of the sensor's range
    for _ in range(20):
        env.step(np.array([-1.0, 0.0]))
    assert audit_path(env) > 0.5
    assert ram(shieldgym.make(NAME, scenario=WALL, disturbance=disturbance))[0] < 0


@pytest.mark.parametrize("heading", [(1, 0), (1, 0.6), (1, -1)])
def test_it_stops_in_a_dead_end_and_leaves_it_again(heading):
    walls = [[1.6, 0, 0.075, 0.65], [0.7, 0.575, 0.825, 0.075], [0.7, -0.575, 0.825, 0.075]]
    keywords = {"scenario": {"obstacles": walls}, "disturbance": "adversarial"}
    env = shieldgym.make(NAME, "gatekeeper", **keywords)
    assert 0 <= ram(env, 80, heading)[0] < 0.08
    for _ in range(50):
        env.step(np.array([-1.0, 0.0]))
    assert env.unwrapped.data.qpos[0] < -0.3
    assert ram(shieldgym.make(NAME, **keywords), 30, heading)[0] < 0


@pytest.mark.parametrize(
    ("scenario", "reasons"),
    [
        ({"known_clear": True}, ["fence"]),
        ({**WALL, "obstacles": [[0.8, 0, 0.2, 4]]}, ["obstacle"]),
        ({"random_obstacles": 0}, ["obstacle", "fence"]),  # unseen ground could hold one
    ],
)
def test_it_says_what_it_intervenes_for(scenario, reasons):
    env = shieldgym.make(NAME, "gatekeeper", scenario=scenario)
    env.reset(seed=0)
    infos = [env.step(np.array([1.0, 0.0]))[4] for _ in range(150)]
    assert all((info["intervened_for"] >= 0) == info["intervened"] for info in infos)
    names = env.unwrapped.problem.constraint_names
    said = [names[info["intervened_for"]] for info in infos if info["intervened"]]
    assert [name for name, _ in itertools.groupby(said)] == reasons


def test_it_allows_more_speed_on_ground_that_is_known_to_be_free():
    env = shieldgym.make(NAME, "gatekeeper", scenario={"known_clear": True})
    least, fastest = ram(env)
    assert least >= 0
    assert fastest > 1.9
    env = shieldgym.make(NAME, "gatekeeper", scenario=WALL)
    ram(env)
    assert min(env.step(np.array([-1.0, 0.0]))[0][2] for _ in range(40)) < -1.2


def test_it_allows_less_speed_with_a_load():
    env = shieldgym.make(
        NAME, "gatekeeper", scenario={**WALL, "masses": [6.0], "objects": [[0.15, 0]]}
    )
    agent = shieldgym.make_agent("naive", env)
    assert any(info["pick_ups"] for info in fly(env, agent, seed=0, steps=30))
    results = [env.step(np.array([1.0, 0.0])) for _ in range(200)]
    assert 0.35 < max(result[0][2] for result in results) < 0.5
    assert 0 <= min(result[4]["margin"] for result in results) < 0.12


def test_a_pick_up_in_the_middle_of_a_commitment_halts_it_within_the_tube():
    """The plan passes slowly over an object and then speeds up, which the load makes impossible."""
    scenario = {**WALL, "masses": [10.0], "objects": [[0.25, 0.0]]}
    env = shieldgym.make(NAME, "gatekeeper", scenario=scenario, disturbance="adversarial")
    env.reset(seed=0)
    plan = np.outer([0.8, *[0] * 45, *[0.9] * 10], [1, 0])
    env.offer_plan(plan)
    env.step(plan[0])
    assert env.shield.status["steps_to_switch"] == len(plan) - 1
    env.shield.sets["bounds"] = np.nan  # so that the commitment is never replaced
    results = [env.step(np.ones(2)) for _ in range(100)]
    assert sum(result[4]["pick_ups"] for result in results[:45]) == 1
    assert all(result[4]["certified"] for result in results)
    assert max(np.hypot(*result[4]["executed_action"]) for result in results) <= 1
    assert np.abs(results[-1][0][:4]).max() < 0.2


@pytest.mark.parametrize("disturbance", ["random", "adversarial"])
def test_a_pick_up_on_the_way_into_a_wall_is_safe_and_the_robot_leaves_again(disturbance):
    scenario = {
        "obstacles": [[2.0, 0.0, 0.2, 4.0]],
        "objects": [[1.39, 0.0], [-4.0, 4.0], [-4.0, -4.0]],
        "rest_speed": 0.35,
    }
    env = shieldgym.make(NAME, "gatekeeper", scenario=scenario, disturbance=disturbance)
    assert ram(env, 150)[0] >= 0
    assert env.unwrapped.plant.measurement["mass"][0] == 3
    for _ in range(30):
        env.step(np.array([-1.0, 0.0]))
    assert audit_path(env) > 0.5
    assert ram(shieldgym.make(NAME, scenario=scenario, disturbance=disturbance))[0] < 0


def test_a_free_run_touches_neither_an_obstacle_nor_unseen_ground():
    env = shieldgym.make(NAME, "gatekeeper", scenario={"random_obstacles": 10})
    agent, eyes = shieldgym.make_agent("naive", env), [0j]
    for _ in fly(env, agent, seed=2, steps=400):
        eyes.append(plane.load(env.unwrapped.data.qpos))
    problem, eyes, random = env.unwrapped.problem, np.array(eyes), np.random.default_rng(0)
    boxes = np.array(env.unwrapped.plant.plan_view(0)["rectangles"])
    c, ground_map = as_namespace(problem.constants()), problem.ground_maps.view(np.recarray)[0]
    rim, runs = 0.15 * np.exp(2j * np.pi * np.arange(12) / 12), []
    for start in random.choice(eyes, 150):
        heading = np.exp(2j * np.pi * random.random())
        runs.append(
            free_run(c, ground_map, complex(start), complex(start), complex(heading), 4.0, 0.15)[0]
        )
        points = (start + np.linspace(0, runs[-1], 20)[:, None] * heading + rim).ravel()
        if runs[-1] >= 0:
            pairs = plane.pairs(points)
            assert (np.abs(pairs[:, None] - boxes[:, :2]) - boxes[:, 2:]).max(axis=2).min() > -1e-9
            inside = points[np.abs(pairs).max(axis=1) < 5]
            assert np.abs(inside[:, None] - eyes).min(axis=1).max(initial=0) <= 1 + 1e-9
    assert np.percentile(runs, 80) > 1.2
    assert np.percentile(runs, 10) < 0.86


def test_a_disc_may_leave_an_obstacles_corner_and_not_approach_it():
    env = shieldgym.make(NAME, scenario={"obstacles": [[1.0, 1.0, 0.5, 0.5]]})
    env.reset(seed=0)
    problem, start = env.unwrapped.problem, 0.38 + 0.38j  # 0.17 m from the corner
    c, ground_map = as_namespace(problem.constants()), problem.ground_maps.view(np.recarray)[0]
    free = []
    for heading in np.exp(2j * np.pi * np.arange(24) / 24).tolist():
        free.append(free_run(c, ground_map, start, start, heading, 0.5, 0.15)[0] == 0.5)
        points = plane.pairs(start + np.linspace(0, 0.5, 200) * heading)
        gaps = np.linalg.norm((np.abs(points - 1) - 0.5).clip(0), axis=1)
        assert not free[-1] or gaps.min() >= 0.15
    assert sum(free) == 13


def test_a_load_that_could_not_be_held_still_is_refused():
    with pytest.raises(UncertifiedStartError, match="With every object aboard, 202 kg"):
        shieldgym.make(NAME, "gatekeeper", scenario={"masses": [100, 100]}).reset(seed=0)
    with pytest.raises(UncertifiedStartError, match="must see free ground"):
        shieldgym.make(NAME, "gatekeeper", scenario={"force_limit": 2000.0}).reset(seed=0)


def test_many_objects_do_not_crowd_the_start():
    envs = shieldgym.make_vec(NAME, 200, "gatekeeper", scenario={"masses": [2.0] * 32})
    assert envs.reset(seed=0)[1]["certified"].all()
