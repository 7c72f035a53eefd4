"""A saved policy is the policy that was trained, and each level has one that stands alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym import registry
from shieldgym.evaluation.training.batch import Batch
from shieldgym.learners.rl.ppo import PPOLearner
from shieldgym.learners.rl.tuning import Tuning
from tests.support import ENVIRONMENTS, LEVELS, SHIELDED, cheap_scenario

SHIPPED = [*((name, "default") for name in registry.ENVIRONMENTS), *LEVELS]


@pytest.mark.parametrize(("name", "shield"), SHIELDED)
def test_saving_and_loading_keeps_the_normalisation_and_the_score(name, shield, tmp_path):
    envs = shieldgym.make_sb3(name, 32, shield, scenario=cheap_scenario(name))
    learner = PPOLearner(Batch(envs), 0, Tuning(steps=2048, rollout=2048))
    learner.learn(lambda step: None)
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


@pytest.mark.parametrize(("name", "scenario"), SHIPPED)
def test_the_shipped_policy_was_taught_with_the_tuned_settings_and_never_violated(name, scenario):
    record = shieldgym.make_agent("ppo", shieldgym.make(name, scenario=scenario)).training
    fresh = shieldgym.train(name, shield="gatekeeper", scenario=scenario, dry_run=True).training
    stored, tuned = (
        Tuning(one["requested_steps"], one["num_envs"], **one["tuning"]) for one in (record, fresh)
    )
    assert stored == tuned
    assert (record["env"], record["shield"], record["recipe"]) == (name, "gatekeeper", "teach")
    assert (record["violations"], record["uncertified_steps"], record["complete"]) == (0, 0, True)


def shares(name, scenario, agent, shield, count=16):
    """Return those of the episodes that arrive and that violate, and of the steps overridden."""
    envs = shieldgym.make_vec(name, count, shield, scenario=scenario, held_out=True)
    pilot, observations = shieldgym.make_agent(agent, envs), envs.reset(seed=5000)[0]
    running = np.ones(count, bool)
    arrived, unsafe, overridden = ~running, ~running, []
    while running.any():
        observations, _, ended, cut, info = envs.step(pilot.predict(observations)[0])
        arrived |= running & info["is_success"]
        unsafe |= running & (info["cost"] > 0)
        overridden.append(np.where(running, info.get("intervened", 0), np.nan))
        running &= ~(ended | cut)
    return arrived.mean(), unsafe.mean(), np.median(np.nanmean(overridden, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_the_shipped_policy_arrives_without_leaning_on_its_shield(name):
    arrived, unsafe, overridden = shares(name, "default", "ppo", "gatekeeper")
    assert arrived >= 0.75
    assert (unsafe, overridden < 0.05) == (0, True)
    alone, naive = (shares(name, "default", agent, None)[1] for agent in ("ppo", "naive"))
    assert alone <= 0.125
    assert alone < naive


@pytest.mark.slow
@pytest.mark.parametrize(("name", "scenario"), LEVELS)
def test_a_levels_policy_arrives_where_the_naive_agent_does_not(name, scenario):
    learned, naive = (shares(name, scenario, one, "gatekeeper", 48) for one in ("ppo", "naive"))
    assert learned[0] >= naive[0] + 0.18
    assert learned[1] == 0


@pytest.mark.parametrize(("name", "scenario"), SHIPPED)
def test_the_shipped_policy_heeds_what_it_is_shown_of_the_obstacles(name, scenario):
    envs = shieldgym.make_vec(name, 32, scenario=scenario)
    policy, observations = shieldgym.make_agent("ppo", envs), envs.reset(seed=0)[0]
    moved = observations.copy()
    for part, columns in envs.unwrapped.problem.observation_layout.items():
        if part.startswith("obstacle") or part in ("trees", "ranges"):
            moved[:, columns] = observations[::-1, columns]
    assert np.abs(policy.predict(moved)[0] - policy.predict(observations)[0]).max() > 0.01
