"""What in a model acts on a robot, and whether its equations cover that. Contacts are apart."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import mujoco
import numpy as np
from mujoco import mjtBias, mjtDyn, mjtEq, mjtGain, mjtIntegrator, mjtObj, mjtSleepPolicy, mjtTrn

from shieldgym.mjcf.changes import TENDON_EFFECTS, callbacks
from shieldgym.mjcf.robot import (
    BALL,
    FREE,
    HINGE,
    JOINT_DRIVES,
    SITE_DRIVE,
    SLIDE,
    Robot,
    actuator_bodies,
    disabled,
    is_on,
    name_of,
    tendon_bodies,
)
from shieldgym.mjcf.stiffness import too_stiff

_INTEGRATORS = {
    mjtIntegrator.mjINT_EULER: "Euler",
    mjtIntegrator.mjINT_RK4: "RK4",
    mjtIntegrator.mjINT_IMPLICIT: "implicit",
    mjtIntegrator.mjINT_IMPLICITFAST: "implicitfast",
}
_BY_HAND = "write the System by hand"
_REMOVE = f"Remove it from the model that you simulate, or {_BY_HAND}."


class Finding(NamedTuple):
    """What became of one element of a model. The text of a refusal says why, and what to do."""

    verdict: Literal["understood", "bounded", "ignored", "refused"]
    element: str
    text: str


def audit(robot: Robot) -> list[Finding]:
    """List the options, joints and actuators, and all else that could move the robot."""
    model = robot.model
    findings = [
        *_options(robot),
        *_bodies(robot),
        *(_joint(robot, joint) for joint in robot.joints),
        *(_actuator(robot, actuator) for actuator in range(model.nactuator)),
        *(_tendon(robot, tendon) for tendon in range(model.ntendon)),
        *(_equality(robot, equality) for equality in range(model.neq)),
        *(_flex(robot, flex) for flex in range(model.nflex)),
        *(_plugin(model, plugin) for plugin in range(model.nplugin)),
    ]
    covered = robot.size and all(finding.verdict != "refused" for finding in findings)
    if covered and (stiff := too_stiff(robot)):
        text = (
            f"It is too stiff for the timestep of {model.opt.timestep:g} s, so MuJoCo's integrator "
            "is unstable: the motion diverges, or chatters against a force limit. In the model "
            f"that you simulate, lower its gain or use a timestep of {stiff[1]:g} s or less."
        )
        findings.append(Finding("refused", stiff[0], text))
    return findings


def _uncovered(element: str, what: str, advice: str = _REMOVE) -> Finding:
    return Finding("refused", element, f"{what}, which the equations do not cover. {advice}")


def _touches(robot: Robot, bodies: Iterable[int]) -> bool:
    return not set(robot.bodies).isdisjoint(bodies)


def _word(member: object) -> str:
    """Return "muscle" for mjGAIN_MUSCLE."""
    return str(member).rpartition("_")[2].lower()


def _options(robot: Robot) -> Iterator[Finding]:
    model, options = robot.model, robot.model.opt
    if (integrator := mjtIntegrator(options.integrator)) in _INTEGRATORS:
        gravity = ", ".join(f"{g:g}" for g in options.gravity)
        gravity = "no gravity" if disabled(model, "GRAVITY") else f"gravity ({gravity})"
        text = (
            f"The {_INTEGRATORS[integrator]} integrator, at {options.timestep:g} s, with {gravity}."
        )
        yield Finding("understood", "option", text)
    else:
        advice = f"Simulate with one of {', '.join(_INTEGRATORS.values())}."
        yield _uncovered("option integrator", f"It is {_word(integrator)}", advice)
    for name in ("density", "viscosity"):
        if value := getattr(options, name):
            advice = f"Set it to 0 in the model that you simulate, or {_BY_HAND}."
            yield _uncovered(
                f"option {name}", f"It is {value:g}, so a fluid drags on the robot", advice
            )
    awake = (int(mjtSleepPolicy.mjSLEEP_NEVER), int(mjtSleepPolicy.mjSLEEP_AUTO_NEVER))
    policies = model.tree_sleep_policy[model.body_treeid[robot.bodies]]
    if (
        options.enableflags & int(mujoco.mjtEnableBit.mjENBL_SLEEP)
        and not np.isin(policies, awake).all()
    ):
        advice = 'Set sleep="never" on the first moving body of each of its trees.'
        yield _uncovered("flag sleep", "It lets MuJoCo freeze a part of the robot", advice)
    if options.enableflags & int(mujoco.mjtEnableBit.mjENBL_IPC):
        yield _uncovered("flag ipc", "It changes how MuJoCo steps", "Disable it.")
    for name in callbacks():
        advice = f"Clear it with mujoco.set_{name}(None), or {_BY_HAND}."
        yield _uncovered(f"callback {name}", "It can cause any force", advice)


def _bodies(robot: Robot) -> Iterator[Finding]:
    model = robot.model
    for body in robot.lineage():
        if model.body_mocapid[body] >= 0:
            advice = 'If it never moves, remove mocap="true".'
            what = "The robot hangs from this mocap body and can be moved with it"
            yield _uncovered(name_of(model, mjtObj.mjOBJ_BODY, body), what, advice)
    for body in model.tree_bodyadr:
        if body not in robot.bodies:
            text = (
                "It has no actuator and no limit of yours, so it is scenery and not in the state."
            )
            yield Finding("ignored", name_of(model, mjtObj.mjOBJ_BODY, body), text)


def _joint(robot: Robot, joint: int) -> Finding:
    model, name = robot.model, name_of(robot.model, mjtObj.mjOBJ_JOINT, joint)
    kind, dofs = model.jnt_type[joint], model.dof_jntid == joint
    drives = np.isin(model.actuator_trntype, JOINT_DRIVES) & (model.actuator_trnid[:, 0] == joint)
    springy, damped = not disabled(model, "SPRING"), not disabled(model, "DAMPER")
    spring = springy and (model.jnt_stiffness[joint] or model.jnt_stiffnesspoly[joint].any())
    curved = model.dof_dampingpoly[dofs].any() or model.actuator_dampingpoly[drives].any()
    damping, armature = damped * model.dof_damping[dofs], model.dof_armature[dofs]
    if kind == BALL:
        advice = "Three hinges can stand in for it, if the middle one stays well within ±90°."
        return _uncovered(name, "It is a ball joint", advice)
    if model.dof_frictionloss[dofs].any() and not (
        disabled(model, "FRICTIONLOSS") or disabled(model, "CONSTRAINT")
    ):
        advice = f"Set frictionloss to 0 in the model that you simulate, or {_BY_HAND}."
        return _uncovered(name, "It has dry friction (frictionloss)", advice)
    for found, what in (
        (spring and model.jnt_plasticadr[joint] >= 0, "It has a spring that yields (springyield)"),
        (kind == FREE and spring, "It is a free joint with a spring"),
        (kind == FREE and damped and curved, "It is a free joint with polynomial damping"),
        (np.ptp(damping[:3]) or np.ptp(armature[:3]), "Its damping or armature varies by axis"),
    ):
        if found:
            return _uncovered(
                name, what, f"Remove that from the model that you simulate, or {_BY_HAND}."
            )
    extras = {
        "armature": armature.any() or model.actuator_armature[drives].any(),
        "damping": damping.any() or (damped and (curved or model.actuator_damping[drives].any())),
        "a spring": spring,
        "a force limit": model.jnt_actfrclimited[joint],
    }
    word = {FREE: "free joint", SLIDE: "slide", HINGE: "hinge"}[kind]
    return Finding("understood", name, _sentence(f"A {word}", extras))


def _actuator(robot: Robot, k: int) -> Finding:
    model, name = robot.model, name_of(robot.model, mjtObj.mjOBJ_ACTUATOR, k)
    drive, (target, reference) = model.actuator_trntype[k], model.actuator_trnid[k]
    gain, bias = mjtGain(model.actuator_gaintype[k]), mjtBias(model.actuator_biastype[k])
    dynamics = mjtDyn(model.actuator_dyntype[k])
    if not is_on(model, k):
        return Finding("ignored", name, "The model's options switch its force off.")
    for found, what in (
        (model.actuator_plugin[k] >= 0, "It is a plugin"),
        (drive not in (*JOINT_DRIVES, SITE_DRIVE), f"It has a {_word(mjtTrn(drive))} transmission"),
        (drive == SITE_DRIVE and reference >= 0, "It has a reference site (refsite)"),
        (
            gain not in (mjtGain.mjGAIN_FIXED, mjtGain.mjGAIN_AFFINE),
            f"Its gaintype is {_word(gain)}",
        ),
        (
            bias not in (mjtBias.mjBIAS_NONE, mjtBias.mjBIAS_AFFINE),
            f"Its biastype is {_word(bias)}",
        ),
        (dynamics != mjtDyn.mjDYN_NONE, f"It has a state of its own (dyntype {_word(dynamics)})"),
        (model.actuator_delay[k], "It has a delay"),
    ):
        if found:
            advice = (
                f"Simulate a plain motor or servo on a joint or a site in its place, or {_BY_HAND}."
            )
            return _uncovered(name, what, advice)
    if not _touches(robot, actuator_bodies(model, k)):
        return Finding("ignored", name, "It pushes on a body that cannot move.")
    _, stiffness, damping = model.actuator_biasprm[k, :3] * (bias == mjtBias.mjBIAS_AFFINE)
    word = "position servo" if stiffness else "velocity servo" if damping else "motor"
    on = name_of(model, mjtObj.mjOBJ_SITE if drive == SITE_DRIVE else mjtObj.mjOBJ_JOINT, target)
    extras = {
        "a gain that depends on the state": gain == mjtGain.mjGAIN_AFFINE,
        "a force limit": model.actuator_forcelimited[k],
    }
    return Finding("understood", name, _sentence(f"A {word} on {on}", extras))


def _sentence(start: str, extras: dict[str, object]) -> str:
    *first, last = [extra for extra, present in extras.items() if present] or [""]
    return f"{start}{', with ' * bool(last)}{', '.join(first)}{' and ' * bool(first)}{last}."


def _tendon(robot: Robot, tendon: int) -> Finding:
    model, name = robot.model, name_of(robot.model, mjtObj.mjOBJ_TENDON, tendon)
    if not _touches(robot, tendon_bodies(model, tendon)):
        return Finding("ignored", name, "It is not attached to the robot.")
    effects = [each for each in TENDON_EFFECTS if getattr(model, f"tendon_{each}")[tendon].any()]
    if tendon in model.actuator_trnid[model.actuator_trntype == int(mjtTrn.mjTRN_TENDON), 0]:
        effects.append("actuator")
    if effects:
        return _uncovered(name, f"It pulls on the robot ({', '.join(effects)})")
    return Finding("ignored", name, "It exerts no force of its own.")


def _equality(robot: Robot, k: int) -> Finding:
    model, name = robot.model, name_of(robot.model, mjtObj.mjOBJ_EQUALITY, k)
    kind, ends = (
        mjtEq(model.eq_type[k]),
        [i for i in (model.eq_obj1id[k], model.eq_obj2id[k]) if i >= 0],
    )
    if disabled(model, "EQUALITY") or disabled(model, "CONSTRAINT"):
        return Finding("ignored", name, "The model's options switch it off.")
    if kind in (mjtEq.mjEQ_CONNECT, mjtEq.mjEQ_WELD):
        bodies = model.site_bodyid[ends] if model.eq_objtype[k] == mjtObj.mjOBJ_SITE else ends
    elif kind == mjtEq.mjEQ_JOINT:
        bodies = model.jnt_bodyid[ends]
    elif kind == mjtEq.mjEQ_TENDON:
        bodies = [body for tendon in ends for body in tendon_bodies(model, tendon)]
    else:
        bodies = _flex_bodies(model, ends[0])
    if not _touches(robot, bodies):
        return Finding("ignored", name, "It is not attached to the robot.")
    when = "" if model.eq_active0[k] else " whenever it is made active"
    return _uncovered(name, f"It holds the robot by a {_word(kind)} constraint{when}")


def _flex_bodies(model: mujoco.MjModel, flex: int) -> list[int]:
    vertices = model.flex_vertbodyid[model.flex_vertadr[flex] :][: model.flex_vertnum[flex]]
    return [
        *vertices,
        *model.flex_nodebodyid[model.flex_nodeadr[flex] :][: model.flex_nodenum[flex]],
    ]


def _flex(robot: Robot, flex: int) -> Finding:
    model, name = robot.model, name_of(robot.model, mjtObj.mjOBJ_FLEX, flex)
    if _touches(robot, _flex_bodies(model, flex)):
        return _uncovered(name, "It is a deformable part of the robot")
    geoms = np.isin(model.geom_bodyid, robot.bodies)
    meets = model.geom_contype[geoms] & model.flex_conaffinity[flex]
    meets |= model.geom_conaffinity[geoms] & model.flex_contype[flex]
    if meets.any() and not (disabled(model, "CONTACT") or disabled(model, "CONSTRAINT")):
        return _uncovered(name, "It is deformable and can touch the robot")
    return Finding("ignored", name, "It is not attached to the robot and cannot touch it.")


def _plugin(model: mujoco.MjModel, plugin: int) -> Finding:
    name = name_of(model, mjtObj.mjOBJ_PLUGIN, plugin)
    harmless = plugin in model.sensor_plugin or plugin in model.geom_plugin
    if harmless and plugin not in model.body_plugin and plugin not in model.actuator_plugin:
        return Finding(
            "ignored", name, "It gives a sensor's reading or a geom's shape, and no force."
        )
    return _uncovered(name, "It can apply any force")
