"""The hard forest: its rows and the way through them, its range sensors, and its margins."""

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import ndimage
from scipy.spatial.distance import cdist

import shieldgym
from shieldgym.errors import InputError
from tests.support import play, random_actions

NAME = "Forest-v0"
CELL = 0.05


def forests(count, **changes):
    envs = shieldgym.make_vec(NAME, count, scenario={"base": "hard", **changes}, sensor_noise=0)
    starts = envs.reset(seed=0)[0][:, :3]
    return envs.unwrapped.plant.trees, starts, envs.unwrapped.problem.goal


def has_way(trees, start, goal, width):
    """Flood a grid of the hard scenario's room."""
    x, y = np.ogrid[0:20:CELL, 0:12:CELL]
    free = np.minimum(np.minimum(x, 20 - x), np.minimum(y, 12 - y)) > width / 2
    for a, b, radius in trees:
        free &= (x - a) ** 2 + (y - b) ** 2 > (radius + width / 2) ** 2
    labels = ndimage.label(free)[0]
    first, last = (labels[round(end[0] / CELL), round(end[1] / CELL)] for end in (start, goal))
    return first == last != 0


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"rows": 0, "wings": 0, "thickets": 25},
        {"row_gaps": 2, "thickets": 6, "forest_seed": 4},
        {"start": [1.2, 6, 2], "goal": [18.5, 2, 1], "trees": [[7, 6, 1]], "random_trees": 1},
    ],
)
def test_every_forest_has_a_way_as_wide_as_its_gap(changes):
    for trees, start, goal in zip(*forests(16, **changes), strict=True):
        assert has_way(trees, start, goal, 1.5 - 3 * CELL)
        assert (cdist([start[:2], goal[:2]], trees[:, :2]) - trees[:, 2]).min() >= 1


def test_a_row_can_be_passed_only_at_its_gaps():
    for trees, start, goal in zip(
        *forests(8, rows=1, row_gaps=2, wings=0, thickets=0), strict=True
    ):
        gaps = np.flatnonzero(np.diff(trees[:, 1]) > 1.5)
        plugs = [[*trees[k : k + 2, :2].mean(axis=0), 1.2] for k in gaps]
        assert len(plugs) == 2
        assert has_way([*trees, plugs[0]], start, goal, 0.4)
        assert not has_way([*trees, *plugs], start, goal, 0.4)


def test_forests_are_drawn_anew_unless_seeded():
    assert len(np.unique(forests(8)[0], axis=0)) == 8
    trees, starts, _ = forests(8, forest_seed=1)
    assert (len(np.unique(trees, axis=0)), len(np.unique(starts, axis=0))) == (1, 8)


def test_each_range_ends_where_mujoco_has_the_vehicle_touch_something():
    env = shieldgym.make(
        NAME, "gatekeeper", scenario={"base": "hard", "thickets": 8}, sensor_noise=0
    )
    env.reset(seed=3)
    observation, base = play(env, [[1, 0.2, 0, 0.3]] * 25)[-1][0], env.unwrapped
    parts, model, data = base.observation_layout, base.model, mujoco.MjData(base.model)
    geoms = [k for k in range(model.ngeom) if model.geom(k).name.startswith("obstacle_")]

    def clearance(place):
        data.qpos[:3] = place
        mujoco.mj_kinematics(model, data)
        hull = model.geom("robot_hull").id
        return min(mujoco.mj_geomDistance(model, data, hull, k, 1.0, None) for k in geoms)

    place, ranges = observation[:3], observation[parts["ranges"]]
    angles = observation[parts["yaw"]] + np.arange(32) * np.pi / 16
    beams = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    for beam, reading in zip(beams, ranges, strict=True):
        *way, end = (clearance(place + x * beam) for x in np.linspace(0, reading - 0.2, 25))
        assert min(way) > 0
        assert end > 0 if reading == 5 else end == pytest.approx(0, abs=1e-6)
    assert ranges.min() < 1 < ranges.max() == 5
    assert_allclose(base.plant.sensor_rays(0)[:, 1], place + ranges[:, None] * beams)


def test_a_crowd_of_trunks_shortens_the_list_of_trees_but_not_the_beams():
    crowd = [[8 - 0.2 * (k % 5), 29.5 + 0.2 * (k // 5), 0.1] for k in range(30)]
    scenario = {"trees": [*crowd, [14.8, 30, 0.3]], "start": [10, 30, 5], "range_sensors": 4}
    env = shieldgym.make(NAME, scenario=scenario, sensor_noise=0)
    observation, parts = env.reset(seed=0)[0], env.unwrapped.observation_layout
    assert observation[parts["sensed_range"]] < 3
    assert observation[parts["ranges"]][0] == pytest.approx(4.5)


def test_the_ranges_show_nothing_beyond_the_sensing_radius_and_change_nothing_else():
    def run(x, sensors=16):
        ends = {"start": [10, 30, 5], "goal": [50, 30, 5]}
        env = shieldgym.make(
            NAME, scenario={**ends, "trees": [[x, 30, 0.4]], "range_sensors": sensors}
        )
        env.reset(seed=0)
        return np.array([one[0] for one in play(env, np.zeros((5, 4)))])

    assert_equal(run(15.45), run(30))
    assert run(15.3)[0, -16] == pytest.approx(4.9, abs=0.01)
    assert_equal(run(15.3)[:, :-16], run(15.3, sensors=0))


def test_each_margin_is_the_distance_from_its_own_kind():
    envs = shieldgym.make_vec(NAME, 8, scenario="hard")
    envs.reset(seed=0)
    plant, broken = envs.unwrapped.plant, set()
    assert plant.problem.constraint_names == ("tree", "wall")
    for action in random_actions(envs, 60) + np.array([0.5, 0, 0, 0]):
        info, paths = envs.step(action)[4], plant.paths[..., :3]
        for i, (path, trees) in enumerate(zip(paths, plant.trees, strict=True)):
            tree = (cdist(path[:, :2], trees[:, :2]) - trees[:, 2]).min()
            wall = min(path.min(), ([20, 12, 4] - path).min())
            assert_allclose(info["margins"][i], [tree - 0.2, wall - 0.2], atol=1e-12)
        assert_equal(info["margins"].min(axis=1), info["margin"])
        broken |= set(np.nonzero(info["margins"] < 0)[1])
    assert broken == {0, 1}


def test_the_step_cost_changes_only_the_cost_of_time():
    def rewards(**changes):
        env = shieldgym.make(NAME, scenario={"base": "short", **changes})
        env.reset(seed=0)
        return np.array([one[1] for one in play(env, random_actions(env, 10))])

    assert_allclose(rewards() - rewards(step_cost=0.08), 0.07)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rows": 0}, "Wings grow from rows"),
        ({"rows": 1.5}, "rows"),
        ({"row_gaps": 0}, "row_gaps"),
        ({"row_gaps": 6}, "do not fit in a row"),
        ({"gap": 0.5}, "at least 1 m"),
        ({"rows": 12}, "No forest of"),
        ({"random_trees": 60}, "No forest of"),
        ({"rows": 1000}, "the limit is 5000"),
        ({"range_sensors": -1}, "range_sensors"),
        ({"time_limit": 121}, "0.1 to 120 s"),
        ({"step_cost": -1}, "step_cost"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        forests(1, **changes)
