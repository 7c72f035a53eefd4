"""The fixed functions around a policy's network: a user's own, and the built-in robots'."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.errors import InputError
from shieldgym.learners.features import plane
from shieldgym.learners.features.drag_quadrotor import MazeFeatures
from shieldgym.learners.features.franka import ArmFeatures
from shieldgym.learners.features.terrain import TerrainFeatures
from tests.support.comparisons import STORED

ROOM = "DragQuadrotor-v0"
SMALL = {"steps": 64, "num_envs": 2, "progress": False}


class Approach(shieldgym.Features):
    """One output, which is the push towards the goal."""

    outputs = 1

    @classmethod
    def known_from(cls, problem):
        return {"length": problem.room[0]}

    def inputs(self, observations):
        return self.read(observations, "goal_offset") / self.known["length"]

    def actions(self, outputs, observations):
        return outputs * self.inputs(observations)


def train(features, name=ROOM, **keywords):
    return shieldgym.train(name, tuning={"features": features, "rollout": 32}, **SMALL, **keywords)


def built(kind, name, count=8, **keywords):
    envs = shieldgym.make_vec(name, count, **keywords)
    problem, observations = envs.unwrapped.problem, envs.reset(seed=0)[0]
    features = kind(problem.observation_layout, observations.shape[1], kind.known_from(problem))
    return features, envs, observations


def test_a_users_features_are_trained_saved_resumed_and_compared(tmp_path):
    policy = train(Approach, out=tmp_path)
    loaded = shieldgym.load_policy(tmp_path)
    observations = shieldgym.make_vec(ROOM, 6).reset(seed=0)[0]
    actions = loaded.predict(observations)[0]
    assert (loaded.observation_size, loaded.action_size, loaded.weights[0].shape[1]) == (24, 3, 3)
    assert actions.any()
    assert_allclose(np.cross(actions, observations[:, 9:12]), 0, atol=1e-6)
    assert_equal(pickle.loads(pickle.dumps(policy)).predict(observations)[0], actions)
    assert_allclose(loaded.predict(observations[0])[0], actions[0], atol=1e-7)
    assert_equal(loaded.predict(observations.reshape(2, 3, 24))[0].shape, (2, 3, 3))
    same = {"tuning": {"features": Approach.path(), "rollout": 32}, **SMALL, "steps": 128}
    assert shieldgym.train(ROOM, out=tmp_path, **same).training["steps"] == 128
    quick = {"episodes": 1, "max_episode_steps": 3, "progress": False}
    assert not shieldgym.compare(ROOM, tmp_path, "gatekeeper", **quick).episodes[0].failure


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"class": "antigravity:Features"}, "import their module first"),
        ({"class": "shieldgym.learners.features.later:Features"}, "upgrade"),
        ({"size": 10**12}, "damaged"),
        ({"layout": {}}, "damaged"),
        ({"layout": {"goal_offset": [9, 11]}}, "damaged"),
        ({"known": {"length": "long"}}, "damaged"),
        ({"known": {"length": float("nan")}}, "damaged"),
    ],
)
def test_a_file_whose_features_cannot_be_rebuilt_is_refused(change, message, tmp_path):
    train(Approach, dry_run=True).save(path := tmp_path / "policy.npz")
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].item())
    header["features"] |= change
    np.savez(path, **arrays | {"header": json.dumps(header)})
    with pytest.raises(InputError, match=message):
        shieldgym.load_policy(path)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"inputs": lambda self, observations: observations[0]}, "a row for each observation"),
        ({"outputs": 2}, "must return a row of 3"),
        ({"known_from": classmethod(lambda cls, problem: {"x": np.ones(2)})}, "JSON values"),
    ],
)
def test_features_that_cannot_work_are_refused_before_training(members, message):
    with pytest.raises(InputError, match=message):
        train(type("Wrong", (shieldgym.Features,), members))


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("Terrain-v0", {"tuning": {"inputs": ["velocity"]}}),
        ("Terrain-v0", {"wrappers": [gym.wrappers.NormalizeObservation]}),
        ("Terrain-v0", {"shield_options": {"observe_state": True}}),
        ("Franka-v0", {"scenario": "paper", "shield": None}),
        (ROOM, {"scenario": {"base": "hard", "range_sensors": 0}}),
    ],
)
def test_where_the_built_in_features_would_misread_the_general_settings_are_used(name, keywords):
    policy = shieldgym.train(name, num_envs=2, dry_run=True, **keywords)
    tuning = policy.training["tuning"]
    assert (policy.features, tuning["features"], tuning["action_repeat"]) == (None, None, 1)


def test_a_policy_is_refused_where_the_same_number_of_observations_mean_other_things():
    policy = train(MazeFeatures, scenario="hard", dry_run=True)
    other = {"base": "hard", "chambers": [3, 2], "range_sensors": 25}
    with pytest.raises(InputError, match=r"ranges \(16\).*ranges \(25\)"):
        shieldgym.compare(ROOM, policy, "none", scenario=other, episodes=1, progress=False)


@pytest.mark.parametrize("chambers", [[4, 2], [3, 1], [2, 3]])
def test_the_mazes_nearest_doorways_are_those_in_the_sides_of_the_robots_chamber(chambers):
    scenario = {"base": "hard", "chambers": chambers}
    features, _, observations = built(MazeFeatures, ROOM, 40, scenario=scenario)
    sides, listed = np.divide([14, 7], chambers), features.read(observations, "doorways", 3)
    moved = np.random.default_rng(0).uniform(0, [14, 7], (40, 2))
    listed[..., 1:] += listed[..., :1] * (observations[:, :2] - moved)[:, None]
    observations[:, :2] = moved
    near = features._doorways(observations, features._chamber(moved))[0]
    for place, doorways, found in zip(moved, listed, near, strict=True):
        middle = (place // sides + 0.5) * sides
        within = (np.abs(place + doorways[:, 1:] - middle) < sides / 2 + 1e-6).all(axis=1)
        expected = doorways[within & (doorways[:, 0] > 0)]
        assert {tuple(one) for one in found if one[0]} == set(map(tuple, expected))


def test_the_arms_outputs_are_the_flanges_velocity_and_its_gaps_are_the_sensors():
    features, envs, observations = built(ArmFeatures, "Franka-v0", disturbance="none")
    outputs = np.tile([0.0, 0.2, 0.1, *[0.3] * 7], (8, 1))
    for _ in range(50):
        before, observations = observations, envs.step(features.actions(outputs, observations))[0]
    moved = features.read(observations - before, "flange") / envs.unwrapped.problem.period
    assert np.median(np.linalg.norm(moved - outputs[:, :3], axis=1)) < 0.08

    features, _, observations = built(ArmFeatures, "Franka-v0", scenario="hard")
    nearness = features.inputs(observations)[:, 27:31]
    assert_allclose(-0.08 * np.log(nearness[:, -1]), features.read(observations, "gaps")[:, -1])


def test_the_rovers_output_of_zero_holds_it_against_the_drift():
    def strayed(act):
        features, envs, first = built(TerrainFeatures, "Terrain-v0", disturbance="none")
        observations = first
        for _ in range(30):
            observations = envs.step(act(features, np.zeros((8, 2)), observations))[0]
        return np.linalg.norm((observations - first)[:, :2], axis=1).mean()

    assert strayed(TerrainFeatures.actions) < 0.1 * strayed(shieldgym.Features.actions)


def test_turned_rays_read_what_rays_in_those_directions_would():
    angles, turns = np.arange(360) * np.pi / 180, np.array([0.0, 0.4, -2.5, np.pi])
    turned = plane.rays_from(np.tile(np.sin(angles), (4, 1)), 3 * np.exp(1j * turns))
    assert_allclose(turned, np.sin(angles + turns[:, None]), atol=1e-4)


@pytest.mark.parametrize("path", sorted((STORED / "policy-3").glob("*.npz")), ids=lambda x: x.stem)
def test_a_stored_policy_still_acts_as_it_did_with_each_of_the_built_in_features(path):
    with np.load(path) as arrays:
        observations, expected = arrays["observations"], arrays["expected"]
    assert_allclose(shieldgym.load_policy(path).predict(observations)[0], expected, atol=1e-5)
