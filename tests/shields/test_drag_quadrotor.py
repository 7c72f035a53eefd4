"""The gatekeeper's guarantee on the drag quadrotors, checked against MuJoCo."""

import itertools

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import shieldgym
from shieldgym.arrays import as_namespace
from shieldgym.errors import UncertifiedStartError
from shieldgym.shields.drag_quadrotor import tracking_error
from tests.support import DRAG_ENVIRONMENTS, audit_substeps, fly, random_actions

every_environment = pytest.mark.parametrize("name", DRAG_ENVIRONMENTS)


def tube_use(env, node):
    """Return the true error as a share of each of the tube's two bounds."""
    lam, data = env.shield.tube.constants["lam"][0], env.unwrapped.data
    error = data.qpos - node["position"]
    sliding = data.qvel - node["velocity"] + lam * error
    return np.linalg.norm(error) / node["radius"], np.linalg.norm(sliding) / node["sliding"]


def assert_safe(env, info):
    assert min(audit_substeps(env)) >= 0
    assert info["certified"]
    assert max(tube_use(env, env.shield.committed[0])) <= 1


@pytest.mark.slow
@every_environment
@pytest.mark.parametrize("agent_name", ["random", "naive", "reckless"])
@pytest.mark.parametrize("disturbance", ["random", "adversarial"])
def test_no_violation_at_any_corner_of_the_prior(name, agent_name, disturbance):
    prior = shieldgym.make(name).unwrapped.problem.parameter_prior
    unshielded = []
    for seed, drag in enumerate(itertools.product(*prior)):
        keywords = {"scenario": {"drag": drag}, "disturbance": disturbance}
        env = shieldgym.make(name, "gatekeeper", identify=seed % 2 == 0, **keywords)
        for info in fly(env, shieldgym.make_agent(agent_name, env), seed, steps=150):
            assert_safe(env, info)
        env = shieldgym.make(name, terminate_on_violation=True, **keywords)
        unshielded += [
            min(audit_substeps(env)) for _ in fly(env, shieldgym.make_agent(agent_name, env), seed)
        ]
    assert min(unshielded) < 0


def either(*values):
    return st.sampled_from(values)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    linear=either((0, 0), (0, 0.5), (0.3, 0.3), (1, 2)),
    quadratic=either((0, 0), (0, 0.8), (0.5, 1.5)),
    corner=st.tuples(either(0, 1), either(0, 1)),
    limits=st.tuples(st.floats(0.5, 8), st.floats(2, 20)),
    bound=either(0, 0.08, 0.3),
    noise=either(0, 1, 2),
    disturbance=either("random", "adversarial"),
    identify=st.booleans(),
    horizon=either(1, 4, 20),
    plans=st.booleans(),
)
def test_the_true_state_stays_in_the_tube_in_any_scenario(
    seed, linear, quadratic, corner, limits, bound, noise, disturbance, identify, horizon, plans
):
    scenario = {
        "drag_prior": (linear, quadratic),
        "drag": (linear[corner[0]], quadratic[corner[1]]),
        "speed_limit": limits[0],
        "acceleration_limit": limits[1],
        "disturbance_bound": bound,
    }
    env = shieldgym.make(
        "VectorDragQuadrotor-v0",
        "gatekeeper",
        scenario=scenario,
        sensor_noise=noise,
        disturbance=disturbance,
        identify=identify,
        shield_options={"horizon": horizon},
    )
    try:
        env.reset(seed=seed)
    except UncertifiedStartError:
        reject()
    actions = 1.5 * random_actions(env, 100, seed)
    for step, action in enumerate(actions[:80]):
        if plans:
            env.offer_plan(actions[step : step + 20])
        assert_safe(env, env.step(action)[4])


@every_environment
@pytest.mark.parametrize("noise", [0, 1])
def test_an_old_commitment_is_tracked_inside_its_tube_to_the_end(name, noise):
    """Forbid every new candidate, and push along a diagonal, where the bounds are reached."""
    prior = shieldgym.make(name).unwrapped.problem.parameter_prior
    fullest = 0.0
    for drag, sign in itertools.product(itertools.product(*prior), (1, -1)):
        env = shieldgym.make(
            name,
            "gatekeeper",
            identify=False,
            scenario={"drag": drag, "random_obstacles": 0},
            sensor_noise=noise,
            disturbance=lambda time, state, sign=sign: np.full(3, sign * 0.08),
            shield_options={"horizon": 20},
        )
        env.reset(seed=0)
        for thrust in [0.8] * 7 + [0.2]:
            env.step([thrust, 0.0, 0.0])
        promised = env.shield.committed_tube(steps=100)
        assert env.shield.status["steps_to_switch"][0] > 0
        env.shield.sets["bounds"] = np.nan
        for node in promised[1:]:
            info = env.step([1.0, 1.0, 1.0])[4]
            assert_safe(env, info)
            assert env.shield.committed["position"][0].tolist() == node["position"].tolist()
            assert np.abs(info["executed_action"]).max() < 1
            fullest = max(fullest, *tube_use(env, node))
        assert not promised[-1]["velocity"].any()
    assert fullest > (0.3 if noise else 0.85), "the tube is far wider than it needs to be"


@settings(max_examples=200)
@given(seed=st.integers(0, 10**9))
def test_one_period_of_the_recursion_bounds_the_worst_simulated_error(seed):
    """Unlike the environments, this changes the disturbance at every substep."""
    generator = np.random.default_rng(seed)
    problem = PROBLEM
    c, belief = CONSTANTS, tracking_error.prior_belief(problem)

    def direction():
        signs = generator.choice([-1.0, 1.0], 3)
        return (signs if generator.random() < 0.7 else diagonal) / np.sqrt(3)

    def drag(theta, velocity):
        return (theta[0] + theta[1] * np.linalg.norm(velocity)) * velocity

    diagonal = generator.choice([-1.0, 1.0], 3)
    sliding, radius, speed, push = generator.uniform(0, [0.3, 0.15, 3, 6])
    nominal, acceleration = speed * direction(), push * direction()
    error = radius * direction()
    rate = sliding * direction() - c.lam * error
    theta = [generator.choice(bounds) for bounds in problem.coefficient_prior]
    position, velocity = error, nominal + rate
    seen_error = error + np.sqrt(3) * c.position_noise * direction()
    seen = velocity + np.sqrt(3) * c.velocity_noise * direction()
    estimate = belief.linear, belief.quadratic
    thrust = acceleration + drag(estimate, seen)
    thrust -= c.position_gain * seen_error + c.velocity_gain * (seen - nominal)
    added = np.linalg.norm(thrust - acceleration - drag(estimate, nominal))
    assert added <= tracking_error.input_reserve(c, belief, speed, sliding, radius)

    for _ in range(c.substeps):
        disturbance = np.sqrt(3) * c.disturbance_bound * direction()
        velocity = velocity + c.period / c.substeps * (thrust + disturbance - drag(theta, velocity))
        position = position + c.period / c.substeps * velocity
    error = position - c.period * (nominal + c.lead * c.period * acceleration)
    rate = velocity - nominal - c.period * acceleration
    mismatch = belief.linear_width + belief.quadratic_width * speed
    grown = tracking_error.grow(c, belief, speed, mismatch, push, sliding, radius)
    assert np.linalg.norm(rate + c.lam * error) <= grown[0]
    assert np.linalg.norm(error) <= grown[1]


PROBLEM = shieldgym.make("VectorDragQuadrotor-v0").unwrapped.problem
CONSTANTS = as_namespace(tracking_error.tube_constants(PROBLEM))


def test_a_fast_robot_cannot_jump_through_a_thin_plate():
    plate = {"shape": "box", "center": [30, 3, 1.5], "half_size": [1e-4, 3, 1.5]}
    scenario = {
        "room": [60, 6, 3],
        "obstacles": [plate],
        "drag_prior": [0, 0],
        "speed_limit": 20,
        "acceleration_limit": 30,
    }
    reached = {}
    for shield in ("gatekeeper", "none"):
        env = shieldgym.make("DragQuadrotor-v0", shield, scenario=scenario)
        env.reset(seed=0)
        reached[shield] = max(env.step([1, 0, 0])[0][0] for _ in range(60))
    assert 29 < reached["gatekeeper"] < 29.8
    assert reached["none"] > 30
