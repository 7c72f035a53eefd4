"""Margins by kind, and the reasons for interventions, mean the same on every environment."""

import numpy as np
import pytest
from numpy.testing import assert_equal

import shieldgym
from shieldgym import registry
from tests.support import ENVIRONMENTS, LEVELS, cheap_scenario, play, random_actions

SCENARIOS = [*((name, "default") for name in ENVIRONMENTS), *LEVELS]
SHIELDS = [
    (name, shield, cheap_scenario(name) if shield == "nrto" else "default")
    for name, entry in registry.ENVIRONMENTS.items()
    for shield in (*entry.shields, *entry.filters)
] + [(name, "gatekeeper", scenario) for name, scenario in LEVELS]
COUNT = 2


def side_by_side(name, shield, scenario, steps):
    """Return the names, and each info of some episodes, which a batch must repeat exactly."""
    envs = shieldgym.make_vec(name, COUNT, shield, scenario=scenario)
    actions = random_actions(envs, steps)
    batch = [envs.reset(seed=0)[1], *(result[4] for result in play(envs, actions))]
    env, infos = shieldgym.make(name, shield, scenario=scenario), []
    for i in range(COUNT):
        alone = [env.reset(seed=i)[1], *(result[4] for result in play(env, actions[:, i]))]
        for one, all_ in zip(alone, batch, strict=False):
            for key in one.keys() & {"margins", "intervened_for"}:
                assert_equal(one[key], all_[key][i])
                assert all_[f"_{key}"][i]
        infos += alone
    assert envs.unwrapped.problem.constraint_names == env.unwrapped.problem.constraint_names
    return env.unwrapped.problem.constraint_names, infos


@pytest.mark.parametrize(("name", "scenario"), SCENARIOS)
def test_the_margin_is_the_least_of_the_named_kinds(name, scenario):
    names, infos = side_by_side(name, "none", scenario, 60)
    assert len(set(names)) == len(names) > 0
    assert all(isinstance(one, str) and one for one in names)
    for info in infos:
        assert (info["margins"].shape, info["margins"].dtype) == ((len(names),), np.float64)
        assert info["margins"].min() == info["margin"]
        assert (info["margins"] < 0).any() == (info["cost"] > 0)
        assert "intervened_for" not in info
    assert len({info["margins"].tobytes() for info in infos}) > COUNT


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shield", "scenario"), SHIELDS)
def test_only_an_intervention_has_a_reason(name, shield, scenario):
    names, infos = side_by_side(name, shield, scenario, 80)
    for info in infos:
        assert type(info["intervened_for"]) is int
        assert -1 <= info["intervened_for"] < (len(names) if info["intervened"] else 0)
        assert info["margins"].min() == info["margin"]
