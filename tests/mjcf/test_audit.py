"""Whatever acts on a robot is understood or refused by name, and a changed model is noticed."""

import copy

import gymnasium as gym
import mujoco
import numpy as np
import pytest

from shieldgym.mjcf.audit import audit
from shieldgym.mjcf.changes import changed, physics_fields
from shieldgym.mjcf.dynamics import Dynamics
from shieldgym.mjcf.robot import Robot
from tests.mjcf.test_dynamics import CART, DRONE, checked, robot_of, visited
from tests.mjcf.trees import INTEGRATORS, random_model

ARM = """
<mujoco><option {option}><flag {flag}/></option><worldbody>
  <site name="post"/>
  <body name="base" {base}><body name="arm" pos="0 0 1">
    <joint name="shoulder" {joint}/><geom size="0.1" pos="0.2 0 0"/><site name="tip" pos="0.3 0 0"/>
    {arm}
  </body></body>
  <body name="toy" pos="2 0 0"><joint name="spin"/><geom size="0.1"/></body>{world}
</worldbody><actuator><motor name="drive" joint="shoulder"/>{actuator}</actuator>{rest}</mujoco>
"""
CORD = '<tendon><spatial name="x" {}><site site="post"/><site site="tip"/></spatial></tendon>'
CLOTH = """
<flexcomp name="x" type="grid" count="2 2 1" spacing=".1 .1 .1" dim="2">
  <edge damping="1"/>{}
</flexcomp>
"""
LOOSE = '<body><joint name="x" type="free" {}/><geom size="0.1"/></body>'
PUSH = '<motor joint="x"/>'
PID = '<extension><plugin plugin="mujoco.pid"><instance name="x"/></plugin></extension>'


def arm(**parts):
    blank = ("option", "flag", "base", "joint", "arm", "world", "actuator", "rest")
    return robot_of(ARM.format(**dict.fromkeys(blank, "") | parts))


def found(robot, verdict):
    return {each.element: each.text for each in audit(robot) if each.verdict == verdict}


def test_a_plain_arm_is_understood_and_its_toy_is_scenery():
    robot = arm(joint='damping="1" armature="1" stiffness="1"')
    understood = found(robot, "understood")
    assert list(understood) == ["option", 'joint "shoulder"', 'actuator "drive"']
    assert understood['joint "shoulder"'] == "A hinge, with armature, damping and a spring."
    assert (list(found(robot, "ignored")), found(robot, "refused")) == (['body "toy"'], {})


@pytest.mark.parametrize(
    ("parts", "element", "word"),
    [
        ({"joint": 'type="ball"'}, 'joint "shoulder"', "ball"),
        ({"joint": 'frictionloss="0.1"'}, 'joint "shoulder"', "frictionloss"),
        ({"joint": 'stiffness="1" springyield="0.1"'}, 'joint "shoulder"', "yields"),
        ({"world": LOOSE.format('stiffness="1"'), "actuator": PUSH}, 'joint "x"', "spring"),
        ({"world": LOOSE.format('damping="1 1"'), "actuator": PUSH}, 'joint "x"', "polynomial"),
        ({"base": 'mocap="true"'}, 'body "base"', "mocap"),
        ({"option": 'density="1.2"'}, "option density", "fluid"),
        ({"option": 'viscosity="0.1"'}, "option viscosity", "fluid"),
        ({"option": 'integrator="discrete"'}, "option integrator", "discrete"),
        ({"rest": CORD.format('stiffness="1"')}, 'tendon "x"', "stiffness"),
        ({"rest": CORD.format('stiffness="0 1"')}, 'tendon "x"', "stiffness"),
        ({"rest": CORD.format('damping="1"')}, 'tendon "x"', "damping"),
        ({"rest": CORD.format('armature="1"')}, 'tendon "x"', "armature"),
        ({"rest": CORD.format('frictionloss="1"')}, 'tendon "x"', "frictionloss"),
        ({"rest": CORD.format('range="0 2"')}, 'tendon "x"', "limited"),
        ({"rest": CORD.format(""), "actuator": '<motor tendon="x"/>'}, "actuator 1", "tendon"),
        ({"arm": CLOTH.format('<pin id="0"/>')}, 'flex "x"', "part of the robot"),
        ({"world": CLOTH.format("")}, 'flex "x"', "can touch"),
        (
            {"rest": PID, "actuator": '<plugin joint="shoulder" instance="x"/>'},
            'plugin "x"',
            "force",
        ),
    ],
)
def test_what_is_not_covered_is_refused_by_name(parts, element, word):
    assert word in found(arm(**parts), "refused")[element]


@pytest.mark.parametrize(
    ("actuator", "word"),
    [
        ('<general joint="shoulder" dyntype="filter"/>', "filter"),
        ('<position joint="shoulder" timeconst="0.1"/>', "filterexact"),
        ('<intvelocity joint="shoulder" actrange="-1 1"/>', "integrator"),
        ('<muscle joint="shoulder" lengthrange="-1 1"/>', "muscle"),
        ('<general joint="shoulder" biastype="user"/>', "user"),
        ('<pid joint="shoulder" kp="1"/>', "pid"),
        ('<motor joint="shoulder" delay="0.01" nsample="9"/>', "delay"),
        ('<motor site="tip" refsite="post"/>', "refsite"),
        ('<orientation site="tip" refsite="post"/>', "so3"),
        ('<adhesion body="arm" ctrlrange="0 1"/>', "body"),
        ('<motor cranksite="tip" slidersite="post" cranklength="2"/>', "slidercrank"),
    ],
)
def test_other_actuators_are_refused(actuator, word):
    robot = arm(actuator=actuator)
    assert word in found(robot, "refused")["actuator 1"]
    assert changed(robot, physics_fields(robot), robot.model, []) is None


@pytest.mark.parametrize(
    "equality",
    [
        '<weld body1="arm"/>',
        '<weld body1="toy" body2="arm" active="false"/>',
        '<connect site1="post" site2="tip"/>',
        '<joint joint1="spin" joint2="shoulder"/>',
        '<tendon tendon1="x"/>',
    ],
)
def test_equalities_on_the_robot_are_refused(equality):
    robot = arm(rest=f"{CORD.format('')}<equality>{equality}</equality>")
    assert list(found(robot, "refused")) == ["equality 0"]


@pytest.mark.parametrize(
    "parts",
    [
        {"rest": CORD.format("")},
        {"rest": '<tendon><fixed stiffness="1"><joint joint="spin" coef="1"/></fixed></tendon>'},
        {"rest": '<equality><weld body1="toy"/></equality>'},
        {"rest": '<equality><weld body1="arm"/></equality>', "flag": 'equality="disable"'},
        {"joint": 'frictionloss="1"', "flag": 'frictionloss="disable"'},
        {"world": CLOTH.format('<contact contype="0" conaffinity="0"/>')},
        {"actuator": '<motor site="post"/>'},
        {"actuator": '<motor joint="shoulder" nsample="3"/>'},
        {"actuator": '<position joint="shoulder" kp="3" dampratio="1"/>'},
        {
            "actuator": '<pid joint="shoulder" kp="1" group="1"/><motor joint="shoulder"/>',
            "option": 'actuatorgroupdisable="1"',
        },
        {"option": 'wind="1 0 0"', "flag": 'sleep="enable"'},
    ],
)
def test_what_is_let_pass_leaves_the_equations_exact(parts):
    robot = arm(**parts)
    assert found(robot, "refused") == {}
    assert checked(Dynamics(robot, 20), 10.0) < 1e-12


def test_a_tree_that_may_sleep_is_refused():
    model = arm(flag='sleep="enable"').model
    assert list(found(Robot(model, ["spin"]), "refused")) == ["flag sleep"]


def test_a_free_joint_that_is_damped_along_one_axis_is_refused():
    robot = robot_of(DRONE.format("Euler"))
    robot.model.dof_damping[0] = 1.0
    assert "varies by axis" in found(robot, "refused")['joint "root"']


def test_a_callback_is_refused():
    robot = arm()
    mujoco.set_mjcb_passive(lambda model, data: None)
    try:
        assert list(found(robot, "refused")) == ["callback mjcb_passive"]
    finally:
        mujoco.set_mjcb_passive(None)


@pytest.mark.parametrize("integrator", INTEGRATORS)
@pytest.mark.parametrize("gain", ['kv="150"', 'kv="220"', 'kv="300"', 'kp="1.5e5"', 'kp="5e5"'])
def test_a_servo_is_refused_exactly_if_mujoco_is_unstable_with_it(integrator, gain):
    kind = "velocity" if "kv" in gain else "position"
    robot = arm(option=f'integrator="{integrator}"', actuator=f'<{kind} joint="shoulder" {gain}/>')

    def grows():
        return abs(visited(robot, robot.model, [0, 1e-30], [0, 0], 40)[-1, 1]) > 1e-29

    refused = found(robot, "refused")
    assert list(refused) == ["actuator 1"] * int(grows())
    for text in refused.values():
        robot.model.opt.timestep = float(text.split()[-4])
        assert not grows()


def test_random_trees_are_understood():
    for seed in range(40):
        assert found(Robot(random_model(seed, INTEGRATORS[seed % 4])), "refused") == {}


def test_a_stiff_spring_is_refused_on_a_robot_without_actuators():
    body = '<body><joint name="x" stiffness="1e6"/><geom size="0.1"/></body>'
    model = mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{body}</worldbody></mujoco>")
    assert "too stiff" in found(Robot(model, ["x"]), "refused")['joint "x"']


def test_a_model_without_a_robot_can_be_audited():
    assert [each.element for each in audit(robot_of("<mujoco/>"))] == ["option"]


@pytest.mark.parametrize(
    ("name", "refused"),
    [("Reacher-v5", []), ("Hopper-v5", []), ("Swimmer-v5", ["option density", "option viscosity"])],
)
def test_gymnasiums_models(name, refused):
    assert list(found(Robot(gym.make(name).unwrapped.model), "refused")) == refused


@pytest.mark.parametrize("seed", range(4))
def test_every_entry_that_changes_the_step_is_noticed(seed):
    robot = Robot(random_model(seed))
    stored, rng, noticed = physics_fields(robot), np.random.default_rng(0), 0
    start = rng.uniform(-1, 1, 2 * robot.size), rng.uniform(-2, 2, robot.model.nu), 2
    before = visited(robot, robot.model, *start)
    for field in dir(robot.model):
        if getattr(getattr(robot.model, field), "dtype", None) == np.float64:
            model = copy.copy(robot.model)
            getattr(model, field)[...] += 0.01
            if np.abs(visited(robot, model, *start) - before).max() > 1e-12:
                assert changed(robot, stored, model, []), field
                noticed += 1
    assert noticed > 10


def test_a_change_is_named_unless_it_is_to_scenery_or_an_unknown():
    robot = robot_of(CART)
    model, stored = robot.model, physics_fields(robot)
    model.body("ball").mass, model.body("ball").pos = 9.0, [1, 2, 3]
    assert changed(robot, stored, model, []) is None
    model.body("cart").mass = 2.0
    assert changed(robot, stored, model, []) == 'body_mass of body "cart"'
    unknown = Dynamics(robot, 1, {"cart.mass": (1, 5)}).unknown_entries
    assert "mj_setConst" in changed(robot, stored, model, unknown)
    mujoco.mj_setConst(model, mujoco.MjData(model))
    assert changed(robot, stored, model, unknown) is None
    model.opt.gravity[0] = 1.0
    assert changed(robot, stored, model, unknown) == "the option gravity"
    assert changed(robot, stored, arm().model, unknown) == "the size nbody"


def test_an_unknown_may_change_in_size_but_not_in_direction():
    robot = robot_of(DRONE.format("Euler"))
    model, stored = robot.model, physics_fields(robot)
    dynamics = Dynamics(robot, 1, {"rotor.gear": (1, 5), "root.damping": (0, 1)})
    dynamics.set_parameters(model, [3.3, 0.7])
    assert changed(robot, stored, model, dynamics.unknown_entries) is None
    model.actuator_gear[0, 5] = 0.0
    assert changed(robot, stored, model, dynamics.unknown_entries) == "actuator_gear of actuator 0"
    model.dof_damping[4] = 0.0
    assert changed(robot, stored, model, dynamics.unknown_entries) == 'dof_damping of joint "root"'
