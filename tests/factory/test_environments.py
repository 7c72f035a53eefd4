"""A user's environment, through `register` and everything that takes its name."""

import re
import sys

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from PIL import Image

import shieldgym
from shieldgym.cli import main
from shieldgym.errors import FailedEpisodeWarning, InputError
from shieldgym.evaluation.comparison import episode
from shieldgym.wrappers import Gatekeeper
from tests.plugin.sled_lab import Sled
from tests.support import play, random_actions
from tests.support.comparisons import STORED, untimed
from tests.support.own_parts import Gentle, Ledge, Railing
from tests.support.systems import CART, pendulum

QUIET = {"episodes": 2, "progress": False}
SMALL = {"num_envs": 4, "tuning": {"rollout": 256}, "progress": False}


@pytest.mark.parametrize(
    ("name", "make_own"), [("Swing-v0", lambda: gym.make("Pendulum-v1")), ("Sled-v0", Sled)]
)
def test_without_a_shield_it_is_the_users_environment_to_the_last_bit(name, make_own):
    runs = []
    for env in (make_own(), shieldgym.make(name), gym.make(f"shieldgym/{name}")):
        env.reset(seed=0)
        runs.append([result[:2] for result in play(env, random_actions(env, 30))])
    assert_equal(runs[1:], [runs[0]] * 2)


@pytest.mark.slow
def test_one_gatekeeper_covers_all_copies_and_keeps_their_true_states_on_the_track():
    def furthest(shield):
        envs = shieldgym.make_vec("Sled-v0", 8, shield)
        envs.reset(seed=0)
        places = []
        for actions in random_actions(envs, 130):
            envs.step(actions)
            places += [abs(one.unwrapped.state[0]) for one in envs.unwrapped.envs]
        return max(places), envs

    reach, envs = furthest("gatekeeper")
    assert 0.9 < reach <= 1 < furthest(None)[0]
    assert len(envs.shield.status) == 8


def test_a_wrapper_class_goes_around_a_registered_environment_in_its_own_units():
    by_hand = Gatekeeper(shieldgym.make("Sled-v0"))
    by_name = shieldgym.make("Sled-v0", "gatekeeper")
    assert_equal(by_hand.reset(seed=0), by_name.reset(seed=0))
    assert_equal(play(by_hand, [[3.0]] * 30), play(by_name, [[3.0]] * 30))
    assert by_hand.action_space == Sled().action_space


def test_a_step_limit_can_be_longer_than_the_environments_own():
    env = shieldgym.make("Swing-v0", max_episode_steps=230)
    env.reset(seed=0)
    assert len(play(env, np.zeros((300, 1)))) == env.spec.max_episode_steps == 230


def test_cost_and_success_come_from_info_and_an_own_penalty_is_no_shields():
    agents = {"left": lambda observation: 5, "right": lambda observation: 6}
    rows = shieldgym.compare("Ledge-v0", agents, ["none", Railing], **QUIET).summary()
    found = [(row["violations"] > 0, row["success"], row["return"] > 0) for row in rows]
    assert found == [(True, 0, False), (False, 0, False), (False, 1, True), (False, 1, True)]
    assert 7 <= rows[2]["return"] <= 8


def test_what_an_environment_never_reports_is_shown_as_unknown(tmp_path):
    results = shieldgym.compare("Ledge-v0", silent=True, out=tmp_path, **QUIET)
    assert shieldgym.load_results(tmp_path) == results
    cells = dict(zip(results.tables()[0].headings, results.tables()[0].cells[0], strict=True))
    assert [cells[key] for key in ("Success", "Violations", "Unsafe bound")] == ["–"] * 3
    assert shieldgym.compare("Ledge-v0", episodes=6, progress=False).unreported == []


@pytest.mark.slow
def test_a_described_one_runs_every_shield_in_two_jobs_and_its_states_are_plotted(tmp_path):
    shields = {
        "bare": None,
        "gatekeeper": "gatekeeper",
        "wide": ("cbf", {"margin": 0.3}),
        "mpsc": "mpsc",
        "mine": Gentle,
    }
    agents = {"full": lambda observation: 3.0, "own": lambda env: shieldgym.make_agent("park", env)}
    results = shieldgym.compare(
        "Sled-v0", agents, shields, jobs=2, sweep=[2], out=tmp_path, **QUIET
    )
    alone = shieldgym.compare("Sled-v0", agents, shields, sweep=[2], **QUIET)
    assert (untimed(results), results.traces) == (untimed(alone), alone.traces)
    rows = {row["shield"]: row for row in results.summary() if row["agent"] == "full"}
    assert [row["violations"] > 0 for row in rows.values()] == [True, False, False, False, True]
    assert [row["shield_kind"] for row in rows.values()] == ["none", "certified", *["no proof"] * 3]
    assert rows["wide"]["min_margin"] > 0.25 > rows["gatekeeper"]["min_margin"]
    assert 'alt="States and their limits' in (tmp_path / "report.html").read_text(encoding="utf-8")
    states = results.traces[0]["states"]
    assert (states["names"], states["limits"]) == (["place", "speed"], [[-1, 1], [-2, 2]])
    assert_allclose(np.array(states["values"])[:, 0], Sled().reset(seed=0)[0], rtol=1e-5)


@pytest.mark.slow
def test_ppo_learns_discrete_actions_from_dictionary_observations_behind_a_filter(tmp_path):
    policy = shieldgym.train("Ledge-v0", shield=Railing, steps=2048, out=tmp_path, **SMALL)
    record = policy.training
    assert (record["violations"], record["has_proof"], record["shield"]) == (0, False, "Railing")
    assert 0 < record["recent_return"] <= 8
    (row,) = shieldgym.compare("Ledge-v0", [tmp_path], [Railing], **QUIET).summary()
    assert (row["success"], row["violations"]) == (1, 0)
    assert shieldgym.train("Ledge-v0", steps=256, **SMALL).training["violations"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_a_policy_acts_in_the_environments_units_and_resumes(algo, tmp_path):
    first = shieldgym.train("Sled-v0", algo, steps=256, out=tmp_path, **SMALL).training
    policy = shieldgym.train("Sled-v0", algo, steps=512, out=tmp_path, **SMALL)
    assert (first["shield"], policy.training["violations"]) == ("gatekeeper", 0)
    assert policy.training["interventions"] > first["interventions"] > 0
    loaded = shieldgym.load_policy(tmp_path)
    assert_equal(loaded.predict(np.ones((3, 2))), policy.predict(np.ones((3, 2))))
    for bias, action in ((-99.0, -2.0), (99.0, 3.0)):
        loaded.biases[-1][:] = bias
        assert loaded.predict([0.0, 0.0])[0] == [action]


def test_the_stored_files_of_a_users_environment_open():
    results = shieldgym.load_results(STORED / "results-3")
    assert [row["shield_kind"] for row in results.summary()] == ["certified", "no proof"]
    assert results.traces[0]["states"]["names"] == ["place", "speed"]
    for name in ("range", "choice"):
        policy = shieldgym.load_policy(STORED / "policy-2" / f"{name}.npz")
        observation, action = policy.training["example"]
        assert_allclose(policy.predict(observation)[0], action, rtol=1e-6)


@pytest.mark.slow
def test_a_clip_has_the_environments_own_picture_under_the_panel(tmp_path, monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "")  # so that the choice of a back end is undone afterwards
    shieldgym.register("Cart-v0", lambda **x: gym.make("InvertedPendulum-v5", **x), system=CART)
    keywords = {"max_episode_steps": 20, "progress": False, "drawing": {"size": (320, 240)}}
    safe, fallen = (
        shieldgym.render(
            "Cart-v0", lambda obs: 3.0, shield, out=tmp_path / f"{shield}.gif", **keywords
        )
        for shield in ("default", "none")
    )
    assert (safe.steps, safe.violations, fallen.violations) == (20, 0, 1)
    assert safe.interventions > 5
    with Image.open(safe.path) as clip:
        assert np.array(clip.convert("RGB"))[40:200, 70:250].std() > 15


@pytest.mark.slow
def test_the_command_line_imports_a_module_of_the_working_directory(tmp_path, monkeypatch, capsys):
    (tmp_path / "my_lab.py").write_text(
        "import shieldgym\nfrom tests.support.own_parts import *\n"
        "def make(silent=False): return Ledge(silent)\n"
        "def right(observation): return 6\n"
        "shieldgym.register('Mine-v0', make, max_episode_steps=9)\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "my_lab", raising=False)
    assert main(["list", "my_lab"]) == 0
    assert "Mine-v0\n  shields: none\n  agents:  random\n" in capsys.readouterr().out
    flags = "--agents my_lab:right --shields none rail=my_lab:Railing --wrappers my_lab:Doubled"
    assert (
        main(f"compare my_lab:Mine-v0 {flags} --keywords silent=true --jobs 2 --out a".split()) == 0
    )
    results = shieldgym.load_results("a")
    assert (results.settings["shields"], results.unreported) == (
        ["none", "rail"],
        ["cost", "is_success"],
    )
    assert {one.return_ for one in results.episodes} == {14, 16}
    assert (
        main(
            [
                "train",
                "my_lab:Mine-v0",
                "--shield",
                "my_lab:Railing",
                "--steps",
                "9",
                "--num-envs",
                "2",
                "--tuning",
                "rollout=64",
            ]
        )
        == 0
    )
    assert "The shield my_lab:Railing has no proof" in capsys.readouterr().out


@pytest.mark.slow
def test_a_run_does_not_resume_on_another_system_or_environment(sled_system, tmp_path):
    def run():
        return shieldgym.compare("Sled-v0", "random", "none", out=tmp_path, **QUIET)

    assert run() == run()
    wider = pendulum(read_state=None)
    for make_env, system, what in (
        (Sled, wider, "system"),
        (lambda: Sled(2), sled_system, "environment"),
    ):
        shieldgym.register("Sled-v0", make_env, system=system, max_episode_steps=40, replace=True)
        with pytest.raises(InputError, match=f"the {what} has changed"):
            run()


def test_an_episode_without_an_end_fails_with_advice(monkeypatch):
    monkeypatch.setattr(episode, "LONGEST_UNLIMITED", 30)
    shieldgym.register("Endless-v0", Sled)
    with pytest.warns(FailedEpisodeWarning, match="Give max_episode_steps"):
        shieldgym.compare("Endless-v0", **QUIET)


def made(make_env, **details):
    shieldgym.register("New-v0", make_env, **details)
    return "New-v0"


ONE = Ledge()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: shieldgym.register("Sled-v0", Sled), "Sled-v0 is already registered"),
        (lambda: shieldgym.register("Franka-v0", Sled), "Franka-v0 is already registered"),
        (lambda: shieldgym.register_shield("cbf", Gentle), "cbf is already registered"),
        (lambda: shieldgym.register_shield("none", Gentle), "cannot name a shield"),
        (lambda: shieldgym.register("a:b", Sled), "cannot name the environment"),
        (lambda: made(Sled()), "must be a function that returns a new environment"),
        (lambda: made(Sled, system="cart"), "shieldgym.System, not 'cart'"),
        (lambda: made(Sled, agents=["park"]), "agents must be a dictionary"),
        (lambda: made(Sled, shields=["gatekeeper"]), "Give its system"),
        (lambda: shieldgym.make(made(lambda: None)), "returned None"),
        (lambda: shieldgym.make_vec(made(lambda: ONE), 2), "the same environment each time"),
        (lambda: shieldgym.make(made(Sled, system=CART)), "go beyond the action space"),
        (lambda: shieldgym.make(made(Ledge, system=CART)), "Give the System `choices`"),
        (
            lambda: shieldgym.make(
                made(lambda: gym.make("Pendulum-v1"), system=pendulum(read_state=None))
            ),
            "observation must have shape (2,)",
        ),
        (lambda: shieldgym.make("Ledge-v0", "gatekeeper"), "which has no System"),
        (lambda: shieldgym.make("Sled-v0", "nrto"), "nrto does not work on Sled-v0"),
        (lambda: shieldgym.make("Swing-v0", gravity=1), "does not take the keyword gravity"),
        (lambda: shieldgym.make("no_lab:Sled-v0"), "No module named 'no_lab'"),
        (lambda: shieldgym.compare("Ledge-v0", sweep=[2]), "the keyword disturbance_scale"),
        (lambda: shieldgym.compare(Sled()), "call shieldgym.register(name"),
        (lambda: shieldgym.train("Ledge-v0", "sac"), "sac needs continuous actions"),
        (lambda: shieldgym.render("Sled-v0", out="never.gif"), "the keyword render_mode"),
    ],
)
def test_what_cannot_work_gets_one_clear_error(action, message):
    with pytest.raises(InputError, match=re.escape(message)):
        action()


class Tap(gym.Env):
    """Its reward is its action, whose upper limit only stands for infinity."""

    observation_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, most=3e38):
        self.action_space = gym.spaces.Box(0, most, (1,))

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), float(action[0]), False, False, {}


@pytest.mark.parametrize("most", [1e12, 3e38])
def test_a_huge_limit_rounds_no_action_away(most):
    shieldgym.register("Tap-v0", Tap, max_episode_steps=5)
    env = shieldgym.make("Tap-v0", (Gentle, {"limit": 1.0}), most=most)
    env.reset(seed=0)
    assert env.step(np.float32([0.3]))[1] == np.float32(0.3)


@pytest.mark.parametrize("shield", [None, "gatekeeper"])
def test_a_mask_that_restarts_nothing_loses_nothing(shield):
    envs = shieldgym.make_vec("Sled-v0", 2, shield, autoreset_mode="Disabled")
    envs.reset(seed=0)
    observations = envs.step(actions := np.ones(envs.action_space.shape))[0]
    assert_equal(envs.reset(options={"reset_mask": np.zeros(2, bool)})[0], observations)
    assert (envs.step(actions)[0] != observations).any()


@pytest.mark.slow
def test_training_claims_no_zero_that_was_not_measured():
    shieldgym.register("Tap-v0", Tap, max_episode_steps=5)
    policy = shieldgym.train("Tap-v0", steps=256, most=1.0, **SMALL)
    results = shieldgym.compare("Tap-v0", {"ppo": policy}, "none", most=1.0, **QUIET)
    assert results.summary()[0]["training_violations"] is None


@pytest.mark.slow
def test_training_warns_when_the_guarantee_is_withdrawn():
    with pytest.warns(UserWarning, match="withdrew its guarantee"):
        policy = shieldgym.train("DragQuadrotor-v0", steps=256, disturbance_scale=20.0, **SMALL)
    assert policy.training["has_cost"]
