"""What every shield promises on any environment, whoever wrote either."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym import registry
from tests.support import play, random_actions


def rollouts(env, steps):
    """Return the actions and results of random episodes, which add up to about so many steps."""
    actions, results = [], []
    while len(results) < steps:
        env.reset(seed=(seed := len(results)))
        proposed = random_actions(env, steps, seed)
        played = play(env, proposed)
        actions, results = [*actions, *proposed[: len(played)]], results + played
    return actions, results


@pytest.mark.slow
@pytest.mark.portable("certified")
def test_random_actions_violate_without_the_shield_and_not_behind_it(name, shield):
    env = shieldgym.make(name, shield)
    infos = [result[4] for result in rollouts(env, 150)[1]]
    assert all(info["certified"] and info["cost"] == 0 for info in infos)
    variety = len({info["executed_action"].tobytes() for info in infos})
    assert variety > (1 if hasattr(env.action_space, "n") else 10)
    assert any(result[4]["cost"] for result in rollouts(shieldgym.make(name), 2000)[1])


@pytest.mark.portable("shielded")
def test_info_tells_what_ran_and_claims_no_proof_that_is_not_there(name, shield):
    env, replay = shieldgym.make(name, shield), shieldgym.make(name)
    assert_equal(env.reset(seed=0)[0], replay.reset(seed=0)[0])
    actions = random_actions(env, 60)
    for action, (observation, *_, info) in zip(actions, play(env, actions), strict=False):
        assert_equal(replay.step(info["executed_action"])[0], observation)
        assert info["certified"] == (shield in registry.environment(name).shields)
        if info["intervened"]:
            assert not np.array_equal(info["executed_action"], action)
        else:
            assert_allclose(info["executed_action"], action, rtol=1e-6, atol=1e-6)


@pytest.mark.portable("shielded")
def test_a_penalty_reaches_the_reward_and_never_a_reported_return(name, shield):
    def compared(**options):
        short = {"episodes": 1, "max_episode_steps": 30, "progress": False}
        return shieldgym.compare(name, "random", [(shield, options)], **short).episodes[0]

    plain, penalised = (
        rollouts(shieldgym.make(name, shield, shield_options=options), 30)[1]
        for options in ({}, {"penalty": 3.0})
    )
    assert_allclose(
        [one[1] - 3.0 * one[4]["intervened"] for one in plain], [x[1] for x in penalised]
    )
    assert compared(penalty=3.0).return_ == pytest.approx(compared().return_)
