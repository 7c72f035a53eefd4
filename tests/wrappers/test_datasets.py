"""A Minari data set's actions, replayed without the shield, give its observations and rewards."""

import tempfile

import gymnasium as gym
import minari
import numpy as np
import pytest

import shieldgym
from shieldgym.errors import InputError
from shieldgym.wrappers import SixValueStep, minari_collector
from tests.plugin import sled_lab
from tests.support.own_parts import Doubled, Halved, Ledge, Railing

ROOM, DIVE = "DragQuadrotor-v0", np.array([0.25, 0.0, -1.0])
pytestmark = pytest.mark.filterwarnings(r"ignore:`\w+` is set to None", "ignore:env_spec is")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, own_registry):
    """Minari leaves its scratch folders to the garbage collector, which would warn in any test."""
    made, make = [], tempfile.TemporaryDirectory

    def remembered(*arguments, **keywords):
        made.append(make(*arguments, **keywords))
        return made[-1]

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setattr(tempfile, "TemporaryDirectory", remembered)
    yield
    for one in made:
        one.cleanup()


def record(collector, action, steps=40, seeds=(3, None)):
    for seed in seeds:
        collector.reset(seed=seed)
        for _ in range(steps):
            collector.step(action)
    collector.create_dataset("trial-v0")
    collector.close()
    dataset = minari.load_dataset("trial-v0")
    seeds = [int(one["seed"]) for one in dataset.storage.get_episode_metadata(range(len(seeds)))]
    return list(zip(seeds, dataset, strict=True))


def replay(env, seed, actions, redraws=0):
    observation, _ = env.reset(seed=seed)
    for _ in range(redraws):
        observation, _ = env.reset()
    observations, rewards, *_, infos = zip(*map(env.step, actions), strict=True)
    return [observation, *observations], rewards, [info["cost"] for info in infos]


def check_replay(env, seed, episode):
    observations, rewards, costs = replay(
        env, seed, episode.actions, episode.infos["redrawn_starts"][0]
    )
    np.testing.assert_array_equal(observations, episode.observations)
    np.testing.assert_allclose(rewards, episode.rewards, atol=1e-12)
    np.testing.assert_array_equal(costs, episode.infos["cost"][1:])


@pytest.mark.slow
@pytest.mark.parametrize("shield", ["gatekeeper", ("gatekeeper", {"penalty": 2}), "cbf", Halved])
def test_the_stored_actions_are_the_executed_ones(shield):
    bare = shieldgym.make(ROOM)
    for seed, episode in record(minari_collector(shieldgym.make(ROOM, shield)), DIVE):
        check_replay(bare, seed, episode)
        proposed, intervened = (episode.infos[x][1:] for x in ("proposed_action", "intervened"))
        assert proposed.tolist() == [DIVE.tolist()] * 40
        np.testing.assert_equal(intervened, (proposed != episode.actions).any(axis=1))
        assert intervened.any()
        assert shield is Halved or not episode.infos["cost"].any()
        assert any(replay(bare, seed, proposed)[2])


@pytest.mark.slow
def test_minaris_own_collector_does_not_replay():
    env = minari.DataCollector(shieldgym.make(ROOM, "gatekeeper"))
    ((seed, episode),) = record(env, np.float32(DIVE), seeds=[3])
    assert not np.allclose(
        replay(shieldgym.make(ROOM), seed, episode.actions)[0], episode.observations
    )


@pytest.mark.slow
def test_without_a_shield_the_violations_are_stored():
    collector = minari_collector(shieldgym.make(ROOM), info_keys=["margins"])
    for seed, episode in record(collector, DIVE):
        check_replay(shieldgym.make(ROOM), seed, episode)
        assert episode.infos["cost"].any()
        np.testing.assert_equal(episode.infos["margins"].min(axis=1), episode.infos["margin"])


class Reckless(sled_lab.Sled):
    """Half of its starts are too fast to stop."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if self.np_random.random() < 0.5:
            self.state = np.array([0.95, 1.9])
        return self.state.copy(), {}


@pytest.mark.slow
def test_a_users_environment_replays_in_its_own_units_from_a_redrawn_start():
    shieldgym.register("Sled-v0", Reckless, system=sled_lab.describe(), redraw_starts=True)
    collector = minari_collector(shieldgym.make("Sled-v0", "gatekeeper"))
    episodes = record(collector, [3.0], seeds=range(4))
    assert any(episode.infos["redrawn_starts"][0] for _, episode in episodes)
    for seed, episode in episodes:
        check_replay(shieldgym.make("Sled-v0"), seed, episode)
        assert episode.actions.max() == 3


@pytest.mark.slow
def test_discrete_actions_and_infos_whose_keys_come_and_go():
    shieldgym.register("Ledge-v0", Ledge)
    collector = minari_collector(shieldgym.make("Ledge-v0", Railing))
    ((_, episode),) = record(collector, 5, steps=4, seeds=[0])
    assert episode.actions.tolist() == [5, 6, 5, 6]
    assert episode.observations["place"].ravel().tolist() == [1, 0, 1, 0, 1]
    assert episode.infos["proposed_action"][1:].tolist() == [5] * 4


@pytest.mark.slow
def test_an_environment_whose_spec_is_not_json_is_recorded():
    gym.register("Slide-v0", sled_lab.Sled)
    collector = minari_collector(shieldgym.wrap(gym.make("Slide-v0"), sled_lab.describe()))
    ((_, episode),) = record(collector, [3.0], seeds=[0])
    assert episode.infos["intervened"].any()


def test_what_would_store_something_else_is_refused():
    def shielded(*wrappers, **options):
        return shieldgym.make(ROOM, ("gatekeeper", options), wrappers=wrappers)

    for env, message in (
        (shielded(Halved), r"Halved\(minari_collector"),
        (shielded(gym.wrappers.Autoreset), r"Autoreset\(minari_collector"),
        (shielded(Doubled, penalty=1), r"Doubled\(minari_collector"),
        (shielded(SixValueStep), "five values"),
        (shieldgym.make_vec(ROOM), "single environment"),
    ):
        with pytest.raises(InputError, match=message):
            minari_collector(env)
    with pytest.raises(InputError, match="give info_keys"):
        minari_collector(shielded(), record_infos=False)
    collector = minari_collector(shielded(), info_keys=["marging"])
    with pytest.raises(InputError, match="'marging', which a reset did not give"):
        collector.reset(seed=0)
    collector.close()
