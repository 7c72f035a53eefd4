"""The algorithms, their settings, and runs that stop and go on."""

import csv
import json
import pickle
import random
import signal
import subprocess
import sys
import warnings

import gymnasium
import numpy as np
import pytest
from stable_baselines3.common.callbacks import CheckpointCallback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import shieldgym
from shieldgym import registry
from shieldgym.cli import main
from shieldgym.errors import InputError
from shieldgym.learners.rl.tuning import TEACHING_TERMS
from tests.support.comparisons import STORED

ROOM = "DragQuadrotor-v0"
SMALL = {"rollout": 1024, "epochs": 2, "width": 16, "update_every": 32}


def train(algo="ppo", steps=3072, **keywords):
    keywords = {"num_envs": 16, "tuning": SMALL, "progress": False, **keywords}
    return shieldgym.train(ROOM, algo, steps=steps, **keywords)


@pytest.mark.parametrize("algo", registry.ALGORITHMS)
def test_only_the_baselines_violate_by_default_and_the_curve_counts_it(algo):
    record, baseline = train(algo).training, "-" in algo
    curve = record["curve"]
    assert record["shield"] == ("none" if baseline else "gatekeeper")
    assert (record["violations"] > 0, record["interventions"] > 0) == (baseline, not baseline)
    assert (curve["steps"][-1], curve["violations"][-1]) == (3072, record["violations"])
    assert (np.diff(curve["violations"]) >= 0).all()


def test_only_a_shield_brings_the_teaching_terms_and_the_baselines_get_the_same_network():
    def settings(algo, **keywords):
        record = shieldgym.train(ROOM, algo, dry_run=True, **keywords).training
        return {**record["tuning"], "steps": record["requested_steps"], "recipe": record["recipe"]}

    for taught, baseline in (("ppo", "ppo-pid"), ("sac", "sac-lagrangian")):
        for scenario in ("default", "hard"):
            ours = settings(taught, scenario=scenario)
            untaught = ours | dict.fromkeys(TEACHING_TERMS, 0.0)
            assert ours["imitation"] > 0
            assert settings(baseline, scenario=scenario) == untaught
            assert settings(taught, scenario=scenario, shield=None) == untaught
    plain = settings("ppo", recipe="plain")
    assert (plain["width"], plain["imitation"], plain["steps"]) == (64, 0, 1_000_000)
    assert settings("ppo-lagrangian") == settings("ppo-penalty") == plain


def test_the_callback_and_the_log_get_each_episode_and_a_stopped_run_goes_on(tmp_path):
    told, small = [], {"out": tmp_path, "max_episode_steps": 60, "steps": 6000}

    def stop_later(episode):
        told.append(episode)
        return episode.steps < 2500

    first = train("ppo-pid", callback=stop_later, **small).training
    assert (first["steps"], first["complete"], len(told)) == (16 * 180, False, first["episodes"])
    record = train("ppo-pid", callback=told.append, **small).training
    with open(tmp_path / "train.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(told) == record["episodes"] == 7 * 16
    for name in ("steps", "length", "return", "cost", "multiplier", "success"):
        field = name + "_" * (name == "return")
        assert [float(row[name]) for row in rows] == [getattr(one, field) for one in told]
    assert sum(one.cost for one in told[:48]) == first["cost"] == first["violations"] > 0
    assert told[0].multiplier == 0 < told[-1].multiplier == record["multiplier"]
    assert record["curve"]["multiplier"][-1] == record["multiplier"]

    train(overwrite=True, callback=lambda episode: False, **small)
    lines = (tmp_path / "train.csv").read_text().splitlines()
    assert len(lines) == 1 + 16
    assert lines[-1].endswith(",")  # ppo has no multiplier


@pytest.mark.parametrize(("answer", "stops"), [(0.0, False), ([], False), (np.False_, True)])
def test_only_false_from_a_callback_stops_a_run(answer, stops):
    small = {"shield": None, "max_episode_steps": 10}
    assert train(steps=1024, callback=lambda _: answer, **small).training["complete"] != stops


@pytest.mark.parametrize("name", ["default", "hard", "moving"])
def test_a_scenario_file_is_taught_as_its_base_is(name, tmp_path):
    (path := tmp_path / "mine.toml").write_text(f'base = "{name}"\n')
    named, *files = (
        train(shield=None, scenario=one, dry_run=True).training["tuning"]
        for one in (name, path, str(path))
    )
    assert files == [named, named]


def test_a_callback_of_stable_baselines_is_refused():
    with pytest.raises(InputError, match="function of one finished episode"):
        train(callback=CheckpointCallback(1, "unused"))


class Race(gymnasium.Env):
    """A fifth of the episodes are won at once. The others time out, with nothing."""

    observation_space = action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.lucky = self.np_random.random() < 0.2
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), float(self.lucky), self.lucky, False, {}


def test_the_curve_does_not_begin_with_the_lucky_episodes(own_registry):
    shieldgym.register("Race-v0", Race, max_episode_steps=20)
    told = []
    sizes = {"steps": 6400, "num_envs": 100, "tuning": SMALL, "progress": False}
    curve = shieldgym.train("Race-v0", callback=told.append, **sizes).training["curve"]
    assert {one.return_ for one in told[:10]} == {1.0}
    assert (told[0].cost, told[0].success) == (None, None)
    assert curve["return"][:19] == [None] * 19
    assert max(x or 0 for x in curve["return"]) < 0.35
    assert curve["return"][19] is not None


@pytest.mark.slow
def test_a_killed_run_goes_on_from_its_checkpoint(tmp_path):
    code = f"""
import os, shieldgym
from shieldgym.evaluation.training import loop, tally
loop.CHECKPOINT_SECONDS, add = 0, tally.Tally.add
def add_or_die(self, step):
    add(self, step)
    if self.counts["steps"] > 1100:
        os.kill(os.getpid(), 9)
tally.Tally.add = add_or_die
shieldgym.train({ROOM!r}, steps=3072, num_envs=16, tuning={SMALL}, out={str(tmp_path)!r})"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == -signal.SIGKILL
    before = shieldgym.load_policy(tmp_path).training
    assert (before["steps"], before["complete"]) == (1088, False)
    after = train(out=tmp_path).training
    assert (after["steps"], after["complete"]) == (1088 + 2048, True)
    assert after["interventions"] > before["interventions"] > 0
    assert after["curve"]["steps"][: len(before["curve"]["steps"])] == before["curve"]["steps"]


@pytest.mark.slow
def test_a_folder_is_extended_only_by_the_same_run(tmp_path):
    train(out=tmp_path)
    saved = (tmp_path / "policy.npz").read_bytes()
    for keywords, message in [
        ({}, "already holds this run"),
        ({"steps": 5000, "seed": 1}, "its seed is 0, not 1"),
        ({"steps": 5000, "tuning": {**SMALL, "width": 8}}, "its width is 16, not 8"),
        ({"steps": 5000, "sensor_noise": 0.5}, "its sensor_noise is 1"),
    ]:
        with pytest.raises(InputError, match=message):
            train(out=tmp_path, **keywords)
    assert (tmp_path / "policy.npz").read_bytes() == saved
    assert train(steps=4096, out=tmp_path).training["steps"] == 4096
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [one.step for one in events.Scalars("safety/violations")] == [1024, 2048, 3072, 4096]
    assert events.Scalars("safety/interventions")[-1].value > 0


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04cut short", pickle.dumps(print, 2), b"text"])
def test_a_damaged_checkpoint_is_named_and_kept(content, tmp_path):
    (tmp_path / "checkpoint.pt").write_bytes(content)
    with pytest.raises(InputError, match=r"checkpoint\.pt is damaged"):
        train(out=tmp_path)
    assert (tmp_path / "checkpoint.pt").read_bytes() == content


@pytest.mark.parametrize(("version", "recipe"), [(1, "plain"), (2, "teach")])
def test_a_stored_checkpoint_resumes_with_its_own_recipe(version, recipe, tmp_path):
    (tmp_path / "checkpoint.pt").write_bytes((STORED / f"checkpoint-{version}.pt").read_bytes())
    other = {"plain": "teach", "teach": "plain"}[recipe]
    with pytest.raises(InputError, match=f"its recipe is '{recipe}', not '{other}'"):
        train(steps=4096, out=tmp_path, recipe=other)
    for steps in (4096, 5120):
        record = train(steps=steps, out=tmp_path).training
        assert (record["curve"]["steps"][-1], record["recipe"]) == (steps, recipe)
    assert (record["tuning"]["imitation"] > 0) == (recipe == "teach")
    assert len({len(series) for series in record["curve"].values()}) == 1
    assert json.loads((tmp_path / "train.json").read_text())["curve"]["steps"][0] == 16


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("widht=3", "Did you mean 'width'"),
        ("width", "name=value"),
        ("width=1.5", "whole number"),
        ("discount=2", "at most 1"),
        ("inputs=speed", "Choose from: position"),
        ("inputs=goal:x", "a count above 0"),
        ("imitation=-1", "imitation"),
        ("ramp=2", "at most 1"),
        ("action_repeat=0", "action_repeat"),
        ("features=3", "subclass of shieldgym.Features"),
        ("features=math:pi", "subclass of shieldgym.Features"),
        ("features=shieldgym.learners.features.forest:ForestFeatures", "do not suit"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(setting, message, capsys, tmp_path):
    assert main(["train", ROOM, "--tuning", setting, "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err


class Lottery(gymnasium.Env):
    """Notes a draw from each generator that a user's environment might start its episodes from."""

    observation_space = action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def __init__(self, draws):
        self.draws = draws

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            self.legacy = np.random.RandomState(np.int32(seed))
        shared = np.random.random()  # noqa: NPY002
        self.draws.update([self.np_random.random(), self.legacy.random(), shared, random.random()])
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), 0.0, True, False, {}


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_no_two_runs_share_an_episode_and_none_with_a_comparison(algo, own_registry, tmp_path):
    draws = set()
    shieldgym.register("Lottery-v0", lambda: Lottery(draws))

    def drawn_by(function, *arguments, **keywords):
        draws.clear()
        with warnings.catch_warnings(action="ignore"):  # the draws are in its fingerprint
            function("Lottery-v0", *arguments, progress=False, **keywords)
        return set(draws)

    def trained(seed, steps=32, **keywords):
        small = {"num_envs": 4, "tuning": {**SMALL, "rollout": 32}}
        return drawn_by(shieldgym.train, algo, seed=seed, steps=steps, **small, **keywords)

    runs = [trained(0, out=tmp_path), trained(0, 64, out=tmp_path), trained(1), trained(2**32 - 1)]
    runs.append(drawn_by(shieldgym.compare, episodes=8))
    assert len(set().union(*runs)) == sum(map(len, runs)) > 100
    assert trained(0) == runs[0]


@pytest.mark.slow
def test_the_network_sees_a_scenarios_own_sensors_for_all_of_its_time():
    def trained(**tuning):
        sizes = {"steps": 64, "num_envs": 2, "tuning": {"rollout": 64, **tuning}}
        return shieldgym.train(
            "Terrain-v0", scenario="hard", recipe="plain", progress=False, **sizes
        )

    ranges = shieldgym.make("Terrain-v0", scenario="hard").unwrapped.observation_layout["ranges"]
    policy = trained()
    assert policy.weights[0][:, ranges].any(axis=0).all()
    assert policy.training["tuning"]["episode_steps"] is None
    assert not trained(inputs=["velocity"]).weights[0][:, ranges].any()
