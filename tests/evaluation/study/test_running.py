"""A study gives one result, however it is shared out, stopped or edited."""

import dataclasses
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import shieldgym
from shieldgym import registry
from shieldgym.claims import claimed
from shieldgym.cli import main
from shieldgym.errors import FailedEpisodeWarning, InputError, TrainingOverlapWarning
from shieldgym.evaluation import provenance
from tests.evaluation.study.conftest import QUICK, numbers

SMALL = f"""
training_seeds = [0, 1]
episodes = 3
controllers = ["steady"]
shields = "all"
[training]
{QUICK}
[[methods]]
label = "fenced"
shield = "fence"
[[tasks]]
env = "Line-v0"
"""
FLYING = """
training_seeds = [0, 1, 2]
episodes = 2
controllers = ["naive"]
score = [-5, 5]
[[methods]]
algo = "ppo"
steps = 256
num_envs = 2
tuning = { rollout = 64, epochs = 1 }
wrappers = ["study_lab:Fuse"]
[[tasks]]
env = "DragQuadrotor-v0"
scenario = "room.toml"
keywords = { max_episode_steps = 20 }
"""
FLAWED = SMALL + '[[methods]]\nlabel = "flawed"\nwrappers = ["study_lab:Flaw"]\n'


def files(folder):
    return {x: x.read_bytes() for x in folder.glob("*/**/*") if x.is_file()}


@pytest.mark.slow
def test_a_study_that_is_killed_twice_ends_as_an_unbroken_one(lab):
    (lab.folder / "room.toml").write_text('base = "default"')
    whole = lab.run(FLYING, lab.folder / "whole")

    def kill_at(step):
        command = [sys.executable, "-m", "shieldgym", "study", lab.file, "--out", lab.out]
        root, variables = Path(__file__).parents[3], {**os.environ, "FUSE": str(step)}
        ended = subprocess.run(command, cwd=root, env=variables, capture_output=True, text=True)
        assert ended.returncode == -signal.SIGKILL, ended.stderr
        return shieldgym.load_study(lab.out).remaining(agents="ppo")[0]

    assert kill_at(256 + 150)["trainings"] == 2
    left = kill_at(2 * 256 + 90)
    assert left["trainings"] == 0
    assert 0 < left["episodes"] < 12
    resumed = lab.run()
    assert resumed.complete
    assert numbers(resumed) == numbers(whole)
    curves = (
        x.policy("DragQuadrotor-v0/room", "ppo", 1).training["curve"] for x in (whole, resumed)
    )
    assert next(curves) == next(curves)


@pytest.mark.slow
def test_a_cluster_gives_the_result_of_one_process(lab):
    from distributed import LocalCluster

    local = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        local_directory=lab.folder / "scratch",
        scheduler_kwargs={"dashboard": False},
        **local,
    ) as cluster:
        shared = lab.run(SMALL, lab.folder / "shared", scheduler=cluster)
    assert len(sys.modules["study_lab"].STEPS) < 10  # the workers did it
    assert numbers(shared) == numbers(lab.run())


@pytest.mark.slow
def test_two_jobs_give_the_result_of_one_and_outlive_a_fatal_training(lab):
    (lab.folder / "flaw").write_text("fatal")
    text = FLAWED.replace("[0, 1]", "[0]")
    with pytest.warns(FailedEpisodeWarning, match="flawed on Line-v0.*died twice"):
        shared = lab.run(text, lab.folder / "shared", jobs=2)
    assert numbers(shared) == numbers(lab.run(agents=["fenced", "steady", "naive", "informed"]))


def test_a_failed_training_loses_no_other_and_is_tried_again(lab, capsys):
    (lab.folder / "flaw").touch()
    lab.write(FLAWED)
    assert main(["study", str(lab.file), "--out", str(lab.out)]) == 2
    printed = capsys.readouterr()
    assert "2 training(s) or episode(s) failed" in printed.err
    assert "Unfinished runs are left out, of: flawed." in printed.out
    assert "RuntimeError: the rig fell over" in (lab.out / "failures.log").read_text()
    assert lab.left(FLAWED) == {"flawed": (2, 12)}
    (lab.folder / "flaw").unlink()
    assert lab.run().complete


def test_an_edit_costs_only_what_it_changes(lab):
    first = lab.run(SMALL)
    for old, new, work in [
        ("[0, 1]", "[1, 0]", {}),
        ('"fenced"', '"renamed"', {}),
        ('env = "Line-v0"', 'env = "Line-v0"\nlabel = "renamed"', {}),
        ("episodes = 3", "episodes = 2", {}),
        ("[0, 1]", "[0, 1, 7]", {"fenced": (1, 6)}),
        ("width = 8", "width = 9", {"fenced": (2, 12)}),
        ("[[tasks]]", '[[methods]]\nlabel = "bare"\n[[tasks]]', {"bare": (2, 12)}),
        ('["steady"]', '[{agent="steady", label="s", options.speed=1}]', {"s": (0, 6)}),
        ('"all"', '[{shield="fence", options.at=2}]', {"fenced": (0, 6), "steady": (0, 3)}),
    ]:
        assert lab.left(SMALL.replace(old, new)) == work
    later = {"fenced": (0, 4), "steady": (0, 2), "naive": (0, 1), "informed": (0, 1)}
    assert lab.left(SMALL.replace("episodes = 3", "episodes = 4")) == later
    assert lab.left("first_seed = 10_001" + SMALL) == later
    assert lab.left(SMALL + "keywords.gain = 2")["fenced"] == (2, 12)

    before = files(lab.out)
    edited = SMALL.replace("width = 8", "width = 9").replace("episodes = 3", "episodes = 4")
    assert numbers(lab.run(edited)) == numbers(lab.run(edited, lab.folder / "fresh"))
    assert all(path.read_bytes().startswith(content) for path, content in before.items())
    assert lab.left(SMALL) == {}
    assert numbers(lab.run()) == numbers(first)


def test_a_changed_policy_reruns_only_its_own_episodes(lab):
    policy, file = lab.run(SMALL).policy("Line-v0", "fenced", 0), lab.folder / "shipped.npz"
    policy.save(file)
    entry = registry.ENVIRONMENTS["Line-v0"]
    agents = {**entry.agents, "ppo": file, "picked": lambda env: shieldgym.load_policy(file)}
    registry.ENVIRONMENTS["Line-v0"] = dataclasses.replace(entry, agents=agents)
    lab.run(text := SMALL.replace('["steady"]', '["steady", "ppo"]'))
    assert lab.left(text.replace('"ppo"', '"picked"')) == {}
    policy.biases[-1] += 0.5
    policy.save(file)
    assert lab.left(text) == {"ppo": (0, 6)}
    assert lab.left(text.replace('"ppo"', '"picked"')) == {"picked": (0, 6)}
    policy.save(next(lab.out.glob("methods/*/*/seed-0-*/policy.npz")))
    assert lab.left(SMALL) == {"fenced": (0, 6)}


def test_an_edited_environment_is_noticed(lab):
    lab.run(SMALL)
    module = sys.modules["study_lab"]
    module.Line.reset = lambda self, seed=None, options=None: None
    assert lab.left(SMALL)["fenced"] == (2, 12)


def test_a_study_runs_in_pieces(lab):
    text = SMALL + '[[tasks]]\nenv = "Plain-v0"\nmethods = []'
    part = lab.run(text, tasks=["L*"], agents=["steady"])
    assert {(row["task"], row["agent"]) for row in part.episodes} == {("Line-v0", "steady")}
    assert not part.complete
    assert "have yet to run" in str(part)
    assert numbers(lab.run(report_only=True)) == numbers(part)
    assert numbers(lab.run()) == numbers(lab.run(out=lab.folder / "at-once"))
    with pytest.raises(InputError, match="Unknown task 'Lime-v0'"):
        lab.run(tasks=["Lime-v0"])
    with pytest.raises(InputError, match="Unknown agent 'fenced'"):
        lab.run(tasks=["Plain-v0"], agents=["fenced"])


def test_a_line_that_a_kill_cut_short_is_run_again_and_damage_is_named(lab):
    whole = lab.run(SMALL)
    file = next(lab.out.glob("controllers/*/steady/fence-*"))
    file.write_bytes(file.read_bytes()[:-40])
    assert lab.left(SMALL) == {"steady": (0, 1)}
    assert numbers(lab.run()) == numbers(whole)
    file.write_text(file.read_text().replace('"steps": 8', '"steps": "8"'))
    with pytest.raises(InputError, match=r"jsonl, line 1, is damaged.*If you delete that file"):
        lab.run()
    file.unlink()
    (lab.out / "study.json").unlink()
    assert numbers(lab.run()) == numbers(whole)


def test_other_package_versions_are_mixed_in_only_on_request(lab, monkeypatch):
    lab.run(SMALL)
    versions = provenance.versions() | {"numpy": "99"}
    monkeypatch.setattr(provenance, "versions", lambda: versions)
    assert lab.run().complete
    with pytest.raises(InputError, match=r"numpy was .*, and is 99.*--resume"):
        lab.run(SMALL.replace("episodes = 3", "episodes = 4"))
    assert lab.run(resume=True).complete
    assert "different package versions" in (lab.out / "report.html").read_text("utf-8")


def test_a_folder_that_is_in_use_or_anothers_is_refused(lab):
    with claimed(lab.out, ["study.json"], False), pytest.raises(InputError, match="Another run"):
        lab.run(SMALL)
    (lab.out / "controllers").mkdir()
    (lab.out / "episodes.csv").write_text("mine")
    with pytest.raises(InputError, match=r"holds episodes\.csv, and no study"):
        lab.run()
    (lab.out / "study.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match="Upgrade shieldgym"):
        lab.run()
    assert (lab.out / "episodes.csv").read_text() == "mine"


def test_policies_and_episodes_are_those_of_train_and_compare(lab):
    results = lab.run(SMALL)
    tuning = {"rollout": 32, "epochs": 1, "width": 8}
    options = {"steps": 64, "num_envs": 2, "seed": 1, "tuning": tuning, "progress": False}
    policy = shieldgym.train("Line-v0", "ppo", "fence", **options)
    compared = shieldgym.compare(
        "Line-v0", policy, ["none", "fence"], episodes=3, seed=10_000, progress=False
    )
    assert [(x.shield, x.seed, x.return_) for x in compared.episodes] == [
        (x["shield"], x["seed"], x["return"]) for x in results.episodes if x["training_seed"] == 1
    ]


def test_layouts_are_held_out_unless_the_file_says_otherwise(lab):
    text = FLYING.replace("DragQuadrotor", "Unicycle").replace('scenario = "room.toml"', "")
    text = 'shields = "none"' + text.replace("[0, 1, 2]", "[0]").replace("256", '64\nshield="none"')
    results = lab.run(text)
    assert not results.policy("Unicycle-v0", "ppo", 0).training["keywords"]["held_out"]
    assert "with held-out layouts" in results.to_markdown()
    with pytest.warns(TrainingOverlapWarning, match="ppo is scored on the pool"):
        seen = lab.run(text + "held_out = false")
    assert "that it trained on" in seen.to_markdown()
    assert seen.episodes[0]["return"] != results.episodes[0]["return"]
