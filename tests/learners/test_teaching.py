"""The recipe that teaches a policy to do without its shield, on environments of a user's own."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import shieldgym
from shieldgym.evaluation.training.batch import Batch
from shieldgym.learners.rl.steps import Step
from shieldgym.learners.rl.teacher import Lessons, Teacher
from shieldgym.learners.rl.tuning import Tuning


class Throttle(gym.Env):
    """More throttle pays more. Above a limit that each step draws and shows, it is a violation."""

    observation_space = gym.spaces.Box(0, 10, (1,), np.float64)

    def __init__(self, pay=1.0, gears=False):
        self.action_space = gym.spaces.Discrete(5, start=1) if gears else gym.spaces.Box(0, 6, (1,))
        self._pay = pay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self._draw(), {}

    def step(self, action):
        speed, limit = np.asarray(action).item(), self._limit
        return self._draw(), self._pay * speed, False, False, {"cost": float(speed > limit)}

    def _draw(self):
        self._limit = self.np_random.choice([2.01, 4.01])
        return np.array([self._limit])


class Governor(shieldgym.SafetyFilter):
    def filter(self, observations, actions):
        most = np.floor(observations).reshape(np.shape(actions))
        return np.minimum(actions, most).astype(np.asarray(actions).dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "keywords"),
    [("ppo", {}), ("ppo", {"pay": 1000.0}), ("ppo", {"gears": True}), ("sac", {})],
)
def test_a_taught_policy_keeps_near_the_limit_alone_and_a_plain_one_does_not(
    algo, keywords, own_registry
):
    shieldgym.register("Throttle-v0", Throttle, max_episode_steps=10)
    small = {"rollout": 256, "width": 32, "discount": 0.5, "learning_rate": 3e-3}
    limits = np.array([2.01, 4.01])

    def speeds(recipe):
        sizes = {"steps": 6000, "num_envs": 8, "tuning": small, "progress": False}
        policy = shieldgym.train("Throttle-v0", algo, Governor, recipe=recipe, **sizes, **keywords)
        assert policy.training["violations"] == 0
        return policy.predict(limits[:, None])[0].ravel()

    taught = speeds("teach")
    assert (taught <= limits).all()
    assert (taught > limits - 1.1).all()
    assert (speeds("plain") > limits).any()


@pytest.mark.parametrize(("count", "expected"), [(0, [1.0]), (1, None)])
def test_an_executed_action_is_not_read_in_a_wrappers_units(count, expected, own_registry):
    shieldgym.register("Throttle-v0", Throttle, max_episode_steps=10)

    def full(env):
        return gym.wrappers.TransformAction(env, lambda _: np.array([6.0], np.float32), None)

    def rescaled(env):
        return gym.wrappers.RescaleAction(env, np.float32(0), np.float32(60))

    batch = Batch(shieldgym.make_sb3("Throttle-v0", 1, full, wrappers=[rescaled] * count))
    batch.reset([0])
    step = batch.step(np.zeros((1, 1)))
    assert step.intervened.all()
    assert (None if step.executed is None else step.executed[0].tolist()) == expected


def step_with(executed, intervened, margins=np.inf):
    count = len(intervened)
    blank = dict.fromkeys(Step._fields)
    given = {"intervened": np.array(intervened), "margins": np.full(count, margins)}
    return Step(**blank | given | {"executed": None if executed is None else np.array(executed)})


def teacher(features=None, **settings):
    return Teacher(Tuning(**settings), features or shieldgym.Features({}, 1), 2, None)


def test_the_charges_are_as_documented():
    weights = {"correction_penalty": 2.0, "intervention_penalty": 0.1, "margin_penalty": 4.0}
    proposed, step = np.zeros((2, 2)), step_with([[0.3, 0.4], [0, 0]], [True, False], [0.5, 0.15])
    expected = [2 * (0.25 + 0.3 * 0.5) + 0.1, 4 * 0.25]
    assert_allclose(teacher(**weights).charges(step, proposed), expected)


@pytest.mark.parametrize("executed", [None, [[0.3, 0.4], [0.5, 0.0]]])
def test_if_the_correction_cannot_be_seen_it_counts_as_one_and_is_not_imitated(executed):
    blind, step = teacher(correction_penalty=1.0, imitation=1.0), step_with(executed, [True, False])
    assert_allclose(blind.charges(step, np.zeros((2, 2))), [1.3, 0])
    assert not blind.lessons(step, np.zeros((2, 2)), np.zeros((2, 1))).normals.any()


def test_the_weights_rise_and_do_not_fall_when_a_run_is_extended():
    one, strengths = teacher(ramp=0.5), []
    for progress in (0.0, 0.25, 0.9, 0.1):
        one.charged(np.ones(2), np.ones(2), np.zeros(2, bool), progress)
        strengths.append(one.strength)
    assert strengths == [0, 0.5, 1, 1]


def test_a_lesson_is_the_corrections_half_space_seen_through_the_features():
    matrix, shift = np.array([[0.5, -0.4, 0.0], [0.2, 0.1, 0.6]]), np.array([0.1, -0.2])

    class Mixed(shieldgym.Features):
        def actions(self, outputs, observations):
            return outputs @ matrix.T + shift

    generator = np.random.default_rng(0)
    outputs, correction = generator.uniform(-0.5, 0.5, (2, 3)), np.array([-0.2, 0.1])
    executed = outputs @ matrix.T + shift + [correction, 0 * correction]
    lessons = teacher(Mixed({}, 1), imitation=1.0).lessons(
        step_with(executed, [True, False]), outputs, np.zeros((2, 1))
    )
    assert not lessons.normals[1].any()
    first = Lessons(*(torch.tensor(part[:1]) for part in lessons))
    for other in generator.uniform(-1, 1, (200, 3)):
        inside = (matrix @ other + shift - executed[0]) @ correction
        shortfall = max(0.0, 0.1 - inside / np.linalg.norm(matrix.T @ correction))
        assert first.shortfall(torch.tensor(other[None])).item() == pytest.approx(shortfall**2)
