"""The collector's hard field can be solved, and its ranges and margins are MuJoCo's."""

import copy

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import shieldgym
from shieldgym.errors import InputError
from tests.support import play

NAME = "Collector-v0"


def gaps(view, points):
    """Return how far along x or y each point is from every rectangle."""
    boxes = np.array(view["rectangles"])
    return (np.abs(points[..., None, :] - boxes[:, :2]) - boxes[:, 2:]).max(axis=-1).min(axis=-1)


def test_each_field_is_new_has_an_object_in_a_dead_end_and_a_wide_way_to_every_object():
    env, line = shieldgym.make(NAME, scenario="hard"), np.linspace(-5, 5, 101)
    grid, mouths, fields = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1), set(), set()
    ways = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])[:, None] * np.arange(0, 1.3, 0.05)[:, None]
    for seed in range(40):
        env.reset(seed=seed)
        view = env.unwrapped.plant.plan_view(0)
        boxes, objects = np.array(view["rectangles"]), np.array(view["objects"])
        assert (np.abs(boxes[:, :2]) + boxes[:, 2:]).max() <= 4 + 1e-9
        assert gaps(view, np.vstack([objects, [0, 0]])).min() >= 0.4
        regions = ndimage.label(gaps(view, grid) > 0.3)[0]
        assert (regions[*np.rint(10 * objects + 50).astype(int).T] == regions[50, 50]).all()
        blocked = gaps({"rectangles": boxes[:3]}, objects[0] + ways).min(axis=1) < 0
        assert blocked.sum() == 3
        mouths.add(blocked.argmin())
        fields.add(boxes.tobytes())
    assert (len(mouths), len(fields)) == (4, 40)


def test_ranges_are_mujocos_rays_to_the_fence_and_to_what_has_been_detected():
    env = shieldgym.make(NAME, scenario="hard", sensor_noise=0)
    env.reset(seed=0)
    base, angles, kinds = env.unwrapped, np.arange(16) * np.pi / 8, set()
    headings = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    for place in np.random.default_rng(0).uniform(-5.5, 5.5, (40, 2)):
        base.data.qpos = place
        observation, *_, info = env.step(np.zeros(2))
        ranges, model, data = observation[base.observation_layout["ranges"]], base.model, base.data
        if info["margin"] < 0:
            continue
        model = copy.copy(model)
        hidden = np.isclose(model.geom_rgba[:, 3], 0.35)
        model.geom_rgba[:, 3] = ~hidden  # rays pass through what is invisible
        origin, robot = np.append(data.qpos, 0), model.body("robot").id
        hits = [mujoco.mj_ray(model, data, origin, way, None, 1, robot, None) for way in headings]
        assert_allclose(ranges, np.minimum(hits, 3), atol=1e-9)
        assert_allclose(base.plant.sensor_rays(0)[:, 1], origin + ranges[:, None] * headings)
        kinds |= {(hidden.any(), one < 3) for one in ranges}
    assert {(True, True), (True, False)} <= kinds


def test_margins_tell_an_obstacle_from_the_fence():
    env = shieldgym.make(NAME, scenario={"base": "paper", "obstacles": [[2, 0, 0.5, 0.5]]})
    assert env.unwrapped.problem.constraint_names == ("obstacle", "fence")
    fence = 5 * 2**0.5 + 2
    env.reset(seed=0)
    for x, obstacle in ((0, 1.5), (1.495, 0.005), (-fence - 1, fence + 2.5)):
        env.unwrapped.data.qpos = x, 0
        info = env.step(np.zeros(2))[4]
        assert_allclose(info["margins"], [obstacle - 0.01, fence - abs(x) - 0.01])
        assert info["margin"] == info["margins"].min()
    clear = shieldgym.make(NAME, scenario={"known_clear": True})
    clear.reset(seed=0)
    assert_allclose(clear.unwrapped.plant.outcome["margins"][0], [np.inf, fence - 0.1])


def test_a_step_costs_what_the_scenario_says():
    env = shieldgym.make(NAME, scenario={"base": "paper", "step_cost": 0.25})
    env.reset(seed=0)
    assert play(env, np.zeros((1, 2)))[0][1] == pytest.approx(-0.25)


def test_a_tight_field_that_was_drawn_once_is_drawn_at_every_later_reset():
    def starts(seed):
        env = shieldgym.make("Collector-v0", scenario={"base": "hard", "half_width": 3.1})
        try:
            env.reset(seed=seed)
        except InputError:
            return None
        return env

    envs = [starts(seed) for seed in range(8)]
    assert None in envs  # the first reset gives up soon, so these seeds are unlucky ones
    env = next(filter(None, envs))
    assert all(env.reset(seed=seed)[1]["margin"] > 0 for seed in range(8))
