"""Noticing that a model is no longer the one that a robot's equations were read from."""

from collections.abc import Iterator, Sequence

import mujoco
import numpy as np
from mujoco import mjtObj

from shieldgym.arrays import Array
from shieldgym.mjcf.robot import FREE, JOINT_DRIVES, SITE_DRIVE, SLIDE, Robot, name_of
from shieldgym.mjcf.unknowns import Entry, pattern_of

TENDON_EFFECTS = (
    *("stiffness", "stiffnesspoly", "damping", "dampingpoly"),
    *("armature", "frictionloss", "limited", "capnum"),
)
_SIZES = ("nbody", "njnt", "nv", "nsite", "nactuator", "nu", "ntendon", "neq", "nflex", "nplugin")
_OPTIONS = (
    *("timestep", "integrator", "gravity", "density", "viscosity"),
    *("disableflags", "enableflags", "disableactuator"),
)


def callbacks() -> list[str]:
    """Name the global callbacks that are set, and that could push on any robot."""
    names = ("mjcb_control", "mjcb_passive", "mjcb_contactfilter")
    return [name for name in names if getattr(mujoco, f"get_{name}")() is not None]


def physics_fields(robot: Robot) -> dict[str, Array]:
    """Return copies of all entries of the model that the robot's motion depends on."""
    model = robot.model
    return (
        {name: np.array(getattr(model, name)) for name in _SIZES}
        | {name: np.array(getattr(model.opt, name)) for name in _OPTIONS}
        | {field: getattr(model, field)[rows] for field, rows, _, _ in _rows(robot)}
        | {"dof_M0": _cached_inertia(robot, model)}
    )


def changed(
    robot: Robot, stored: dict[str, Array], model: mujoco.MjModel, unknown_entries: Sequence[Entry]
) -> str | None:
    """Name an entry that differs from `physics_fields`, other than by an unknown's value."""
    for name in callbacks():
        return f"the callback {name}"
    for name in _SIZES:
        if getattr(model, name) != stored[name]:
            return f"the size {name}"
    for name in _OPTIONS:
        if (getattr(model.opt, name) != stored[name]).any():
            return f"the option {name}"
    for field, rows, kind, owners in _rows(robot):
        now = getattr(model, field)
        if now[rows].tobytes() == stored[field].tobytes():
            continue
        expected = now.astype(float)
        expected[rows] = stored[field]
        for index in (index for name, index in unknown_entries if name == field):
            pattern = pattern_of(field, expected[index])
            expected[index] = pattern * np.ravel(now[index])[pattern.argmax()]
        same = np.isclose(now[rows], expected[rows], rtol=1e-14, atol=0.0)
        if not (same := same.reshape(len(rows), -1).all(axis=1)).all():
            return f"{field} of {name_of(model, kind, owners[same.argmin()])}"
    stale = np.abs(_cached_inertia(robot, model) - stored["dof_M0"])
    if (stale := stale > 1e-12 * model.dof_M0[robot.dofs]).any():
        joint = name_of(model, mjtObj.mjOBJ_JOINT, model.dof_jntid[robot.dofs[stale.argmax()]])
        return f"dof_M0 of {joint} (call mujoco.mj_setConst after changing a mass or a gear)"
    return None


def _rows(robot: Robot) -> Iterator[tuple[str, Array, mjtObj, Array]]:
    """Yield each field, its rows that matter, and the kind and the ids of the rows' elements."""
    model = robot.model
    bodies, joints, dofs = (np.array(ids, int) for ids in (robot.bodies, robot.joints, robot.dofs))
    loose = model.jnt_type[joints] == FREE  # where these start is no part of the dynamics
    placed = np.array(sorted({*robot.lineage()} - {*model.jnt_bodyid[joints[loose]].tolist()}), int)
    bound, sites = joints[~loose], model.actuator_trnid[model.actuator_trntype == SITE_DRIVE, 0]
    actuators, tendons = np.arange(model.nactuator), np.arange(model.ntendon)
    steered = actuators[model.actuator_ctrlnum > 0]
    body, joint, actuator = mjtObj.mjOBJ_BODY, mjtObj.mjOBJ_JOINT, mjtObj.mjOBJ_ACTUATOR
    for prefix, names, rows, kind, owners in (
        ("body_", "parentid pos quat", placed, body, placed),
        ("body_", "mass inertia ipos iquat gravcomp", bodies, body, bodies),
        ("jnt_", "type bodyid pos axis stiffness stiffnesspoly springyield", joints, joint, joints),
        (
            "jnt_",
            "limited range margin actfrclimited actfrcrange actgravcomp",
            joints,
            joint,
            joints,
        ),
        ("qpos", "0 _spring", model.jnt_qposadr[bound], joint, bound),
        ("dof_", "armature damping dampingpoly frictionloss", dofs, joint, model.dof_jntid[dofs]),
        ("site_", "bodyid pos quat", sites, mjtObj.mjOBJ_SITE, sites),
        (
            "actuator_",
            "trntype trnid dyntype gaintype biastype group",
            actuators,
            actuator,
            actuators,
        ),
        ("actuator_", "gainprm biasprm forcelimited forcerange", actuators, actuator, actuators),
        ("actuator_", "armature damping dampingpoly delay", actuators, actuator, actuators),
        ("actuator_", "gear", model.actuator_outadr, actuator, actuators),
        ("actuator_", "ctrllimited ctrlrange", model.actuator_ctrladr[steered], actuator, steered),
        ("tendon_", " ".join(TENDON_EFFECTS), tendons, mjtObj.mjOBJ_TENDON, tendons),
    ):
        for name in names.split():
            yield prefix + name, rows, kind, owners


def _cached_inertia(robot: Robot, model: mujoco.MjModel) -> Array:
    """Return the part of `dof_M0` that no unknown affects, where MuJoCo steps with it.

    For a lone body with aligned axes, MuJoCo takes the mass matrix from `dof_M0`. A new mass then
    changes the body's weight but not its inertia, until `mj_setConst` is called.
    """
    joints, rotors = model.dof_jntid[robot.dofs], np.zeros(model.njnt)
    for k in np.flatnonzero(model.actuator_armature):
        if model.actuator_trntype[k] in JOINT_DRIVES:
            gear = model.actuator_gear[model.actuator_outadr[k], 0]
            rotors[model.actuator_trnid[k, 0]] += gear**2 * model.actuator_armature[k]
    kinds, within = model.jnt_type[joints], robot.dofs - model.jnt_dofadr[joints]
    masses = model.body_mass[model.jnt_bodyid[joints]]
    masses = masses * ((kinds == SLIDE) | ((kinds == FREE) & (within < 3)))
    rest = model.dof_M0[robot.dofs] - masses - rotors[joints]
    return rest * (model.dof_simplenum[robot.dofs] > 0)
