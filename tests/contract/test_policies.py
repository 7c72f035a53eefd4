"""A saved policy is the policy that was trained, and each environment comes with one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym import registry
from shieldgym.learners.rl.ppo import PPOLearner
from shieldgym.learners.rl.tuning import Tuning
from tests.support import ENVIRONMENTS, SHIELDED, cheap_scenario


@pytest.mark.parametrize(("name", "shield"), SHIELDED)
def test_saving_and_loading_keeps_the_normalisation_and_the_score(name, shield, tmp_path):
    envs = shieldgym.make_sb3(name, 32, shield, scenario=cheap_scenario(name))
    columns = list(range(envs.observation_space.shape[0]))
    learner = PPOLearner(envs, 0, Tuning(steps=2048, rollout=2048), columns)
    learner.learn(lambda infos: None)
    learner.policy().save(tmp_path / "policy.npz")
    loaded = shieldgym.load_policy(tmp_path)

    observations, _ = shieldgym.make_vec(name, 50).reset(seed=0)
    normalised = learner.model.get_vec_normalize_env().normalize_obs(observations)
    assert np.abs(normalised - observations).max() > 1
    expected, _ = learner.model.predict(normalised, deterministic=True)
    assert_allclose(loaded.predict(observations)[0], expected, atol=1e-5)

    agents = {"model": learner.model, "live": learner.policy(), "loaded": tmp_path}
    results = shieldgym.compare(
        name, agents, shield, episodes=1, max_episode_steps=15, progress=False
    )
    model, live, stored = (episode.return_ for episode in results.episodes)
    assert_equal(stored, live)
    assert stored == pytest.approx(model, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_the_shipped_policy_beats_a_zero_action_and_never_violated(name):
    class Still:
        def __init__(self, env):
            self.action = np.zeros(env.action_space.shape)

        def predict(self, observation, **_):
            return self.action, None

    training = shieldgym.make_agent("ppo", shieldgym.make(name)).training
    assert (training["env"], training["violations"], training["complete"]) == (name, 0, True)
    results = shieldgym.compare(
        name,
        ["ppo", Still],
        registry.ENVIRONMENTS[name].shields[0],
        episodes=20 if name == "Unicycle-v0" else 3,  # its gain is as small as an episode's noise
        seed=10_000,
        held_out=True,
        scenario="short" if name == "Forest-v0" else "default",
        progress=False,
    )
    learned, still = ([x for x in results.episodes if x.agent == one] for one in ("ppo", "Still"))
    assert sum(one.success for one in learned) >= 2
    assert sum(one.violations for one in learned) == 0
    assert sum(one.return_ for one in learned) > sum(one.return_ for one in still)
