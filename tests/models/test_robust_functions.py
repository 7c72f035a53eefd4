"""Functions that problems share must be equal, and shortcuts must match the plain expressions."""

import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from shieldgym.controllers.nrto import Constraint, Ellipsoid, RobustProblem, solve
from shieldgym.errors import InputError
from shieldgym.models.robust.functions import Shifted, composed, shared
from shieldgym.models.robust.linearisation import Linearisation
from shieldgym.models.symbolic.smooth import Smooth
from tests.support.nrto_reference import arm_problem, flange

POINTS = np.random.default_rng(0).normal(size=(5, 7))


def problem_with(constraint):
    ellipsoid = Ellipsoid.of_scales([0.1], 1, 1.0)
    return RobustProblem(lambda x, u: x + u, [0.0], 1, ellipsoid, ([-1], [1]), [constraint])


def test_only_functions_that_are_equal_to_the_last_bit_are_shared():
    first, same, next_up = (
        shared(lambda x, c=c: c * ca.sin(x), (1,), "wave") for c in (0.1, 0.1, np.nextafter(0.1, 1))
    )
    assert first is same is pickle.loads(pickle.dumps(first))
    assert first is not next_up
    assert first(np.array([[np.pi / 2]])) == 0.1 < next_up(np.array([[np.pi / 2]]))
    assert shared(lambda x: 0.1 * ca.sin(x), (1,), "other").name == "other"


@pytest.mark.parametrize("function", [ca.fabs, lambda x: ca.fmax(x, 0), lambda x: (x > 0) * x])
def test_a_slope_that_is_only_piecewise_constant_is_not_taken_as_fixed(function):
    points = np.array([[-1.0], [2.0]])
    expected = Smooth(function, (1,), "kink").jacobians(points)
    assert expected[0] != expected[1]
    assert_equal(shared(function, (1,), "kink").jacobians(points), expected)


def test_a_shifted_and_a_composed_function_match_the_same_written_out():
    centre, template = np.array([0.3, 0.1, 0.5]), shared(lambda p: -ca.norm_2(p), (3,), "depth")
    depth = Shifted(template, centre, np.array([0.2]), "ball")
    whole = composed(depth, shared(flange, (7,), "flange"), "ball")
    plain = Smooth(lambda q: 0.2 - ca.norm_2(flange(q) - [0.3, 0.1, 0.5]), (7,), "ball")
    centre[:] = 0.0  # as a reset does to a layout
    for one in (whole, pickle.loads(pickle.dumps(whole))):
        assert_allclose(one(POINTS), plain(POINTS), atol=1e-14)
        assert_allclose(one.jacobians(POINTS), plain.jacobians(POINTS), atol=1e-14)
        assert_allclose(one.function(POINTS.T).full().T, plain(POINTS), atol=1e-14)


def test_a_remembered_proof_is_of_that_function_alone():
    for _ in range(2):
        assert (
            problem_with(Constraint("c", lambda x: -(x**2), concave=True)).blocks[0].curved is None
        )
        assert problem_with(Constraint("c", lambda x: -(x**2))).blocks[0].curved is not None
        assert problem_with(Constraint("c", ca.sin, concave=True)).blocks[0].curved is not None
        with pytest.raises(InputError, match="marked concave, and is not"):
            problem_with(Constraint("c", lambda x: x**2, concave=True))


def test_a_linearisation_matches_each_constraint_taken_alone():
    problem = pickle.loads(pickle.dumps(arm_problem(4)))
    linear = Linearisation(problem, POINTS[:4])
    for block in problem.blocks:
        plain = Smooth(block.smooth.function, block.smooth.sizes, "plain")
        points, gradients = linear.points[block.steps, block.columns], linear.gradients[block.rows]
        assert_allclose(linear.values[block.rows], plain(points).ravel(), atol=1e-13)
        expected = plain.jacobians(points).reshape(len(gradients), -1)
        assert_allclose(gradients[:, block.columns], expected, atol=1e-13)


def test_an_entry_of_of_that_a_constraint_does_not_read_cannot_spoil_its_gradient():
    def place_and_distance(x):
        return ca.vertcat(x[0], ca.norm_2(x))  # which has no derivative at the start

    def solved(**reach):
        constraint = Constraint("reach", lambda p: 1 - p[0], steps=[-1], **reach)
        gusts = Ellipsoid.of_scales([0.02, 0.02], horizon=10, tau=1.0)
        problem = RobustProblem(
            lambda x, u: x + 0.2 * ca.vertcat(x[1], u), [0, 0], 10, gusts, ([-2], [2]), [constraint]
        )
        return solve(problem)

    assert solved(of=place_and_distance).cost == pytest.approx(solved().cost)
