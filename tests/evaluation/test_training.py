"""The algorithms, their settings, and runs that stop and go on."""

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
import torch
from numpy.testing import assert_allclose, assert_equal
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import shieldgym
from shieldgym import registry
from shieldgym.cli import main
from shieldgym.errors import InputError
from shieldgym.learners.rl.ppo import DualAscent, Priced
from shieldgym.learners.rl.tuning import Tuning, tuned

ROOM = "DragQuadrotor-v0"
SMALL = {"rollout": 1024, "epochs": 2, "width": 16, "update_every": 32}


def train(algo="ppo", steps=3072, **keywords):
    keywords = {"num_envs": 16, "tuning": SMALL, "progress": False, **keywords}
    return shieldgym.train(ROOM, algo, steps=steps, **keywords)


def new_learner(algo, **settings):
    envs, tuning = shieldgym.make_sb3(ROOM, 16), Tuning(steps=3072, **SMALL, **settings)
    columns = tuning.columns(envs.native.unwrapped.problem.observation_layout, 24)
    return registry.load(registry.ALGORITHMS[algo])(envs, 0, tuning, columns)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_the_plain_policy_is_the_network_on_its_chosen_inputs(algo, tmp_path):
    learner = new_learner(algo, inputs=("goal_offset", "velocity:2"))
    learner.learn(lambda infos: None)
    learner.policy().save(tmp_path / "policy.npz")
    observations = shieldgym.make_vec(ROOM, 50).reset(seed=99)[0]
    seen = learner.model.get_vec_normalize_env().normalize_obs(observations[:, [3, 4, 9, 10, 11]])
    expected = learner.model.predict(seen, deterministic=True)[0]
    assert_allclose(shieldgym.load_policy(tmp_path).predict(observations)[0], expected, atol=1e-5)


@pytest.mark.parametrize("algo", registry.ALGORITHMS)
def test_only_the_baselines_violate_by_default_and_the_curve_counts_it(algo):
    record, baseline = train(algo).training, "-" in algo
    curve = record["curve"]
    assert record["shield"] == ("none" if baseline else "gatekeeper")
    assert (record["violations"] > 0, record["interventions"] > 0) == (baseline, not baseline)
    assert (curve["steps"][-1], curve["violations"][-1]) == (3072, record["violations"])
    assert (np.diff(curve["violations"]) >= 0).all()


def test_a_price_is_taken_from_the_reward_and_not_from_the_reported_return():
    def run(wrap):
        envs = wrap(shieldgym.make_sb3(ROOM, 2, max_episode_steps=60))
        envs.seed(0)
        envs.reset()
        steps = [envs.step(np.ones((2, 3))) for _ in range(60)]
        costs = sum(one[3][0]["cost"] for one in steps)
        return sum(one[1][0] for one in steps), steps[-1][3][0]["episode"]["r"], costs

    (plain, _, costs), (priced, reported, _) = run(lambda x: x), run(lambda x: Priced(x, 2.0))
    assert costs > 0
    assert (priced, reported) == pytest.approx((plain - 2 * costs, plain))


def test_the_multiplier_rises_with_violations_and_falls_to_zero_without():
    tuning = Tuning(rollout=1, multiplier_rate=0.1, cost_limit=0.5)
    envs = DualAscent(shieldgym.make_sb3(ROOM, 2, max_episode_steps=40, disturbance="none"), tuning)
    envs.reset()
    prices = []
    for action in [1] * 2 + [0] * 5:
        for _ in range(40):
            envs.step(np.full((2, 3), action))
        prices.append(envs.price)
    assert prices == pytest.approx([0.1, 0.2, 0.15, 0.1, 0.05, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["sac", "ppo-lagrangian"])
def test_a_checkpoint_restores_everything_that_was_learned(algo, tmp_path):
    first, second = new_learner(algo), new_learner(algo)
    first.learn(lambda infos: None)
    if algo == "ppo-lagrangian":
        first.priced.price = 0.7
    torch.save(first.state(), tmp_path / "state.pt")
    second.restore(torch.load(tmp_path / "state.pt", weights_only=True))
    assert_equal(vars(second.policy())["weights"], vars(first.policy())["weights"])
    assert_equal(second.policy().scale, first.policy().scale)
    assert str(second.state()) == str(first.state())


@pytest.mark.slow
def test_a_killed_run_goes_on_from_its_checkpoint(tmp_path):
    code = f"""
import os, shieldgym
from shieldgym.evaluation.training import run, tally
run.CHECKPOINT_SECONDS, add = 0, tally.Tally.add
def add_or_die(self, infos):
    add(self, infos)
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


def test_the_stored_checkpoint_of_version_1_resumes(tmp_path, request):
    stored = request.path.parents[1] / "data" / "checkpoint-1.pt"
    (tmp_path / "checkpoint.pt").write_bytes(stored.read_bytes())
    assert train(steps=4096, out=tmp_path).training["curve"]["steps"][-1] == 4096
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
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(setting, message, capsys, tmp_path):
    assert main(["train", ROOM, "--tuning", setting, "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", registry.ENVIRONMENTS)
def test_the_shipped_policy_was_made_with_the_tuned_settings(name):
    record = shieldgym.make_agent("ppo", shieldgym.make(name)).training
    stored = Tuning(record["requested_steps"], record["num_envs"], **record["tuning"])
    assert json.dumps(vars(stored)) == json.dumps(vars(tuned(name, "ppo", {})))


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
        return shieldgym.train("Terrain-v0", scenario="hard", progress=False, **sizes)

    ranges = shieldgym.make("Terrain-v0", scenario="hard").unwrapped.observation_layout["ranges"]
    policy = trained()
    assert policy.weights[0][:, ranges].any(axis=0).all()
    assert policy.training["tuning"]["episode_steps"] is None
    assert not trained(inputs=["velocity"]).weights[0][:, ranges].any()
