"""Each term of the arm's tubes: against a second evaluation, or by a case that needs it.

The tube's functions run here as plain Python.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from shieldgym.envs.franka import FrankaScenario
from shieldgym.envs.franka.scenario import paper_task
from shieldgym.models.franka import dynamics
from shieldgym.models.franka.planning import DecoupledPlanning
from shieldgym.models.franka.problem import MEASUREMENT, PAYLOAD_SET
from shieldgym.shields.franka import node as arm_node
from shieldgym.shields.franka import robust_policy, tracking_error, tube
from shieldgym.shields.protocol import status_dtype
from tests.support.franka_folding import new_gauge
from tests.support.franka_tube import SLACK, ReferenceTube
from tests.support.nrto_reference import FASTEST, HIGHEST, LOWEST, STRONGEST

PROBLEM = FrankaScenario(payload_prior=(0.2, 0.7)).describe()
C = tracking_error.tube_constants(PROBLEM).view(np.recarray)[0]
READY, NO_BALLS = np.array([0.2, -0.3, 0.1, -2.0, 0.3, 1.9, 0.8]), np.zeros((0, 4))
VELOCITY = np.array([0.5, -0.4, 0.3, 0.6, -0.7, 0.2, 0.9])
FOLDED = np.array([0, -1.0, 0, -2.9, 0, 0.75, 0])  # the hand is near the upper arm


def blank(dtype, count=1):
    return np.zeros(count, dtype).view(np.recarray)


def measured(angles, velocity=0.0):
    measurement = blank(MEASUREMENT)[0]
    measurement.position, measurement.velocity = angles, velocity
    return measurement


def anchored(angles, velocity=0.0, balls=NO_BALLS):
    node, payloads = blank(arm_node.NODE)[0], blank(PAYLOAD_SET)[0]
    payloads.bounds = PROBLEM.parameter_prior
    tube.anchor(C, balls, measured(angles, velocity), payloads, node)
    return node


def stepped(start, end=None, balls=NO_BALLS, **bounds):
    """Return what `check` makes of a step whose bounds are 0, but for those given."""
    node = blank(arm_node.NODE)[0]
    node.start, node.position, node.clearance = start, start if end is None else end, -np.inf
    for name, value in bounds.items():
        node[name] = value
    return arm_node.check(C, balls, node)[0]


def gap_to(gauge, angles, a, b):
    gauge.place(angles)
    return gauge.gap([(gauge.model.geom(a).id, gauge.model.geom(b).id)])


@pytest.mark.parametrize("pushes", [1.0, -8.0])
def test_a_commitment_has_the_bounds_that_the_proof_gives(pushes):
    node, reference = anchored(READY, VELOCITY), ReferenceTube(PROBLEM, READY, VELOCITY)
    assert node.radius == pytest.approx(PROBLEM.bounds.reach * reference.blur, rel=1e-12)
    action = pushes * np.array([0.02, -0.03, 0.01, 0.04, -0.02, 0.03, 0.01])
    for step in range(6):
        tube.track(C, node, action, step > 1, measured(READY), np.zeros(7))
        torque = None if step else STRONGEST * action
        expected = reference.step(node.acceleration.copy(), torque, braking=step > 1)
        assert expected.pop("leeway") > 0
        for name, value in expected.items():
            assert_allclose(node[name], value, rtol=1e-12, err_msg=f"{name} at step {step}")
        speeds = node.velocity - np.outer([0.0025, 0], node.acceleration)  # after each substep
        assert_allclose(node.position - node.start, 0.0025 * speeds.sum(axis=0), atol=1e-14)


def test_an_error_that_starts_large_bounds_the_step_that_shrinks_it():
    node, reference = anchored(READY, VELOCITY), ReferenceTube(PROBLEM, READY, VELOCITY)
    node.tube *= 40
    reference.sliding, reference.apart = node.tube.copy()
    arm_node.advance(C, node, arm_node.FOLLOWING, np.zeros(7))
    expected = reference.step(np.zeros(7))
    for name in ("tube", "path", "rate_error"):
        assert_allclose(node[name], expected[name], rtol=1e-12)


def test_a_step_counts_only_while_its_guess_holds():
    def leeway(scale):
        return ReferenceTube(PROBLEM, READY, scale * VELOCITY).step(np.zeros(7))["leeway"]

    edge = brentq(leeway, 1, 6)
    for scale, counts in ((0.999 * edge, True), (1.001 * edge, False)):
        node = anchored(READY, scale * VELOCITY)
        node.speeds = np.abs(node.velocity)
        tracking_error.load(C, node)
        tracking_error.grow(C, node, node.speed, 0.0, 0.0)
        assert np.isfinite(node.path) == counts
    assert stepped(READY, path=np.inf) == arm_node.TUBE


@pytest.mark.parametrize("joint", [0, 5, 6])
def test_the_limits_are_kept_by_the_whole_tube_at_both_ends_of_a_step(joint):
    unit, reach = np.eye(7)[joint], 0.01 * PROBLEM.bounds.mobility[joint]
    limits = (LOWEST[joint], 1), (3.34 if joint == 5 else HIGHEST[joint], -1)
    for spare, fails in ((2 * SLACK, False), (SLACK / 2, True)):
        speeds = unit * (FASTEST - reach - spare)
        assert (stepped(READY, speeds=speeds, rate_error=0.01) == arm_node.SPEED) == fails
        for limit, inwards in limits:
            edge = np.where(unit, limit + inwards * (reach + spare), READY)
            for ends in ((edge, READY), (READY, edge)):
                assert (stepped(*ends, path=0.01) == arm_node.ANGLE) == fails
    assert stepped(READY, spare=-1e-12 * unit) == arm_node.TORQUE


@pytest.mark.parametrize(
    ("angles", "pair", "moving"),
    [
        ([0, 0.6, 0, -2.1, 0, 2.6, 0], ("obstacle_table", "robot_capsule_5"), 1),
        ([0, 0.6, 0, -2.65, 0, 0.7, 0], ("base_column", "robot_capsule_5"), 1),
        (FOLDED, ("robot_capsule_0", "robot_capsule_5"), 2),
    ],
)
def test_a_gap_must_hold_the_radius_once_for_each_side_that_moves(angles, pair, moving):
    room = gap_to(new_gauge(), angles, *pair) / moving
    assert stepped(np.array(angles), radius=room - 2 * SLACK) == arm_node.SAFE
    assert stepped(np.array(angles), radius=room - SLACK / 2) == arm_node.CONTACT


def test_a_step_whose_ends_are_clear_fails_if_it_passes_through_something():
    gauge, pair = new_gauge(), ("robot_capsule_0", "robot_capsule_5")
    middle, swing = np.array([0, -1.0, 0, -3.0, 0, 0.6, 0]), 1.3 * np.eye(7)[4]
    gaps = [gap_to(gauge, middle + side * swing, *pair) for side in (-1, 0, 1)]
    assert gaps[1] < 0 < min(gaps[0], gaps[2])
    assert stepped(middle - swing) == stepped(middle + swing) == arm_node.SAFE
    assert stepped(middle - swing, middle + swing) == arm_node.CONTACT

    balls, swing = np.append(PROBLEM.postures(READY[None]).flanges, 0.01)[None], 0.3 * np.eye(7)[0]
    assert stepped(READY - swing, None, balls) == stepped(READY + swing, None, balls) == 0
    assert stepped(READY - swing, READY + swing, balls) == arm_node.CONTACT


def test_the_bound_that_spares_measuring_never_exceeds_the_room():
    node = anchored(READY)
    for angles in np.linspace(READY, FOLDED, 30):
        node.start, node.position = node.position.copy(), angles
        arm_node.check(C, NO_BALLS, node)
        assert node.clearance <= arm_node.clearance_at(NO_BALLS, node, angles)


def test_a_parked_tube_is_invariant_and_has_room_to_leave():
    node = anchored(READY)
    assert tube.back_up(C, NO_BALLS, node, np.zeros(7), False)
    assert (node.tube <= node.trial).all()
    parked, node.tube = {k: node[k].copy() for k in ("path", "radius", "spare")}, node.trial
    arm_node.advance(C, node, arm_node.BRAKING, np.zeros(7))
    assert (node.tube <= node.trial).all()
    assert_allclose([parked["path"], parked["radius"]], [1.6 * node.path, 1.6 * node.radius])
    assert_allclose(parked["spare"], node.spare - 0.04 * STRONGEST)


def test_a_measurement_fits_up_to_the_tube_and_the_noise():
    node = anchored(READY, VELOCITY)
    apart, faster = PROBLEM.bounds.mobility * [[node.tube[1, 7]], [node.tube[:, 7] @ [1, 24]]]
    edges = np.diag(np.r_[apart + PROBLEM.position_noise, faster + PROBLEM.velocity_noise])
    for edge in (*edges, *-edges):
        for share, fits in ((0.999, True), (1.001, False)):
            state = np.split(np.r_[READY, VELOCITY] + share * edge, 2)
            assert arm_node.contains(C, NO_BALLS, node, measured(*state)) == fits


@pytest.mark.parametrize(
    ("start", "joint", "way"),
    [
        ([2.8, 0, 0, -2, 0, 2, 0], 0, 1),
        ([-2.8, 0, 0, -2, 0, 2, 0], 0, -1),
        ([0, 0, 0, -2, 0, 3.2, 0], 5, 1),
        ([0, 0.6, 0, -2.1, 0, 2.6, 0], 1, 1),
        ([0, 0.6, 0, -2.65, 0, 0.7, 0], 3, -1),
        ([0, -1.0, 0, -2.75, 0, 0.6, 0], 3, -1),
    ],
    ids=["highest", "lowest", "wrist", "table", "base", "upper arm"],
)
def test_a_violation_inside_the_tube_is_noticed_unless_noise_explains_it(start, joint, way):
    gauge, node = new_gauge(), blank(arm_node.NODE)[0]
    node.tube, along = 100.0, way * np.eye(7)[joint]
    hull = [(gauge.model.geom("obstacle_table").id, gauge.model.geom("robot_capsule_5").id)]

    def reserve(distance):
        gauge.place(angles := start + distance * along)
        limits = np.r_[angles - LOWEST, HIGHEST - angles, 3.34 - angles[5]]
        return min(limits.min(), gauge.gap(gauge.own_pairs + hull))

    edge = start + brentq(reserve, 0, 0.3) * along
    for noises, excused in ((0.99, True), (50, False)):
        angles, speeds = noises * np.outer([PROBLEM.position_noise, PROBLEM.velocity_noise], along)
        assert arm_node.contains(C, NO_BALLS, node, measured(edge + angles)) == excused
        too_fast = measured(READY, FASTEST * along + speeds)
        assert arm_node.contains(C, NO_BALLS, node, too_fast) == excused


def begun(goal_offset=0.0):
    """Start NRTO's shield along a reference that stands still for a step, near a goal's face."""
    goal = PROBLEM.postures(READY[None]).flanges + np.array([goal_offset, 0, 0])
    plans, tracks = (
        (np.zeros((1, 1, 7)), 1, goal, NO_BALLS[None]),
        blank(robust_policy._TRACK, (1, 2)),
    )
    status = blank(status_dtype(7, policy_action=(float, 7)))
    arguments = PROBLEM.parameter_prior[0], [C], [measured(READY)], status, tracks, plans
    return robust_policy._begin.py_func(0, *arguments), tracks[0, 1].node


def test_a_reference_allows_for_a_start_at_rest_and_for_the_tube_at_the_goal():
    reference = ReferenceTube(PROBLEM, READY, np.zeros(7))
    reference.sliding *= 2
    reference.stretch /= 1 - reference.dual(PROBLEM.bounds.drift) * 2 * reference.blur
    stretch, expected = reference.stretch, reference.step(np.zeros(7))
    node = begun()[1]
    assert_allclose(node.tube, expected["tube"], rtol=1e-12)
    assert node.stretch == pytest.approx(reference.stretch, rel=1e-12) != stretch
    assert begun(PROBLEM.goal_size - 1.01 * expected["radius"])[0] == arm_node.SAFE
    assert begun(PROBLEM.goal_size - 0.99 * expected["radius"])[0] == robust_policy._MISSED


def test_the_papers_plans_allow_for_the_sweep_between_steps():
    """The hand's tip is the last entry of each constraint on the hull."""
    planning, gauge = DecoupledPlanning(paper_task().describe()), new_gauge()
    problem = planning.robust_problem(room_to_steer=0.01)
    blocks = {block.smooth.name: block.smooth for block in problem.blocks}
    gauge.place(READY)
    tip, shoulder = gauge.data.body("payload").xpos, gauge.data.body("link2").xpos
    upper = shoulder + np.linspace(0, 0.236, 10**5)[:, None] * gauge.data.body("link3").xmat[2::3]
    for name, nearest, radius, first in (
        ("table", tip * [1, 1, 0], None, 0),
        ("obstacle 1", [[0.5, 0.03, 0.36]], 0.08, 0),
        ("the arm's base", [[0, 0, min(tip[2], 0.283)]], 0.066, 0),
        ("the upper arm", upper, 0.08, 3),
    ):
        travel = 1.3 * 0.05 * dynamics.levers()[-1, first:].sum()
        need = 0.05 + 0.01 + travel * 1.3 * 0.05 * (7 - first) / 4
        if radius:
            need = np.hypot(need + radius, np.hypot(0.137, travel) / 2) + 1e-6
        depth = blocks[name](np.r_[READY, np.zeros(7)][None])[0, -1]
        assert depth == pytest.approx(need - np.linalg.norm(tip - nearest, axis=-1).min(), abs=1e-9)


def test_the_papers_plans_allow_for_every_corner_of_the_boxes():
    problem = DecoupledPlanning(paper_task().describe()).robust_problem()
    corner = np.tile(np.repeat([0.05**2 * 0.015, 0.05 * 0.015], 7), (31, 1))
    corner[0] = np.repeat([0.005 + 2e-5, 0], 7)  # the start's offset, as it is measured
    in_ball = np.linalg.solve(problem.step_factors, corner[..., None])
    assert 0.999 < np.linalg.norm(in_ball) <= 1
    assert_allclose(problem.state_noise, np.repeat([2e-5, 5e-4], 7))
    assert_allclose(problem.model_error, 1e-7)
