"""Whether a model's springs, dampers and servos are too stiff for its own integrator."""

import mujoco
import numpy as np
from mujoco import mjtBias, mjtIntegrator, mjtObj

from shieldgym.arrays import Array
from shieldgym.mjcf.robot import JOINT_DRIVES, SITE_DRIVE, Robot, disabled, is_on, name_of

_GROWTH = 1.001  # in one physics step. A double eigenvalue at 1 is computed to about 1e-8


def too_stiff(robot: Robot) -> tuple[str, float] | None:
    """Return the stiffest element and a stable timestep, if the model's own is unstable.

    The test is linear, at rest in the reference pose. It counts only forces that restore or damp,
    so any growth that it finds is the integrator's, and not that of a pole that tips over.
    """
    model, data = robot.model, mujoco.MjData(robot.model)
    for stage in ("kinematics", "comPos", "tendon", "makeM", "transmission"):
        getattr(mujoco, f"mj_{stage}")(model, data)
    columns = np.zeros((robot.size, model.nv))
    for column, unit in zip(columns, np.eye(model.nv)[robot.dofs], strict=True):
        mujoco.mj_mulM(model, data, column, unit)
    mass, (names, arms, gains) = columns[:, robot.dofs], _elements(robot, data)
    springs, dampers, servos = (arms.T * gain @ arms for gain in gains.T)
    step = model.opt.timestep
    while step > 1e-9 and _growth(model, step, mass, springs, dampers, servos) > _GROWTH:
        step /= 2
    if step == model.opt.timestep:
        return None
    mobility = (arms * np.linalg.solve(mass, arms.T).T).sum(axis=1)
    explicit = [model.opt.timestep / 2, *(1 - share for share in _implicit_shares(model))]
    return names[(mobility * (gains @ explicit)).argmax()], step


def _elements(robot: Robot, data: mujoco.MjData) -> tuple[list[str], Array, Array]:
    """Return each one's name and moment arms, and its stiffness, damping and velocity gain."""
    model, joints = robot.model, robot.model.dof_jntid[robot.dofs]
    springy, damped = not disabled(model, "SPRING"), not disabled(model, "DAMPER")
    names = [name_of(model, mjtObj.mjOBJ_JOINT, joint) for joint in joints]
    gains = np.zeros((robot.size + model.nactuator, 3))
    gains[: robot.size, 0] = springy * model.jnt_stiffness[joints]
    gains[: robot.size, 1] = damped * model.dof_damping[robot.dofs]
    moments = np.zeros((model.nout, model.nv))
    mujoco.mju_sparse2dense(
        moments, data.actuator_moment, data.moment_rownnz, data.moment_rowadr, data.moment_colind
    )
    for k, (drive, row) in enumerate(
        zip(model.actuator_trntype, model.actuator_outadr, strict=True)
    ):
        names.append(name_of(model, mjtObj.mjOBJ_ACTUATOR, k))
        if drive in JOINT_DRIVES:
            own = np.flatnonzero(joints == model.actuator_trnid[k, 0])
            gains[own, 1] += damped * model.actuator_damping[k] * model.actuator_gear[row, 0] ** 2
        if is_on(model, k) and model.actuator_biastype[k] == mjtBias.mjBIAS_AFFINE:
            has_length = drive != SITE_DRIVE and len(own) == 1
            gains[robot.size + k, ::2] = -model.actuator_biasprm[k, 1:3] * [has_length, 1]
    arms = np.vstack([np.eye(robot.size), moments[model.actuator_outadr][:, robot.dofs]])
    return names, arms, gains.clip(0.0)


def _implicit_shares(model: mujoco.MjModel) -> tuple[bool, bool]:
    """Say whether dampers, and whether velocity gains, are integrated implicitly."""
    if model.opt.integrator == mjtIntegrator.mjINT_EULER:
        return not disabled(model, "EULERDAMP"), False
    return (model.opt.integrator != mjtIntegrator.mjINT_RK4,) * 2


def _growth(
    model: mujoco.MjModel, step: float, mass: Array, springs: Array, dampers: Array, servos: Array
) -> float:
    """Return the spectral radius of one physics step, on positions and step × velocities."""
    first, second = _implicit_shares(model)
    mass, unit = mass + step * (first * dampers + second * servos), np.eye(len(mass))
    pull = -np.linalg.solve(mass, np.hstack([step**2 * springs, step * (dampers + servos)]))
    drift = np.hstack([0 * unit, unit])
    if model.opt.integrator == mjtIntegrator.mjINT_RK4:
        rates = np.linalg.eigvals(np.vstack([drift, pull]))
        return float(np.abs(np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], rates)).max())
    return float(np.abs(1 + np.linalg.eigvals(np.vstack([drift + pull, pull]))).max())
