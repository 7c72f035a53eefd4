"""A guarantee that ends says so, once."""

import warnings

import numpy as np
import pytest

import shieldgym
from shieldgym.errors import UncertifiedWarning
from tests.support.trolley import Trolley, describe

SHORT, COAST = describe(horizon=5), 5


def caught(step, count):
    """Return the steps, from 1, that warned."""
    found = []
    for k in range(1, count + 1):
        with warnings.catch_warnings(record=True, action="always") as heard:
            step()
        found += [k for one in heard if "guarantees nothing" in str(one.message)]
    return found


def test_the_first_step_beyond_it_warns_and_no_later_one():
    env, certified = shieldgym.wrap(Trolley(), SHORT), []
    for expected in ([6], []):
        env.reset(seed=0)
        assert caught(lambda: certified.append(env.step(COAST)[4]["certified"]), 8) == expected
    assert certified == ([True] * 5 + [False] * 3) * 2


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(("length", "expected"), [(5, []), (6, [6])])
def test_a_batch_warns_only_if_an_episode_outlasts_it(own_registry, mode, length, expected):
    shieldgym.register("Short-v0", Trolley, system=SHORT, max_episode_steps=length)
    envs = shieldgym.make_vec("Short-v0", 2, "gatekeeper", autoreset_mode=mode)
    envs.reset(seed=0)
    assert caught(lambda: envs.step([COAST] * 2), 15) == expected


@pytest.mark.slow
def test_a_built_in_episode_ends_there_and_never_warns():
    envs = shieldgym.make_vec("Unicycle-v0", 2, "gatekeeper")
    envs.reset(seed=0)
    assert caught(lambda: envs.step(np.zeros((2, 2))), 70) == []


@pytest.mark.slow
def test_training_names_the_horizon_as_a_cause_of_its_uncertified_steps(own_registry):
    shieldgym.register("Short-v0", Trolley, system=SHORT, max_episode_steps=8)
    small = {"steps": 64, "num_envs": 2, "tuning": {"rollout": 64}, "progress": False}
    with pytest.warns(UncertifiedWarning), pytest.warns(UserWarning, match="beyond.*horizon of 5"):
        shieldgym.train("Short-v0", **small)
