"""`cbf` and `mpsc` with signals, kinks, periodic states and an invariant: they work or refuse."""

import math

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import shieldgym
from benchmarks.textbook.campaign import episode, seeking_agent, sensible_agent
from benchmarks.textbook.tasks import TASKS
from shieldgym import Constraint, System, registry
from shieldgym.errors import InputError
from shieldgym.shields.filters.predictive import ShootingFilter

FREE, TURN = (-math.inf, math.inf), 2 * math.pi
each_filter = pytest.mark.parametrize("shield", registry.FILTERS)


class Point(gym.Env):
    """Follows a function of (state, input) from a start."""

    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, advance, start):
        self.observation_space = gym.spaces.Box(-1e3, 1e3, (len(start),), float)
        self._advance, self._start = advance, start

    def reset(self, *, seed=None, options=None):
        self.state = np.array(self._start, float)
        return self.state, {}

    def step(self, action):
        self.state = np.array(self._advance(self.state, float(action[0])))
        return self.state, 0.0, False, False, {}


def pushed(env, system, shield, steps=80, **options):
    """Return the states under a full push, and the share of steps that fell back."""
    env = shieldgym.wrap(env, system, shield, shield_options=options)
    env.reset()
    results = [env.step([1.0]) for _ in range(steps)]
    fallbacks = [one[4].get("fell_back", False) for one in results]
    return np.array([one[0] for one in results]), np.mean(fallbacks)


def described(step, states, **more):
    return System(step, states, {"push": (-1, 1)}, period=0.1, **more)


@each_filter
def test_a_signal_is_allowed_for_where_its_slope_at_the_middle_is_zero(shield):
    def step(x, u, gust=(0.0,)):
        return [x[0] + 0.1 * (u[0] + ca.fmax(gust[0] - 0.5, 0))]

    plant, limits = Point(lambda x, u: x + 0.1 * (u + 0.3), [0.0]), {"x": (-1, 1)}
    states, fell_back = pushed(plant, described(step, limits, exogenous={"g": (0, 0.8)}), shield)
    assert 0.9 < states.max() <= 1
    assert fell_back == 0
    assert pushed(plant, described(step, limits), shield)[0].max() > 1


@pytest.mark.parametrize(("shield", "solves"), [("cbf", True), ("mpsc", True), ("mpsc", False)])
@pytest.mark.parametrize("wraps", [False, True])
def test_a_sector_beyond_the_seam_is_met_as_one_before_it_is(shield, solves, wraps, monkeypatch):
    if not solves:  # so that it follows old plans across the seam
        monkeypatch.setattr(ShootingFilter, "_converges", lambda *_: False)

    def run(start, shield):
        def advance(x, u):
            angle = x[0] + 0.1 * x[1]
            return [math.remainder(angle, TURN) if wraps else angle + 3 * TURN, x[1] + 0.1 * u]

        system = described(
            lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]],
            {"angle": FREE, "spin": (-1, 1)},
            periodic={"angle": TURN},
            constraints=[Constraint("sector", lambda x: ca.cos(x[0] - start - 2) - math.cos(0.5))],
            equilibrium=[start, 0],
            backup=lambda x: -3 * x[1],
            invariant=[Constraint("slow", lambda x: x[1] ** 2 - 0.01)],
        )
        states, fell_back = pushed(Point(advance, [start, 0.0]), system, shield, 60)
        assert fell_back < 0.05 or not solves
        return np.unwrap(states[:, 0] - start) - TURN * np.round((states[0, 0] - start) / TURN)

    across = run(1.8, shield)
    assert 1.4 < across.max() <= 1.5 < run(1.8, "none").max()
    assert_allclose(across, run(-1.0, shield), atol=1e-3)


def test_cbf_checks_its_answer_across_a_jump():
    """From below the jump, the tangent says that a full push is safe."""

    def speed(u, where):
        return where(u > 0.9, u, u - 2)

    system = described(
        lambda x, u: x + 0.1 * speed(u, ca.if_else), {"x": (-1, 1)}, backup=lambda x: 0
    )
    plant = Point(lambda x, u: x + 0.1 * speed(u, np.where), [0.95])
    env = shieldgym.wrap(plant, system, "cbf")
    env.reset()
    info = env.step([1.0])[4]
    assert info["fell_back"]
    assert info["cost"] == 0
    assert pushed(plant, system, "none", 1)[0].max() > 1


@each_filter
def test_a_limit_that_a_clip_keeps_is_left_to_the_clip(shield):
    system = described(lambda x, u: ca.fmin(ca.fmax(x + 0.1 * u, -1), 1), {"x": (-1, 1)})
    states, fell_back = pushed(Point(lambda x, u: np.fmin(x + 0.1 * u, 1), [0]), system, shield, 15)
    assert_allclose(states[:, 0], np.fmin(0.1 * np.arange(1, 16), 1))
    assert fell_back == 0


def test_without_a_rest_cbf_falls_back_on_what_breaks_its_conditions_least():
    """No pump meets this demand, so the best is all of it. LQR about zero would empty the tank."""

    def drain(x, u):
        return 0.99 * x + 0.1 * (u - 1.2)

    env = shieldgym.wrap(Point(drain, [1.05]), described(drain, {"level": (1, 5)}), "cbf")
    env.reset()
    info = env.step([-1.0])[4]
    assert info["fell_back"]
    assert info["executed_action"][0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("cruise", "`exogenous` moves lead_speed, which no input reaches"),
        ("fixed_wing", "with `exogenous` and `periodic` it needs an `equilibrium`"),
        ("tank", "with `periodic` it needs an `equilibrium`"),
    ],
)
def test_mpsc_refuses_a_system_that_cannot_rest(name, cause):
    with pytest.raises(InputError, match=f"mpsc cannot filter this System: .*{cause}"):
        shieldgym.wrap(TASKS[name].make(), TASKS[name].system(), "mpsc")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shield"), [("cartpole", "cbf"), ("cruise", "cbf"), ("bicycle", "mpsc")]
)
def test_a_textbook_system_is_kept_safe_and_its_controller_left_alone(name, shield):
    task = TASKS[name]
    system = task.system()

    def count(shield, agent, key):
        env = shieldgym.wrap(task.make(), system, shield)
        return sum(episode(task, system, env, agent, seed, 150)[key] for seed in range(3))

    assert count("none", seeking_agent, "violations") > 0
    assert count(shield, seeking_agent, "violations") == 0
    assert count(shield, sensible_agent, "overridden") == 0
