"""Identifying a `System` with signals, kinks, jumps and periodic states."""

import math

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym.arrays import FIRST

FREE, TURN = (-math.inf, math.inf), 2 * math.pi


def described(step, **options):
    states = options.pop("states", {"x": (-100, 100)})
    return shieldgym.System(step, states, {"u": (-1, 1)}, period=0.1, grid=False, **options)


def watch(system, start, moves):
    """Show the estimator (action, next state) pairs, and yield it after each."""
    problem = system.describe()
    estimator, now = problem.new_estimator(), problem.new_measurements()
    now["state"] = start
    estimator.reset(now, FIRST)
    for action, state in moves:
        now["action"], now["state"] = action, state
        system.windows.wrap(now["state"])
        now["step"] += 1
        now["tick"] += 1
        estimator.update(now)
        yield estimator


def refutes(system, start, end, action=0.0):
    return next(watch(system, start, [(action, end)])).falsified[0]


def run(plant, state, steps=80, seed=0):
    random = np.random.default_rng(seed)
    for _ in range(steps):
        action = random.uniform(-1, 1)
        yield action, (state := plant(state, action, random))


@pytest.mark.parametrize("truth", [0.31, 1.0, 2.9])
def test_a_range_too_wide_for_one_strip_is_narrowed_in_slices(truth):
    """The slope's enclosure over the whole range holds both signs."""

    def step(x, u, mass):
        return x + u * mass / (mass * (mass + 2) - mass**2 + 1)

    system = described(step, parameters={"mass": (0.3, 3)}, disturbance=1e-6)
    moves = run(lambda x, u, random: step(x, u, truth) + random.uniform(-1e-6, 1e-6), 0.0, 10)
    for estimator in watch(system, 0.0, moves):
        low, high = estimator.bounds[0, 0]
        assert low <= truth <= high
        assert not estimator.falsified[0]
    assert high - low < 1e-3
    assert refutes(system, 0.0, 0.46, 1.0)


@pytest.mark.parametrize(
    "clip", [lambda v: ca.fmin(ca.fmax(v, 0), 30), lambda v: ca.fmin(ca.if_else(v < 0, 0, v), 30)]
)
def test_a_signal_explains_its_range_through_a_clip_and_no_more(clip):
    lead = described(lambda x, u, d: clip(x + 0.1 * d), exogenous={"lead": (-3, 2)})
    for start, least, greatest in [(10, 9.7, 10.2), (0.1, 0, 0.3), (0, 0, 0.2), (29.9, 29.6, 30)]:
        ends = least - 1e-6, least, greatest, greatest + 1e-6
        assert [refutes(lead, start, end) for end in ends] == [True, False, False, True]


def test_a_signal_acts_only_as_far_as_the_dynamics_let_it():
    slip = described(lambda x, u, d: x + x * d, exogenous={"slip": (-0.1, 0.1)})
    assert [refutes(slip, x, x + 0.5) for x in (1.0, 10.0)] == [True, False]


def test_a_state_that_wraps_is_compared_the_short_way_round():
    states = {"hour": (0, 24), "x": (-1, 1)}
    clock = described(lambda x, u: [x[0] + 0.25, x[1]], states=states, periodic={"hour": 24})
    ends = [(0.15, 0), (24.15, 0), (0.16, 0), (12.15, 0)]
    assert [refutes(clock, (23.9, 0), end) for end in ends] == [False, False, True, True]


def _stick(x, u, grip):
    return x + (u if abs(u) > grip else 0.0)


CASES = {  # the model, its options, the plant, the true parameters, and how narrow their bounds get
    "a wide divisor": (
        lambda x, u, p: x + u / p,
        {"parameters": {"mass": (0.1, 10)}},
        lambda x, u, _: x + u / 7,
        [7],
        0.02,
    ),
    "a clip": (
        lambda x, u, p: x + ca.fmin(ca.fmax(p * u, -0.3), 0.3),
        {"parameters": {"gain": (0.2, 5)}},
        lambda x, u, _: x + min(max(2 * u, -0.3), 0.3),
        [2],
        0.02,
    ),
    "a jump in the state": (
        lambda x, u, p: x + u - ca.if_else(x > 0, p, -p),
        {"parameters": {"friction": (0, 1)}, "noise": 0.01},
        lambda x, u, _: x + u - math.copysign(0.3, x),
        [0.3],
        0.05,
    ),
    "a jump in the parameter": (
        lambda x, u, p: x + ca.if_else(ca.fabs(u) > p, u, 0) + 0.01 * p,
        {"parameters": {"grip": (0.1, 0.9)}},
        lambda x, u, _: _stick(x, u, 0.35) + 0.0035,
        [0.35],
        0.05,
    ),
    "a signal": (
        lambda x, u, p, d: x + p * u + d,
        {"parameters": {"gain": (0.2, 5)}, "exogenous": {"load": (-0.1, 0.3)}},
        lambda x, u, random: x + 2 * u + random.choice([-0.1, 0.3]),
        [2],
        0.02,
    ),
    "two parameters": (
        lambda x, u, p: x + p[0] * ca.fmax(u, 0) + p[1] * ca.fmin(u, 0),
        {"parameters": {"motor": (0.2, 5), "brake": (0.2, 5)}},
        lambda x, u, _: x + u * (2 if u > 0 else 3),
        [2, 3],
        0.02,
    ),
    "more than half a turn in a step": (
        lambda x, u, p: [x[0] + p * u, x[1]],
        {
            "parameters": {"gain": (1, 12)},
            "states": {"yaw": FREE, "x": (-1, 1)},
            "periodic": {"yaw": TURN},
        },
        lambda x, u, _: x + np.array([11.5 * u, 0]),
        [11.5],
        0.02,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_set_narrows_and_always_holds_the_truth(case):
    step, options, plant, truth, width = CASES[case]
    system = described(step, disturbance=1e-4, **options)
    start = np.full(system.sizes[0], 0.5)
    for seed in range(5):
        moves = run(lambda x, *more: np.atleast_1d(plant(x.squeeze(), *more)), start, seed=seed)
        for estimator in watch(system, start, moves):
            low, high = estimator.bounds[0].T
            assert not estimator.falsified[0]
            assert ((low <= truth) & (truth <= high)).all()
        assert (high - low < width).all()
        assert (estimator.sets["bounds"][0, :-1] == estimator.bounds[0]).all()


@pytest.mark.parametrize("case", ["a wide divisor", "a jump in the parameter", "two parameters"])
def test_a_step_that_no_parameter_explains_restores_the_prior(case):
    step, options, plant, *_ = CASES[case]
    system = described(step, disturbance=1e-4, **options)
    moves = list(run(plant, 0.5))
    *_, estimator = watch(system, 0.5, [*moves, (0.5, moves[-1][1] + 0.2)])
    assert estimator.falsified[0]
    assert estimator.contradicted[0]
    assert (estimator.bounds[0] == system.prior).all()


def test_a_batch_without_parameters_is_watched_row_by_row():
    problem = described(lambda x, u: x + 0.1 * u).describe(2)
    estimator, now = problem.new_estimator(), problem.new_measurements()
    estimator.reset(now, np.arange(2))
    now["state"][1], now["step"], now["tick"] = 0.5, 1, 1
    estimator.update(now)
    assert estimator.falsified.tolist() == [False, True]


def test_the_model_check_points_to_a_wrap_that_was_not_stated():
    def step(x, u):
        spin = x[1] + 0.05 * (15 * ca.sin(x[0]) + 3 * u[0])
        return [x[0] + 0.05 * spin, spin]

    def check(**more):
        system = described(
            step,
            states={"angle": FREE, "spin": (-7, 7)},
            read_state=lambda env, seen: [math.atan2(seen[1], seen[0]), seen[2]],
            noise=1e-6,
            disturbance=1e-6,
            **more,
        )
        return shieldgym.check_model(gym.make("Pendulum-v1"), system, steps=200)

    right = check(periodic={"angle": TURN})
    assert (right.holds, right.doubts) == (True, ())
    wrong = check()
    assert not wrong.holds
    assert "angle jumps by about its whole range, 6.283. If it wraps" in str(wrong)
