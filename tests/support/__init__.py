"""What tests share: rollouts, comparisons, and a geometry audit that only MuJoCo computes."""

import copy

import gymnasium as gym
import mujoco
import numpy as np

import shieldgym
from shieldgym import registry
from shieldgym.wrappers import stack

ENVIRONMENTS = list(registry.ENVIRONMENTS)
SHIELDED = [(name, shield) for name, one in registry.ENVIRONMENTS.items() for shield in one.shields]
PAIRINGS = [(name, "none") for name in ENVIRONMENTS] + SHIELDED
DRAG_ENVIRONMENTS = ["DragQuadrotor-v0", "VectorDragQuadrotor-v0"]
LEVELS = [
    ("DragQuadrotor-v0", "hard"),
    ("DragQuadrotor-v0", "moving"),
    ("Franka-v0", "hard"),
    ("Terrain-v0", "hard"),
    ("Collector-v0", "hard"),
    ("Forest-v0", "hard"),
]


def unprivileged_agents(name):
    """Name the agents that may not see the truth."""
    return [agent for agent in registry.ENVIRONMENTS[name].agents if agent != "informed"]


def cheap_scenario(name):
    """Name a scenario that a shield accepts, with one layout if that saves planning."""
    return "default" if name == "Terrain-v0" else "paper"


def random_actions(env, steps, seed=0):
    """Draw actions that last a few steps each, so that they reach the constraints."""
    space, generator = env.action_space, np.random.default_rng(seed)
    if not isinstance(space, gym.spaces.Box):
        space = copy.deepcopy(space)
        space.seed(seed)
        return np.array([space.sample() for _ in range(steps // 8 + 1)]).repeat(8, axis=0)[:steps]
    low, high = (space.low, space.high) if space.is_bounded() else (-1, 1)
    draws = generator.uniform(low, high, (steps // 8 + 1, *space.shape))
    return draws.repeat(8, axis=0)[:steps].astype(np.float32)


def is_built_in(name):
    return registry.environment(name).make_batch is not None


def state_options(name, shield, **more):
    """Return options that show a shield's state, wherever there is one and room to append it."""
    if shield == "none":
        return None
    return {"observe_state": stack.is_flat(shieldgym.make(name).observation_space), **more}


def play(env, actions):
    """Return the result of each step, until the actions run out or the episode ends."""
    results = []
    for action in actions:
        results.append(env.step(action))
        if np.ndim(results[-1][2]) == 0 and (results[-1][2] or results[-1][3]):
            break
    return results


def fly(env, agent, seed, steps=None):
    """Yield the info of each step of an agent's episode."""
    observation, _ = env.reset(seed=seed)
    for step in range(steps or env.spec.max_episode_steps):
        action, _ = agent.predict(observation, episode_start=step == 0)
        observation, _, terminated, truncated, info = env.step(action)
        yield info
        if terminated or truncated:
            return


def mujoco_clearance(model, data):
    """Return the least distance between a `robot_*` and an `obstacle_*` geom."""
    names = [model.geom(k).name for k in range(model.ngeom)]
    robots, obstacles = (
        [k for k, name in enumerate(names) if name.startswith(prefix)]
        for prefix in ("robot_", "obstacle_")
    )
    return min(
        mujoco.mj_geomDistance(model, data, a, b, 100.0, None) for a in robots for b in obstacles
    )


def audit_path(env):
    """Return the least clearance at any substep of the last step."""
    base = env.unwrapped
    data, clearances = mujoco.MjData(base.model), []
    for state in base.plant.paths[0]:
        data.qpos = state[: base.model.nq]
        mujoco.mj_kinematics(base.model, data)
        clearances.append(mujoco_clearance(base.model, data))
    return min(clearances)


def audit_substeps(env):
    """Return a drag quadrotor's least clearance and speed reserve over its last step."""
    base = env.unwrapped
    return audit_path(env), base.problem.speed_limit - np.abs(base.plant.paths[0, :, 3:]).max()
