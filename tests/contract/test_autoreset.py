"""A batch repeats single environments exactly, so nothing can outlive an episode."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from numpy.testing import assert_allclose, assert_equal
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

import shieldgym
from tests.support import DRAG_ENVIRONMENTS, PAIRINGS, cheap_scenario, random_actions, state_options

COUNT = 4
any_pairing = pytest.mark.portable("all")


def settings(name, shield, extras):
    options = state_options(name, shield, penalty=0.5, penalty_kind="squared") if extras else None
    return {"shield": shield, "shield_options": options, "max_episode_steps": 25}


def masked(info):
    """Keep of a vector info only what its masks mark as present."""
    return {
        key: masked(value) if isinstance(value, dict) else list(value[info[f"_{key}"]])
        for key, value in info.items()
        if not key.startswith("_")
    }


def assert_same(ours, theirs):
    assert_equal(ours[:-1], theirs[:-1])
    assert_equal(masked(ours[-1]), masked(theirs[-1]))


@any_pairing
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("extras", [False, True])
def test_a_batch_matches_single_environments(name, shield, mode, extras):
    keywords = settings(name, shield, extras)
    native = shieldgym.make_vec(name, COUNT, autoreset_mode=mode, **keywords)
    singles = SyncVectorEnv([lambda: shieldgym.make(name, **keywords)] * COUNT, autoreset_mode=mode)
    assert_same(native.reset(seed=7), singles.reset(seed=7))
    episodes = 0
    for step, actions in enumerate(random_actions(native, 65)):
        result = native.step(actions)
        assert_same(result, singles.step(actions))
        assert result[0] in native.observation_space
        ended = result[2] | result[3]
        episodes += ended.sum()
        mask = ended if mode is AutoresetMode.DISABLED else np.zeros(COUNT, bool)
        if step == 11:  # puts the episodes out of phase
            mask = mask | (np.arange(COUNT) == 1)
        if mask.any():
            assert_same(*(env.reset(options={"reset_mask": mask}) for env in (native, singles)))
    assert episodes >= 2 * COUNT


@any_pairing
def test_without_autoreset_an_ended_episode_cannot_step(name, shield):
    envs = shieldgym.make_vec(name, 2, shield, autoreset_mode="Disabled", max_episode_steps=1)
    envs.reset(seed=0)
    envs.step(envs.action_space.sample())
    with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
        envs.step(envs.action_space.sample())


@any_pairing
@pytest.mark.parametrize("extras", [False, True])
def test_the_sb3_adapter_matches_sb3s_own(name, shield, extras):
    keywords = settings(name, shield, extras)
    ours = shieldgym.make_sb3(name, COUNT, **keywords)
    theirs = DummyVecEnv([lambda: Monitor(shieldgym.make(name, **keywords))] * COUNT)
    ours.seed(7)
    theirs.seed(7)
    assert_equal(ours.reset(), theirs.reset())
    penalties, episodes = np.zeros(COUNT), 0
    first = getattr(theirs.action_space, "start", 0)
    for actions in random_actions(ours.native, 55):
        observations, rewards, ended, infos = ours.step(actions - first if first else actions)
        expected = theirs.step(actions)
        assert_equal((observations, ended), (expected[0], expected[2]))
        assert_allclose(rewards, expected[1], rtol=1e-6)
        penalties += [info.get("penalty", 0.0) for info in infos]
        for i in np.flatnonzero(ended):
            episode, monitored = infos[i].pop("episode"), expected[3][i].pop("episode")
            assert episode["l"] == monitored["l"]
            assert episode["r"] == pytest.approx(monitored["r"] + penalties[i], abs=1e-5)
            penalties[i], episodes = 0.0, episodes + 1
        assert_equal(infos, list(expected[3]))
        assert_equal(ours.reset_infos, theirs.reset_infos)
    assert episodes >= 2 * COUNT


@pytest.mark.parametrize(("name", "shield"), PAIRINGS)
def test_threads_change_nothing(name, shield):
    one, two = (
        shieldgym.make_vec(name, 259, shield, num_threads=n, scenario=cheap_scenario(name))
        for n in (1, 2)
    )
    assert_equal(one.reset(seed=0), two.reset(seed=0))
    for actions in random_actions(one, 40 if name in DRAG_ENVIRONMENTS else 3):
        assert_equal(one.step(actions), two.step(actions))
