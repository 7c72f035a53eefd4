"""A drawn start that a shield refuses is drawn again, and counted."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from numpy.testing import assert_equal

import shieldgym
from shieldgym import registry
from shieldgym.errors import InputError, UncertifiedStartError
from shieldgym.evaluation.comparison import journal
from shieldgym.evaluation.results import Results
from tests.contract.test_autoreset import assert_same
from tests.support.systems import pendulum

ROOM, KEY = "DragQuadrotor-v0", "redrawn_starts"
# So fast a start leaves no room to stop wherever it is drawn near the wall that it flies at.
RISKY = {
    "scenario": {"start_velocity": (0, 0, -2.0), "acceleration_limit": 3},
    "max_episode_steps": 2,
}


def first_starts(seed, count, **keywords):
    bare = shieldgym.make(ROOM, **keywords)
    return [bare.reset(seed=None if k else seed)[0] for k in range(count)]


def test_the_start_is_the_first_of_the_seed_that_is_certified():
    env, strict = (shieldgym.make(ROOM, "gatekeeper", **RISKY) for _ in range(2))
    strict.unwrapped.draws_starts, counts = False, []
    for seed in range(20):
        observation, info = env.reset(seed=seed)
        counts.append(count := info.get(KEY, 0))
        assert_equal(observation, first_starts(seed, count + 1, **RISKY)[-1])
        for k in range(count):
            with pytest.raises(UncertifiedStartError):
                strict.reset(seed=None if k else seed)
        assert strict.reset(seed=None if count else seed)[1]["certified"]
        assert env.step(np.zeros(3))[4]["certified"]
    assert {0, 1} <= set(counts)
    assert env.redrawn_starts == sum(counts)


def assert_a_batch_matches_singles(name, mode, **keywords):
    keywords["shield_options"] = {"observe_state": True, "penalty": 0.5}
    native = shieldgym.make_vec(name, 6, "gatekeeper", autoreset_mode=mode, **keywords)
    makers = [lambda: shieldgym.make(name, "gatekeeper", **keywords)] * 6
    singles = SyncVectorEnv(makers, autoreset_mode=mode)
    assert_same(native.reset(seed=0), singles.reset(seed=0))
    at_first = native.redrawn_starts
    for step in range(16):
        actions = np.full(native.action_space.shape, 0.3, np.float32)
        assert_same(result := native.step(actions), singles.step(actions))
        mask = (result[2] | result[3]) & (mode is AutoresetMode.DISABLED)
        mask[:2] |= step == 2  # puts the episodes out of phase
        if mask.any():
            assert_same(*(env.reset(options={"reset_mask": mask}) for env in (native, singles)))
    assert native.redrawn_starts == sum(env.redrawn_starts for env in singles.envs) > at_first


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_batch_redraws_as_single_environments_do(mode):
    assert_a_batch_matches_singles(ROOM, mode, **RISKY)


class Tilted(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"x_init": 0.4, "y_init": 0.1, **(options or {})})


@pytest.mark.slow
def test_a_users_environment_redraws_only_if_it_asks_to(own_registry):
    system, fallen = pendulum(), {"x_init": 0.9}
    strict, lenient = (
        shieldgym.wrap(Tilted(gym.make("Pendulum-v1")), system, redraw_starts=asked)
        for asked in (False, True)
    )
    seed = next(x for x in range(20) if KEY in lenient.reset(seed=x, options=fallen)[1])
    with pytest.raises(UncertifiedStartError):
        strict.reset(seed=seed, options=fallen)
    shieldgym.register(
        "Tilted-v0", lambda: Tilted(gym.make("Pendulum-v1")), system=system, redraw_starts=True
    )
    for mode in AutoresetMode:
        assert_a_batch_matches_singles("Tilted-v0", mode, max_episode_steps=2)


class Picky(shieldgym.Shield):
    """Refuses the starts whose numbers, from 1, are in `refused`."""

    def __init__(self, problem, estimator, refused):
        self.status = np.zeros(problem.num_envs, shieldgym.shields.protocol.status_dtype(1))
        self.refused, self.latest = refused, None

    def reset(self, measurements, ids):
        self.latest = measurements["tick"].tolist()
        if any(self.latest[i] in self.refused for i in ids):
            raise UncertifiedStartError("Not this one.")

    decide = observe = None


@pytest.mark.parametrize("name", registry.ENVIRONMENTS)
def test_every_built_in_environment_redraws(name):
    env = shieldgym.make(name, (Picky, {"refused": [1, 2]}), identify=False)
    assert env.reset(seed=0)[1][KEY] == 2


def test_a_hopeless_batch_costs_the_draws_of_one_environment():
    envs = shieldgym.make_vec(ROOM, 3, (Picky, {"refused": range(99)}))
    with pytest.raises(UncertifiedStartError, match=r"Not this one\. It was reset 31 more times"):
        envs.reset(seed=0)
    assert envs.shield.latest == [32, 1, 1]
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((3, 3)))


def test_a_slow_shield_gives_up_early_unless_it_has_certified_a_start_since_the_seed():
    env = shieldgym.make(ROOM, (Picky, {"refused": {*range(2, 7), *range(8, 99)}}))
    env.shield.first_draws = 3
    env.reset(seed=0)
    assert env.reset()[1][KEY] == 5
    with pytest.raises(UncertifiedStartError, match=" 2 more times"):
        env.reset(seed=0)


@pytest.mark.parametrize(
    ("name", "scenario"),
    [(ROOM, {"start": (1, 3, 1.5)}), ("Unicycle-v0", "paper"), ("Collector-v0", "paper")],
)
def test_a_start_that_the_user_fixed_is_refused(name, scenario):
    env = shieldgym.make(name, (Picky, {"refused": [1]}), scenario=scenario, identify=False)
    with pytest.raises(UncertifiedStartError, match=r"Not this one\.$"):
        env.reset(seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("wrappers", [[], [gym.Wrapper]])
def test_training_counts_the_redraws(wrappers, tmp_path):
    small = {"num_envs": 4, "tuning": {"rollout": 64, "epochs": 1}, "wrappers": wrappers}
    first, resumed = (
        shieldgym.train(ROOM, steps=steps, out=tmp_path, progress=False, **small, **RISKY).training
        for steps in (128, 192)
    )
    assert 0 < first[KEY] < resumed[KEY]


@pytest.mark.slow
def test_a_comparison_pairs_only_episodes_with_one_start(tmp_path, monkeypatch):
    with monkeypatch.context() as killed:  # before the last save, so that the appended rows stay
        killed.setattr(Results, "write", lambda *arguments: None)
        results = shieldgym.compare(
            ROOM, "naive", episodes=8, seed=1, out=tmp_path, progress=False, **RISKY
        )
    assert shieldgym.load_results(tmp_path) == results
    assert json.loads((tmp_path / journal.RUN).read_text())["format_version"] == 3

    bare, shielded = results.episodes[:8], results.episodes[8:]
    same = [(a, b) for a, b in zip(shielded, bare, strict=True) if not a.redrawn_starts]
    (gap,) = results.differences()
    assert 0 < gap["unpaired"] == 8 - len(same) == 8 - gap["episodes"] < 8
    assert gap["return"] == pytest.approx(np.mean([a.return_ - b.return_ for a, b in same]))
    assert [row["redrawn_episodes"] for row in results.summary()] == [0, gap["unpaired"]]

    results.save(tmp_path, overwrite=True)
    for words in ("Redrawn starts", "Seeds left out", "from its start"):
        assert words in (tmp_path / "report.html").read_text()
    table = tmp_path / "episodes.csv"
    table.write_text(table.read_text().replace(KEY, "notes"))
    with pytest.raises(InputError, match=KEY):
        shieldgym.load_results(tmp_path)


@pytest.mark.parametrize("name", ["NormalizeObservation", "NormalizeReward"])
def test_a_wrapper_that_cannot_reset_one_environment_lets_the_refusal_stand(name):
    normalise, shield = getattr(gym.wrappers.vector, name), shieldgym.wrappers.Gatekeeper
    with pytest.raises(UncertifiedStartError, match=f"put {name} outside the shield"):
        shield(normalise(shieldgym.make_vec(ROOM, 20, **RISKY))).reset(seed=0)
    assert normalise(shield(shieldgym.make_vec(ROOM, 20, **RISKY))).reset(seed=0)[1][KEY].any()
