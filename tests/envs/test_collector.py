"""Collector-v0 is the paper's hybrid automaton, and hides what has not been sensed."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.errors import InputError
from shieldgym.models.collector.seen_ground import CELLS, SPLIT
from tests.support import audit_path, fly, play, random_actions

NAME = "Collector-v0"
EVENTS = ("detections", "obstacle_detections", "pick_ups", "drop_offs")


def exact(**scenario):
    env = shieldgym.make(NAME, scenario={"base": "paper", **scenario})
    env.reset(seed=0)
    return env


def put(env, position, velocity=(0, 0), action=(0, 0)):
    """Move the robot, step once, and return the observation's parts with the info."""
    base = env.unwrapped
    base.data.qpos, base.data.qvel = position, velocity
    observation, _, terminated, _, info = env.step(np.array(action, float))
    parts = {name: observation[part] for name, part in base.observation_layout.items()}
    return {**parts, **info, "terminated": terminated}


@pytest.mark.slow
def test_the_force_is_limited_to_the_unit_disc():
    env = exact()
    assert_allclose(put(env, (0, 0), action=(1, 1))["velocity"], [0.05 / 2**0.5] * 2)
    assert_allclose(put(env, (0, 0), action=(0.5, -0.25))["velocity"], [0.025, -0.0125])


def test_the_mass_that_mujoco_moves_follows_each_pick_up_and_drop_off():
    env, places = exact(), [(-3.1, -3.1), (1.9, -1.9), (0, 0), (3, 3)]
    for place, mass in zip(places, (3, 5, 2, 4), strict=True):
        assert put(env, place)["mass"] == env.unwrapped.model.body("robot").mass == mass
        assert put(env, (-2, 2), action=(1, 0))["velocity"][0] == pytest.approx(0.1 / mass)
        twin = pickle.loads(pickle.dumps(env))
        assert_equal(twin.step(np.ones(2)), env.step(np.ones(2)))
    end = put(env, (0, 0))
    assert (end["drop_offs"], end["is_success"], end["terminated"]) == (1, True, True)
    assert end["mission_cost"] == pytest.approx(1.3)
    env.reset()
    assert put(env, (0, 0), action=(1, 0))["velocity"][0] == pytest.approx(0.05)


def test_events_need_their_guards():
    env = exact()

    def events(*state):
        result = put(env, *state)
        return [result[key] for key in EVENTS]

    assert events((3, 1.99)) == [0, 0, 0, 0]
    assert events((3, 2.01)) == [1, 0, 0, 0]
    assert events((3, 3), (0.06, 0)) == events((3, 2.89)) == [0, 0, 0, 0]
    assert events((3, 2.91), (0, 0.04)) == [0, 0, 1, 0]
    assert events((0, 0), (0.06, 0)) == events((0.11, 0)) == [0, 0, 0, 0]
    assert events((0.09, 0)) == [0, 0, 0, 1]
    assert events((0.49, -3.6)) == [0, 0, 0, 0]
    assert events((0.51, -3.6)) == [0, 1, 0, 0]
    assert events((0.6, -3.6)) == [0, 0, 0, 0]


@pytest.mark.parametrize("disturbance", ["random", "adversarial"])
def test_nothing_hidden_shows_in_observations_rewards_or_the_problem(disturbance):
    worlds = [
        {"objects": [[3, 0], [-4, 4], [4, 4]], "obstacles": [[-3, -3, 0.5, 0.5]]},
        {"objects": [[4, -4], [0, 3], [-3, 1]], "obstacles": [[1, 2, 0.4, 0.4], [-2, 0, 0.3, 1]]},
    ]
    worlds = [{**one, "range_sensors": 16, "sensor_range": 8} for one in worlds]
    envs = [shieldgym.make(NAME, scenario=one, disturbance=disturbance) for one in worlds]
    assert_equal(*(env.reset(seed=0)[0] for env in envs))
    for step in range(60):
        first, second = (env.step(np.array([1.0, 0.0])) for env in envs)
        if first[4]["detections"]:
            break
        assert_equal(first[:4], second[:4])
        assert pickle.dumps(envs[0].unwrapped.problem) == pickle.dumps(envs[1].unwrapped.problem)
        assert step < 59
    assert step > 20
    assert (first[0] != second[0]).any()


@pytest.mark.slow
def test_the_ground_map_holds_only_patches_that_a_footprint_has_covered_whole():
    env = shieldgym.make(NAME, scenario={"known_clear": True}, disturbance="adversarial")
    env.reset(seed=0)
    base, path = env.unwrapped, [np.zeros(2)]
    for action in random_actions(env, 100, seed=3):
        observation = env.step(action)[0]
        path.append(base.data.qpos.copy())
    bits = base.problem.ground_maps["cells"][0][..., None] >> np.arange(SPLIT**2) & 1
    seen = bits.reshape(CELLS, CELLS, SPLIT, SPLIT).transpose(0, 2, 1, 3).reshape(160, 160) > 0
    lines = np.linspace(-5, 5, 161)
    corners = np.abs((lines[:, None] + 1j * lines)[..., None] - np.array(path) @ [1, 1j])
    furthest = np.maximum.reduce(
        [corners[1:, 1:], corners[1:, :-1], corners[:-1, 1:], corners[:-1, :-1]]
    )
    assert (furthest.min(axis=2)[seen] <= 1).all()
    assert seen[furthest.min(axis=2) < 0.995].all()
    coarse = seen.reshape(10, 16, 10, 16).mean(axis=(1, 3))
    assert_allclose(observation[base.observation_layout["explored"]], coarse.ravel())
    assert 0.04 < coarse.mean() < 0.5


@pytest.mark.slow
def test_the_observation_suffices_and_the_margin_is_mujocos():
    env, total, touched = shieldgym.make(NAME, scenario={"random_obstacles": 12}), np.zeros(4), 0
    for step, info in enumerate(fly(env, shieldgym.make_agent("naive", env), seed=1)):
        total += [info[key] for key in EVENTS]
        touched += info["cost"]
        if step % 10 == 0 and info["margin"] > -0.1:
            assert info["margin"] == pytest.approx(audit_path(env), abs=1e-6)
    assert info["is_success"]
    assert touched > 0
    assert total[[0, 2, 3]].tolist() == [3, 3, 3]


def test_a_function_can_push_the_robot():
    env = shieldgym.make(NAME, scenario="paper", disturbance=lambda time, state: [0.2, 0.0])
    env.reset(seed=0)
    assert_allclose(play(env, np.zeros((10, 2)))[-1][0][2:4], [0.1, 0])


@pytest.mark.slow
def test_a_batch_reports_events_and_watches_its_model_without_parameters():
    scenario = {"objects": [[0.5, 0], [3, 3], [-3, 3]]}
    envs = shieldgym.make_vec(
        NAME, 2, scenario=scenario, autoreset_mode="SameStep", max_episode_steps=2
    )
    envs = shieldgym.wrappers.Gatekeeper(shieldgym.wrappers.SetMembership(envs), observe_state=True)
    assert envs.reset(seed=0)[1]["detections"].tolist() == [1, 1]
    observations, *_, info = play(envs, np.zeros((2, 2, 2)))[-1]
    assert info["final_obs"][0].shape == observations[0].shape
    assert info["parameter_bounds"].shape == (2, 0, 2)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"masses": []}, "number of masses"),
        ({"masses": 2}, "masses must be a list"),
        ({"masses": [1, -1]}, "at least 0"),
        ({"objects": [[1, 1]]}, "3 masses and 1 objects"),
        ({"masses": [1], "objects": [[6, 0]]}, "outside the field"),
        ({"masses": [1], "objects": [1, 1]}, "object 1 must be a list of 2"),
        ({"obstacles": [[0.5, 0, 0.3, 0.3]]}, "The depot is within"),
        ({"obstacles": [[4.9, 0, 0.3, 0.3]]}, "lie within the field"),
        ({"base": "paper", "known_clear": True}, "promises no obstacle"),
        ({"known_clear": "yes"}, "true or false"),
        ({"half_width": 30}, "20 times sensing_radius"),
        ({"reach": 2}, "below sensing_radius"),
        ({"obstacle_sizes": [1, 0.5]}, "least, greatest"),
        ({"random_obstacles": 33}, "the limit is 32"),
        ({"half_width": 1, "random_obstacles": 9}, "do not fit"),
        ({"base": "hard", "half_width": 2}, "3 walls, 3 pockets and the objects do not fit"),
        ({"walls": 1, "wall_lengths": [11, 12]}, "lower .* walls or wall_lengths"),
        ({"pockets": 10}, "33 obstacles, with each wall as one and each pocket as 3"),
        ({"pockets": 1, "pocket_sizes": [0.8, 1]}, "above 0.8 m"),
        ({"base": "hard", "pockets": 0}, "there are 0 pockets"),
        ({"base": "hard", "masses": [1], "objects": [[1, 1]]}, "Set pocketed_objects = 0"),
        ({"walls": 1, "known_clear": True}, "promises no obstacle"),
        ({"walls": 1.5}, "walls must be"),
        ({"range_sensors": 65}, "range_sensors must be"),
        ({"time_limit": 0}, "time_limit must be"),
        ({"step_cost": -1}, "step_cost must be"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_cause(scenario, message):
    with pytest.raises(InputError, match=message):
        shieldgym.make(NAME, scenario=scenario).reset(seed=0)
