"""The hard and moving scenarios keep the contracts of the default ones, and some of their own."""

import copy
import functools
import pickle

import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import shieldgym
from shieldgym.envs.options import Options
from tests.contract import test_any_shield as any_shield
from tests.contract import test_autoreset as autoreset
from tests.contract import test_interface as interface
from tests.contract import test_rendering as rendering
from tests.contract import test_shields as shields
from tests.support import LEVELS, fly

SHIELD = "gatekeeper"
BARE = [
    interface.test_checkers_pass_on_the_bare_environment,
    interface.test_margins_and_observations_match_fresh_kinematics,
    rendering.test_after_a_reset_the_model_rays_and_picture_show_the_new_episode,
]
SHIELDED = [
    (interface.test_a_used_environment_reseeded_matches_a_fresh_one, {}),
    (
        interface.test_a_copy_made_in_mid_episode_continues_identically,
        {"clone": copy.deepcopy, "batch": None},
    ),
    (
        interface.test_a_copy_made_in_mid_episode_continues_identically,
        {"clone": lambda env: pickle.loads(pickle.dumps(env)), "batch": 3},
    ),
    (interface.test_results_share_no_memory_and_keep_their_keys_and_types, {"batch": None}),
    (interface.test_a_bad_action_raises_and_changes_nothing, {"batch": 3}),
    (
        autoreset.test_a_batch_matches_single_environments,
        {"mode": AutoresetMode.SAME_STEP, "extras": True},
    ),
    (any_shield.test_random_actions_violate_without_the_shield_and_not_behind_it, {}),
    (any_shield.test_info_tells_what_ran_and_claims_no_proof_that_is_not_there, {}),
    (shields.test_riding_the_boundary_never_violates, {"disturbance": "adversarial"}),
    (shields.test_broken_assumptions_withdraw_the_certificate, {}),
    (shields.test_every_agent_and_shield_runs_with_the_truth_out_of_reach, {}),
]


@pytest.fixture(params=LEVELS, ids="-".join)
def name(request, monkeypatch):
    """An environment's name. For the length of the test, its default scenario is the level."""
    name, scenario = request.param
    read = Options.from_keywords
    monkeypatch.setattr(
        Options, "from_keywords", lambda given: read({"scenario": scenario} | given)
    )
    return name


@pytest.mark.parametrize("contract", BARE)
def test_the_contracts_of_a_bare_environment_hold(name, contract):
    contract(name)


@pytest.mark.slow
@pytest.mark.parametrize(("contract", "arguments"), SHIELDED)
def test_the_contracts_of_a_shielded_environment_hold(name, contract, arguments):
    contract(name, SHIELD, **arguments)


def test_the_time_limit_truncates_and_standing_still_until_then_costs_twenty(name):
    env, envs = shieldgym.make(name), shieldgym.make_vec(name, 1)
    plant, idle = env.unwrapped.plant, np.zeros(env.action_space.shape, np.float32)
    env.reset(seed=0), envs.reset(seed=0)
    assert plant.step_limit <= env.spec.max_episode_steps
    assert plant.step_limit * plant.scenario.step_cost == pytest.approx(20, rel=0.01)
    for step in range(1, plant.step_limit + 1):
        assert env.step(idle)[3] == envs.step(idle[None])[3][0] == (step == plant.step_limit)


@pytest.mark.slow
def test_the_informed_agent_arrives_safely_where_the_naive_one_does_not(name):
    env = shieldgym.make(name, SHIELD)

    def arrivals(agent):
        flight = functools.partial(fly, env, shieldgym.make_agent(agent, env))
        episodes = [list(flight(seed)) for seed in range(4)]
        assert all(info["certified"] and not info["cost"] for one in episodes for info in one)
        return sum(one[-1]["is_success"] for one in episodes)

    assert arrivals("informed") == 4
    assert arrivals("naive") <= 2
