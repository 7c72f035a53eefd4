"""The inner solvers against CVXPY, and whole solves against closed forms and simulation."""

import functools

import casadi as ca
import clarabel
import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from shieldgym.controllers import nrto
from shieldgym.controllers.nrto.operators import CoupledOperator
from shieldgym.controllers.nrto.splitting import project
from shieldgym.controllers.nrto.subproblem import Scaling, Subproblem, WorkingSet
from shieldgym.controllers.nrto.task import SOLVERS, inner_solver
from shieldgym.models.robust.linearisation import Linearisation
from shieldgym.models.symbolic.smooth import ConcaveOf, Smooth
from tests.support.nrto_reference import arm_problem, cvxpy_subproblem, flange, unicycle_problem

STRAIGHT = np.tile([1.3, 0.0], (10, 1))
ELLIPSOIDS = {"block-diagonal": None, "thin": 2, "dense": 12}


@functools.cache
def reference(columns, radius):
    return cvxpy_subproblem(unicycle_problem(10, columns), STRAIGHT, radius).solve("CLARABEL")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("columns", ELLIPSOIDS.values(), ids=ELLIPSOIDS)
@pytest.mark.parametrize("radius", [0.85, 5.0], ids=["trust region active", "inactive"])
@pytest.mark.parametrize("working_set", [True, False])
def test_each_inner_solver_agrees_with_the_papers_equations(solver, columns, radius, working_set):
    subproblem = Subproblem(Linearisation(unicycle_problem(10, columns), STRAIGHT), radius)
    step = subproblem.solve(inner_solver(solver), WorkingSet() if working_set else None)
    assert step.converged
    assert step.objective == pytest.approx(reference(columns, radius), abs=1e-3)
    assert step.worst.max() < 1e-4
    assert (step.length == pytest.approx(radius, abs=1e-3)) == (radius < 1)


@pytest.mark.slow
def test_a_working_set_that_starts_wrong_grows_to_the_whole_problems_answer():
    problem = arm_problem(horizon=8)
    inputs = nrto.solve(problem, "nominal").inputs
    working = WorkingSet(np.arange(2))
    step = Subproblem(Linearisation(problem, inputs), 2.0).solve(inner_solver(), working)
    assert step.objective == pytest.approx(cvxpy_subproblem(problem, inputs, 2.0).solve("CLARABEL"))
    assert 2 < len(working.ids) < 0.2 * len(step.worst)
    assert step.worst.max() < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_infeasible_subproblem_gets_the_same_compromise_from_each(solver):
    subproblem = Subproblem(Linearisation(unicycle_problem(), STRAIGHT), 0.1, penalty=50.0)
    steps = [subproblem.solve(inner_solver(name), None) for name in ("interior", solver)]
    merits = [step.objective + 50.0 * step.worst.clip(0).sum() for step in steps]
    assert steps[1].worst.max() > 0.05
    assert merits[1] == pytest.approx(merits[0], rel=1e-3)


@pytest.mark.parametrize("columns", ELLIPSOIDS.values(), ids=ELLIPSOIDS)
def test_spreads_match_finite_differences_of_the_closed_loop(columns):
    problem = unicycle_problem(10, columns)
    generator = np.random.default_rng(0)
    inputs, gains = STRAIGHT + generator.normal(0, 0.3, (10, 2)), generator.normal(size=(10, 2, 3))
    nudges = 1e-6 * problem.uncertainty.factor.T
    ahead, behind = (
        problem.values(*problem.simulate(inputs, gains, sign * nudges)) for sign in (1, -1)
    )
    expected = np.linalg.norm((ahead - behind) / 2e-6, axis=0)
    assert_allclose(Linearisation(problem, inputs).spreads(gains), expected, atol=1e-7)


@pytest.mark.parametrize("columns", ELLIPSOIDS.values(), ids=ELLIPSOIDS)
def test_each_gain_system_matches_its_dense_matrix(columns):
    subproblem = Subproblem(Linearisation(unicycle_problem(10, columns), STRAIGHT), 1.0)
    operator, generator = (
        subproblem.cones(WorkingSet(np.arange(6, 15))).operator,
        np.random.default_rng(0),
    )
    weights, vectors = (
        10 ** generator.uniform(-1, 4, 9),
        generator.normal(size=operator.offsets.shape),
    )
    units = np.eye(60).reshape(60, *operator.gain_shape)
    matrices = np.stack([operator.apply(unit) for unit in units], axis=2)
    inverse = np.linalg.inv(np.eye(60) + np.einsum("j,jia,jib->ab", weights, matrices, matrices))
    factor, rows = operator.factor(weights), np.vecmat(vectors, matrices)
    assert_allclose(operator.adjoint(vectors).ravel(), rows.sum(axis=0), atol=1e-12)
    assert_allclose([factor.solve(unit).ravel() for unit in units], inverse, atol=1e-10)
    pushes, sights = factor.along(vectors)
    assert_allclose(sights @ pushes.T, rows @ inverse @ rows.T, atol=1e-10)


def test_the_trust_regions_axes_measure_how_far_the_states_move():
    problem, generator = unicycle_problem(), np.random.default_rng(0)
    scaling, change = Scaling(problem), generator.normal(size=(10, 2))
    for inputs in (STRAIGHT, STRAIGHT + generator.normal(0, 0.3, (10, 2))):
        linear, step = Linearisation(problem, inputs), 1e-6 * np.matvec(scaling.to_input, change)
        lengths, axes = scaling.trust_region(linear.a, linear.b)
        moved = (problem.rollout(inputs + step) - problem.rollout(inputs - step)) / 2e-6
        assert np.linalg.norm(lengths * (change.ravel() @ axes)) == pytest.approx(
            np.linalg.norm(moved)
        )


def test_the_projection_minimises_distance_plus_capped_violation():
    """Inside, on the edge, outside, on the polar cone's edge and within it, each under each cap."""
    vectors, rows = np.random.default_rng(0).normal(size=(28, 35)), np.arange(28)
    lengths = np.linalg.norm(vectors, axis=1)
    points = np.column_stack([lengths * np.array([0.3, 2, 1, 0, -0.6, -1, -3])[rows % 7], vectors])
    caps = lengths * np.array([np.inf, 0.1, 1.5, 0])[rows % 4]
    x, excess, hard = cp.Variable(points.shape), cp.Variable(28, nonneg=True), np.isinf(caps)
    best = cp.Problem(
        cp.Minimize(0.5 * cp.sum_squares(x - points) + np.where(hard, 0, caps) @ excess),
        [cp.SOC(x[:, 0] + excess, x[:, 1:], axis=1), excess[hard] == 0],
    ).solve("CLARABEL")
    moved = project(points, caps)
    violation = np.maximum(np.linalg.norm(moved[:, 1:], axis=1) - moved[:, 0], 0)
    assert violation[hard].max() < 1e-12
    found = 0.5 * ((moved - points) ** 2).sum() + caps[~hard] @ violation[~hard]
    assert found == pytest.approx(best, rel=1e-7)
    still = project(np.array([[1.0, 0], [0, 0], [-2, 0], [-2, 0]]), np.array([9, 9, 9, 0.5]))
    assert still.tolist() == [[1, 0], [0, 0], [0, 0], [-1.5, 0]]


def test_a_scalar_problem_has_its_closed_form():
    """x₁ = ζ₀ + ū + Kζ₀ + ζ₁ ≥ 1 over a disc of radius r asks for ū = 1 + r √((1 + K)² + 1)."""
    problem = nrto.RobustProblem(
        lambda x, u: x + u,
        [0.0],
        1,
        nrto.Ellipsoid(None, np.eye(2), 0.3**2),
        ([-np.inf], [np.inf]),
        [nrto.Constraint("reach", lambda x: 1 - x, [-1])],
        gain_weight=0.5,
    )
    gains = np.linspace(-1, 0, 100_001)
    costs = (1.001 + 0.3 * np.hypot(1 + gains, 1)) ** 2 + 0.25 * gains**2
    policy = nrto.solve(problem)
    assert policy.cost == pytest.approx(costs.min(), rel=1e-5)
    assert policy.gains.item() == pytest.approx(gains[costs.argmin()], abs=1e-2)


def test_the_nominal_optimiser_agrees_with_ipopt():
    problem, opti = unicycle_problem(), ca.Opti()
    inputs, state, cost = opti.variable(10, 2), ca.DM(problem.start), 0
    for k in range(10):
        state = problem.dynamics.function(ca.vertcat(state, inputs[k, :].T))
        opti.subject_to(ca.norm_2(state[:2] - [2.0, -0.25]) >= 0.401)
        cost += ca.bilin(ca.DM(problem.input_weight[k]), inputs[k, :].T)
    opti.subject_to(opti.bounded(-0.249, state[:2] - [4.0, 0.0], 0.249))
    opti.minimize(cost)
    opti.set_initial(inputs, STRAIGHT)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    policy = nrto.solve(problem, "nominal", guess=STRAIGHT)
    assert policy.cost == pytest.approx(opti.solve().value(cost), rel=1e-3)
    assert (policy.status, policy.robust) == ("converged", False)
    assert np.abs(policy.gains).max() < 1e-6
    assert nrto.monte_carlo(problem, policy).satisfied < 0.5


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_solver_reaches_the_same_policy_end_to_end(solver):
    problem = unicycle_problem()
    policy = nrto.solve(problem, solver=solver, guess=STRAIGHT)
    assert policy.robust
    assert policy.cost == pytest.approx(nrto.solve(problem, guess=STRAIGHT).cost, rel=1e-3)


@pytest.mark.parametrize(
    ("problem", "guess"),
    [
        *((unicycle_problem(10, columns), STRAIGHT) for columns in ELLIPSOIDS.values()),
        (arm_problem(10), None),
    ],
    ids=[*ELLIPSOIDS, "arm"],
)
def test_nrto_le_holds_on_the_nonlinear_model_and_its_margins_are_true(problem, guess):
    policy = nrto.solve(problem, "nrto-le", guess=guess)
    assert policy.robust
    rollouts = nrto.monte_carlo(problem, policy)
    assert rollouts.worst.max() <= -policy.margins.min()
    assert rollouts.worst.max() > -0.1, "the edge cases do not come near any constraint"
    assert policy.cost > nrto.solve(problem, guess=guess).cost


def test_plain_nrto_can_fail_on_the_nonlinear_model_and_says_so(tmp_path):
    """The square adds to a push in either direction, so the tangent understates the worst one."""
    problem = nrto.RobustProblem(
        lambda x, u: x + u + x**2,
        [0.0],
        2,
        nrto.Ellipsoid.of_scales([0.1], 2, 1.0),
        ([-1.0], [1.0]),
        [nrto.Constraint("ceiling", lambda x: x - 0.05, [-1])],
        gain_weight=1.0,
    )
    plain, careful = nrto.solve(problem), nrto.solve(problem, "nrto-le")
    assert plain.robust
    assert nrto.monte_carlo(problem, plain).margin < 0 <= plain.margins.min()
    assert nrto.monte_carlo(problem, careful).margin >= careful.margins.min() >= 0
    assert "on the nonlinear model" in repr(nrto.monte_carlo(problem, plain))
    for policy, model in ((plain, "linearised model only"), (careful, "nonlinear model,")):
        policy.save(tmp_path / "plan.npz")
        loaded = nrto.AffinePolicy.load(tmp_path / "plan.npz")
        assert loaded.holds_on == model.split()[0]
        assert f", robust on the {model}" in repr(loaded)


def test_a_concave_function_of_a_curved_one_stays_below_its_bound():
    generator, ball = np.random.default_rng(0), np.array([0.3, 0.3, 0.6])
    inner = Smooth(flange, (7,), "flange")
    outer = Smooth(lambda hand: [-ca.norm_2(hand - ball), hand[2]], (3,), "depth")
    centres, radii = generator.uniform(-2, 2, (400, 7)), np.full((400, 7), 0.1)
    moves, bound = radii * generator.uniform(-1, 1, radii.shape), ConcaveOf(outer, inner)
    slopes = outer.jacobians(inner(centres)) @ inner.jacobians(centres)
    rise = outer(inner(centres + moves)) - outer(inner(centres)) - np.matvec(slopes, moves)
    entry, a, b = bound.curvature_terms.T
    most = (bound.curvature(centres, radii) * np.abs(moves[:, a] * moves[:, b])) @ np.eye(2)[entry]
    assert 0.2 < (rise / most).max() <= 1


@pytest.mark.slow
def test_the_baseline_takes_no_step_from_a_block_that_clarabel_left_unsolved(monkeypatch):
    settings = clarabel.DefaultSettings()
    settings.max_iter = 1
    monkeypatch.setattr(clarabel, "DefaultSettings", lambda: settings)
    policy = nrto.solve(unicycle_problem(4), solver="baseline", guess=[1.0, 0.0])
    assert (policy.status, policy.iterations, policy.robust) == ("not_converged", 3, False)
    assert (policy.inputs == [1.0, 0.0]).all()
    assert not policy.gains.any()


@pytest.mark.parametrize("penalty", [1e3, 1e5, 1e6])
def test_the_default_solver_stays_accurate_at_the_penalties_of_an_infeasible_problem(penalty):
    """The curvature in the cones' heights is then huge, and magnifies any rounding of a step."""
    for seed in range(6):
        generator = np.random.default_rng(seed)
        a, b = np.eye(3) + 0.2 * generator.normal(size=(3, 3)), generator.normal(size=(3, 2))
        problem = nrto.RobustProblem(
            lambda x, u, a=a, b=b: a @ x + b @ u,
            np.zeros(3),
            8,
            nrto.Ellipsoid.of_scales([0.15] * 3, 8, 1.0),
            ([-np.inf] * 2, [np.inf] * 2),
            [nrto.Constraint("goal", lambda x: [0.9 - x, x - 1.1], [-1])],
        )
        subproblem = Subproblem(Linearisation(problem, np.zeros((8, 2))), 1e3, penalty)
        step = subproblem.solve(inner_solver(), WorkingSet())
        assert step.converged
        assert step.worst.max() > 0.04


def test_a_gain_system_that_rounding_made_singular_fails_its_own_problem_alone(monkeypatch):
    def singular(self, weights):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(CoupledOperator, "factor", singular)
    problems = [unicycle_problem(10, 2), unicycle_problem()]
    policies = nrto.solve_many(problems, guesses=[STRAIGHT] * 2, jobs=1)
    assert [policy.status for policy in policies] == ["not_converged", "converged"]
