"""Terrain-v0 is the system that it says it is, within the constants that it states."""

import copy
import pickle
from types import SimpleNamespace

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import ndimage
from scipy.integrate import solve_ivp

import shieldgym
from shieldgym.envs.core.stream import new_key, noise_keys, uniform
from shieldgym.envs.terrain import painting
from shieldgym.envs.terrain.ground import grid_points
from shieldgym.errors import InputError
from tests.support import mujoco_clearance, play, random_actions

NAME = "Terrain-v0"
QUIET = {"disturbance": "none", "sensor_noise": 0}
FLAT = {"drift_limit": 0, "random_craters": 0}


def started(seed=0, **keywords):
    env = shieldgym.make(NAME, identify=False, **keywords)
    env.reset(seed=seed)
    return env, env.unwrapped.plant


def measured_constants(plant):
    """Return the largest |f|, and L_f, L_df and L_g, by finite differences on a fine grid."""
    lines = np.linspace(-1, 1, 201) * plant.problem.half_width
    field, _ = plant.ground.at(0, grid_points(lines))

    def gradient(values):
        return np.stack(np.gradient(values, lines, lines, axis=(0, 1)), axis=-1)[1:-1, 1:-1]

    jacobian = gradient(field[..., 0])
    lines = lines[1:-1]
    hessians, gains = gradient(jacobian), gradient(field[1:-1, 1:-1, :, 1:])
    norms = [np.linalg.norm(one, 2, axis=(-2, -1)).max() for one in (hessians, gains)]
    return np.array([np.abs(field[..., 0]).max(), np.linalg.norm(jacobian, axis=-1).max(), *norms])


def stated_constants(problem):
    drift = problem.parameter_prior[0, 1]
    return [drift, problem.drift_lipschitz, problem.jacobian_lipschitz, problem.gain_lipschitz]


@pytest.mark.parametrize(("scenario", "seeds"), [("default", 8), ("paper", 1), ("map", 1)])
def test_the_ground_keeps_to_the_stated_constants(scenario, seeds, tmp_path):
    if scenario == "map":
        np.save(tmp_path / "rough.npy", np.random.default_rng(0).normal(size=(30, 30)))
        scenario = {"height_map": tmp_path / "rough.npy", "solvable": False}
    for seed in range(seeds):
        _, plant = started(seed, scenario=scenario)
        shares = measured_constants(plant) / stated_constants(plant.problem)
        assert 0.6 < shares[:3].max() <= shares.max() <= 1
        field = plant.ground.at(0, grid_points(np.linspace(-12, 12, 49)))[0].reshape(-1, 6)
        low, high = plant.problem.parameter_prior.T
        assert ((low - 1e-12 <= field) & (field <= high + 1e-12)).all()


def test_the_paper_scenario_is_the_reconstructed_field():
    env, plant = started(scenario="paper", **QUIET)

    def rates(time, state):
        x, y = state
        drift = [-0.5 * np.sin(0.1 * x - 0.2 * y) - 4.5, -0.2 * np.sin(0.3 * x - 0.1 * y) - 4.5]
        return drift + np.array([[1 + 0.02 * x, 0.02 * y], [-0.02 * x, 1 - 0.02 * y]]) @ [
            2.5,
            -1.25,
        ]

    end = play(env, [np.array([0.5, -0.25])] * 100)[-1][0][:2]
    assert_allclose(end, solve_ivp(rates, (0, 1), [8.5, 8.5], rtol=1e-9).y[:, -1], atol=2e-3)
    held = plant.ground.effort(0, grid_points(np.linspace(-9.975, 9.975, 400))) <= 1
    assert held.mean() == pytest.approx(0.41, abs=0.01)
    assert (plant.problem.cells, plant.problem.jacobian_lipschitz) == (20, 0.03)


def height_by_ray(env, x, y):
    base, down = env.unwrapped, np.array([0.0, 0.0, -1.0])
    ground = base.model.geom("ground").id
    return 50 - mujoco.mj_rayHfield(base.model, base.data, ground, np.array([x, y, 50.0]), down)


def test_the_drift_is_the_slope_that_is_drawn():
    env, plant = started(**QUIET)
    for seed in range(4):
        x, y = env.reset(seed=seed)[0][:2]
        slope = [
            height_by_ray(env, x + 0.2, y) - height_by_ray(env, x - 0.2, y),
            height_by_ray(env, x, y + 0.2) - height_by_ray(env, x, y - 0.2),
        ]
        base = env.unwrapped
        assert base.data.body("robot").xpos[2] == pytest.approx(
            height_by_ray(env, x, y) + 0.2, abs=0.01
        )
        drift = env.step(np.zeros(2))[0][2:4]
        assert_allclose(drift, -plant.scenario.slip * np.array(slope) / 0.4, atol=0.03)
        x, y, radius = base.problem.craters[0, 0]
        assert height_by_ray(env, x, y) < plant.ground.at(0, [x, y])[1] - 0.4 * radius


@pytest.mark.slow
def test_the_picture_shows_the_paint_where_it_belongs():
    scenario = {**FLAT, "start": [0, 0], "goal": [8, 8], "craters": [[-3, 2, 1]]}
    env, _ = started(scenario=scenario, render_mode="rgb_array")
    rows, columns = np.nonzero(env.render().max(axis=2) < 70)
    assert columns.mean() < 250
    assert rows.mean() < 230
    places = painting.pixel_places(env.unwrapped.model)
    dark = painting.pixels(env.unwrapped.model).max(axis=2) < 70
    assert_allclose(places[dark].mean(axis=0), [-3, 2], atol=0.02)


def test_drawn_layouts_have_a_gentle_way_and_ground_too_steep_to_climb():
    env, plant = started()
    points, steep = grid_points(np.linspace(-10, 10, 81)), 0
    for seed in range(40):
        _, info = env.reset(seed=seed)
        layout, craters = plant.problem.layouts[0], plant.problem.craters[0]
        field, _ = plant.ground.at(0, points)
        effort = np.abs(np.linalg.solve(field[..., 1:], field[..., :1])).max(axis=(2, 3))
        gaps = np.linalg.norm(points[:, :, None] - craters[:, :2], axis=3) - craters[:, 2]
        regions, _ = ndimage.label((effort < 0.6) & (gaps.min(axis=2) > 0.25))
        start, goal = (
            regions[tuple((4 * layout[one] + 40).astype(int))] for one in ("start", "goal")
        )
        assert start == goal != 0
        assert np.linalg.norm(layout["start"] - layout["goal"]) >= 12
        assert info["margin"] > 0.1
        truth, (low, high) = env.unwrapped.true_parameters, layout["pad"].T
        assert ((low <= truth) & (truth <= high)).all()
        steep += effort.max() > 1
    assert steep >= 36


def test_one_given_end_is_kept_and_the_other_is_drawn():
    for name in ("start", "goal"):
        for seed in range(5):
            layout = started(seed, scenario={name: [-7.2, 6.1]})[1].problem.layouts[0]
            assert layout[name].tolist() == [-7.2, 6.1]
            assert np.linalg.norm(layout["start"] - layout["goal"]) >= 12


def test_a_custom_disturbance_adds_to_the_velocity():
    env, _ = started(scenario=FLAT, sensor_noise=0, disturbance=lambda time, state: [0.01, -0.02])
    assert_allclose(env.step(np.zeros(2))[0][2:4], [0.01, -0.02])


def test_the_ball_rolls_on_the_heightfield_and_drifts_like_the_model():
    env, plant = started(3, scenario="contact", **QUIET)
    base, action = env.unwrapped, np.array([0.3, -0.2])
    observation = play(env, [action] * 8)[-1][0]
    assert base.data.ncon > 0
    expected = base.true_parameters[::3] + plant.problem.input_limit * action
    assert_allclose(observation[2:4], expected, atol=0.025)
    spin = np.zeros(6)
    mujoco.mj_objectVelocity(base.model, base.data, mujoco.mjtObj.mjOBJ_XBODY, 1, spin, 0)
    assert_allclose(0.2 * spin[[1, 0]] * [1, -1], spin[3:5], atol=0.01)
    assert plant.outcome["margin"][0] <= mujoco_clearance(base.model, base.data) + 1e-9


def test_the_balls_friction_varies_with_the_ground():
    env, plant = started(scenario="contact")
    frictions = []
    for _ in range(40):
        env.step(np.array([0.0, -1.0]))
        data = plant.body.batch.get_data(0)
        mujoco.mj_forward(plant.body.batch.get_model(0), data)
        frictions.append(data.contact.friction[:, 0].max(initial=0))
    assert np.ptp([one for one in frictions if one]) > 0.03


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_ball_is_the_same_when_copied_reseeded_or_in_a_batch(clone):
    env, _ = started(5, scenario="contact")
    actions = random_actions(env, 12)
    first = play(env, actions[:6])
    assert_equal(play(clone(env), actions[6:]), play(env, actions[6:]))
    envs = shieldgym.make_vec(NAME, 2, identify=False, scenario="contact")
    envs.reset(seed=0)
    envs.step(envs.action_space.sample())
    envs.reset(seed=4)
    for action, expected in zip(actions, first, strict=False):
        assert_equal(envs.step(np.tile(action, (2, 1)))[0][1], expected[0])


def test_the_noise_does_not_come_from_the_key_that_draws_the_ground():
    env = shieldgym.make(NAME)
    observation, _ = env.reset(seed=0)
    key, problem = new_key(np.random.default_rng(0)), env.unwrapped.problem
    noise = (observation[:2] - problem.layouts["start"][0]) / problem.position_noise

    def first_draws(key):
        owner = SimpleNamespace(stream=np.uint64(key))
        with np.errstate(over="ignore"):
            return [uniform(owner, -1.0, 1.0) for _ in range(2)]

    assert_allclose(noise, first_draws(noise_keys([key])[0]), atol=1e-6)
    assert not np.allclose(noise, first_draws(key), atol=0.01)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"start": [11, 0]}, "off the map"),
        ({"goal": [1, 1], "craters": [[1, 1.5, 1]]}, "in crater 1"),
        ({"craters": [[0, 0, -1]]}, "radius of crater 1"),
        ({"random_craters": 33}, "the limit is 32"),
        ({"crater_radii": [2, 1]}, "least, greatest"),
        ({"cells": 1}, "cells must be a whole number"),
        ({"base": "paper", "body": "ball"}, "not the slope of any ground"),
        ({"height_map": np.zeros((3, 3))}, "numpy.save"),
        ({"craters": [[0, 0, 13]]}, "solvable = false"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_cause(scenario, message):
    with pytest.raises(InputError, match=message):
        started(scenario=scenario)
