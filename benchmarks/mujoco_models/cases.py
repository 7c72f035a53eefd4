"""Four models, each with its description and with an audit by MuJoCo's own state and geometry."""

from collections.abc import Callable
from pathlib import Path
from typing import ClassVar, NamedTuple

import gymnasium as gym
import mujoco
import numpy as np
from gymnasium.envs.mujoco import MujocoEnv

import shieldgym

QUADROTOR = Path(__file__).with_name("quadrotor.xml")
BALL = shieldgym.Ball([0, 0.19, 0.01], 0.04)


class Plain(MujocoEnv, gym.utils.EzPickle):
    """Any MJCF file as an environment with no task. It starts in the model's first keyframe."""

    metadata: ClassVar = {"render_modes": ["rgb_array"]}

    def __init__(self, path, frame_skip):
        gym.utils.EzPickle.__init__(self, path, frame_skip)
        self.metadata = dict(self.metadata)
        super().__init__(str(path), frame_skip, None)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, self.state_vector().shape, float)

    def step(self, action):
        self.do_simulation(action, self.frame_skip)
        return self.state_vector(), 0.0, False, False, {}

    def reset_model(self):
        if self.model.nkey:
            mujoco.mj_resetDataKeyframe(self.model, self.data, 0)
        self.data.mocap_pos += self.np_random.uniform(-0.2, 0.2, self.data.mocap_pos.shape)
        mujoco.mj_forward(self.model, self.data)
        return self.state_vector()


def plain(path, frame_skip, steps=500):
    return gym.wrappers.TimeLimit(Plain(path, frame_skip), steps)


def pendulum():
    env = gym.make("InvertedPendulum-v5")
    return env, shieldgym.describe(env, limits={"hinge": (-0.2, 0.2)})


def double_pendulum():
    env = gym.make("InvertedDoublePendulum-v5")
    return env, shieldgym.describe(env, keep_apart=[("tip", shieldgym.Plane([0, 0, 1], [0, 0, 1]))])


def reacher():
    env = gym.make("Reacher-v5")
    system = shieldgym.describe(
        env,
        limits={"joint1": (-2.5, 2.5)},
        speed_limits={"joint0": 10, "joint1": 10},
        keep_apart=[("fingertip", BALL)],
    )
    return env, system


def quadrotor():
    env = plain(QUADROTOR, frame_skip=2)
    room = {"drone.x": (-2, 2), "drone.y": (-2, 2), "drone.z": (0, 2.5)}
    return env, shieldgym.describe(env, limits=room, speed_limits={"drone": 3})


def _pendulum_margins(model, data):
    return {"cart": 1 - abs(data.qpos[0]), "pole": 0.2 - abs(data.qpos[1])}


def _double_pendulum_margins(model, data):
    return {"cart": 0.99 - abs(data.qpos[0]), "tip": data.site("tip").xpos[2] - 1}


def _reacher_margins(model, data):
    away = np.linalg.norm(data.geom("fingertip").xpos - BALL.centre) - BALL.radius - 0.01
    return {"ball": away, "elbow": 2.5 - abs(data.qpos[1]), "speed": 10 - abs(data.qvel[:2]).max()}


def _quadrotor_margins(model, data):
    guard = model.geom("guard").id
    return {
        **{
            name: mujoco.mj_geomDistance(model, data, guard, model.geom(name).id, 10.0, None)
            for name in ("floor", "pillar", "crate", "ball")
        },
        "room": min(2 - abs(data.qpos[:2]).max(), 2.5 - data.qpos[2]),
        "speed": 3 - np.linalg.norm(data.qvel[:3]),
    }


class Case(NamedTuple):
    """`margins` gives the room to each constraint, from a model and data with kinematics."""

    describe: Callable
    margins: Callable


CASES = {
    "pendulum": Case(pendulum, _pendulum_margins),
    "double-pendulum": Case(double_pendulum, _double_pendulum_margins),
    "reacher": Case(reacher, _reacher_margins),
    "quadrotor": Case(quadrotor, _quadrotor_margins),
}
