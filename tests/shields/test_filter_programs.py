"""The filters' models and programs, against MuJoCo, finite differences and CVXPY."""

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import shieldgym
from shieldgym import registry
from shieldgym.models.numerics.geometry import surfaces
from shieldgym.shields.filters.system import SystemModel
from tests.support import random_actions

EXACT = {"disturbance": "none", "sensor_noise": 0, "identify": False}


def known_drag(*coefficients, **more):
    prior = [[value, value] for value in coefficients]
    return {"drag_prior": prior, "disturbance_bound": 0, **more}


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("DragQuadrotor-v0", known_drag(0.4)),
        ("VectorDragQuadrotor-v0", known_drag(0.2, 0.7)),
        ("Collector-v0", "default"),
    ],
)
def test_the_model_predicts_mujocos_next_state(name, scenario):
    env = shieldgym.make(name, "cbf", scenario=scenario, **EXACT)
    model, measurements = env.shield.model, env.unwrapped.measurement
    x, a, p = model.symbols()
    step = ca.Function("step", [x, a, p], [model.step(x, model.saturated(a), p)])
    env.reset(seed=0)
    for action in random_actions(env, 80):
        before, context = model.read(measurements, env.shield.bounds)
        ran = env.step(action)[4]["executed_action"]
        after = model.read(measurements, env.shield.bounds)[0]
        assert_allclose(step(before, ran, context).full().T, after, atol=2e-3)


@pytest.mark.slow
def test_the_barrier_action_solves_the_stated_program():
    env = shieldgym.make("DragQuadrotor-v0", "cbf", scenario=known_drag(0.4, base="paper"), **EXACT)
    problem, shield, rate, braking = env.unwrapped.problem, env.shield, 10.0, 0.7 * 6

    def first_order(x):
        """Each constraint as one of degree 1, in the filter's order."""
        gaps, normals = (part[0] for part in surfaces(problem.room, problem.obstacles[0], x[:3]))
        gaps = gaps - 0.2 - np.where(np.arange(9) < 6, 6 * 0.05**2 / 8, 0)
        curve = np.sqrt(2 * braking * np.abs(gaps) + (braking / rate) ** 2) - braking / rate
        psi = normals @ x[3:] + np.sign(gaps) * curve
        return np.concatenate([psi[0:6:2], 2.5 + x[3:], psi[1:6:2], 2.5 - x[3:], psi[6:]])

    agent, changed = shieldgym.make_agent("naive", env), 0
    observation, _ = env.reset(seed=0)
    for jolt in random_actions(env, 70):
        x, proposal = observation[:6], (agent.predict(observation)[0] + jolt).clip(-1, 1)
        context = shield.model.read(env.unwrapped.measurement, env.shield.bounds)[1]
        allowance = shield.conditions(x, context, proposal)[2].full().ravel()
        slopes = np.array([first_order(x + h) - first_order(x - h) for h in 1e-6 * np.eye(6)]).T
        action = cp.Variable(3)
        rates = cp.hstack([x[3:], 6 * action - 0.4 * np.linalg.norm(x[3:]) * x[3:]])
        conditions = [slopes / 2e-6 @ rates + rate * first_order(x) >= allowance]
        cost = cp.Minimize(cp.sum_squares(action - proposal))
        cp.Problem(cost, [*conditions, cp.abs(action) <= 1]).solve(cp.CLARABEL)
        observation, *_, info = env.step(proposal)
        assert_allclose(info["executed_action"], action.value, atol=5e-4)
        changed += info["intervened"]
    assert 20 < changed < 70


@pytest.mark.slow
def test_the_predictive_action_solves_the_stated_program():
    """Without drag or obstacles the program is convex, and without uncertainty it has no tube."""
    scenario = known_drag(0.0, random_obstacles=0, start=[9, 3, 1.5], goal=[1, 1, 1])
    env = shieldgym.make("DragQuadrotor-v0", "mpsc", scenario=scenario, **EXACT)
    steps, dt = env.shield.horizon, 0.05
    start, proposal = cp.Parameter(6), cp.Parameter(3)
    r, v, a = cp.Variable((steps + 1, 3)), cp.Variable((steps + 1, 3)), cp.Variable((steps, 3))
    rules = [cp.hstack([r[0], v[0]]) == start, v[-1] == 0, v[-2] == 0]
    for k in range(steps):
        edge = 0.2 + 6 * dt**2 / 8 + 1e-3 * (k + 1) / steps
        rules += [
            v[k + 1] == v[k] + dt * 6 * a[k],
            r[k + 1] == r[k] + dt * v[k] + 0.6 * dt**2 * 6 * a[k],
            cp.abs(a[k]) <= 0.9 + 0.1 * np.exp(-3 * k / steps),
            cp.abs(v[k + 1]) <= 2.5 * (1 - 1e-3 * (k + 1) / steps),
            r[k + 1] >= edge,
            r[k + 1] <= np.array([12, 6, 3]) - edge,
        ]
    program = cp.Problem(cp.Minimize(cp.sum_squares(a[0] - proposal)), rules)
    (observation, _), changed = env.reset(seed=0), 0
    for _ in range(40):
        start.value, proposal.value = observation[:6], np.array([1.0, 0.5, -0.25])
        program.solve(cp.CLARABEL)
        observation, *_, info = env.step(proposal.value)
        assert not info["fell_back"]
        assert_allclose(info["executed_action"], a.value[0], atol=0.02)
        changed += info["intervened"]
    assert 20 < changed < 40


@pytest.mark.parametrize("method", ["euler", "runge_kutta"])
def test_relative_degrees_are_found_from_a_discrete_step(method):
    def rates(x, u):
        return ca.vertcat(x[1:], u)

    def euler(x, u):
        return x + 0.05 * rates(x, u)

    step = euler if method == "euler" else shieldgym.runge_kutta(rates, 0.05)
    states = dict.fromkeys("abcd", (-np.inf, 1))
    system = shieldgym.System(step, states, {"u": (-3, 3)}, period=0.05)
    model = SystemModel(system.describe(), effort=0.5)
    degrees, braking = zip(*model.orders(model.symbols()[2]), strict=True)
    assert degrees == (4, 3, 2, 1)
    assert braking[2] == pytest.approx(1.5)


@pytest.mark.slow
@pytest.mark.parametrize("shield", registry.FILTERS)
def test_the_collector_may_use_its_whole_force_in_any_direction(shield):
    env = shieldgym.make("Collector-v0", shield)
    for angle in np.linspace(0, 6, 7):
        env.reset(seed=0)
        assert not env.step(1.3 * np.array([np.cos(angle), np.sin(angle)]))[4]["intervened"]
