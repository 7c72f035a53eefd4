"""The comparison of a robot's expressions with `mj_step`."""

import copy
from collections.abc import Callable

import mujoco
import numpy as np
from mujoco import mjtDisableBit

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.mjcf.dynamics import Dynamics

TOLERANCE = 1e-9
_SAMPLES, _LARGE = 40, 1e3
_WILD = 1e6  # MuJoCo warns and resets at 1e10


def check(dynamics: Dynamics, step: Callable[[Array], Array], state_ranges: Array) -> float:
    """Compare a step with MuJoCo's, away from contacts and joint limits, at seeded random points.

    Args:
        dynamics: Its model is copied, and not changed.
        step: Gives the next states, from rows of a state, an input and the parameters.
        state_ranges: Finite ranges to draw the states from, with shape (states, 2).

    Returns:
        The largest error, scaled down in proportion for a state whose size is above 1,000.

    Raises:
        InputError: The error is above 1e-9.
    """
    robot, model = dynamics.robot, copy.copy(dynamics.robot.model)
    model.opt.disableflags |= int(mjtDisableBit.mjDSBL_CONTACT) | int(mjtDisableBit.mjDSBL_LIMIT)
    model.opt.disableflags |= int(mjtDisableBit.mjDSBL_SENSOR)
    data, rng, size = mujoco.MjData(model), np.random.default_rng(0), 2 * robot.size
    valid = np.array([dynamics.valid.get(k, (-np.inf, np.inf)) for k in range(size)])
    states = np.clip(state_ranges, valid[:, :1], valid[:, 1:])
    inputs = np.nan_to_num(dynamics.input_limits, posinf=1.0, neginf=-1.0)
    ranges = np.vstack([states, inputs, dynamics.prior])
    points = rng.uniform(ranges[:, 0], ranges[:, 1], (_SAMPLES, len(ranges)))
    middle = ranges[:size].mean(axis=1)  # half of the states are nearer to it, and so calmer
    points[::2, :size] = (
        middle + (points[::2, :size] - middle) * rng.random((_SAMPLES // 2, 1)) ** 3
    )
    own = dynamics.parameters(model)  # the first points test the model as the user left it
    as_given = 4 * bool(((dynamics.prior[:, 0] <= own) & (own <= dynamics.prior[:, 1])).all())
    points[:as_given, size + model.nu :] = own

    errors = []
    for k, (point, predicted) in enumerate(zip(points, np.asarray(step(points)), strict=True)):
        state, control, parameters = np.split(point, [size, size + model.nu])
        if k >= as_given and len(parameters):
            dynamics.set_parameters(model, parameters)
        if (true := _simulate(dynamics, model, data, state, control, valid)) is not None:
            gap = predicted - true
            yaws = [place + 5 for place in robot.free_places]
            gap[yaws] = (gap[yaws] + np.pi) % (2 * np.pi) - np.pi
            errors.append(
                np.nan_to_num(np.abs(gap), nan=np.inf) / max(1.0, np.abs(true).max() / _LARGE)
            )
    if len(errors) < 4:
        raise InputError(
            "The equations cannot be checked: from nearly every state that was tried, MuJoCo's "
            "simulation diverges or spins too fast within one step. Try a smaller timestep, or "
            "narrower limits on the speeds and the inputs."
        )
    worst = np.max(errors, axis=0)
    if worst.max() > TOLERANCE:
        raise InputError(
            f"The equations read from the model differ from mj_step by {worst.max():.1e} in the "
            f"state {robot.state_names[worst.argmax()]!r}, so no shield was built. If you changed "
            "the model after it was compiled, call mujoco.mj_setConst, or make the change in the "
            "MJCF file. Otherwise the simulation is unstable at this timestep, or the model uses "
            f"a feature of MuJoCo {mujoco.__version__} that shieldgym does not know."
        )
    return float(worst.max())


def _simulate(
    dynamics: Dynamics,
    model: mujoco.MjModel,
    data: mujoco.MjData,
    state: Array,
    control: Array,
    valid: Array,
) -> Array | None:
    """Return the next state, or None if the way there diverges or leaves the valid ranges."""
    mujoco.mj_resetData(model, data)
    dynamics.robot.write(state, data)
    data.ctrl[:] = control
    low, high = np.clip(valid.T, -_WILD, _WILD)
    for _ in range(dynamics.frame_skip):
        data.warning.number[:] = 1  # MuJoCo prints and logs only the first warning of a kind
        mujoco.mj_step(model, data)
        state = dynamics.robot.state(data.qpos, data.qvel)
        if (data.warning.number != 1).any() or not ((low <= state) & (state <= high)).all():
            return None
    return state
