"""The gatekeeper leaves the agent as much freedom as it can, and its options work."""

import copy
import itertools

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.errors import InputError, UncertifiedStartError
from shieldgym.wrappers import Gatekeeper, SetMembership, VectorGatekeeper
from tests.support import DRAG_ENVIRONMENTS, play, random_actions

ROOM = "DragQuadrotor-v0"
EMPTY = {"random_obstacles": 0, "start": (2.0, 3.0, 1.5)}


def shielded(options=None, **keywords):
    env = shieldgym.make(ROOM, "gatekeeper", shield_options=options, **keywords)
    env.reset(seed=0)
    return env


def test_the_one_line_wrapper_is_what_make_builds():
    by_hand = Gatekeeper(SetMembership(gym.make(f"shieldgym/{ROOM}")))
    by_hand.reset(seed=0)
    actions = random_actions(by_hand, 100)
    assert_equal(play(by_hand, actions), play(shielded(), actions))
    assert isinstance(Gatekeeper(gym.make_vec(f"shieldgym/{ROOM}", 2), horizon=2), VectorGatekeeper)


def test_safe_actions_pass_untouched():
    env = shielded(scenario=EMPTY)
    actions = [[0.3 * np.cos(step / 5), 0.2 * np.cos(step / 3), 0.0] for step in range(100)]
    assert not any(result[4]["intervened"] for result in play(env, actions))


@pytest.mark.parametrize("name", DRAG_ENVIRONMENTS)
@pytest.mark.parametrize("disturbance", ["random", "adversarial"])
@pytest.mark.parametrize("thrust", [1.0, 0.2])
def test_a_robot_stopped_at_any_wall_can_leave_it(name, disturbance, thrust):
    towards = np.repeat(np.vstack([np.eye(3), -np.eye(3)]), 10, axis=0)
    scenario = {"random_obstacles": 0, "goal_radius": 1e-6}
    envs = shieldgym.make_vec(name, 60, "gatekeeper", scenario=scenario, disturbance=disturbance)
    envs.reset(seed=0)
    for _ in range(200):
        stopped, _, _, _, info = envs.step(towards)
    assert info["intervened"].all()
    assert info["margin"].max() < 0.1
    for _ in range(15):
        left = envs.step(-thrust * towards)[0]
    assert ((stopped - left)[:, :3] * towards).sum(axis=1).min() > 0.15


def test_pushing_into_a_wall_at_an_angle_slides_along_it():
    env = shielded(scenario=EMPTY)
    results = play(env, [[0.0, 1.0, 0.0]] * 60 + [[0.3, 1.0, 0.0]] * 60)
    assert all(result[4]["intervened"] for result in results[60:])
    assert results[-1][0][0] - results[59][0][0] > 1.5


def test_an_intervention_is_near_the_nearest_action_that_would_pass():
    env, excess = shielded(), []
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 9), repeat=3)))
    for action in random_actions(env, 200):
        before = copy.deepcopy(env.shield)
        measurement = env.unwrapped.measurement.copy()
        moved = np.linalg.norm(env.step(action)[4]["executed_action"] - action)
        saved, best = (before.status.copy(), before.committed.copy()), moved
        for other in grid[np.linalg.norm(grid - action, axis=1) < moved]:
            before.status[:], before.committed[:] = saved
            before.decide(measurement, other[None].copy())
            if not before.status["intervened"][0]:
                best = min(best, np.linalg.norm(other - action))
        excess += [moved - best] if moved else []
    assert len(excess) > 40
    assert np.percentile(excess, 90) < 0.05


@pytest.mark.parametrize("name", DRAG_ENVIRONMENTS)
def test_identification_raises_the_allowed_speed(name):
    speeds = {}
    for identify in (False, True):
        scenario = {"random_obstacles": 0}
        envs = shieldgym.make_vec(name, 20, "gatekeeper", identify=identify, scenario=scenario)
        envs.reset(seed=0)
        results = play(envs, np.tile([1.0, 0.0, 0.0], (60, 20, 1)))
        speeds[identify] = np.mean([result[0][:, 3] for result in results[30:]])
    assert speeds[True] > speeds[False] + 0.05


def test_the_longest_certified_switching_time_is_committed():
    env = shielded({"horizon": 64}, scenario=EMPTY)
    env.step([0.0, 0.0, 0.0])
    assert env.shield.status["steps_to_switch"][0] == 63
    env.step([0.0, 0.0, 0.3])
    tube = env.shield.committed_tube(steps=80)
    assert 10 < env.shield.status["steps_to_switch"][0] < 40
    assert 2.5 < tube["position"][-1, 2] < 2.8


def test_a_plan_that_swerves_is_allowed_where_braking_would_be_too_late():
    pole = {"shape": "cylinder", "center": [6, 3, 1.5], "radius": 0.02, "half_height": 1.5}
    scenario = {"obstacles": [pole], "start": (1, 3, 1.5), "drag_prior": [0, 0], "speed_limit": 8}
    plan = np.array([[0.8, 0, 0]] * 19 + [[0, 0, 0]] * 4 + [[0, 0.8, 0]] * 10 + [[0, -0.8, 0]] * 10)
    plan = np.vstack([plan, [[-0.8, 0, 0]] * 19])
    overridden = {}
    for offers in (True, False):
        env = shielded(scenario=scenario, disturbance="none", sensor_noise=0)
        infos = []
        for step, action in enumerate(plan):
            if offers:
                env.offer_plan(plan[step:])
            infos.append(env.step(action)[4])
        assert not any(info["cost"] for info in infos)
        overridden[offers] = sum(info["intervened"] for info in infos)
    assert overridden[True] == 0 < overridden[False]


@pytest.mark.parametrize("plan", [[], 1.0, [0, 0, 0], [[0, 0]], [[0, 0, np.nan]]])
def test_a_bad_plan_is_refused(plan):
    with pytest.raises(InputError, match="The plan"):
        shielded().offer_plan(plan)


@pytest.mark.parametrize("kind", ["constant", "squared"])
def test_penalties_come_off_the_reward(kind):
    actions = random_actions(shielded(), 120)
    plain, taxed = (
        play(shielded(), actions),
        play(shielded({"penalty": 2, "penalty_kind": kind}), actions),
    )
    changes = np.array([result[4]["executed_action"] for result in plain]) - actions
    squares = (changes**2).sum(axis=1)
    expected = 2 * (squares if kind == "squared" else squares > 0)
    assert expected.any()
    assert_allclose([a[1] - b[1] for a, b in zip(plain, taxed, strict=True)], expected, atol=1e-5)
    assert_allclose([result[4]["penalty"] for result in taxed], expected, atol=1e-5)


def test_the_shields_state_can_be_observed():
    env = shielded({"observe_state": True})
    actions = random_actions(env, 120)
    for (observation, *_, info), plain in zip(
        play(env, actions), play(shielded(), actions), strict=True
    ):
        assert observation in env.observation_space
        assert_equal(observation[: len(plain[0])], plain[0])
        for key in ("intervened", "certified", "executed_action", "parameter_bounds"):
            assert_equal(observation[env.shield_state_layout[key]], np.ravel(info[key]))


@pytest.mark.parametrize(
    "scenario",
    [
        {"start": (11.0, 3, 1.5), "start_velocity": (2.4, 0, 0), "acceleration_limit": 3},
        {"start": (0.201, 3, 1.5)},
        {"start_velocity": (2.495, 0, 0)},
    ],
)
def test_a_start_too_fast_or_too_near_is_refused_with_the_reason(scenario):
    with pytest.raises(
        UncertifiedStartError,
        match="speed limit" if len(scenario) == 1 and "start" not in scenario else "stop",
    ):
        shielded(scenario={**EMPTY, **scenario})


def test_moving_the_robot_by_hand_withdraws_the_certificate():
    env = shielded(scenario=EMPTY)
    assert env.step([0, 0, 0])[4]["certified"]
    env.unwrapped.data.qpos[0] += 0.1
    assert not env.step([0, 0, 0])[4]["certified"]


@pytest.mark.parametrize("batch", [None, 2])
def test_a_step_that_is_interrupted_after_the_decision_needs_a_reset(batch, monkeypatch):
    env = shieldgym.make_vec(ROOM, batch, "gatekeeper") if batch else shielded()
    env.reset(seed=0)
    action, decide = np.zeros(env.action_space.shape), env.shield.decide

    def interrupted(*arguments):
        decide(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(env.shield, "decide", interrupted)
        with pytest.raises(KeyboardInterrupt):
            env.step(action)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(action)
    with pytest.raises(InputError, match="lost track"):
        decide(env.unwrapped.measurement, np.atleast_2d(action))
    env.reset()
    assert np.all(env.step(action)[4]["certified"])


@pytest.mark.parametrize("sensor", ["position", "velocity"])
@pytest.mark.parametrize("axis", range(3))
def test_a_measurement_of_nan_certifies_nothing(sensor, axis):
    env = shielded(sensor_noise=0)
    measurement = env.unwrapped.measurement.copy()
    measurement[sensor][0, axis] = np.nan
    with pytest.raises(InputError, match="NaN"):
        env.shield.decide(measurement, np.zeros((1, 3)))
    with pytest.raises(UncertifiedStartError, match="NaN"):
        env.shield.reset(measurement, np.arange(1))
