"""Describing, shielding, identifying and checking environments that this project did not write."""

import copy
import math
import pickle

import casadi as ca
import cloudpickle
import cvxpy
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.controllers import nrto
from shieldgym.errors import InputError, UncertifiedStartError
from shieldgym.learners.set_membership.system import Polytope, SystemEstimator
from shieldgym.wrappers import Described, Gatekeeper, SetMembership
from tests.support.systems import CART, PENDULUM, UPRIGHT, Plant, pendulum


def cart(shield="gatekeeper", system=CART):
    return shieldgym.wrap(gym.make("InvertedPendulum-v5"), system, shield)


def swing(system=PENDULUM, shield="gatekeeper", gravity=12.3, **options):
    return shieldgym.wrap(gym.make("Pendulum-v1", g=gravity), system, shield, **options)


def episode(env, seed, policy=None, options=None):
    observation, _ = env.reset(seed=seed, options=options)
    env.action_space.seed(seed)
    ended = False
    while not ended:
        action = policy(observation) if policy else env.action_space.sample()
        observation, _, terminated, truncated, info = env.step(action)
        ended = terminated or truncated
        yield info


@pytest.mark.slow
@pytest.mark.parametrize("policy", [None, lambda observation: np.array([3.0])])
def test_the_pole_stays_up_and_the_cart_on_its_rail(policy):
    env = cart()
    places = np.array(
        [env.unwrapped.data.qpos.copy() for info in episode(env, 0, policy) if info["certified"]]
    )
    assert len(places) == 1000
    assert (np.abs(places).max(axis=0) <= [0.9, 0.2]).all()
    assert np.abs(places[:, 0]).max() > 0.5
    assert len(list(episode(cart("none"), 0, policy))) < 40


def test_a_policy_that_balances_passes_untouched_in_its_own_units():
    actions = []

    def balance(observation):
        actions.append(np.float32([observation @ [0.5, 9.0, 1.0, 1.2]]))
        return actions[-1]

    env = cart()
    infos = list(episode(env, 0, balance))
    assert env.action_space == gym.make("InvertedPendulum-v5").action_space
    assert (len(infos), sum(info["intervened"] for info in infos)) == (1000, 0)
    assert_allclose([info["executed_action"] for info in infos], actions, atol=1e-6)


@pytest.mark.parametrize("gravity", [6.0, 9.81, 14.0])
def test_gravity_is_identified_while_the_pendulum_stays_up(gravity):
    env, widest = swing(gravity=gravity), 0.0
    for info in episode(env, 1, options=UPRIGHT):
        low, high = info["parameter_bounds"][0]
        assert low <= gravity <= high
        widest = max(widest, abs(env.unwrapped.state[0]))
    assert info["certified"]
    assert high - low < 0.01
    assert 0.2 < widest <= 0.3
    assert any(
        info["cost"] for info in episode(swing(shield="none", gravity=gravity), 1, options=UPRIGHT)
    )


@pytest.mark.parametrize("identify", [True, False])
def test_a_parameter_outside_its_range_withdraws_the_certificate(identify):
    infos = list(episode(swing(gravity=16.0, identify=identify), 0, options=UPRIGHT))
    assert not any(info["certified"] for info in infos[5:])


@pytest.mark.slow
def test_a_backup_of_ones_own_is_the_one_that_runs():
    def gentle(x):
        return ca.fmin(ca.fmax(-12 * x[0] - 3 * x[1], -1.2), 1.2)

    env = swing(pendulum(backup=gentle))
    env.reset(seed=0, options=UPRIGHT)
    assert not any(env.step(np.array([2.0]))[4]["cost"] for _ in range(50))
    tube = env.get_wrapper_attr("shield").committed_tube(steps=10)
    assert np.abs(tube["action"][3:]).max() == pytest.approx(0.6)


def test_a_constraint_can_move_between_episodes():
    walls = iter([0.25, 0.12])
    wall = shieldgym.Constraint("wall", lambda x, layout: ca.sin(x[0]) - layout[0])
    env = swing(pendulum(constraints=[wall], layout_size=1, read_layout=lambda *_: [next(walls)]))
    for place in (0.25, 0.12):
        angles = [env.unwrapped.state[0] for _ in episode(env, 0, lambda _: [2.0], UPRIGHT)]
        assert place - 0.02 < math.sin(max(angles)) <= place


@pytest.mark.slow
def test_the_wrappers_stack_by_hand_pass_gymnasiums_check_and_copy():
    env = Gatekeeper(SetMembership(Described(gym.make("Pendulum-v1"), PENDULUM)))
    assert env.action_space == gym.spaces.Box(-1, 1, (1,), np.float32)
    env.reset(seed=0, options=UPRIGHT)
    twins = env, copy.deepcopy(env), pickle.loads(cloudpickle.dumps(env))
    runs = [[one.step([1.0])[0] for _ in range(30)] for one in twins]
    assert_equal(runs[1:], [runs[0]] * 2)
    with pytest.warns(UserWarning, match="."):  # of the pendulum's own spaces
        check_env(cart(), skip_render_check=True)


def test_a_start_that_is_lost_is_refused_by_the_constraint_at_stake():
    for system in (PENDULUM, pendulum()):
        with pytest.raises(UncertifiedStartError, match=r"breaks? angle . -?0\.3"):
            swing(system).reset(seed=0)


@pytest.mark.slow
def test_the_model_check_finds_a_wrong_model_and_suggests_bounds_that_hold():
    def check(system):
        return shieldgym.check_model(
            gym.make("Pendulum-v1", g=15.0), system, steps=600, options=UPRIGHT
        )

    def feeble(x, u, theta):
        spin = x[1] + 0.05 * (1.5 * theta[0] * ca.sin(x[0]) + 2.9 * u[0])
        return [x[0] + 0.05 * spin, spin]

    assert check(pendulum(parameters={"gravity": (6, 16)})).holds
    report = check(PENDULUM)
    assert not report.holds
    assert report.parameters["gravity"] == pytest.approx((6, 15), abs=0.11)
    assert "parameters={'gravity': (6.0, 15" in str(report)
    report = check(pendulum(dynamics=feeble))
    assert not report.holds
    assert 0.002 < report.errors[1] < 0.02  # the torque's effect is out by up to 0.01
    assert check(
        pendulum(dynamics=feeble, disturbance=report.disturbance, parameters=report.parameters)
    ).holds


@pytest.mark.slow
def test_the_model_check_sees_a_jump_over_a_limit_and_excuses_a_stop_beyond_one():
    class Jumpy(gym.Wrapper):
        def step(self, action):
            if self.env._elapsed_steps == 5:
                self.unwrapped.state[0] = 0.5
            return self.env.step(action)

    jumpy = shieldgym.wrap(Jumpy(gym.make("Pendulum-v1")), PENDULUM)
    assert not shieldgym.check_model(jumpy, steps=50, options=UPRIGHT).holds
    stopped = gym.make("Pendulum-v1")
    stopped.unwrapped.max_speed = 0.31
    slow = pendulum(
        states={"angle": (-0.3, 0.3), "spin": (-0.3, 0.3)}, parameters={"gravity": (9.9, 10.1)}
    )
    assert shieldgym.check_model(stopped, slow, steps=300, options=UPRIGHT).holds


def test_a_system_cannot_be_changed_under_its_shield():
    with pytest.raises(InputError, match="Build a new one with another disturbance"):
        PENDULUM.disturbance = np.ones(2)
    with pytest.raises(ValueError, match="read-only"):
        PENDULUM.noise[0] = 1


def test_narrow_inputs_and_plans_are_in_the_environments_units():
    env = swing(pendulum(inputs={"torque": (-1.5, 1.5)}))
    env.reset(seed=0, options={"x_init": 0.0, "y_init": 0.0})
    info = env.step([2.0])[4]
    assert (info["intervened"], info["executed_action"][0]) == (True, 1.5)
    env.offer_plan([[-1.2], [-0.3], [0.0], [0.0]])
    assert not env.step([-1.2])[4]["intervened"]
    assert env.shield.committed_tube(steps=1)["action"][1, 0] == pytest.approx(-0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"backup": lambda x: -x[1] / ca.fabs(x[1]), "horizon": 9}, "an input that is not finite"),
        (
            {"constraints": shieldgym.Constraint("disc", lambda x: ca.norm_2(x) - 1)},
            "disc has no derivative",
        ),
    ],
)
def test_a_singularity_at_rest_is_named(changes, message):
    with pytest.raises(UncertifiedStartError, match=message):
        swing(pendulum(**changes, noise=0, grid=False)).reset(
            seed=0, options={"x_init": 0.0, "y_init": 0.0}
        )


def test_the_model_check_says_when_it_saw_nothing():
    narrow = pendulum(states={"angle": (1e-4, 2e-4), "spin": (-2, 2)})
    with pytest.raises(InputError, match="none could be checked"):
        shieldgym.check_model(gym.make("Pendulum-v1"), narrow, steps=20)


def test_two_parameters_narrow_as_far_as_all_the_strips_allow():
    random, truth = np.random.default_rng(0), np.array([0.3, -0.6])
    slopes = np.array([1.0, 0.9]) + random.normal(0, 0.2, (60, 2))
    values = slopes @ truth + random.uniform(-0.05, 0.05, 60)
    polytope, theta = Polytope(np.tile([-1.0, 1.0], (2, 1))), cvxpy.Variable(2)
    assert all(
        polytope.cut(a[None], b[None], np.array([0.05]))
        for a, b in zip(slopes, values, strict=True)
    )
    fits = [cvxpy.abs(values - slopes @ theta) <= 0.05]
    exact = np.array(
        [
            [cvxpy.Problem(aim(theta[k]), fits).solve() for aim in (cvxpy.Minimize, cvxpy.Maximize)]
            for k in range(2)
        ]
    )
    assert ((polytope.bounds - exact) * [-1, 1] >= -1e-6).all()
    assert (np.ptp(polytope.bounds, axis=1) < 2 * np.ptp(exact, axis=1)).all()
    assert not polytope.cut(slopes[:1], values[:1] + 0.2, np.array([0.05]))


def test_gusts_beyond_their_budget_falsify_the_model():
    stated = pendulum(parameters={"gravity": (9.99, 10.01)}, gusts=0.01)
    for scale, expected in ((1.0, False), (4.0, True)):
        plant = Plant(pendulum(parameters={"gravity": (9.99, 10.01)}, gusts=0.01 * scale), 5, 0)
        estimator = SystemEstimator(stated.describe(5))
        estimator.reset(plant.measurement, np.arange(5))
        for _ in range(60):
            plant.step((plant.states @ [[-6.0], [-1.5]]).clip(-1, 1))
            estimator.update(plant.measurement)
        assert (estimator.falsified == expected).all()


def test_nrto_plans_from_the_same_description_and_the_real_pendulum_follows():
    system = pendulum(parameters={"gravity": (9.99, 10.01)}, disturbance=1e-5)
    goal = shieldgym.Constraint("goal", lambda x: 0.15 - x[0], steps=[-1])
    policy = nrto.solve(system.robust_problem([0, 0], 10, [goal]), "nrto-le")
    env = gym.make("Pendulum-v1")
    env.reset(seed=0, options={"x_init": 0.0, "y_init": 0.0})
    for torque in policy.inputs:
        env.step(torque)
    assert policy.robust
    assert 0.15 <= env.unwrapped.state[0] < 0.2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": lambda x, u, p: ca.fmod(x, 2)}, "uses fmod.*name the state in `periodic`"),
        (
            {"dynamics": lambda x, u, p: [math.sin(x[0]), x[1]]},
            "math module turns symbols into NaN",
        ),
        ({"dynamics": lambda x, u, p: x if x[0] > 0 else -x}, "must be a CasADi function"),
        ({"dynamics": lambda x, u: x}, r"function of \(x, u, parameters\), which are vectors"),
        ({"dynamics": lambda x, u, p: x[0]}, "returns 1 numbers for 2 states"),
        ({"states": {"angle": (1, -1), "spin": (-2, 2)}}, "angle must be two numbers"),
        ({"states": ["angle", "spin"]}, "must map each name"),
        ({"states": dict.fromkeys("ab", (-np.inf, np.inf))}, "There is no constraint"),
        ({"inputs": {"torque": (-np.inf, 2)}}, "two finite numbers"),
        ({"inputs": {"torque": (-3, 3)}}, "go beyond the action space"),
        ({"inputs": {"a": (-1, 1), "b": (-1, 1)}}, r"2 input\(s\), and the action space has 1"),
        ({"read_state": [0, 1]}, "read_state must be a function"),
        ({"noise": -1}, "must not be negative"),
        ({"disturbance": [1, 2, 3]}, "must have shape"),
        ({"constraints": [lambda x: x]}, r"Constraint\(name, function\)"),
        (
            {"constraints": [shieldgym.Constraint("kink", lambda x: ca.floor(x))]},
            "kink uses floor",
        ),
        ({"backup": lambda x: x}, "returns 2 numbers for 1 inputs"),
        ({"layout_size": 2}, "no read_layout"),
        ({"read_state": None}, r"Without read_state, the observation must have shape \(2,\)"),
    ],
)
def test_a_bad_description_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        swing(pendulum(**changes)).reset(seed=0, options=UPRIGHT)


def test_an_environment_that_cannot_be_shielded_is_refused():
    for env, message in [
        (gym.make("CartPole-v1"), "Give the System `choices`"),
        (gym.make_vec("Pendulum-v1", 2), "before you vectorise"),
        (gym.wrappers.Autoreset(gym.make("Pendulum-v1")), "Put Autoreset outside"),
    ]:
        with pytest.raises(InputError, match=message):
            shieldgym.wrap(env, PENDULUM)


def test_a_reading_outside_the_models_domain_does_not_end_the_watch():
    tank = shieldgym.System(
        lambda x, u: [x[0] + 0.1 * (u[0] - ca.sqrt(x[0]))],
        {"level": (0, 2)},
        {"flow": (0, 2)},
        period=0.1,
        noise=0.02,
        disturbance=1e-3,
        equilibrium=1.0,
    ).describe()
    estimator, measurement, verdicts = SystemEstimator(tank), tank.new_measurements(), []
    measurement["state"], measurement["action"] = -0.005, -0.9
    estimator.reset(measurement, np.array([0]))
    for level in (0.03, 0.03, 1.5):
        measurement["state"] = level
        measurement["tick"] += 1
        measurement["step"] += 1
        estimator.update(measurement)
        verdicts.append(estimator.falsified[0])
    assert verdicts == [False, False, True]
