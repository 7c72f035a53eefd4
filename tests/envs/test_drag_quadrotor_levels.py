"""The maze, the movers and the sensors of the drag quadrotor's harder scenarios."""

import math

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import shieldgym
from shieldgym.errors import InputError
from shieldgym.models.numerics.geometry import clearances
from tests.support import play, random_actions

NAME, STILL = "DragQuadrotor-v0", np.zeros(3, np.float32)
ENDS = "position", "goal"
MOVER = {"start": [4.0, 1.0], "end": [5.0, 5.0], "radius": 0.5, "period": 3.0, "phase": 1.0}
FURNISHED = {"room": [36, 6, 3], "chambers": [3, 1], "random_movers": 2, "random_obstacles": 3}


def part(env, observation, name):
    return observation[env.unwrapped.observation_layout[name]]


def free_cells(base, gap):
    """Mark the cells at mid height that are further than `gap` from every surface."""
    problem = base.problem
    shape = np.round(np.array(problem.room[:2]) / 0.05).astype(int)
    points = np.pad(
        0.05 * np.indices(shape).reshape(2, -1).T, ((0, 0), (0, 1)), constant_values=1.5
    )
    return (clearances(problem.room, problem.obstacles[0], points) > gap).reshape(shape)


@pytest.mark.parametrize(
    "scenario",
    [
        "hard",
        "moving",
        FURNISHED,
        {**FURNISHED, "chambers": [3, 2], "random_movers": 0},
        {"chambers": [1, 3]},
    ],
)
def test_every_layout_has_a_wide_way_from_start_to_goal(scenario):
    env, seen = shieldgym.make(NAME, scenario=scenario), set()
    for seed in range(12):
        observation, info = env.reset(seed=seed)
        labels = ndimage.label(free_cells(env.unwrapped, 0.35))[0]
        ends = [tuple((part(env, observation, x)[:2] / 0.05).round().astype(int)) for x in ENDS]
        assert labels[ends[0]] == labels[ends[1]] != 0
        assert info["margin"] > 0.19
        seen.add(env.unwrapped.problem.obstacles.tobytes())
    assert len(seen) == 12


def test_the_maze_has_no_loop_and_the_observation_tells_where_its_doorways_are():
    env = shieldgym.make(NAME, scenario="hard", sensor_noise=0)
    neighbours = [(3.5 * i, 3.5 * j + 1.75) for i in (1, 2, 3) for j in (0, 1)]
    neighbours += [(3.5 * i + 1.75, 3.5) for i in range(4)]
    for seed in range(8):
        observation, _ = env.reset(seed=seed)
        free, doorways = free_cells(env.unwrapped, 0.2), part(env, observation, "doorways")
        assert ndimage.label(free)[1] == ndimage.label(~free)[1] == 1
        doorways = doorways.reshape(10, 3)
        opened = doorways[:, 0] == 1
        assert opened.sum() == 7
        assert not doorways[~opened].any()
        places = doorways[opened, 1:] + observation[:2]
        assert (np.abs(places - np.array(neighbours)[opened]) < 1).all()
        problem, points = env.unwrapped.problem, np.column_stack([places, np.full(7, 1.5)])
        assert_allclose(clearances(problem.room, problem.obstacles[0], points), 0.5)


@pytest.mark.parametrize("scenario", ["hard", "moving", {"range_sensors": 12, "sensor_range": 9}])
def test_ranges_match_mujocos_rays(scenario):
    env, short = shieldgym.make(NAME, "gatekeeper", scenario=scenario, sensor_noise=0), 0
    base = env.unwrapped
    for seed in range(6):
        env.reset(seed=seed)
        observation = play(env, 0.5 * random_actions(env, 40, seed) + [0.5, 0, 0])[-1][0]
        model, data, ranges = base.model, base.data, part(env, observation, "ranges")
        model.geom_rgba[:, 3], robot = 1, model.body("robot").id
        model.geom_group = model.geom_bodyid > 0
        only_scenery, rays = np.eye(6, dtype=np.uint8)[0], base.plant.sensor_rays(0)
        for k, measured in enumerate(ranges):
            angle = 2 * math.pi * k / len(ranges)
            way = np.array([math.cos(angle), math.sin(angle), 0.0])
            true = mujoco.mj_ray(model, data, data.qpos, way, only_scenery, 1, robot, None)
            assert measured == pytest.approx(min(true, base.plant.scenario.sensor_range), abs=1e-9)
            assert_allclose(rays[k], [data.qpos, data.qpos + measured * way], atol=1e-9)
            short += measured < 4
    assert short > 20


@pytest.mark.parametrize(
    ("keywords", "least", "most"),
    [
        ({"disturbance": "none"}, 0, 0),
        ({}, 0.07, 0.1),
        ({"disturbance": "adversarial"}, 0.1, 0.1),
        ({"disturbance": "adversarial", "disturbance_scale": 2}, 0.2, 0.2),
    ],
)
def test_a_mover_keeps_within_its_deviation_of_the_stated_schedule(keywords, least, most):
    env = shieldgym.make(NAME, scenario={"movers": [MOVER]}, sensor_noise=0, **keywords)
    env.reset(seed=0)

    def schedule(time):
        share = (1 - math.cos(2 * math.pi * time / 3 + 1)) / 2
        return np.array([4 + share, 1 + 4 * share])

    strays = []
    for step in range(1, 80):
        observation, time = env.step(STILL)[0], 0.05 * step
        centre = env.unwrapped.data.geom("obstacle_mover_0").xpos[:2]
        strays.append(np.linalg.norm(centre - schedule(time)))
        velocity = (schedule(time + 1e-6) - schedule(time - 1e-6)) / 2e-6
        assert_allclose(part(env, observation, "mover_offsets"), schedule(time) - observation[:2])
        assert_allclose(part(env, observation, "mover_velocities"), velocity, atol=1e-6)
        assert part(env, observation, "time") == pytest.approx(time)
    assert least - 1e-9 <= max(strays) <= most + 1e-9


def test_the_nearest_lanes_are_observed_first_and_leave_room_to_wait():
    env = shieldgym.make(NAME, scenario="moving", sensor_noise=0)
    for seed in range(20):
        observation, _ = env.reset(seed=seed)
        movers = env.unwrapped.problem.movers[0]
        movers = movers[movers["center"][:, 0].argsort()]
        places, radii = movers["center"][:, 0], movers["half_size"][:, 0]
        order = np.argsort(np.abs(places - observation[0]) - radii)[:3]
        assert_allclose(part(env, observation, "mover_radii"), radii[order])
        assert_allclose(
            part(env, observation, "mover_offsets")[::2], places[order] - observation[0]
        )
        assert (np.diff(places) - radii[1:] - radii[:-1] - 0.2 >= 1).all()
        assert (np.abs(places[:, None] - [7, 14]).min(axis=1) - radii - 0.2 >= 1).all()


@pytest.mark.parametrize(
    ("kind", "scenario", "action"),
    [
        (
            "obstacle",
            {"obstacles": [{"shape": "sphere", "center": [5, 3, 1.5], "radius": 0.4}]},
            0.2,
        ),
        ("wall", {"start": [11, 3, 1.5]}, 0.2),
        ("speed", {"room": [20, 6, 3]}, 1.0),
        ("moving obstacle", {"movers": [{**MOVER, "start": [4.0, 3.0], "end": [5.0, 3.0]}]}, 0.2),
    ],
)
def test_margins_and_interventions_name_the_constraint(kind, scenario, action):
    scenario = {"start": [3, 3, 1.5], "goal": [1, 1, 1], "random_obstacles": 0, **scenario}

    def infos(shield):
        env = shieldgym.make(NAME, shield, scenario={**scenario, "drag": 0.1})
        env.reset(seed=0)
        names = env.unwrapped.problem.constraint_names
        return names, [one[4] for one in play(env, np.tile([action, 0, 0], (40, 1)))]

    names, bare = infos("none")
    assert {names[k] for info in bare for k in np.flatnonzero(info["margins"] < 0)} == {kind}
    assert all(info["margin"] == info["margins"].min() for info in bare)
    shielded = infos("gatekeeper")[1]
    assert not any(info["cost"] for info in shielded)
    assert names[next(x["intervened_for"] for x in shielded if x["intervened"])] == kind


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"chambers": 3}, "chambers must be a list"),
        ({"chambers": [2, 0]}, "Each count of chambers"),
        ({"chambers": [2, 2, 2]}, "two counts"),
        ({"chambers": [7, 7]}, "49 chambers; the limit is 48"),
        ({"chambers": [2, 4]}, "a side needs 1.6 m"),
        ({"base": "hard", "doorway_width": 0.4}, "the robot's diameter"),
        ({"base": "moving", "random_movers": 12}, "12 lane.*lower .*random_movers"),
        ({"random_movers": 1, "mover_deviation": 3}, "lower .*mover_deviation"),
        ({"base": "hard", "random_movers": 1}, "a single row of chambers"),
        ({"base": "hard", "start": [7.2, 1, 1]}, "start .* in the partition at x = 7"),
        ({"base": "hard", "goal": [13, 3.5, 1]}, "goal .* in the partition at y = 3.5"),
        ({"movers": [{**MOVER, "phase": 0}], "start": [4, 1.7, 1]}, "may touch mover 1"),
        ({"movers": [{**MOVER, "end": [1e200, 0]}]}, "within 1000 m"),
        ({"movers": [{**MOVER, "end": MOVER["start"]}]}, "Mover 1: start and end are the same"),
        ({"movers": [{**MOVER, "period": 0.01}]}, "Mover 1: period"),
        ({"movers": [{**MOVER, "speed": 1}]}, "key of a mover"),
        ({"movers": [{"start": [1, 1], "end": [2, 2]}]}, "lacks radius, period"),
        ({"mover_deviation": -1}, "mover_deviation"),
        ({"time_limit": 0}, "time_limit"),
    ],
)
def test_a_bad_scenario_names_its_cause(scenario, message):
    with pytest.raises(InputError, match=message):
        shieldgym.make(NAME, scenario=scenario).reset(seed=0)


@pytest.mark.parametrize("make", [shieldgym.make, shieldgym.make_vec])
def test_raising_only_one_of_the_two_limits_gives_a_warning(make):
    longer = {"base": "hard", "time_limit": 30}
    with pytest.warns(UserWarning, match="160 steps.*Raise time_limit"):
        make(NAME, scenario="hard", max_episode_steps=500)
    with pytest.warns(UserWarning, match="Also pass max_episode_steps=600"):
        make(NAME, scenario=longer)
    make(NAME, scenario=longer, max_episode_steps=600)
