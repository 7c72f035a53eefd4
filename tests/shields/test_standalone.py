"""The gatekeeper in a loop of the user's own, against the pendulum's own equations."""

import copy
import itertools
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.errors import InputError, UncertifiedStartError, UncertifiedWarning
from tests.support.systems import PENDULUM, UPRIGHT, pendulum


def swing(state, torque, gravity=12.3):
    spin = state[1] + 0.05 * (1.5 * gravity * math.sin(state[0]) + 3 * torque[0])
    return np.array([state[0] + 0.05 * spin, spin])


def loop(shield, state, proposals, gravity=12.3):
    shield.reset(state)
    for proposal in proposals:
        decision = shield.filter(state, proposal)
        state = swing(state, decision.action, gravity)
        yield state, decision


@pytest.mark.parametrize("identify", [True, False])
def test_it_keeps_the_pendulum_up_where_the_same_actions_drop_it(identify):
    shield, state = shieldgym.make_shield(PENDULUM, identify=identify), np.array([0.05, 0.0])
    proposals = np.random.default_rng(0).uniform(-2, 2, (40, 1)).repeat(10, axis=0)
    states, decisions = zip(*loop(shield, state, proposals), strict=True)
    assert 0.15 < np.abs(states)[:, 0].max() <= 0.3
    assert all(one.certified for one in decisions)
    passed = [(one.action == x).all() for one, x in zip(decisions, proposals, strict=True)]
    assert passed == [not one.intervened for one in decisions]
    assert 0 < sum(passed) < len(passed)
    low, high = shield.parameter_bounds[0]
    assert low <= 12.3 <= high
    assert (high - low < 0.01) == identify
    assert (
        np.abs(list(itertools.accumulate(proposals[:30], swing, initial=state)))[:, 0].max() > 0.3
    )


def test_it_decides_as_the_wrapper_does():
    env, shield = shieldgym.wrap(gym.make("Pendulum-v1"), PENDULUM), shieldgym.make_shield(PENDULUM)
    observation, _ = env.reset(seed=0, options=UPRIGHT)
    shield.reset(PENDULUM.read_state(env, observation))
    for torque in np.repeat([2.0, -2.0], 20):
        decision = shield.filter(PENDULUM.read_state(env, observation), torque)
        observation, *_, info = env.step([torque])
        assert_allclose(decision.action, info["executed_action"], atol=1e-6)
        assert decision.intervened == info["intervened"]


@pytest.mark.slow
def test_certifies_says_which_resets_succeed_and_leaves_the_episode_alone():
    shield, states = (
        shieldgym.make_shield(PENDULUM),
        np.random.default_rng(0).uniform(-1, 1, (1100, 2)),
    )
    states *= [0.35, 1.5]
    shield.reset([0.0, 0.0])
    twin, verdicts = copy.deepcopy(shield), shield.certifies(states)
    assert_equal(shield.filter([0.0, 0.0], [2.0]), twin.filter([0.0, 0.0], [2.0]))
    assert 100 < verdicts.sum() < 1000
    assert not verdicts[abs(states[:, 0]) > 0.3].any()
    for state, verdict in zip(states[-90:], verdicts[-90:], strict=True):
        assert shield.certifies(state) == verdict
        if verdict:
            assert all(
                abs(x[0]) <= 0.3 for x, _ in loop(shield, state, [np.sign(state[:1]) * 2] * 20, 14)
            )
        else:
            with pytest.raises(UncertifiedStartError):
                shield.reset(state)
    assert shield.certifies(np.zeros((0, 2))).shape == (0,)


def test_a_state_that_the_model_cannot_explain_withdraws_the_certificate_until_a_reset():
    shield = shieldgym.make_shield(PENDULUM)
    for gravity, certified in ((20.0, False), (10.0, True)):
        *_, (_, last) = loop(shield, np.array([0.05, 0.0]), [[0.0]] * 5, gravity)
        assert last.certified is certified


def test_the_first_state_after_a_reset_is_the_start():
    shield = shieldgym.make_shield(PENDULUM)
    shield.reset([0.0, 0.0])
    first = shield.filter([0.05, 0.0], [0.0])
    assert shield.filter(swing([0.05, 0.0], first.action), [0.0]).certified
    shield.reset([0.0, 0.0])
    with pytest.raises(UncertifiedStartError):
        shield.filter([0.5, 0.0], [0.0])


def test_a_layout_moves_the_constraint():
    wall = shieldgym.Constraint("wall", lambda x, layout: x[0] - layout[0])
    shield = shieldgym.make_shield(pendulum(constraints=[wall], layout_size=1))
    assert [shield.certifies([0.1, 0.0], [place]) for place in (0.25, 0.05)] == [True, False]
    with pytest.raises(InputError, match=r"layout must have shape \(1,\)"):
        shield.reset([0.0, 0.0])


def test_bad_input_is_refused_and_changes_nothing():
    shield, rest = shieldgym.make_shield(PENDULUM), np.zeros(2)
    with pytest.raises(InputError, match=r"Call reset\(state\)"):
        shield.filter(rest, [0.0])
    shield.reset(rest)
    state = swing(rest, shield.filter(rest, [1.0]).action)
    twin = pickle.loads(pickle.dumps(shield))  # its system is written with lambdas
    for bad, message in [
        ((state, [np.nan]), "action holds NaN"),
        (([0.0, np.inf], [0.0]), "state holds NaN"),
        ((state, [0.0, 0.0]), "action must have shape"),
        ((state[:1], [0.0]), "state must have shape"),
    ]:
        with pytest.raises(InputError, match=message):
            shield.filter(*bad)
    assert_equal(shield.filter(state, [9.0]), twin.filter(state, [9.0]))
    with pytest.raises(InputError, match=r"shieldgym\.System"):
        shieldgym.make_shield("Pendulum-v1")


def test_no_action_that_ends_beyond_the_horizon_is_certified():
    shield = shieldgym.make_shield(pendulum(horizon=12))
    with pytest.warns(UncertifiedWarning, match="horizon of 12 steps") as caught:
        decisions = [one for _, one in loop(shield, np.zeros(2), np.full((14, 1), 2.0))]
    assert len(caught) == 1
    assert [one.certified for one in decisions] == [True] * 12 + [False] * 2
