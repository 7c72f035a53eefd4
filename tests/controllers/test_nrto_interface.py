"""Statuses are honest, files round-trip, and bad problems are refused at once."""

import csv
import dataclasses
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from shieldgym.cli import main
from shieldgym.controllers import nrto
from shieldgym.controllers.nrto import Constraint, Ellipsoid
from shieldgym.errors import InputError
from shieldgym.models.robust.linearisation import Linearisation
from shieldgym.shields.robust_policy.certificate import Certificate
from tests.support.nrto_reference import unicycle_problem

STORED = Path(__file__).parents[1] / "data"
REACH = Constraint("reach", lambda x: 1 - x[0], [-1])


def cart(**changes):
    arguments = {
        "dynamics": lambda x, u: x + 0.2 * ca.vertcat(x[1], u - ca.sin(x[0])),
        "start": [0.0, 0.0],
        "horizon": 10,
        "uncertainty": Ellipsoid.of_scales([0.02, 0.02], 10, 1.0),
        "input_bounds": ([-2.0], [2.0]),
        "state_constraints": [REACH],
    }
    return nrto.RobustProblem(**{**arguments, **changes})


@pytest.mark.parametrize("method", ["nrto", "nrto-le", "nominal"])
@pytest.mark.parametrize("solver", ["interior", "full-admm"])
def test_an_infeasible_problem_says_so_and_names_its_worst_constraint(method, solver):
    far = Constraint("far post", lambda x: 50 - x[0], [-1])
    policy = nrto.solve(cart(state_constraints=[far]), method, solver=solver)
    assert (policy.status, policy.robust) == ("infeasible", False)
    assert policy.margins.min() < 0
    assert "not robust" in repr(policy)
    assert policy.worst_constraint == "far post at step 10"


def test_a_goal_smaller_than_the_last_disturbance_is_infeasible_only_for_robust_plans():
    spot = Constraint("spot", lambda x: [0.99 - x[0], x[0] - 1.01], [-1])
    problem = cart(state_constraints=[spot])
    assert nrto.solve(problem, "nominal").status == "converged"
    assert nrto.solve(problem).status == "infeasible"
    assert nrto.solve(problem).worst_constraint.startswith("spot[")


def test_a_start_in_violation_is_infeasible():
    policy = nrto.solve(cart(state_constraints=[Constraint("wall", lambda x: 0.01 - x[0], [0])]))
    assert (policy.status, policy.worst_constraint) == ("infeasible", "wall at step 0")


@pytest.mark.parametrize("method", ["nrto", "nrto-le"])
def test_running_out_of_iterations_is_never_robust(method):
    problem, guess = unicycle_problem(), [1.3, 0.0]
    needed = nrto.solve(problem, method, guess=guess).iterations
    for budget in (1, needed // 2, needed - 1):
        policy = nrto.solve(problem, method, guess=guess, max_iterations=budget)
        assert (policy.status, policy.robust) == ("not_converged", False)


def test_casadi_functions_and_input_constraints_are_accepted():
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    dynamics = ca.Function("f", [x, u], [x + 0.2 * ca.vertcat(x[1], u - ca.sin(x[0]))])
    assert nrto.solve(cart(dynamics=dynamics)).cost == pytest.approx(nrto.solve(cart()).cost)
    gentle = cart(input_constraints=[Constraint("gentle", lambda u: u - 0.5, [0, 1])])
    policy = nrto.solve(gentle, "nrto-le")
    pushes = gentle.uncertainty.sample(np.random.default_rng(0), 500, edge=True)
    assert 0.45 < gentle.simulate(policy.inputs, policy.gains, pushes)[1][:, :2].max() <= 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Ellipsoid(None, [[1, 2], [2, 1]], 1),
            "positive definite, and has the eigenvalue -1",
        ),
        (lambda: Ellipsoid(None, [[1, 0.5], [0, 1]], 1), "not symmetric"),
        (lambda: Ellipsoid(None, np.ones((2, 3)), 1), "must be square"),
        (lambda: Ellipsoid(np.ones((22, 3)), np.eye(2), 1), r"gamma must have shape \(any, 2\)"),
        (lambda: Ellipsoid(None, np.eye(2), 0), "tau must be above 0"),
        (lambda: Ellipsoid(None, [[np.nan]], 1), "S holds NaN"),
        (lambda: cart(horizon=9), r"length \(horizon \+ 1\) × states = 20, not 22"),
        (lambda: cart(horizon=10**9), "the limit is 8,192"),
        (lambda: cart(start=[[0, 0]]), "start must have shape"),
        (lambda: cart(dynamics=lambda x, u: x[0]), "returns 1 states, and start has 2"),
        (lambda: cart(dynamics=lambda x, u: x + u[3]), "dynamics must be a CasADi function"),
        (lambda: cart(input_bounds=([1], [0])), "lower < upper"),
        (lambda: cart(input_weight=-1), "input_weight must be symmetric and positive"),
        (lambda: cart(gain_weight=0), "gain_weight must be invertible"),
        (lambda: cart(state_constraints=[lambda x: x]), r"Constraint\(name, function\)"),
        (lambda: cart(state_constraints=[Constraint("late", ca.sin, [11])]), "Each step of late"),
        (lambda: nrto.solve(cart(), "le"), "nrto, nrto-le, nominal"),
        (lambda: nrto.solve(cart(), solver="mosek"), "interior, full-admm, dr, baseline"),
        (lambda: nrto.solve(cart(), solver="interior", device="cuda"), "full-admm, dr"),
        (lambda: nrto.solve(cart(), guess=np.zeros((3, 1))), "guess must have shape"),
        (lambda: nrto.solve(cart(dynamics=lambda x, u: x + ca.sqrt(u))), "NaN or infinite"),
        (lambda: nrto.solve(cart(dynamics=lambda x, u: x + ca.fmin(u, 1)), "nrto-le"), "uses fmin"),
    ],
)
def test_a_bad_problem_is_refused_with_the_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_nrto_le_refuses_tables_that_would_not_fit():
    ellipsoid = Ellipsoid.of_scales([0.02], 8000, 1.0)
    problem = cart(dynamics=lambda x, u: x + u, start=[0.0], horizon=8000, uncertainty=ellipsoid)
    with pytest.raises(InputError, match="GiB for this problem; the limit is 2"):
        nrto.solve(problem, "nrto-le")


def certificate_of_one_step(ellipsoid, ceiling, planned):
    top = Constraint("top", lambda x: x - ceiling, [-1])
    problem = nrto.RobustProblem(lambda x, u: x + u, [0.0], 1, ellipsoid, ([-5], [np.inf]), [top])
    return Certificate(Linearisation(problem, np.array([[planned]])), np.zeros((1, 1, 1)))


def test_a_running_policy_is_not_certified_where_the_past_tells_of_the_future():
    certificate = certificate_of_one_step(Ellipsoid([[1.0], [-1.0]], [[1.0]], 1.0), 0.5, 0.0)
    assert certificate.initial[0] == pytest.approx(-0.5, abs=1e-5)
    with pytest.raises(InputError, match="does not couple steps"):
        certificate.worst(0, np.array([-1.0, 1.0]), 1.0)


def test_the_rounding_of_an_unbounded_input_is_allowed_for():
    planned, ceiling = 100000.005, 100000.006
    certificate = certificate_of_one_step(Ellipsoid.of_scales([1e-9], 1, 1.0), ceiling, planned)
    assert certificate.initial[0] >= float(np.float32(planned)) - ceiling > 0


def test_a_policy_saves_and_loads_whole(tmp_path):
    policy = nrto.solve(cart(), "nrto-le")
    policy.save(tmp_path / "plan.npz")
    loaded = nrto.AffinePolicy.load(tmp_path / "plan.npz")
    assert_equal(vars(loaded), vars(policy))
    assert_allclose(loaded.input(3, [0.1, 0]), policy.inputs[3] + 0.1 * policy.gains[3, :, 0])

    (tmp_path / "cut.npz").write_bytes((tmp_path / "plan.npz").read_bytes()[:900])
    with pytest.raises(InputError, match="is damaged"):
        nrto.AffinePolicy.load(tmp_path / "cut.npz")
    with pytest.raises(InputError, match="holds an NRTO policy, not an ellipsoid"):
        Ellipsoid.load(tmp_path / "plan.npz")


def test_a_file_of_an_unknown_method_is_refused(tmp_path):
    dataclasses.replace(nrto.solve(cart()), method="NRTO-LE").save(tmp_path / "plan.npz")
    with pytest.raises(InputError, match="its method is 'NRTO-LE'"):
        nrto.AffinePolicy.load(tmp_path / "plan.npz")


def test_files_of_format_1_open():
    policy = nrto.AffinePolicy.load(STORED / "affine-policy-1.npz")
    assert (policy.robust, policy.method, policy.holds_on) == (True, "nrto-le", "nonlinear")
    assert_allclose(cart().rollout(policy.inputs), policy.states)
    ellipsoid = Ellipsoid.load(STORED / "ellipsoid-1.npz")
    assert_allclose(ellipsoid.factor, unicycle_problem(10, 2).uncertainty.factor)


@pytest.mark.slow
def test_reproduce_prints_the_table_and_draws_the_figures(tmp_path, capsys):
    assert main(["reproduce", "nrto", "--quick", "--out", str(tmp_path)]) == 0
    assert "other hardware" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "table1.csv").read_text().splitlines()))
    assert [row["vehicle"] for row in rows] == ["unicycle", "quadcopter"]
    for row in rows:
        assert float(row["nominal_satisfied"]) < float(row["nrto-le_satisfied"]) == 1
    (arm,) = csv.DictReader((tmp_path / "table2.csv").read_text().splitlines())
    assert float(arm["nominal_satisfied"]) < float(arm["nrto-le_satisfied"]) == 1
    for row in (*rows, arm):
        assert (row["nrto_holds_on"], row["nrto-le_holds_on"]) == ("linearised", "nonlinear")
        assert float(row["nrto-le_sampled_margin"]) >= float(row["nrto-le_margin"]) >= 0
    for name in ("figure6.png", "figure7.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
    assert main(["reproduce", "ntro"]) == 2
