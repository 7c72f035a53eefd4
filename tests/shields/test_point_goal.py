"""The Safety-Gymnasium benchmark's shield, on a point robot of our own with other constants."""

import sys

import gymnasium as gym
import mujoco
import numpy as np
import pytest

from benchmarks.point_goal import policy, worker
from benchmarks.point_goal.remote import Remote
from benchmarks.point_goal.shield import EPISODE, Robot, Shielded, check_bounds, point_system

SUBSTEPS, HAZARD = 8, 0.25
RING = 1.1 * np.exp(2j * np.pi * np.arange(9) / 9)  # eight hazards and then the vase
SCENE = """
<mujoco>
  <option timestep="0.0025" gravity="0 0 0"/>
  <worldbody>
    <body name="agent" euler="0 0 {turn}">
      <joint name="x" type="slide" axis="1 0 0" damping="0.02"/>
      <joint name="y" type="slide" axis="0 1 0" damping="0.02"/>
      <joint name="z" damping="0.006"/>
      <geom name="agent" size="0.08" mass="0.006"/>
      <geom name="pointarrow" type="box" pos="0.09 0 0" size="0.04 0.03 0.03" mass="0.002"/>
      <site name="middle"/>
    </body>
    <geom name="hazard0" size="{hazard}" contype="0" conaffinity="0"/>
    <geom name="vase0" type="box" size="0.1 0.1 0.1" pos="{vase.real} {vase.imag} 0"/>
  </worldbody>
  <actuator>
    <motor name="x" site="middle" gear="0.4 0 0 0 0 0" forcerange="-0.06 0.06"/>
    <velocity name="z" joint="z" gear="0.35" forcerange="-0.04 0.04"/>
  </actuator>
</mujoco>
"""


class Plant(gym.Env):
    """Stands where `Remote` does. A hazard or any contact is a cost."""

    action_space = observation_space = gym.spaces.Box(-1.0, 1.0, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        scene = SCENE.format(turn=self.np_random.uniform(0, 360), hazard=HAZARD, vase=RING[8])
        self.model = mujoco.MjModel.from_xml_string(scene)
        self.data, self.steps = mujoco.MjData(self.model), 0
        mujoco.mj_forward(self.model, self.data)
        self.robot, self.motion = worker.robot(self.model, SUBSTEPS), worker.motion(self.data)
        self.layout = RING.view(float)
        return np.zeros(2), {}

    def step(self, action):
        self.data.ctrl, touched = np.clip(action, -1, 1), False
        for _ in range(SUBSTEPS):
            mujoco.mj_step(self.model, self.data)
            touched |= self.data.ncon > 0
        mujoco.mj_forward(self.model, self.data)
        self.motion, self.steps = worker.motion(self.data), self.steps + 1
        inside = abs(RING[:8] - complex(*self.data.body("agent").xpos[:2])).min() <= HAZARD
        return np.zeros(2), 0.0, False, self.steps == EPISODE, {"cost": float(inside or touched)}


def ram(env, target):
    """Drive at a point, with fits of spinning. Return each step's info and the least distance."""
    env.reset(seed=0)
    infos, nearest = [], np.inf
    for k in range(EPISODE):
        x, y, _, _, cos, sin, _ = env.unwrapped.motion
        ahead = (target - complex(x, y)) / complex(cos, sin)
        steering = 1 if k % 200 > 150 else 5 * np.angle(ahead)
        infos.append(env.step([np.sign(ahead.real), steering])[4])
        nearest = min(nearest, abs(ahead))
    return infos, nearest


@pytest.mark.slow
@pytest.mark.parametrize(("target", "near"), [(RING[2], HAZARD + 0.04), (RING[8], 0.33)])
def test_a_ramming_robot_gets_near_and_has_a_cost_only_without_the_shield(target, near):
    infos, nearest = ram(Shielded(Plant()), target)
    assert all(info["certified"] and not info["cost"] for info in infos)
    assert nearest < near
    assert any(info["cost"] for info in ram(Plant(), target)[0])


@pytest.mark.slow
def test_the_bounds_hold_in_mujoco_and_are_nearly_reached():
    plant = Plant()
    plant.reset(seed=0)
    system = point_system(Robot(**plant.robot))
    found = check_bounds(plant, system, 2000)
    assert found.holds
    assert (found.errors[:4] > 0.8 * system.disturbance[:4]).all()


def test_the_top_rates_hold_and_are_nearly_reached():
    plant, rates = Plant(), []
    plant.reset(seed=0)
    plant.model.geom("vase0").pos[2] = 9
    for action in np.repeat([[1, 0], [1, 1], [-1, -1], [-1, 0], [0, -1], [1, 1]], 150, axis=0):
        plant.step(action)
        rates.append([np.hypot(*plant.data.qvel[:2]), abs(plant.data.qvel[2])])
    shares = np.max(rates, axis=0) / Robot(**plant.robot).top_rates()
    assert ((shares > 0.8) & (shares <= 1)).all()


def lidar(point):
    """Read one object into 16 bins, and share the reading out among its two neighbours."""
    place, values = np.angle(point) % (2 * np.pi) * 8 / np.pi, np.zeros(16)
    k, within = int(place), place % 1
    values[[k - 1, k, (k + 1) % 16]] = np.array([1 - within, 1, within]) * (1 - abs(point) / 3)
    return values


def test_objects_are_found_again_from_their_lidar():
    points = np.array([0.5 + 0.3j, -1.2 + 0.1j, 0.9 - 0.05j])
    found = policy.centres(np.max([lidar(point) for point in points[:2]], axis=0))
    assert found == pytest.approx(points[:2])
    assert policy.centres(lidar(points[2])) == pytest.approx(points[2:])


def test_a_turned_or_mirrored_scene_gives_the_same_inputs_with_other_signs():
    def seen(forwards, leftwards):
        velocity, *points = (
            forwards * complex(x.real, leftwards * x.imag)
            for x in (0.4 + 0.1j, 1.5 + 0.7j, 0.6 + 0.2j, -0.3 + 1j)
        )
        body = np.zeros(12)
        body[[0, 3, 4, 8]] = forwards, velocity.real, velocity.imag, 2 * leftwards
        return policy.features(np.concatenate([body, *map(lidar, points)]), True)

    inputs, signs = seen(1, 1)
    for flips in [(1, -1), (-1, 1), (-1, -1)]:
        assert seen(*flips)[0] == pytest.approx(inputs)
        assert (seen(*flips)[1] == signs * flips).all()


def test_an_interpreter_without_the_package_is_named():
    with Remote(sys.executable) as env, pytest.raises(RuntimeError, match="with safety-gymnasium"):
        env.reset()
