"""What a model is taken from: an environment, an `MjModel` or an MJCF file."""

import copy
import os
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import mujoco
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_integer
from shieldgym.mjcf.audit import Finding

_TRIAL_STEPS, _MOST_SKIPPED = 3, 100


class Source(NamedTuple):
    """A private copy of a model, and how it is run.

    Attributes:
        poses: Where episodes may start, the likeliest first.
        actions: The least and the greatest action of the environment, one to a row, if known.
    """

    model: mujoco.MjModel
    frame_skip: int
    poses: list[mujoco.MjData]
    actions: Array | None = None
    findings: tuple[Finding, ...] = ()


def open_source(given: object, frame_skip: int | None) -> Source:
    if frame_skip is not None:
        check_integer("frame_skip", frame_skip, low=1, high=_MOST_SKIPPED)
    if isinstance(given, gym.Env):
        return _of_environment(given, frame_skip)
    if isinstance(given, str | os.PathLike):
        given = _load(given)
    if not isinstance(given, mujoco.MjModel):
        raise InputError(
            "Give a single Gymnasium environment that runs MuJoCo, a mujoco.MjModel or the path of "
            f"an MJCF file, not {type(given).__name__}."
        )
    model = copy.copy(given)
    return Source(model, frame_skip or 1, _poses(model))


def simulation(env: Any) -> tuple[mujoco.MjModel, mujoco.MjData]:
    """Return the model and the data of an environment, or of an `MjData`."""
    if isinstance(env, mujoco.MjData):
        return env.model, env
    inner = getattr(env, "unwrapped", env)
    model, data = getattr(inner, "model", None), getattr(inner, "data", None)
    if not (isinstance(model, mujoco.MjModel) and isinstance(data, mujoco.MjData)):
        raise InputError(
            f"{type(inner).__name__} does not keep a mujoco.MjModel and a mujoco.MjData as its "
            "attributes `model` and `data`, so its state cannot be read. If it does not run "
            "MuJoCo, write a shieldgym.System for it."
        )
    return model, data


def _load(given: str | os.PathLike[str]) -> mujoco.MjModel:
    path = Path(given)
    if str(given).lstrip().startswith("<"):
        raise InputError("That is XML and not a path. Give mujoco.MjModel.from_xml_string(text).")
    if not path.is_file():
        hint = f' For that environment, give gym.make("{given}").' * (given in gym.registry)
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'not found'}.{hint}")
    try:
        return mujoco.MjModel.from_xml_path(str(path))
    except (ValueError, mujoco.FatalError) as error:
        raise InputError(f"MuJoCo cannot load {path}: {' '.join(str(error).split())}") from error


def _poses(model: mujoco.MjModel, *seen: mujoco.MjData) -> list[mujoco.MjData]:
    """Return some poses that were seen, those of the keyframes, and the model's own."""
    poses = [mujoco.MjData(model) for _ in range(len(seen) + model.nkey + 1)]
    for pose, data in zip(poses, seen, strict=False):
        if (data.qpos.shape, data.mocap_pos.shape) == (pose.qpos.shape, pose.mocap_pos.shape):
            pose.qpos, pose.mocap_pos, pose.mocap_quat = data.qpos, data.mocap_pos, data.mocap_quat
    for key in range(model.nkey):
        mujoco.mj_resetDataKeyframe(model, poses[len(seen) + key], key)
    for data in poses:
        mujoco.mj_kinematics(model, data)
    return poses


def _of_environment(env: gym.Env, frame_skip: int | None) -> Source:
    (model, data), space = simulation(env), env.action_space
    frame_skip = frame_skip or getattr(env.unwrapped, "frame_skip", None)
    if frame_skip is None:
        raise InputError(
            "The environment has no attribute `frame_skip`. Give frame_skip, the number of times "
            "that it calls mj_step in a step."
        )
    frame_skip = check_integer("frame_skip", frame_skip, low=1, high=_MOST_SKIPPED)
    if not isinstance(space, gym.spaces.Box) or space.low.size != model.nu:
        raise InputError(
            f"The action space must be a Box with an entry for each of the model's {model.nu} "
            f"control(s), not {space}."
        )
    model, actions = copy.copy(model), np.column_stack([space.low.ravel(), space.high.ravel()])
    finding, start = _try_steps(env, frame_skip)
    poses = _poses(model, *([data] if start is None else [start, data]))
    if start is not None and start.geom_xpos.shape == poses[0].geom_xpos.shape:
        # A reset moves fixed geoms by editing its model, of which ours is an earlier copy.
        fixed = model.body_weldid[model.geom_bodyid] == 0
        poses[0].geom_xpos[fixed] = start.geom_xpos[fixed]
        poses[0].geom_xmat[fixed] = start.geom_xmat[fixed]
    return Source(model, frame_skip, poses, actions.astype(float), (finding,))


def _try_steps(env: gym.Env, frame_skip: int) -> tuple[Finding, mujoco.MjData | None]:
    """Find on a copy whether a step sets the controls, and then runs `frame_skip` plain steps."""
    try:
        twin = copy.deepcopy(env)
        twin.unwrapped.render_mode = None
        twin.reset(seed=0)
    except Exception as error:  # noqa: BLE001, as an environment may hold anything
        text = (
            f"It could not be copied and tried ({type(error).__name__}), so it is taken to set "
            f"ctrl to each action and call mj_step {frame_skip} time(s)."
        )
        return Finding("bounded", "the environment", text), None
    try:
        model, data = simulation(twin)
        mujoco.mj_kinematics(model, start := copy.copy(data))
        fault = _fault(twin, frame_skip)
    finally:
        twin.close()
    text = f"A step sets ctrl to the action, and calls mj_step {frame_skip} time(s)."
    return Finding("refused" if fault else "understood", "the environment", fault or text), start


def _fault(env: gym.Env, frame_skip: int) -> str:
    env.action_space.seed(0)
    for _ in range(_TRIAL_STEPS):
        (model, data), action = simulation(env), env.action_space.sample()
        began = data.time
        if any(env.step(action)[2:4]) and data.time <= began:
            break
        limited = model.actuator_ctrllimited.astype(bool)[:, None]
        ranges = np.where(limited, model.actuator_ctrlrange, [-np.inf, np.inf]).T
        if not np.allclose(data.ctrl.clip(*ranges), action.ravel().clip(*ranges), 1e-7, 1e-9):
            return (
                f"It turns the action {action.round(4).tolist()} into the controls "
                f"{data.ctrl.round(4).tolist()}. Describe and shield an environment whose actions "
                "are the controls, and put any wrapper that changes them outside the shield."
            )
        if (steps := round((data.time - began) / model.opt.timestep)) != frame_skip:
            return f"It calls mj_step {steps} time(s) in a step, and frame_skip is {frame_skip}."
        if data.qfrc_applied.any() or data.xfrc_applied.any():
            return "It applies forces of its own, by qfrc_applied or xfrc_applied."
    return ""
