"""The expressions that are read from a model, against MuJoCo's own step."""

import copy

import casadi as ca
import gymnasium as gym
import mujoco
import numpy as np
import pytest

from shieldgym.errors import InputError
from shieldgym.mjcf.check import check
from shieldgym.mjcf.dynamics import Dynamics
from shieldgym.mjcf.robot import Robot, disabled
from shieldgym.models.symbolic import graph
from shieldgym.models.symbolic.remainder import remainder_function
from tests.mjcf.trees import INTEGRATORS, random_model

DRONE = """
<mujoco><option timestep="0.01" integrator="{}"/><worldbody><body name="drone">
  <freejoint name="root"/><geom type="box" size="0.1 0.07 0.02" mass="1"/>
  <site name="rotor" pos="0.1 0.1 0"/>
</body></worldbody><actuator><motor site="rotor" gear="0 0 2 0 0 -0.1"/></actuator></mujoco>
"""
CART = """
<mujoco><worldbody><body name="cart">
  <joint name="rail" type="slide" axis="1 0 0" actuatorfrcrange="-3 3"/><geom size="0.1"/>
</body><body name="ball"><freejoint name="loose"/><geom size="0.1" pos="1 0 0"/></body></worldbody>
<actuator><motor joint="rail" gear="2" ctrlrange="-2 2" forcerange="-1.5 1.5"/></actuator></mujoco>
"""


def robot_of(xml):
    return Robot(mujoco.MjModel.from_xml_string(xml))


def gymnasium_dynamics(name):
    env = gym.make(name).unwrapped
    return Dynamics(Robot(env.model), env.frame_skip, {}, env.model.actuator_ctrlrange)


def function_of(dynamics, build):
    """A function of the state, the input and the parameters, as one vector."""
    ends = np.cumsum([0, 2 * dynamics.robot.size, dynamics.robot.model.nu, len(dynamics.prior)])
    point = ca.SX.sym("point", ends[-1])
    return ca.Function("f", [point], build(*ca.vertsplit(point, ends.tolist())))


def step_of(dynamics):
    return function_of(dynamics, lambda *parts: dynamics.path(*parts)[-1:])


def path_of(dynamics):
    return function_of(dynamics, lambda *parts: [ca.horzcat(*dynamics.path(*parts))])


def checked(dynamics, reach=1.0):
    step, ranges = step_of(dynamics), np.tile([-reach, reach], (2 * dynamics.robot.size, 1))
    return check(dynamics, lambda points: step(points.T).full().T, ranges)


def some_unknowns(robot, rng):
    model = robot.model
    return {
        f"{model.body(rng.choice(robot.bodies)).name}.mass": (1.0, 5.0),
        f"{model.joint(rng.choice(robot.joints)).name}.damping": (0.0, 0.5),
        f"{model.actuator(rng.integers(model.nactuator)).name}.gear": (-1.0, 2.0),
    }


def visited(robot, model, state, control, steps):
    """The states at which MuJoCo evaluates the plant after the first, and where it ends."""
    data, states = mujoco.MjData(model), []
    robot.write(state, data)
    data.ctrl[:] = control
    mujoco.set_mjcb_control(lambda _, at: states.append(robot.state(at.qpos, at.qvel)))
    try:
        mujoco.mj_step(model, data, steps)
    finally:
        mujoco.set_mjcb_control(None)
    return np.array([*states[1:], robot.state(data.qpos, data.qvel)])


def path_error(seed, integrator):
    """The largest error along the path of a random tree. Every other one has unknowns."""
    rng, robot = np.random.default_rng(seed), Robot(random_model(seed, integrator))
    unknown, reach = some_unknowns(robot, rng) if seed % 2 else {}, rng.choice([0.2, 2.0])
    dynamics = Dynamics(robot, 1 + seed % 3, unknown, [-reach, reach])
    path, model = path_of(dynamics), copy.copy(robot.model)
    graph.check_operations(path, "path")
    errors = []
    for _ in range(8):
        state = rng.uniform(-1, 1, 2 * robot.size) * np.repeat([1.2, 3.0], robot.size)
        control, theta = rng.uniform(-reach, reach, model.nu), rng.uniform(*dynamics.prior.T)
        dynamics.set_parameters(model, theta)
        ours = path([*state, *control, *theta]).full().T
        true = visited(robot, model, state, control, dynamics.frame_skip)
        if disabled(model, "ACTUATION"):  # MuJoCo then shows no stage to a callback
            ours = ours[-1:]
        assert ours.shape == true.shape
        errors.append(np.abs(ours - true))
    return np.max(errors)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_random_trees_match_mj_step_at_every_stage(integrator):
    first = 100 * INTEGRATORS.index(integrator)
    errors = {seed: path_error(seed, integrator) for seed in range(first, first + 40)}
    assert {seed: error for seed, error in errors.items() if not error < 1e-9} == {}


@pytest.mark.parametrize("seed", range(15))
def test_frames_and_terms_match_mujoco(seed):
    rng, robot = np.random.default_rng(seed), Robot(random_model(seed))
    model, dynamics, data = robot.model, Dynamics(robot, 1), mujoco.MjData(robot.model)
    state, data.ctrl = rng.uniform(-1.3, 1.3, 2 * robot.size), rng.uniform(-2, 2, model.nu)
    robot.write(state, data)
    mujoco.mj_forward(model, data)
    np.testing.assert_allclose(robot.state(data.qpos, data.qvel), state, atol=1e-13)
    for body, (position, rotation) in robot.frames(ca.SX(state[: robot.size])).items():
        np.testing.assert_allclose(ca.evalf(position).full().ravel(), data.xpos[body], atol=1e-13)
        np.testing.assert_allclose(ca.evalf(rotation).full().ravel(), data.xmat[body], atol=1e-13)
    mass, force = (x.full() for x in function_of(dynamics, dynamics.terms)([*state, *data.ctrl]))
    np.testing.assert_allclose(force.ravel(), data.qfrc_smooth[robot.dofs], atol=1e-10)
    np.testing.assert_allclose(mass @ data.qacc[robot.dofs], force.ravel(), atol=1e-9)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_free_body_is_exact_at_the_corners_of_its_valid_ranges(integrator):
    dynamics = Dynamics(robot_of(DRONE.format(integrator)), 1)
    path, rng = path_of(dynamics), np.random.default_rng(0)
    for _ in range(50):
        state = rng.uniform(-3, 3, 12)
        for index, ends in dynamics.valid.items():
            state[index] = rng.choice(ends)
        true = visited(dynamics.robot, dynamics.robot.model, state, [1.0], 1)
        gap = path([*state, 1.0]).full().T - true
        gap[:, [3, 5]] = np.sin(gap[:, [3, 5]] / 2)  # whole turns, but not half ones
        assert np.abs(gap).max() < 1e-11


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_free_body_moves_alike_at_every_place_and_heading(integrator):
    step = step_of(Dynamics(robot_of(DRONE.format(integrator)), 2, {"drone.mass": (1, 2)}))
    point = step.sx_in(0)
    jacobian = ca.jacobian(step(point), point)
    assert (ca.evalf(jacobian[:, :3]).full() == np.eye(12, 3)).all()
    assert (ca.evalf(jacobian[2:, 5]).full().ravel() == np.eye(12)[5, 2:]).all()
    at_rest = ca.Function("slopes", [point], [jacobian])([0.0] * 13 + [1.0])
    assert np.isfinite(at_rest.full()).all()


@pytest.mark.parametrize(
    ("name", "most"),
    [("InvertedPendulum-v5", 400), ("InvertedDoublePendulum-v5", 2200), ("Reacher-v5", 400)],
)
def test_gymnasiums_robots_are_exact_small_and_alike_along_their_first_joint(name, most):
    dynamics = gymnasium_dynamics(name)
    step = step_of(dynamics)
    point = step.sx_in(0)
    first = ca.evalf(ca.jacobian(step(point), point)[:, 0]).full().ravel()
    assert checked(dynamics, 7.0) < 1e-12
    assert step.n_instructions() < most
    assert first.tolist() == [1.0] + [0.0] * (len(first) - 1)


def test_the_remainder_of_a_chain_of_four_parallel_hinges_stays_small():
    link = '<body pos="0 0 .3"><joint name="j{}" axis="0 1 0" armature=".01"/><geom type="capsule" '
    link += 'size=".03" fromto="0 0 0 0 0 .3"/>'
    bodies = "".join(link.format(k) for k in range(4)) + "</body>" * 4
    model = mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{bodies}</worldbody></mujoco>")
    step = step_of(Dynamics(Robot(model, ["j0"]), 1))
    assert remainder_function(step)([0.2] * 8, [0.003] * 8).full().max() < 0.01


def test_only_trees_with_an_actuator_or_a_named_joint_are_in_the_state():
    robot = robot_of(CART)
    assert robot.state_names == ["rail", "rail.speed"]
    assert Robot(robot.model, ["loose"]).state_names[:3] == ["rail", "loose.x", "loose.y"]
    with pytest.raises(InputError, match="Did you mean 'rail'"):
        Robot(robot.model, ["rails"])


@pytest.mark.parametrize(
    ("limits", "unknown", "clipped"),
    [
        ((-1.5, 1.5), {}, False),
        ((-1, 1.6), {}, True),
        ((-1, 1), {"rail.gear": (1, 3)}, False),
        ((-1, 1), {"rail.gear": (1, 4)}, True),
    ],
)
def test_a_clip_is_left_out_only_if_it_cannot_be_reached(limits, unknown, clipped):
    dynamics = Dynamics(robot_of(CART), 1, unknown, limits)
    assert graph.has_kinks(step_of(dynamics)) == clipped
    assert checked(dynamics) < 1e-12


def test_a_gear_of_several_entries_goes_by_the_largest():
    dynamics = Dynamics(robot_of(DRONE.format("Euler")), 1, {"rotor.gear": (1, 5)})
    model = copy.copy(dynamics.robot.model)
    assert dynamics.parameters(model).tolist() == [2.0]
    dynamics.set_parameters(model, [4.0])
    assert model.actuator_gear[0].tolist() == [0, 0, 4, 0, 0, -0.2]


@pytest.mark.parametrize(
    ("unknown", "message"),
    [
        ({"ball.mass": (1, 2)}, "Choose from: cart.mass, rail.damping, rail.gear"),
        ({"cart.mass": (0, 2)}, "above 0"),
        ({"rail.damping": (-1, 2)}, "at least 0"),
        ({"rail.gear": (2, 1)}, "low < high"),
        ({"rail.gear": (1, np.nan)}, "finite"),
        ({"rail.gear": 2}, "list of 2"),
        (["cart.mass"], "dictionary"),
    ],
)
def test_bad_unknowns_are_refused(unknown, message):
    with pytest.raises(InputError, match=message):
        Dynamics(robot_of(CART), 1, unknown)


def test_a_gear_that_two_actuators_share_is_refused():
    robot = robot_of(CART.replace("</actuator>", '<motor joint="rail"/></actuator>'))
    with pytest.raises(InputError, match="several actuators"):
        Dynamics(robot, 1, {"rail.gear": (1, 2)})


def test_the_check_names_the_state_that_an_uncovered_force_moves():
    robot = robot_of(CART.replace('type="slide"', 'type="slide" frictionloss="0.01"'))
    with pytest.raises(InputError, match=r"'rail\.speed'"):
        checked(Dynamics(robot, 1))


@pytest.mark.parametrize("unknown", [{}, {"cart.mass": (1, 9)}])
def test_the_check_notices_a_mass_that_mujoco_has_not_taken_in(unknown):
    robot = robot_of(CART)
    robot.model.body_mass[1] = 2.0
    with pytest.raises(InputError, match="mj_setConst"):
        checked(Dynamics(robot, 1, unknown))
    mujoco.mj_setConst(robot.model, mujoco.MjData(robot.model))
    assert checked(Dynamics(robot, 1, unknown)) < 1e-12
    assert (robot.model.body_mass[1], robot.model.opt.disableflags) == (2.0, 0)


def test_a_diverging_check_is_an_error_and_leaves_no_log(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    robot = robot_of(CART.replace('type="slide"', 'type="slide" stiffness="1e20"'))
    with pytest.raises(InputError, match="diverges"):
        checked(Dynamics(robot, 2))
    assert (list(tmp_path.iterdir()), *capfd.readouterr()) == ([], "", "")
