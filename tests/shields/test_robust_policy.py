"""Each term of NRTO-LE's certificate against a search of every extreme case, and its withdrawal.

The systems are scalar and three steps long, so that all corners of the errors can be tried.
"""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import shieldgym
from shieldgym.controllers.nrto import Constraint, Ellipsoid, RobustProblem
from shieldgym.models.robust.linearisation import Linearisation
from shieldgym.shields.robust_policy.certificate import Certificate

STEPS, GAIN, TINY = 3, -0.4, 1e-12


def straight(x, u):
    return 1.5 * x + u


def bent(x, u):
    return x + u + x**2 + x * u


def certify(dynamics, top=None, push=TINY, plan=0.0, gain=GAIN, steering=1.0, **errors):
    """Its first rows bound the constraint `top`, by default the state itself, at each step."""
    ellipsoid, top = Ellipsoid.of_scales([push], STEPS, 1.0), top or Constraint("top", lambda x: x)
    problem = RobustProblem(dynamics, [0], STEPS, ellipsoid, ([-np.inf], [np.inf]), [top], **errors)
    linear = Linearisation(problem, np.full((STEPS, 1), plan))
    return Certificate(linear, np.full((STEPS, 1, 1), gain), steering)


def extremes(dynamics, push=0.0, model_error=0.0, state_noise=0.0, offset=None, gain=GAIN):
    """Run the policy in every extreme case. Return the true and measured states, and ζ's misses.

    With an `offset`, the first measurement and input are given, as for a running policy.
    """
    sphere = np.random.default_rng(0).normal(size=(4000 if push else 1, STEPS + 1, 1))
    sphere[:, 0] *= offset is None
    pushes = (push * sphere / np.linalg.norm(sphere, axis=1, keepdims=True)).swapaxes(0, 1)
    sizes = [model_error] * STEPS + [state_noise] * (STEPS + 1)
    corners = np.array(list(itertools.product(*({-size, size} for size in sizes)))).T
    errors, noise = corners[:STEPS], corners[STEPS:]

    x = pushes[0] + (0 * noise[0] if offset is None else offset[0] - noise[0])
    y = estimate = x + noise[0]
    rows = [(x, y, estimate - pushes[0])]
    for k in range(STEPS):
        u = offset[1] if k == 0 and offset is not None else gain * estimate
        x = dynamics(x, u) + errors[k] + pushes[k + 1]
        y, estimate = x + noise[k + 1], x + noise[k + 1] - dynamics(y, u)
        rows.append((x, y, estimate - pushes[k + 1]))
    return np.reshape(rows, (STEPS + 1, 3, -1)).swapaxes(0, 1)


SOURCES = [{"push": 0.1}, {"model_error": 0.1}, {"state_noise": 0.1}]


@pytest.mark.parametrize("source", SOURCES, ids=str)
def test_on_a_linear_system_the_bound_is_the_worst_measurement_and_its_noise(source):
    certificate, (_, measured, misses) = certify(straight, **source), extremes(straight, **source)
    worst = measured.max(axis=1) + source.get("state_noise", 0)
    assert (worst <= certificate.initial).all()
    assert_allclose(certificate.initial, worst, rtol=0.01, atol=1e-5)
    assert_allclose(certificate.unexplained[:, 0], np.abs(misses).max(axis=1), atol=1e-9)


@pytest.mark.parametrize("source", SOURCES, ids=str)
def test_so_it_is_for_a_running_policy_with_the_budget_that_is_left(source):
    certificate, offset = certify(straight, **source), np.array([0.05, 0.2])
    left = {name: size / 2 if name == "push" else size for name, size in source.items()}
    worst = extremes(straight, **left, offset=offset)[1].max(axis=1) + source.get("state_noise", 0)
    assert_allclose(certificate.reach(0, offset, 0.25)[:, 0], worst, rtol=0.002, atol=1e-5)
    assert certificate.worst(0, offset, 0.25) == pytest.approx(worst[1:].max(), rel=0.002)


def test_so_it_is_for_an_ellipsoid_that_couples_the_steps():
    steady, top = (
        Ellipsoid(np.full((STEPS + 1, 1), 0.1), [[1.0]], 1.0),
        Constraint("top", lambda x: x),
    )
    problem = RobustProblem(straight, [0], STEPS, steady, ([-np.inf], [np.inf]), [top])
    inputs, gains = np.zeros((STEPS, 1)), np.full((STEPS, 1, 1), GAIN)
    worst = problem.simulate(inputs, gains, np.full((1, STEPS + 1), 0.1))[0].ravel()
    assert_allclose(Certificate(Linearisation(problem, inputs), gains).initial, worst, atol=1e-5)


@pytest.mark.parametrize("source", [*SOURCES[:2], {"state_noise": 0.02}, {}], ids=str)
def test_the_curvature_of_the_dynamics_is_allowed_for(source):
    certificate, offset = certify(bent, steering=3.0, **source), np.array([0.1, 0.1])
    true = extremes(bent, **source, offset=offset)[0]
    tangent = extremes(lambda x, u: x + u, **source, offset=offset)[1]
    assert (true.max(axis=1) <= certificate.reach(0, offset, 1.0)[:, 0]).all()
    assert tangent[-1].max() + 0.01 < true[-1].max() <= certificate.worst(0, offset, 1.0) < np.inf


def test_noise_that_the_curvature_bends_is_not_charged_as_a_disturbance():
    certificate, offset = certify(bent, state_noise=0.01), np.array([0.2, 0.2])
    misses = np.abs(extremes(bent, state_noise=0.01, offset=offset)[2]).max(axis=1)
    assert (misses[1:] > 0.025).all()
    assert (misses[1:] <= certificate.unexplained[1:, 0]).all()


@pytest.mark.parametrize("noise", [[0.01, 0], [0, 0.01]])
def test_nor_is_the_noise_on_one_state_that_another_multiplies(noise):
    """The plan rests at 0. The steered state is 0.2, and makes the estimate miss by 0.2 × 0.01."""
    ellipsoid, noisy = Ellipsoid.of_scales([TINY] * 2, 1, 1.0), np.argmax(noise)
    problem = RobustProblem(
        lambda x, u: [x[0] * x[1], u], [0, 0], 1, ellipsoid, ([-1], [1]), state_noise=noise
    )
    certificate = Certificate(Linearisation(problem, np.zeros((1, 1))), np.zeros((1, 1, 2)), 0.2)
    assert certificate.unexplained[1, 0] >= 0.2 * noise[noisy] + noise[0]


@pytest.mark.parametrize(
    "top",
    [
        Constraint("top", lambda x: x**2),
        Constraint("top", lambda square: square, concave=True, of=lambda x: x**2),
    ],
)
def test_the_curvature_of_a_constraint_is_allowed_for(top):
    worst = (extremes(straight, push=0.1)[0] ** 2).max(axis=1)
    assert_allclose(certify(straight, top, push=0.1).initial, worst, rtol=0.02)


def test_the_rounding_of_each_input_is_carried_forward():
    plan = 1 + 2.0**-24 + 2.0**-40  # float32 rounds it up by nearly half of its spacing
    certificate = certify(straight, plan=plan, gain=0.0, steering=0.0)
    state = 0.0
    for bound in certificate.initial[1:]:
        state = straight(state, float(np.float32(plan)))
        assert state <= bound < state + 1e-5


def test_nothing_is_certified_beyond_the_box_where_the_curvature_was_bounded():
    certificate = certify(lambda x, u: x + u + x**3, steering=0.1)
    assert certificate.worst(0, np.array([0.05, 0.0]), 1.0) < 0.06
    assert certificate.worst(0, np.array([0.5, 0.0]), 1.0) == np.inf


@pytest.mark.slow
@pytest.mark.parametrize(("name", "states"), [("Unicycle-v0", 3), ("Quadcopter-v0", 12)])
def test_a_measured_violation_withdraws_the_certificate_though_nothing_was_charged(name, states):
    """Each push is one that noise could explain, but they all go one way."""
    noise = 0.04 * np.eye(states)[1]
    env = shieldgym.make(
        name,
        "nrto",
        scenario={"random_obstacles": 0, "state_noise": noise.tolist()},
        disturbance=lambda time, _: 1.9 * noise * (time > 0.15),
    )
    env.reset(seed=0)
    env.unwrapped.plant._disturbances._noise[:] = 0
    infos = [env.step(env.shield.status["policy_action"][0])[4] for _ in range(30)]
    assert env.shield.status["budget"][0] == 1
    assert all(info["certified"] for info in infos[:10])
    assert not infos[-1]["is_success"]
    assert not infos[-1]["certified"]


@pytest.mark.parametrize(("share", "certified"), [(0.5, True), (0.99, True), (1.03, False)])
def test_a_push_is_charged_to_the_budget_and_too_much_withdraws_the_certificate(share, certified):
    push = share * 0.05**0.5 * np.array([0.0, 0.0, 0.1])
    env = shieldgym.make(
        "Unicycle-v0",
        "nrto",
        scenario="paper",
        sensor_noise=0,
        disturbance=lambda time, _: push * (abs(time - 0.2) < 0.01),
    )
    env.reset(seed=0)
    infos = [env.step(env.shield.status["policy_action"][0])[4] for _ in range(2)]
    assert [info["certified"] for info in infos] == [True, certified]
    assert env.shield.status["budget"][0] == pytest.approx(max(1 - share**2, 0), abs=1e-5)


def test_noise_alone_is_never_charged():
    envs = shieldgym.make_vec("Unicycle-v0", 8, "nrto", scenario="paper", disturbance="none")
    envs.reset(seed=0)
    for _ in range(10):
        envs.step(np.ones((8, 2)))
    assert (envs.shield.status["budget"] == 1).all()
