"""The maze of ridges, the range sensors and the margins by kind, against the true field."""

import itertools

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import ndimage

import shieldgym
from shieldgym.envs.terrain.ground import grid_points
from shieldgym.errors import InputError
from tests.envs.test_terrain import FLAT, NAME, measured_constants, started, stated_constants
from tests.support import fly, play, random_actions
from tests.support.terrain_reference import drive

HARD = {"base": "hard"}


def efforts(plant, points):
    field, _ = plant.ground.at(0, points)
    return np.abs(np.linalg.solve(field[..., 1:], field[..., :1])).max(axis=(-2, -1))


@pytest.mark.parametrize(
    "changes", [{}, {"ridges": 3, "ridge_width": 7, "knots": 40, "route_length": None}]
)
def test_ridges_keep_to_the_stated_constants_and_cannot_be_climbed(changes):
    env, plant = started(scenario=HARD | changes)
    for seed in range(3):
        env.reset(seed=seed)
        constants = measured_constants(plant)
        assert (constants <= stated_constants(plant.problem)).all()
        assert constants[0] > 1.3


def test_each_layout_is_new_and_has_a_gentle_way_that_is_a_detour():
    env, plant = started(scenario="hard")
    points, grounds = grid_points(np.linspace(-20, 20, 81)), set()

    def moves(usable, start, goal):
        reached = np.zeros_like(usable)
        reached[start] = True
        for count in range(1, 200):
            reached = ndimage.binary_dilation(reached, np.ones((3, 3)), mask=usable)
            if reached[goal]:
                return count
        return np.inf

    for seed in range(12):
        env.reset(seed=seed)
        layout, craters = plant.problem.layouts[0], plant.problem.craters[0]
        grounds.add(plant.ground.controls.tobytes())
        gaps = np.linalg.norm(points[:, :, None] - craters[:, :2], axis=3) - craters[:, 2]
        ends = [tuple(np.rint(2 * layout[one] + 40).astype(int)) for one in ("start", "goal")]
        gentle = (efforts(plant, points) < 0.6) & (gaps.min(axis=2) > 0.25)
        assert 1.2 * np.abs(layout["start"] - layout["goal"]).max() < moves(gentle, *ends) / 2 <= 56
        assert efforts(plant, np.linspace(layout["start"], layout["goal"], 200)).max() > 0.9
    assert len(grounds) == 12


def test_given_ends_are_held_to_the_length_of_the_route():
    ends = {**FLAT, "start": [-7.5, 0.5], "goal": [7.5, 3.5]}
    assert (
        started(scenario=ends | {"route_length": [15, 15]})[1].problem.layouts["goal"][0, 1] == 3.5
    )
    for changes in ({"route_length": [16, 30]}, {"detour": 1.1}):
        with pytest.raises(InputError, match="Widen route_length, lower detour"):
            started(scenario=ends | changes)


def test_a_ray_ends_where_the_ground_gets_steep_or_the_map_ends():
    env, plant = started(scenario="hard")
    angles, lengths = np.arange(32) * np.pi / 16, np.linspace(0, 30, 1501)
    rays, errors = np.column_stack([np.cos(angles), np.sin(angles)]), []
    for seed in range(6):
        env.reset(seed=seed)
        ranges = play(env, random_actions(env, 20, seed))[-1][0][-32:]
        points = plant.qpos[0] + lengths[:, None, None] * rays
        drifts = np.abs(plant.ground.at(0, points)[0][..., 0]).max(axis=2)
        off = np.abs(points).max(axis=2) > 20

        # A pixel is judged at its centre, and L_f bounds how much steeper its corners are.
        early, exact, late = (
            np.where((drifts > limit) | off, lengths[:, None], 30).min(axis=0)
            for limit in (0.7 - 0.16, 0.7, 0.7 + 0.16)
        )
        assert ((early - 0.03 <= ranges) & (ranges <= late + 0.36)).all()
        errors += list(np.abs(ranges - exact))
        drawn = plant.sensor_rays(0)[..., :2]
        assert_allclose(drawn[:, 1] - drawn[:, 0], ranges[:, None] * rays, atol=1e-9)
    assert np.median(errors) < 0.15


def test_sensors_and_the_step_cost_change_nothing_else():
    plain, _ = started()
    sensing, _ = started(scenario={"range_sensors": 4, "sensor_range": 5, "step_cost": 0.105})
    assert sensing.unwrapped.observation_layout["ranges"] == slice(23, 27)
    actions = random_actions(plain, 30)
    for one, other in zip(play(plain, actions), play(sensing, actions), strict=True):
        assert_equal(other[0][:23], one[0])
        assert 0 <= other[0][23:].min() <= other[0][23:].max() <= 5
        assert other[1] == pytest.approx(one[1] - 0.1)


def test_off_the_map_the_ranges_are_zero():
    env, _ = started(scenario={**FLAT, "start": [9.5, 0.5], "range_sensors": 4})
    assert play(env, [np.array([1.0, 0.0])] * 12)[-1][0][23:].tolist() == [0] * 4


def test_the_margins_are_mujocos_distances_by_kind():
    env, plant = started(scenario="hard")
    model, names = env.unwrapped.model, plant.problem.constraint_names
    data, robot = mujoco.MjData(model), model.geom("robot_hull").id
    craters = [model.geom(f"obstacle_{k}").id for k in range(12)]
    edges = [model.geom(f"obstacle_{one}_edge").id for one in ("west", "east", "south", "north")]
    assert names == ("crater", "edge", "steep ground")
    for action in random_actions(env, 10):
        info, distances = env.step(action)[4], []
        for data.qpos in plant.paths[0]:
            mujoco.mj_kinematics(model, data)
            distances.append(
                [
                    min(mujoco.mj_geomDistance(model, data, robot, k, 99, None) for k in kind)
                    for kind in (craters, edges)
                ]
            )
        assert_allclose(info["margins"], [*np.min(distances, axis=0), np.inf], atol=1e-6)
        assert info["margin"] == info["margins"].min()


@pytest.mark.parametrize(("kind", "action"), [(0, (0, 1)), (1, (-1, 0)), (2, (1, 0))])
def test_the_shield_names_what_it_intervenes_for(kind, action, tmp_path):
    np.save(tmp_path / "bank.npy", np.tile(-0.03 * np.linspace(0, 20, 41) ** 2, (41, 1)))
    scenario = {
        "height_map": tmp_path / "bank.npy",
        "start": [-9.5, 0],
        "goal": [9, -9],
        "solvable": False,
        "craters": [[-9.5, 2, 1]],
    }

    def infos(shield):
        env = shieldgym.make(NAME, shield, scenario=scenario)
        env.reset(seed=0)
        return env, [result[4] for result in play(env, [action] * (15 if kind < 2 else 100))]

    shielded = infos("gatekeeper")[1]
    assert {info["intervened_for"] for info in shielded} == {-1, kind}
    assert all(info["intervened"] == (info["intervened_for"] == kind) for info in shielded)
    assert not any(info["cost"] for info in shielded)
    env, bare = infos(None)
    if kind < 2:
        assert np.flatnonzero(bare[-1]["margins"] < 0).tolist() == [kind]
    else:
        assert efforts(env.unwrapped.plant, env.unwrapped.plant.qpos[0]) > 1


@pytest.mark.slow
def test_steering_round_whatever_is_in_the_way_does_not_solve_the_maze():
    """Each robot takes the open ray nearest to the goal's direction, which slides along ridges."""
    angles = np.arange(32) * np.pi / 16
    rays = np.column_stack([np.cos(angles), np.sin(angles)])

    def arrivals(scenario):
        envs = shieldgym.make_vec(NAME, 20, "gatekeeper", scenario=scenario)
        observations, arrived = envs.reset(seed=0)[0], np.zeros(20, bool)
        for _ in range(1000):
            chosen = rays[
                (observations[:, 19:21] @ rays.T - 9 * (observations[:, 23:] < 1)).argmax(1)
            ]
            observations, *_, info = envs.step(chosen / np.abs(chosen).max(axis=1, keepdims=True))
            arrived |= info["is_success"]
        return arrived.sum()

    assert arrivals("hard") <= 6
    assert arrivals({"range_sensors": 32}) >= 14


@pytest.mark.parametrize(
    ("scenario", "shield"),
    [*itertools.product(["hard", "default"], [None, "gatekeeper"]), ("paper", None)],
)
def test_the_informed_rover_arrives_safely(scenario, shield):
    env = shieldgym.make(NAME, shield, scenario=scenario, disturbance="adversarial")
    agent = shieldgym.make_agent("informed", env)
    assert [drive(env, agent, seed)[:2] for seed in range(2)] == [(True, 0)] * 2


@pytest.mark.parametrize("goal_size", [0.5, 0.05])
def test_the_informed_rover_is_about_as_fast_as_the_grip_allows(goal_size):
    scenario = {**FLAT, "start": [-7.5, -4.5], "goal": [7.6, 3.4], "craters": [[0, -0.5, 1]]}
    scenario |= {"gain_lipschitz": 0, "goal_size": goal_size, "step_cost": 0.05}
    env, plant = started(scenario=scenario)
    least = (15.1 - goal_size) / np.abs(plant.true_parameters[0, 1:3]).sum()
    arrived, violations, time = drive(env, shieldgym.make_agent("informed", env), 0)
    assert (arrived, violations) == (True, 0)
    assert 0.98 * least < time < 1.12 * least
    assert any(info["cost"] for info in fly(env, shieldgym.make_agent("naive", env), 0))


def test_the_informed_rover_plans_again_after_an_autoreset():
    envs = shieldgym.make_vec(NAME, 3, "gatekeeper")
    agent, observations = shieldgym.make_agent("informed", envs), envs.reset(seed=0)[0]
    arrivals = np.zeros(3)
    for _ in range(550):
        observations, *_, info = envs.step(agent.predict(observations)[0])
        arrivals += info["is_success"]
    assert arrivals.min() >= 2


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"ridges": 2}, "leave no valley on a map of 20 m"),
        ({"ridges": 1, "ridge_width": 3}, "Raise knots or ridge_width"),
        ({"ridges": 1, "height_map": "hills.npy"}, "neither a height_map"),
        ({"base": "paper", "range_sensors": 8}, "nothing to see"),
        (HARD | {"solvable": False}, "only solvable = true looks for"),
        ({"route_length": [9, 3]}, "least, greatest"),
        ({"range_sensors": 2.5}, "range_sensors must be a whole number"),
        ({"time_limit": 0}, "time_limit"),
        ({"step_cost": -1}, "step_cost"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_cause(scenario, message):
    with pytest.raises(InputError, match=message):
        started(scenario=scenario)


def test_a_rare_route_that_was_drawn_once_is_drawn_at_every_later_reset(monkeypatch):
    def starts(seed):
        env = shieldgym.make(NAME, scenario=HARD | {"route_length": [85, 110]})
        try:
            env.reset(seed=seed)
        except InputError:
            return None
        return env

    monkeypatch.setattr("shieldgym.envs.terrain.layout._ATTEMPTS", 1)
    envs = [starts(seed) for seed in range(8)]
    assert None in envs
    env = next(filter(None, envs))
    assert all(env.reset(seed=seed)[1]["margin"] > 0 for seed in range(8))
