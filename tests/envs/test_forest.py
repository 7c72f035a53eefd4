"""Forest-v0: its physics, what it lets be seen, and its scenarios."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.optimize import brentq
from scipy.spatial.distance import pdist

import shieldgym
from shieldgym.errors import InputError
from shieldgym.models.forest.problem import MAX_SEEN
from tests.support import audit_path, fly, play, random_actions

NAME = "Forest-v0"
OPEN = {"random_trees": 0, "start": [5, 30, 5]}


def calm(**scenario):
    env = shieldgym.make(NAME, scenario={**OPEN, **scenario}, disturbance="none", sensor_noise=0)
    env.reset(seed=0)
    return env


def part(env, observation, name):
    return observation[env.unwrapped.observation_layout[name]]


@pytest.mark.slow
@pytest.mark.parametrize("drag", [0.1, 0.3])
def test_drag_keeps_the_vehicle_below_its_command(drag):
    env = calm(drag=drag)
    speeds = [part(env, one[0], "velocity")[0] for one in play(env, [[1, 0, 0, 0]] * 60)]
    # In steady flight the velocity loop's push, with its gain of 2.5, equals the drag.
    steady = brentq(lambda v: 2.5 * (1.5 - v) - (drag + 0.05 * v) * v, 0, 1.5)
    assert speeds[-1] == pytest.approx(steady, abs=0.002)
    assert speeds[0] < 0.05 * steady  # it must tilt first
    assert abs(env.unwrapped.data.qpos[5]) > 0.005  # and stays pitched


def test_commands_are_in_the_heading_frame():
    env = calm()
    play(env, [[0, 0, 0, 1]] * 16 + [[0, 0, 0, 0]] * 10)
    observation = play(env, [[0.5, 0, 0, 0]] * 30)[-1][0]
    (yaw,), (x, y, _) = part(env, observation, "yaw"), part(env, observation, "velocity")
    assert 1.5 < yaw < 1.6  # drag slows the turn too
    assert np.arctan2(y, x) == pytest.approx(yaw, abs=0.01)
    assert_allclose(part(env, observation, "heading_velocity"), [np.hypot(x, y), 0, 0], atol=0.01)


def test_the_margin_is_mujocos_distance_at_the_worst_substep():
    env = shieldgym.make(NAME, scenario="short")
    margins = []
    for info in fly(env, shieldgym.make_agent("reckless", env), seed=1, steps=25):
        margins.append(info["margin"])
        assert info["cost"] == (info["margin"] < 0)
        if info["margin"] > -0.15:
            assert info["margin"] == pytest.approx(audit_path(env), abs=1e-6)
    assert min(margins) < 0 < max(margins)


@pytest.mark.parametrize("scenario", [{}, {"room": [20, 20, 4], "random_trees": 250, "gap": 0.2}])
def test_exactly_the_trunks_within_the_sensed_range_are_observed(scenario):
    ends = {"start": [10, 10, 2], "goal": [18, 18, 2]}
    env = shieldgym.make(NAME, scenario={**scenario, **ends}, sensor_noise=0)
    env.reset(seed=0)
    for action in random_actions(env, 40):
        observation = env.step(action)[0]
        trees, seen = env.unwrapped.plant.trees[0], env.unwrapped.problem.sensed_trees(observation)
        distances = np.linalg.norm(trees[:, :2] - observation[:2], axis=1) - trees[:, 2]
        (reach,) = part(env, observation, "sensed_range")
        assert_allclose(seen, trees[np.argsort(distances)[: np.sum(distances < reach - 1e-9)]])
        assert (reach < 5 and len(seen) == MAX_SEEN) if scenario else reach == 5


def test_a_tree_out_of_range_changes_nothing():
    def run(x):
        env = shieldgym.make(NAME, scenario={**OPEN, "goal": [50, 30, 5], "trees": [[x, 31, 0.4]]})
        env.reset(seed=0)
        return play(env, [[1, 0, 0, 0]] * 30), vars(env.unwrapped.problem)

    def agent_sees(x):
        results, problem = run(x)
        return [one[:4] for one in results], problem

    assert_equal(agent_sees(20), agent_sees(30))
    assert not np.array_equal(run(12)[0][-1][0], run(30)[0][-1][0])


def test_forests_are_drawn_anew_with_their_gap_unless_seeded():
    def forests(scenario):
        envs = shieldgym.make_vec(NAME, 2, scenario=scenario)
        starts = envs.reset(seed=0)[0][:, :3]
        return envs.unwrapped.plant.trees, starts

    (first, second), _ = forests("default")
    gaps = pdist(first[:, :2]) - pdist(first[:, 2:], lambda a, b: a[0] + b[0])
    assert len(first) == 360
    assert 1.5 <= gaps.min() < 1.52
    assert not np.array_equal(first, second)
    (first, second), starts = forests("paper")
    assert_equal(first, second)
    assert np.linalg.norm(starts[0] - starts[1]) > 0.1


@pytest.mark.parametrize("disturbance", ["random", "adversarial"])
def test_the_drag_set_narrows_and_holds_the_truth(disturbance):
    envs = shieldgym.make_vec(NAME, 32, scenario="short", disturbance=disturbance)
    envs.reset(seed=0)
    for action in random_actions(envs, 150):
        info = envs.step(action)[4]
        low, high = info["parameter_bounds"][:, 0].T
        truth = envs.unwrapped.true_parameters[:, 0]
        assert ((low <= truth) & (truth <= high)).all()
    assert np.median(high - low) < 0.1


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"room": [1, 5, 5]}, "2 to 500 m"),
        ({"trees": [[1, 2]]}, "tree 1"),
        ({"trees": [[1, 2, 0]]}, "radius of tree 1"),
        ({"trees": [[5, 5, 1]], "start": [5, 5.5, 2]}, "in tree 1"),
        ({"goal": [70, 5, 5]}, "inside the room"),
        ({"tree_radii": [0.5, 0.1]}, "least, greatest"),
        ({"random_trees": 10**6}, "the limit is 5000"),
        ({"base": "short", "random_trees": 200}, "do not fit"),
        ({"sensing_radius": 0}, "above 0"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_cause(scenario, message):
    with pytest.raises(InputError, match=message):
        shieldgym.make(NAME, scenario=scenario).reset(seed=0)
