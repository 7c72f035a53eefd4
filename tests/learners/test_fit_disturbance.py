import numpy as np
import pytest

from shieldgym.controllers import nrto
from shieldgym.errors import InputError
from shieldgym.evaluation.fitting import fit_disturbance, point_mass
from shieldgym.models.course.vehicles import Quadcopter
from tests.support.flight_logs import attitude, flight, vectors, write

SCALES, START = np.array([0.01, 0.02, 0.005]), [0.0, 0.0, 3.0]
UNICYCLE = {"model": "unicycle", "states": ["x", "y", "heading"], "inputs": ["speed", "turn"]}


def rollouts(count=40, horizon=6):
    """Return a unicycle's log, whose heading wraps past π, and the pushes that it was given."""
    generator = np.random.default_rng(0)
    pushes = SCALES * generator.normal(size=(count, horizon + 1, 3))
    rows = []
    for episode, (first, *later) in enumerate(pushes):
        state = START + first
        for k, push in enumerate(later):
            speed, turn = generator.uniform(0, 1.5, 2)
            rows.append([episode, 0.1 * k, *state, speed, turn])
            rates = np.array([speed * np.cos(state[2]), speed * np.sin(state[2]), turn])
            state = state + 0.1 * rates + push
        rows.append([episode, 0.1 * horizon, *state, np.nan, np.nan])
    names = ["episode", "t", *UNICYCLE["states"], *UNICYCLE["inputs"]]
    log = dict(zip(names, np.transpose(rows), strict=True))
    return log | {"heading": (log["heading"] + np.pi) % (2 * np.pi) - np.pi}, pushes


def moments(rows):
    rows = rows.reshape(-1, rows.shape[-1])
    return rows.T @ rows / len(rows)


def test_rollouts_give_the_ellipsoid_of_their_true_pushes(tmp_path):
    log, pushes = rollouts()
    fit = fit_disturbance(write(tmp_path / "log.csv", log), horizon=6, start=START, **UNICYCLE)
    shapes = np.array([moments(pushes[:30, 0]), *[moments(pushes[:30, 1:])] * 6])
    np.testing.assert_allclose(np.linalg.inv(fit.model.s), shapes, atol=1e-10)
    energies = np.einsum("rki,kij,rkj->r", pushes, np.linalg.inv(shapes), pushes)
    assert fit.model.tau == pytest.approx(1.2 * energies[:30].max())
    assert fit.scores["largest_energy"] == pytest.approx(energies[30:].max() / fit.model.tau)
    assert "40 of 40 runs" in fit.report


def test_runs_with_a_gap_are_counted_and_never_shifted(tmp_path):
    log, pushes = rollouts()
    log["x"][[0, 10]] = np.nan
    path = write(tmp_path / "log.csv", log)
    fit = fit_disturbance(path, horizon=5, start=START, hold_out=0, **UNICYCLE)
    assert "2 with gaps (lines 2, 12)" in fit.report
    assert "38 of 40 runs" in fit.report
    np.testing.assert_allclose(np.linalg.inv(fit.model.s[0]), moments(pushes[2:, 0]), atol=1e-10)


def test_larger_pushes_in_the_held_out_runs_fall_outside(tmp_path):
    log, _ = rollouts()
    log["y"][7 * 35 + 3 :: 7] += 0.5
    fit = fit_disturbance(write(tmp_path / "log.csv", log), horizon=6, start=START, **UNICYCLE)
    assert fit.scores["covered"] == 0.5


def test_a_model_in_a_file_equals_the_built_in_one(tmp_path):
    (tmp_path / "cart.py").write_text(
        "import casadi as ca\n"
        "def step(x, u):\n"
        "    return x + 0.1 * ca.vertcat(u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1])\n"
    )
    path = write(tmp_path / "log.csv", rollouts()[0])
    own = UNICYCLE | {"model": f"{tmp_path / 'cart.py'}:step", "angles": ["Heading"]}
    first, second = (fit_disturbance(path, horizon=3, **one).model for one in (UNICYCLE, own))
    np.testing.assert_allclose(first.factor, second.factor, atol=1e-9)
    with pytest.raises(InputError, match="Did you mean 'step'"):
        fit_disturbance(path, **own | {"model": own["model"] + "s"})


@pytest.mark.slow
def test_a_flights_disturbance_is_its_drag_and_nrto_plans_against_it(tmp_path):
    log = flight(1500, noise=0)
    fit_disturbance(write(tmp_path / "log.csv", log), tmp_path / "set.npz", hold_out=0)
    ellipsoid = nrto.Ellipsoid.load(tmp_path / "set.npz")
    drag = attitude(log).apply(vectors(log, "acc_{}") * [1, 1, 0])
    spreads = np.sqrt(np.diag(np.linalg.inv(ellipsoid.s[1])))
    expected = np.outer([0.1**2 / 2, 0.1], np.sqrt(np.diag(moments(drag)))).ravel()
    np.testing.assert_allclose(spreads, expected, rtol=0.1)

    problem = nrto.RobustProblem(
        dynamics=point_mass(0.1),
        start=[0.0] * 6,
        horizon=10,
        uncertainty=ellipsoid,
        input_bounds=([-8.0] * 3, [8.0] * 3),
        state_constraints=[nrto.Constraint("reach", lambda x: 1 - x[0], steps=[-1])],
    )
    robust, nominal = (nrto.solve(problem, method) for method in ("nrto", "nominal"))
    assert nrto.monte_carlo(problem, robust).satisfied == 1
    assert nrto.monte_carlo(problem, nominal).satisfied < 0.9


@pytest.mark.parametrize("model", ["point-mass", "quadcopter"])
def test_one_long_run_with_logged_inputs_gives_the_spread_of_its_pushes(model, tmp_path):
    generator, vehicle = np.random.default_rng(0), Quadcopter()
    names = ["px", "py", "pz", "vx", "vy", "vz"]
    if model == "quadcopter":
        names += ["roll", "pitch", "yaw", "p", "q", "r"]
        inputs, options = np.tile(vehicle.rest_input, (61, 1)), {"states": names, "substeps": 2}
    else:
        inputs, options = generator.normal(size=(61, 3)), {}
    pushes, states = 1e-3 * generator.normal(size=(60, len(names))), [np.zeros(len(names))]
    for push, u in zip(pushes, inputs, strict=False):
        x = states[-1]
        if model == "quadcopter":
            states.append(vehicle.dynamics(0.1, 2)(np.r_[x, u][None])[0] + push)
        else:
            states.append(x + np.r_[0.1 * x[3:] + 0.005 * u, 0.1 * u] + push)
    applied = {f"u{k}": column for k, column in enumerate(inputs.T)}
    log = {"t": 0.1 * np.arange(61), **dict(zip(names, np.transpose(states), strict=True))}
    path = write(tmp_path / "log.csv", log | applied)
    fit = fit_disturbance(path, model=model, inputs=[*applied], horizon=1, hold_out=0, **options)
    shapes = [moments(pushes[:-1]), moments(pushes[1:])]
    np.testing.assert_allclose(np.linalg.inv(fit.model.s), shapes, atol=1e-11)
