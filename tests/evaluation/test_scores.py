"""A score is the right number, or None with the reason. Privileged agents say what they are."""

import json
import shutil

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import shieldgym
from shieldgym.cli import main
from shieldgym.errors import FailedEpisodeWarning, InputError
from shieldgym.evaluation.comparison.episode import Episode
from shieldgym.evaluation.statistics.score import score
from shieldgym.learners.policy import Policy
from tests.support import yard
from tests.support.comparisons import STORED, untimed
from tests.support.own_parts import Doubled, Ledge, stacked
from tests.support.yard import YARD, compare

pytestmark = pytest.mark.usefixtures("registered", "no_figures")


@pytest.fixture
def registered(own_registry):
    yard.register()


def by_hand(agent="sidestep", shield="fence", scenario="hard", episodes=4):
    own, low, high = (
        np.mean([yard.play(*pairing, seed, scenario)[0] for seed in range(episodes)])
        for pairing in ((agent, shield), ("naive", "fence"), ("informed", "fence"))
    )
    return pytest.approx((own - low) / (high - low))


def scores(results):
    return [row["score"] for row in results.summary()]


def episodes(returns, **more):
    return [Episode("e", "a", "s", k, value, **more) for k, value in enumerate(returns)]


def test_a_timed_scenario_runs_its_references_apart_from_the_rows():
    results = compare("sidestep")
    assert scores(results) == [by_hand(shield="none"), by_hand()]
    assert 0.1 < scores(results)[1] < 0.9
    assert {one.agent for one in results.episodes} == {x["agent"] for x in results.traces}
    assert (len(results.episodes), len(results.references), results.complete) == (8, 8, True)
    low, high = results.summary()[1]["score_interval"]
    for text in (str(results), results.to_markdown(), results.to_latex()):
        assert f"{scores(results)[1]:.2f} [{low:.2f}, {high:.2f}]" in text
        assert "both behind fence" in text


def test_references_that_are_rows_do_not_run_again():
    results = compare({"floor": "naive", "top": "informed"}, {"wall": "fence"})
    assert (scores(results), results.references) == ([0, 1], [])
    assert {one.agent for one in compare("naive").references} == {"informed"}


def test_elsewhere_there_is_a_score_only_on_request_or_for_free():
    easy = {"scenario": "default"}
    for plain in (compare("sidestep", "fence", **easy), compare("sidestep", "fence", score=False)):
        assert (scores(plain), plain.references) == ([None], [])
        assert "score" not in str(plain).lower()
    expected = by_hand(**easy)
    assert scores(compare("sidestep", "fence", score=True, **easy)) == [expected]
    assert scores(compare(["naive", "informed", "sidestep"], "fence", **easy)) == [0, 1, expected]


def test_a_users_environment_without_a_shield_is_scored():
    def dawdler(observation):
        return 5 + (observation["place"][0] < 2)

    agents = {"naive": lambda observation: 5, "informed": lambda observation: 6}
    shieldgym.register("Ledge-v0", Ledge, agents=agents, max_episode_steps=9)
    results = shieldgym.compare("Ledge-v0", [dawdler, "informed"], score=True, progress=False)
    assert scores(results) == [0, 1]
    assert "both without a shield" in str(results)


@pytest.mark.parametrize(
    "arguments",
    [
        {"agents": {"naive": "sidestep", "informed": yard.sidestep}},
        {"agents": ["sidestep", "naive", "informed"], "shield_options": {"limit": 0.75}},
        {
            "agents": ["sidestep", "naive", "informed"],
            "shields": {"fence": ("fence", {"limit": 0.75})},
        },
        {"agents": ["sidestep", "naive", "informed"], "shields": {"fence": "none"}},
        {"agents": ["sidestep"], "shield_options": {"penalty": 3.0}},
    ],
)
def test_labels_and_options_do_not_move_the_scale(arguments):
    results = compare(**{"shields": "fence"} | arguments)
    assert scores(results)[0] == by_hand()
    assert len(results.references) == 8
    assert not any(scores(compare(**{"shields": "fence"} | arguments, scenario="default")))


class Reseeded(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=0)


@pytest.mark.parametrize("wrapper", [Doubled, Reseeded, lambda env: gym.wrappers.TimeLimit(env, 5)])
def test_a_wrapper_that_changes_the_task_leaves_no_score(wrapper, tmp_path):
    agents = {"bare": "sidestep", "wrapped": shieldgym.WrappedAgent("sidestep", [wrapper])}
    results = compare(agents, "fence", out=tmp_path)
    assert scores(results) == scores(shieldgym.load_results(tmp_path)) == [by_hand(), None]
    assert "No score for wrapped (fence): a wrapper" in str(results)
    assert scores(compare("sidestep", {"mine": wrapper})) == [None]


def test_a_wrapper_of_observations_reaches_no_reference():
    results = compare(lambda observation: yard.sidestep(observation[-1]), "fence", wrappers=stacked)
    assert scores(results) == [by_hand()]


def test_a_sweep_is_scored_only_against_references_at_the_same_scale():
    near, far = compare("sidestep", "fence", sweep=[2]).sweep()
    assert (near["score"], far["score"]) == (by_hand(), None)
    assert "this disturbance scale" in far["score_note"]
    assert [x["score"] for x in compare(["naive", "informed"], "fence", sweep=[2]).sweep()] == [
        0,
        0,
        1,
        1,
    ]


def test_a_run_that_stopped_before_its_references_says_so():
    results = compare("sidestep", "fence")
    del results.references[:]
    assert scores(results) == [None]
    assert "the run is unfinished, and naive has not run yet" in str(results)


def test_the_interval_resamples_seeds_jointly():
    generator = np.random.default_rng(3)
    luck, noise = generator.normal(0, 30, 60), generator.normal(0, 1, (3, 60))
    own, low, high = luck + noise + [[4], [0], [10]]
    found = score(episodes(own), {"naive": episodes(low), "informed": episodes(high)})

    def ratio(own, low, high):
        return (own.mean() - low.mean()) / (high.mean() - low.mean())

    expected = stats.bootstrap((own, low, high), ratio, paired=True, method="percentile")
    assert found.score == pytest.approx(ratio(own, low, high))
    assert found.score_interval == pytest.approx(expected.confidence_interval, abs=0.004)


@pytest.mark.parametrize("high", [[1, 2, 3, 4], [0, 1, 2, 3], [4, -1, 6, 2], [1 + 1e-13, 2, 3, 4]])
def test_references_that_are_level_give_no_score(high):
    references = {"naive": episodes([1, 2, 3, 4]), "informed": episodes(high)}
    found = score(episodes([5, 5, 5, 5]), references)
    assert found[:2] == (None, None)
    assert "not clearly better" in found.score_note


def test_only_episodes_with_the_same_start_are_scored():
    high = [*episodes([10, 10]), Episode("e", "a", "s", 2, 99, redrawn_starts=1)]
    assert (
        score(episodes([5, 5, 70]), {"naive": episodes([0, 0, 0]), "informed": high}).score == 0.5
    )


class Fragile(yard.Informed):
    fatal = 3

    def set_random_seed(self, seed):
        if seed == self.fatal:
            raise KeyError("lost")


def test_a_failure_leaves_no_score(tmp_path):
    with pytest.warns(FailedEpisodeWarning):
        assert scores(compare([Fragile, "sidestep"], "fence")) == [None, by_hand()]
    yard.register(informed=Fragile)
    with pytest.warns(FailedEpisodeWarning, match="the reference informed with seed 3"):
        results = compare("sidestep", "fence", out=tmp_path)
    assert scores(results) == [None]
    assert "informed failed in 1 episode(s), first in agent: KeyError" in str(results)
    yard.register()
    with pytest.raises(InputError, match="the reference informed has changed"):
        compare("sidestep", "fence", out=tmp_path)
    assert scores(compare("sidestep", "fence", out=tmp_path, resume=True)) == [by_hand()]


def test_a_reference_that_cannot_run_stops_only_a_run_that_asked_for_it(tmp_path):
    def broken(env):
        raise InputError("No map.")

    yard.register(informed=broken)
    results = compare("sidestep", "fence", out=tmp_path)
    assert (scores(results), results.complete) == ([None], True)
    assert "informed cannot run (InputError: No map)" in str(shieldgym.load_results(tmp_path))
    with pytest.raises(InputError, match="No map"):
        compare("sidestep", score=True)
    yard.register(informed=None)
    assert "Score" not in str(compare("sidestep"))
    with pytest.raises(InputError, match="has no informed"):
        compare("sidestep", score=True)


class Stopper:
    seed = 2

    def set_random_seed(self, seed):
        if seed == Stopper.seed:
            raise KeyboardInterrupt

    def predict(self, observation, **keywords):
        return yard.sidestep(observation), None


def test_a_stopped_run_keeps_its_references_and_resumes(tmp_path, monkeypatch):
    easy = {"scenario": "default", "out": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        compare([Stopper()], "fence", score=True, **easy)
    run = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(run | {"rows": None}))  # as after a kill
    with open(tmp_path / "score-references.csv", "a") as table:
        table.write("Yard-v0,naive,fence,2,1.")
    before = shieldgym.load_results(tmp_path)
    assert (scores(before), before.complete) == ([by_hand(scenario="default", episodes=2)], False)
    monkeypatch.setattr(Stopper, "seed", None)
    resumed = compare([Stopper()], "fence", resume=True, **easy)
    assert scores(resumed) == [by_hand(scenario="default")]
    assert set(before.references) < set(resumed.references)  # their times too: none ran again
    assert shieldgym.load_results(tmp_path) == resumed


def test_scores_are_added_to_a_folder_and_turned_off_without_loss(tmp_path):
    plain = compare("sidestep", "fence", score=False, out=tmp_path)
    scored = compare("sidestep", "fence", out=tmp_path)
    assert (scored.episodes, scores(scored)) == (plain.episodes, [by_hand()])
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == 4
    assert str(compare("sidestep", "fence", score=False, out=tmp_path)) == str(plain)
    assert compare("sidestep", "fence", out=tmp_path) == scored


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("score-references.csv", "naive,fence,1", "naive,fence,0", "an episode twice"),
        ("score-references.csv", "naive,fence,1", "naive,none,1", "a row of another run"),
        ("run.json", '"reference_rows": 8', '"reference_rows": 9', "has 8 rows"),
        ("run.json", '"shown": true', '"shown": "no"', "damaged"),
        ("run.json", '"rows": {}', '"rows": {"naive": 3}', "damaged"),
    ],
)
def test_damaged_references_are_refused(tmp_path, name, old, new, message):
    shutil.copytree(STORED / "results-4", tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        shieldgym.load_results(tmp_path)


def test_results_of_format_4_open():
    results = shieldgym.load_results(STORED / "results-4")
    assert scores(results) == [by_hand(), by_hand("naive")]
    assert results.summary()[1]["interventions_by_constraint"] == {"obstacle": 68, "speed": 28}


@pytest.mark.slow
def test_workers_run_the_references():
    here, there = compare("sidestep"), compare("sidestep", jobs=2)
    assert (untimed(there), scores(there)) == (untimed(here), scores(here))
    assert len(there.references) == 8


def test_a_privileged_agent_is_labelled_and_is_no_baseline():
    results = compare({"oracle": "informed", "informed": "sidestep"}, "fence")
    assert [row["privileged"] for row in results.summary()] == [True, False]
    for text in (str(results), results.to_markdown(), results.to_latex()):
        assert "oracle (privileged)" in text
        assert "informed (privileged)" not in text
    assert [(x["agent"], x["other_agent"]) for x in results.differences()] == [
        ("oracle", "informed")
    ]
    made = compare(lambda env: yard.Informed(env), "fence", score=False)
    assert made.summary()[0]["privileged"]


def test_the_default_agents_depend_on_the_scenario():
    zeros = np.zeros(2)
    yard.register(ppo=Policy(zeros, zeros + 1, 5.0, [np.zeros((2, 2))], [zeros], zeros))
    assert compare(scenario="default").settings["agents"] == ["random", "naive", "sidestep", "ppo"]
    results = compare()
    assert results.settings["agents"] == ["random", "naive", "informed", "sidestep"]
    assert "ppo is left out: it was trained on 2 observations" in str(results)
    with pytest.raises(InputError, match="ppo has observations of size 2"):
        compare(["ppo"])


def test_the_command_line(tmp_path, capsys):
    assert main(["list"]) == 0
    assert "random, naive, informed (privileged), sidestep" in capsys.readouterr().out
    command = f"compare {YARD} --agents sidestep --episodes 4 --overwrite --out {tmp_path}"
    for flags, shown in (("--score", True), ("", False), ("--scenario hard --no-score", False)):
        assert main(f"{command} {flags}".split()) == 0
        assert ("Score" in capsys.readouterr().out) == shown
    assert main(f"{command} --score --no-score".split()) == 2
