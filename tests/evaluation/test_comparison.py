"""Comparisons and training count truly, and what they save opens again."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import shieldgym
from shieldgym.errors import InputError
from shieldgym.evaluation.training.tally import Tally
from tests.support import fly
from tests.support.comparisons import ROOM, compare, untimed

STORED = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def saved(tmp_path_factory, trained):
    folder = tmp_path_factory.mktemp("comparison")
    return folder, compare({"<b>$ppo_$": trained, "naive": "naive"}, seed=5, out=folder)


@pytest.mark.slow
def test_rows_match_a_plain_loop(saved):
    for episode in saved[1].episodes[4:]:
        env = shieldgym.make(ROOM, episode.shield)
        infos = list(fly(env, shieldgym.make_agent("naive", env), episode.seed))
        assert episode.steps == len(infos)
        assert episode.success == infos[-1]["is_success"]
        assert episode.violations == sum(info["cost"] for info in infos)
        assert episode.interventions == sum(info.get("intervened", 0) for info in infos)
        assert episode.min_margin == min(info["margin"] for info in infos)
        assert episode.mission_cost == infos[-1]["mission_cost"]


def test_the_files_have_the_documented_form(saved):
    folder, results = saved
    rows = list(csv.DictReader((folder / "episodes.csv").read_text().splitlines()))
    assert ",".join(rows[0]) == (
        "env,agent,shield,seed,return,success,steps,violations,min_margin,interventions,"
        "uncertified_steps,mission_cost,agent_ms,shield_ms,chatter,disturbance_scale,failure"
    )
    assert [row["seed"] for row in rows] == ["5", "6"] * 4
    assert {row["success"] for row in rows} <= {"0", "1"}
    run = json.loads((folder / "run.json").read_text())
    assert (run["format_version"], run["complete"]) == (2, True)
    assert run["versions"]["numpy"] == np.__version__
    page = (folder / "report.html").read_text()
    assert "&lt;b&gt;$ppo_$" in page
    assert "http" not in page.replace("data:image", "").split("base64")[0]
    assert [row["training_violations"] for row in results.summary()] == [0, 0, None, None]


def test_saved_results_open_whole(saved):
    assert shieldgym.load_results(saved[0]) == saved[1]


@pytest.mark.slow
def test_a_run_can_be_repeated_from_its_own_settings():
    first = compare(["random"], scenario="paper", disturbance="adversarial", seed=3)
    keywords = json.loads(json.dumps(first.settings["keywords"]))
    assert untimed(compare(["random"], seed=3, **keywords)) == untimed(first)


def test_results_and_policies_of_format_1_open():
    results = shieldgym.load_results(STORED / "results-1")
    assert [(one.shield, one.steps) for one in results.episodes] == [
        ("none", 20),
        ("gatekeeper", 20),
    ]
    assert len(results.traces[0]["path"]) == results.episodes[0].steps + 1
    expected = json.loads((STORED / "policy-1" / "expected.json").read_text())
    policy = shieldgym.load_policy(STORED / "policy-1")
    assert_allclose(policy.predict(expected["observation"])[0], expected["action"], atol=1e-6)


@pytest.mark.slow
def test_results_are_not_overwritten_unless_asked(saved):
    before = (saved[0] / "episodes.csv").read_bytes()
    with pytest.raises(InputError, match="--overwrite"):
        compare(["naive"], out=saved[0])
    assert (saved[0] / "episodes.csv").read_bytes() == before


def test_an_interrupted_comparison_keeps_its_finished_episodes(tmp_path):
    class Quitter:
        episodes = 0

        def predict(self, observation, state, episode_start, deterministic):
            self.episodes += episode_start[0]
            if self.episodes == 2:
                raise KeyboardInterrupt
            return np.zeros(3), None

    with pytest.raises(KeyboardInterrupt):
        compare([Quitter()], out=tmp_path)
    results = shieldgym.load_results(tmp_path)
    assert (len(results.episodes), results.complete) == (1, False)
    assert "stopped before it was complete" in (tmp_path / "report.html").read_text()


def test_an_agent_can_be_a_function_of_the_environment():
    made = compare({"naive": lambda env: shieldgym.make_agent("naive", env)})
    assert untimed(made) == untimed(compare("naive"))


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("run.json", lambda text: text[:200], "damaged or truncated"),
        (
            "run.json",
            lambda text: text.replace('"format_version": 2', '"format_version": 9'),
            "Upgrade",
        ),
        ("episodes.csv", lambda text: "".join(text.splitlines(True)[:3]), "has 2 rows"),
        ("episodes.csv", lambda text: text.replace(",5,", ",five,"), "line 2: seed is 'five'"),
        ("episodes.csv", lambda text: text.replace("steps,", "", 1), "one column each of: steps"),
    ],
)
def test_damaged_results_are_refused(saved, tmp_path, name, damage, message):
    shutil.copytree(saved[0], tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_text(damage((tmp_path / name).read_text()))
    with pytest.raises(InputError, match=message):
        shieldgym.load_results(tmp_path)


@pytest.mark.parametrize("keep", [0, 30, 5000])
def test_a_damaged_policy_is_refused(trained, tmp_path, keep):
    (tmp_path / "policy.npz").write_bytes((trained / "policy.npz").read_bytes()[:keep])
    with pytest.raises(InputError, match="is damaged"):
        shieldgym.load_policy(tmp_path)


def test_training_violates_only_without_the_shield(trained):
    shielded = json.loads((trained / "train.json").read_text())
    bare = shieldgym.train(ROOM, shield="none", steps=4096, num_envs=16, progress=False).training
    assert (shielded["steps"], shielded["violations"]) == (8192, 0)
    assert shielded["interventions"] > 0
    assert bare["violations"] > 0


def test_interrupted_training_keeps_its_policy(tmp_path, monkeypatch):
    add = Tally.add

    def interrupt(self, infos):
        add(self, infos)
        if self.counts["steps"] > 100:
            raise KeyboardInterrupt

    monkeypatch.setattr(Tally, "add", interrupt)
    with pytest.raises(KeyboardInterrupt):
        shieldgym.train(ROOM, out=tmp_path, progress=False)
    assert shieldgym.load_policy(tmp_path).training["complete"] is False


@pytest.mark.slow
def test_a_policy_that_observes_the_shield_runs_only_behind_it():
    options = {"observe_state": True}
    policy = shieldgym.train(ROOM, steps=1, shield_options=options, progress=False)
    assert [(row["shield"], row["violations"]) for row in compare([policy]).summary()] == [
        ("gatekeeper", 0)
    ]
    with pytest.raises(InputError, match="observe_state"):
        compare([policy], ["none"])
