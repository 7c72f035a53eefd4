"""The arm's model against the published check values and MuJoCo, and its stored bounds."""

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

import shieldgym
from shieldgym.models.franka import bounds as arm_bounds
from shieldgym.models.franka import dynamics as arm
from shieldgym.models.franka.problem import SLIDING_PUSH, SLIDING_TIME, SOLVER_ERROR
from tests.support import mujoco_clearance

CHECK = np.array([0.4, -0.6, 0.3, -2.1, 0.5, 1.9, 0.2])


def scene(payload, **scenario):
    scenario |= {"payload_prior": [payload, payload]}
    base = shieldgym.make("Franka-v0", scenario=scenario).unwrapped
    base.reset(seed=0)
    return base.problem, base.model, mujoco.MjData(base.model)


def own_gravity(problem, angles):
    pose, out = np.zeros(1, arm.POSE).view(np.recarray)[0], np.zeros(7)
    arm.place(angles, pose)
    arm.gravity_torques(problem.body.view(np.recarray)[0], pose, out)
    return out


def dynamics(model, data, angles, speeds=0):
    """Return M, and the bias with gravity."""
    data.qpos, data.qvel, columns = angles, speeds, np.zeros((7, 7))
    mujoco.mj_forward(model, data)
    for unit, column in zip(np.eye(7), columns, strict=True):
        mujoco.mj_mulM(model, data, column, unit)
    return columns, data.qfrc_bias.copy()


def test_the_flange_and_the_gravity_torques_match_the_check_values():
    problem, model, data = scene(0.0)
    torques = [0, -5.5603, -4.7984, 18.555, 0.7594, 1.6462, -0.0257]
    assert_allclose(dynamics(model, data, CHECK)[1], torques, atol=5e-4)
    assert_allclose(own_gravity(problem, CHECK), torques, atol=5e-4)
    for flange in (data.site("flange").xpos, problem.postures(CHECK[None]).flanges[0]):
        assert_allclose(flange, [0.25917, 0.31426, 0.67538], atol=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize("payload", [0.0, 1.3])
def test_the_shields_model_matches_mujocos_at_random_states(payload):
    (problem, model, data), generator = scene(payload), np.random.default_rng(0)
    for _ in range(200):
        angles = generator.uniform(arm.LOWEST, arm.HIGHEST)
        speeds, accelerations = generator.uniform(-1, 1, (2, 7)) * [[3], [50]]
        mass, bias = dynamics(model, data, angles, speeds)
        torques = problem.torques(angles[None], speeds[None], accelerations[None])[0]
        assert_allclose(torques, mass @ accelerations + bias - data.qfrc_passive, atol=1e-9)
        assert_allclose(own_gravity(problem, angles), data.qfrc_gravcomp, atol=1e-9)
        here = problem.postures(angles[None])
        assert here.clearances[0] == pytest.approx(mujoco_clearance(model, data), abs=1e-9)
        nudged = problem.postures(angles + 1e-7 * np.eye(7), [0] * 7)
        assert_allclose(here.jacobians[0].T, (nudged.flanges - here.flanges) / 1e-7, atol=1e-5)
        assert_allclose(here.away[0], (nudged.clearances - here.clearances) / 1e-7, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("payload", [0.0, 0.6, 2.0])
def test_the_stored_bounds_hold_for_mujocos_arm_and_are_not_loose(payload):
    (problem, model, data), generator = scene(payload), np.random.default_rng(1)
    bare, bounds, used = scene(0.0)[1:], arm_bounds.full_bounds(payload), {}

    def note(name, values, bound):
        used[name] = max(used.get(name, 0), np.max(np.abs(values) / (bound + 1e-6)))

    def coriolis(angles, x, model=model, data=data):
        return dynamics(model, data, angles, x)[1] - dynamics(model, data, angles)[1]

    for _ in range(300):
        angles, k = generator.uniform(-np.pi, np.pi, 7), generator.integers(1, 7)
        mass, unit = dynamics(model, data, angles)[0], np.eye(7)[k]
        root, jacobian = np.linalg.cholesky(np.linalg.inv(mass)), np.zeros((3, 7))
        mujoco.mj_jacBody(model, data, jacobian, None, model.body("payload").id)
        note("reach", np.linalg.norm(jacobian @ root, 2), bounds.reach)
        note("levers", np.linalg.norm(jacobian, axis=0), arm.levers()[-1])
        note("inertia", mass, bounds.inertia)
        note("mobility", np.linalg.norm(root, axis=1), bounds.mobility)
        note("floor", np.linalg.norm(root / np.sqrt(bounds.inverse_floor)[:, None], 2), 1)

        moved = angles + 1e-6 * unit
        slope = (dynamics(model, data, moved)[0] - mass) / 1e-6
        note("drift", np.linalg.norm(root.T @ slope @ root, 2) / 2, bounds.drift[k])
        note("inertia_rows", np.linalg.norm(slope @ root, axis=1), bounds.inertia_rows[:, k])
        form, light = (
            np.array(
                [coriolis(angles, unit + y, *m) - coriolis(angles, unit - y, *m) for y in root.T]
            ).T
            / 4
            for m in ((model, data), bare)
        )
        note("coriolis", np.linalg.norm(root.T @ form, 2), bounds.coriolis[k])
        note("coriolis_rows", np.linalg.norm(form, axis=1), bounds.coriolis_rows[:, k])
        note("coriolis_entries", form @ np.linalg.inv(root), bounds.coriolis_entries[:, k])
        x = generator.normal(size=7) * np.sqrt(bounds.inverse_floor)
        bend = (coriolis(moved, x) - coriolis(angles, x)) / 1e-6
        note("bend", bend, bounds.bend_rows[:, k] * (x**2 / bounds.inverse_floor).sum())
        weight = [dynamics(*bare, q)[1] for q in (angles, moved)]
        note("gravity", np.diff(weight, axis=0) / 1e-6, bounds.gravity_slopes[:, k])
        if payload:
            added = np.linalg.norm(root.T @ (form - light), 2) / payload
            note("payload_coriolis", added, bounds.payload_coriolis[k])
            extra = (
                [dynamics(model, data, q)[1] for q in (angles, moved)] - np.array(weight)
            ) / payload
            note("payload_levers", extra[0], problem.payload_levers)
            note("payload_slopes", np.diff(extra, axis=0) / 1e-6, problem.payload_slopes[:, k])
    assert max(used.values()) <= 1, used
    assert min(used.values()) > 0.3, used


def test_friction_is_bounded_and_opposes_a_sliding_joint_in_full():
    (problem, model, data), generator, sliding = scene(0.3), np.random.default_rng(0), 0
    for _ in range(2000):
        data.ctrl = arm.STRONGEST * generator.uniform(-1, 1, 7) * 10.0 ** generator.uniform(-3, 0)
        speeds = generator.normal(size=7) * 10.0 ** generator.uniform(-4, 0, 7)
        mass, bias = dynamics(model, data, generator.uniform(arm.LOWEST, arm.HIGHEST), speeds)
        friction = mass @ data.qacc + bias - data.qfrc_passive - data.ctrl
        assert (np.abs(friction) <= problem.friction + SOLVER_ERROR).all()
        slides = np.abs(speeds) > SLIDING_TIME * (np.abs(data.qacc) + SLIDING_PUSH)
        expected = -np.sign(speeds) * problem.friction
        assert_allclose(friction[slides], expected[slides], atol=SOLVER_ERROR)
        sliding += slides.sum()
    assert sliding > 2000


@pytest.mark.slow
def test_the_friction_solver_keeps_well_within_its_allowance_when_warm_started():
    (problem, model, data), generator, excess = scene(0.3), np.random.default_rng(0), 0.0
    data.qpos, net = CHECK, np.zeros(7)
    for _ in range(40_000):
        data.ctrl = 1.5 * problem.friction * generator.uniform(-1, 1, 7) + 20 * (CHECK - data.qpos)
        mujoco.mj_step(model, data)
        mujoco.mj_mulM(model, data, net, data.qacc - data.qacc_smooth)
        excess = max(excess, (np.abs(net) - problem.friction).max())
    assert excess < SOLVER_ERROR / 20


def test_everything_that_is_drawn_on_the_moving_arm_lies_inside_its_hull():
    _, model, data = scene(0.3)
    dynamics(model, data, CHECK)
    names = [model.geom(k).name for k in range(model.ngeom)]
    hull = [k for k, name in enumerate(names) if name.startswith("robot_")]
    rays = np.random.default_rng(0).normal(size=(300, 3))
    for k in np.flatnonzero(model.geom_bodyid > model.body("link1").id):
        place = data.geom_xpos[k], data.geom_xmat[k], model.geom_size[k]
        lengths = [mujoco.mju_rayGeom(*place, place[0], ray, model.geom_type[k]) for ray in rays]
        offsets = (place[0] + np.array(lengths)[:, None] * rays)[:, None] - data.geom_xpos[hull]
        axes, (radii, halves, _) = data.geom_xmat[hull][:, 2::3], model.geom_size[hull].T
        offsets -= np.vecdot(offsets, axes).clip(-halves, halves)[..., None] * axes
        assert (np.linalg.norm(offsets, axis=2) - radii).min(axis=1).max() < 1e-9, k
