"""Layouts are held out, an overlap with training is told, and older folders keep their own."""

import json
import re
import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest

import shieldgym
from shieldgym import registry
from shieldgym.cli import main
from shieldgym.errors import InputError, TrainingOverlapWarning
from shieldgym.evaluation import provenance
from shieldgym.evaluation.report.page import render_report
from shieldgym.learners.rl.seeds import seed_blocks
from tests.support.comparisons import ROOM, STORED, untimed

UNICYCLE = "Unicycle-v0"


def goals(name=UNICYCLE, count=600, **keywords):
    envs = shieldgym.make_vec(name, count, num_threads=1, **keywords)
    envs.reset(seed=0)
    return [tuple(goal) for goal in envs.unwrapped.problem.goal.tolist()]


def compare(agents="naive", name=UNICYCLE, **keywords):
    return shieldgym.compare(name, agents, "none", **{"episodes": 2, "progress": False} | keywords)


def policy(name=UNICYCLE, keywords=(), **record):
    """The shipped policy, as if it had been trained otherwise."""
    found = shieldgym.make_agent("ppo", shieldgym.make(name))
    found.training = {"env": name, "seed": 0, "num_envs": 32, "redrawn_starts": 0, **record}
    found.training["keywords"] = {"scenario": {}, **dict(keywords)}
    return found


def warning(*arguments, **keywords):
    with pytest.warns(TrainingOverlapWarning) as caught:
        results = compare(*arguments, **keywords)
    (one,) = caught
    assert one.filename == __file__
    return str(one.message), results


@pytest.mark.parametrize("name", [UNICYCLE, "Quadcopter-v0", "Franka-v0"])
def test_the_held_out_pool_is_as_large_and_shares_nothing_with_any_other(name):
    pool, held = (set(goals(name, 99, scenario={"layouts": 9}, held_out=x)) for x in (False, True))
    larger = set(goals(name, scenario={"layouts": 40}))
    assert (len(pool), len(held), len(larger)) == (9, 9, 40)
    assert pool < larger
    assert not held & larger


def test_without_a_pool_the_keyword_changes_nothing():
    fresh = {"count": 5, "scenario": {"layouts": None}}
    assert goals(**fresh, held_out=True) == goals(**fresh)
    assert goals(ROOM, 5, held_out=True) == goals(ROOM, 5)
    with pytest.raises(InputError, match="held_out must be True or False"):
        shieldgym.make(UNICYCLE, held_out="no")


def test_compare_holds_layouts_out_when_asked_and_otherwise_meets_those_of_make(
    tmp_path, no_figures
):
    def met(results):
        return [tuple(trace["course"]["goal"][:2]) for trace in results.traces]

    assert met(compare(held_out=True)) == goals(count=2, held_out=True)
    assert met(compare()) == goals(count=2)
    command = f"compare {UNICYCLE} --agents naive --shields none --episodes 2 --held-out"
    assert main([*command.split(), "--out", str(tmp_path)]) == 0
    assert met(shieldgym.load_results(tmp_path)) == goals(count=2, held_out=True)


def test_the_training_pool_is_warned_of_and_the_advice_ends_that(tmp_path):
    text, results = warning(policy(), seed=500, episodes=1)
    assert "the pool of 100 layouts that it trained on" in text
    assert "held_out=True" in text
    assert results.summary()[0]["trained_on"] == ["layouts"]
    results.traces = []
    results.save(tmp_path)
    assert shieldgym.load_results(tmp_path) == results
    assert "that it trained on" in render_report(results, results.tables())
    assert "that it trained on" in results.to_markdown()
    assert compare(policy(), held_out=True).summary()[0]["trained_on"] == []
    assert not compare("ppo").overlaps  # it trained on fresh layouts


def test_a_policy_that_trained_on_the_held_out_pool_gets_other_advice():
    cheat = policy(keywords={"held_out": True})
    assert "layouts to None" in warning(cheat, held_out=True)[0]
    assert not compare(cheat, scenario={"layouts": None}).overlaps


def test_pools_overlap_if_their_layouts_do():
    few, pool = policy(keywords={"scenario": {"layouts": 5, "tau": 0.01}}), {"held_out": False}
    assert "includes the 5 that" in warning(lambda env: few, **pool)[0]
    assert not compare(few, scenario={"room": [9, 6]}, **pool).overlaps
    assert not compare(few, scenario={"layouts": 10**9}, **pool).overlaps
    assert not compare(policy(keywords={"scenario": {"layouts": None}}), **pool).overlaps
    assert not compare(policy(keywords={"scenario": {"room": "large"}}), **pool).overlaps


def test_a_fixed_layout_is_warned_of_only_if_it_was_trained_on():
    text, _ = warning(policy(keywords={"scenario": {"base": "paper"}}), scenario="paper")
    assert "the only one" in text
    assert not compare(policy(), scenario="paper").overlaps


def test_a_released_policy_met_the_seeds_from_its_own():
    released, short = STORED / "policy-1", {"name": ROOM, "max_episode_steps": 2}
    text, results = warning(released, seed=62, episodes=3, **short)
    assert "2 seed(s) whose episodes it met in training: 62 to 63" in text
    assert results.summary()[0]["trained_on"] == ["seeds"]
    for seed in (64, int(re.search(r"seed=(\d+)", text)[1])):
        assert not compare(released, seed=seed, **short).overlaps
    assert not compare(released, scenario="paper", **short).overlaps
    unlucky = policy(ROOM, first_seeds=[0, 9_990])
    assert "seed=10022" in warning(unlucky, **short)[0]


@pytest.mark.parametrize("name", registry.ENVIRONMENTS)
def test_a_shipped_policy_is_recognised_on_the_episodes_that_it_trained_on(name):
    record = shieldgym.make_agent("ppo", shieldgym.make(name)).training
    same = {"scenario": record["keywords"]["scenario"], "held_out": False, "max_episode_steps": 1}
    _, results = warning("ppo", name, episodes=1, seed=seed_blocks(record)[0][-1], **same)
    assert "seeds" in results.overlaps["ppo"]


@pytest.mark.slow
def test_the_record_names_the_seeds_that_training_really_used(tmp_path, monkeypatch):
    from shieldgym.envs.core.vector import PlantVectorEnv

    used, reset = [], PlantVectorEnv.reset

    def spy(self, *, seed=None, options=None):
        used.append(list(seed))
        return reset(self, seed=seed, options=options)

    monkeypatch.setattr(PlantVectorEnv, "reset", spy)
    small = {"num_envs": 4, "tuning": {"rollout": 64, "epochs": 1}, "progress": False}
    for steps in (1, 200):
        trained = shieldgym.train(UNICYCLE, shield="none", steps=steps, out=tmp_path, **small)
    assert [list(block) for block in seed_blocks(trained.training)] == used
    assert len(used) == 2
    assert not compare(trained, held_out=True).overlaps
    assert list(warning(trained, seed=used[1][3], held_out=False)[1].overlaps["ppo"]) == [
        "layouts",
        "seeds",
    ]


def test_a_released_folder_goes_on_with_the_pool_that_it_began_with(tmp_path, no_figures):
    shutil.copytree(STORED / "results-2-unicycle", tmp_path, dirs_exist_ok=True)
    stored = shieldgym.load_results(tmp_path)
    with pytest.raises(InputError, match="held_out was False, and is True"):
        compare(held_out=True, out=tmp_path, resume=True)
    longer = compare(episodes=3, out=tmp_path, resume=True)
    assert longer.episodes[:2] == stored.episodes
    assert untimed(longer)[2] == untimed(compare(episodes=3, held_out=False))[2]
    again = [one.return_ for one in compare(held_out=False).episodes]
    np.testing.assert_allclose(again, [one.return_ for one in stored.episodes])


@pytest.mark.parametrize(("version", "sweep"), [(1, []), (2, [2])])
def test_results_of_the_released_formats_resume(tmp_path, no_figures, version, sweep):
    shutil.copytree(STORED / f"results-{version}", tmp_path, dirs_exist_ok=True)
    stored = shieldgym.load_results(tmp_path)
    same = {"max_episode_steps": 20, "sweep": sweep, "out": tmp_path, "progress": False}
    longer = shieldgym.compare(ROOM, "naive", episodes=2, resume=True, **same)
    assert [one for one in longer.episodes if one.seed == 0] == stored.episodes
    assert longer.complete
    assert shieldgym.load_results(tmp_path) == longer


def test_a_field_that_a_stored_record_lacks_counts_as_its_default():
    @dataclass
    class Part:
        size: int
        added: tuple = (1, 2)

    @dataclass
    class Whole:
        parts: tuple
        cost: float = 0.01

    stored, today = {"parts": [{"size": 3}]}, Whole((Part(3),))
    assert provenance.completed(stored, today) == json.loads(json.dumps(provenance.plain(today)))
    assert provenance.completed(stored, replace(today, cost=5))["cost"] == 0.01
