"""A saved policy is the policy that was trained."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.learners.ppo import PPOLearner
from tests.support import SHIELDED


@pytest.mark.parametrize(("name", "shield"), SHIELDED)
def test_saving_and_loading_keeps_the_normalisation_and_the_score(name, shield, tmp_path):
    learner = PPOLearner(shieldgym.make_sb3(name, 32, shield, scenario="paper"), seed=0)
    learner.learn(4096, lambda infos: None)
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
