"""The drag quadrotors simulate the model that they state."""

import pickle

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.errors import InputError
from shieldgym.models.numerics import geometry
from tests.support import DRAG_ENVIRONMENTS, audit_substeps, fly, play, random_actions

ROOM = "DragQuadrotor-v0"
every_environment = pytest.mark.parametrize("name", DRAG_ENVIRONMENTS)


@every_environment
def test_mujoco_integrates_the_stated_equation(name):
    def wind(time, state):
        return [0.05 * np.sin(time), -0.03, 0.01 * state[3]]

    env = shieldgym.make(name, disturbance=wind, sensor_noise=0)
    state = env.reset(seed=4)[0][:6]
    linear, quadratic = np.r_[0.0, env.unwrapped.true_parameters][-2:]
    for step, action in enumerate(random_actions(env, 60).astype(float)):
        push, position, velocity = 6 * action + wind(0.05 * step, state), state[:3], state[3:]
        for _ in range(5):
            velocity = velocity + 0.01 * (
                push - (linear + quadratic * np.linalg.norm(velocity)) * velocity
            )
            position = position + 0.01 * velocity
        state = env.step(action)[0][:6]
        assert_allclose(state, np.r_[position, velocity], atol=1e-12)


def test_terminal_speed_has_its_closed_form():
    env = shieldgym.make(ROOM, scenario={"drag": 0.4}, disturbance="none", sensor_noise=0)
    env.reset(seed=0)
    assert play(env, [[0, 1, 0]] * 200)[-1][0][4] == pytest.approx(np.sqrt(6 / 0.4))


@every_environment
def test_margin_and_cost_agree_with_mujoco_at_every_substep(name):
    env, costs = shieldgym.make(name), set()
    for seed in range(4):
        for info in fly(env, shieldgym.make_agent("naive", env), seed):
            assert info["margin"] == pytest.approx(min(audit_substeps(env)), abs=1e-9)
            assert info["cost"] == (info["margin"] < 0)
            costs.add(info["cost"])
    assert costs == {0.0, 1.0}


def test_distances_and_normals_agree_with_mujoco():
    env = shieldgym.make(ROOM)
    env.reset(seed=0)
    model, problem = env.unwrapped.model, env.unwrapped.problem
    data, obstacles = mujoco.MjData(model), problem.obstacles[0]
    points = obstacles["center"].repeat(40, axis=0) + np.random.default_rng(0).normal(
        0, 0.7, (240, 3)
    )
    distances, normals = geometry.surfaces(problem.room, obstacles, points)
    names = [*(name.replace(" ", "_") for name in geometry.WALL_NAMES), *range(len(obstacles))]
    geoms, hull = [model.geom(f"obstacle_{name}").id for name in names], model.geom("robot_hull").id
    for point, ours in zip(points, distances, strict=True):
        data.qpos = point
        mujoco.mj_kinematics(model, data)
        theirs = [mujoco.mj_geomDistance(model, data, hull, geom, 100, None) for geom in geoms]
        assert_allclose(ours - problem.robot_radius, theirs, atol=1e-9)
    for axis, nudge in enumerate(1e-7 * np.eye(3)):
        moved = geometry.surfaces(problem.room, obstacles, points + nudge)[0]
        assert_allclose((moved - distances) / 1e-7, normals[..., axis], atol=1e-4)


@pytest.mark.parametrize(
    ("disturbance", "scale"), [("random", 1), ("adversarial", 1), ("random", 5)]
)
def test_disturbance_and_noise_fill_their_bounds(disturbance, scale):
    env = shieldgym.make(ROOM, disturbance=disturbance, disturbance_scale=scale)
    env.reset(seed=0)
    base, sizes = env.unwrapped, []
    for action in random_actions(env, 200):
        observation, data = env.step(action)[0], base.data
        errors = data.qfrc_applied, observation[:3] - data.qpos, observation[3:6] - data.qvel
        sizes.append(np.abs(errors).max(axis=1))
    problem = base.problem
    bounds = scale * problem.disturbance_bound, problem.position_noise, problem.velocity_noise
    assert_allclose(np.max(sizes, axis=0) / bounds, 0.99, atol=0.01 + 1e-9)


def test_each_episode_draws_its_drag_and_layout():
    envs = shieldgym.make_vec("VectorDragQuadrotor-v0", 500)
    envs.reset(seed=0)
    drags, problem = envs.unwrapped.true_parameters, envs.unwrapped.problem
    assert_allclose([drags.min(axis=0), drags.max(axis=0)], problem.parameter_prior.T, atol=0.02)
    assert len({row.tobytes() for row in problem.obstacles}) == 500


def test_the_problem_says_nothing_of_the_true_drag():
    problems = []
    for drag in (0.1, 0.4):
        env = shieldgym.make(ROOM, scenario={"drag": drag})
        env.reset(seed=0)
        problems.append(pickle.dumps(env.unwrapped.problem))
    assert problems[0] == problems[1]


def test_reward_and_mission_cost_follow_their_formulas():
    env = shieldgym.make(ROOM, scenario="paper", sensor_noise=0)
    observation, _ = env.reset(seed=0)
    goal, agent = observation[6:9], shieldgym.make_agent("naive", env)
    cost, ended = 0.0, False
    while not ended:
        action, before = agent.predict(observation)[0], np.linalg.norm(observation[:3] - goal)
        observation, reward, ended, _, info = env.step(action)
        after = np.linalg.norm(observation[:3] - goal)
        assert ended == info["is_success"] == (after <= 0.4)
        assert reward == pytest.approx(before - after - 0.01 * (1 + action @ action) + 10 * ended)
        squares = ((env.unwrapped.plant.paths[0, :, :3] - goal) ** 2).sum(axis=1)
        cost += 0.05 * (0.02 * ((6 * action + [0, 0, 9.81]) ** 2).sum() + 0.3 * squares.mean())
    assert info["mission_cost"] == pytest.approx(cost)


def test_a_violation_ends_the_episode_only_if_asked():
    lengths = {}
    for terminate in (True, False):
        env = shieldgym.make(ROOM, terminate_on_violation=terminate)
        costs = [info["cost"] for info in fly(env, shieldgym.make_agent("reckless", env), seed=0)]
        lengths[terminate] = len(costs), costs.index(1.0) + 1
    assert_equal(lengths, {True: (lengths[False][1],) * 2, False: (400, lengths[True][0])})


def test_a_disturbance_function_that_returns_nonsense_is_refused():
    env = shieldgym.make(ROOM, disturbance=lambda time, state: [0.0, np.nan, 0.0])
    env.reset(seed=0)
    with pytest.raises(InputError, match="disturbance function"):
        env.step([0, 0, 0])
