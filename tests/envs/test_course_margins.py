"""A course's margins by kind are MuJoCo's own distances and rates."""

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

import shieldgym
from tests.support import fly


def mujoco_gaps(base):
    """Return the least gap to a post or ball, and to a wall, at any substep of the last step."""
    model, data, gaps = base.model, mujoco.MjData(base.model), np.full(2, np.inf)
    names = [model.geom(k).name for k in range(model.ngeom)]
    robots = [k for k, name in enumerate(names) if name.startswith("robot_")]
    for data.qpos[:] in base.plant.paths[0]:
        mujoco.mj_kinematics(model, data)
        for k, name in enumerate(names):
            if name.startswith("obstacle_"):
                kind = int(not name.removeprefix("obstacle_").isdigit())
                found = (mujoco.mj_geomDistance(model, data, a, k, 100.0, None) for a in robots)
                gaps[kind] = min(gaps[kind], *found)
    return gaps


@pytest.mark.parametrize("name", ["Unicycle-v0", "Quadcopter-v0"])
@pytest.mark.parametrize("count", [0, 5])
def test_each_kind_is_what_mujoco_measures(name, count):
    env = shieldgym.make(name, scenario={"random_obstacles": count})
    base = env.unwrapped
    for agent in ("naive", "reckless"):
        for info in fly(env, shieldgym.make_agent(agent, env), seed=1):
            margins = dict(zip(base.problem.constraint_names, info["margins"], strict=True))
            gaps = np.array([margins.pop("obstacle"), margins.pop("wall")])
            # Deep inside a post, MuJoCo's way out is through the floor.
            assert_allclose(gaps.clip(-0.25), mujoco_gaps(base).clip(-0.25), atol=1e-9)
            spin = pytest.approx(20 - np.abs(base.data.qvel[3:]).max(initial=0))
            assert margins == ({} if name == "Unicycle-v0" else {"spin": spin, "envelope": np.inf})
