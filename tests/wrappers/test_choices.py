"""`Discrete` actions through every door: single, batched, Stable-Baselines3 and standalone."""

import copy
import pickle

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_equal

import shieldgym
from shieldgym.errors import ActionError, InputError
from tests.support.trolley import TROLLEY, Trolley, describe

LEFT, COAST, RIGHT = 4, 5, 6
NAME = "Trolley-v0"


@pytest.fixture(autouse=True)
def registered(own_registry):
    shieldgym.register(NAME, Trolley, system=TROLLEY, max_episode_steps=60)


def drive(env, actions, seed=0):
    """Return the true places, and the infos."""
    env.reset(seed=seed)
    results = [env.step(action) for action in actions]
    return np.array([one[0][0] for one in results]), [one[4] for one in results]


def pushes(count, seed=0):
    """Mostly to the right, with each held for three steps."""
    return np.random.default_rng(seed).choice([LEFT, COAST, RIGHT, RIGHT], count // 3).repeat(3)


class Brake(shieldgym.SafetyFilter):
    def filter(self, observations, actions):
        return np.where(observations[:, 0] + observations[:, 1] > 0.6, LEFT, actions)


def brake(env):
    class Braking(gym.Wrapper):
        def step(self, action):
            return self.env.step(LEFT if self.unwrapped.state.sum() > 0.6 else action)

    return Braking(env)


@pytest.mark.parametrize("shield", ["gatekeeper", "cbf", Brake, brake])
def test_a_shield_replaces_one_choice_by_another_and_says_which_ran(shield):
    env = shieldgym.wrap(Trolley(), TROLLEY, shield, shield_options={"penalty": 0.5})
    places, infos = drive(env, [RIGHT] * 90)
    assert env.action_space == Trolley().action_space
    assert 0.4 < places.max() <= 1 < drive(Trolley(), [RIGHT] * 90)[0].max()
    assert [info["executed_action"] for info in infos] == env.unwrapped.ran
    assert [info["intervened"] for info in infos] == [one != RIGHT for one in env.unwrapped.ran]
    assert [info["penalty"] for info in infos] == [0.5 * info["intervened"] for info in infos]
    assert {info["certified"] for info in infos} == {shield == "gatekeeper"}


@pytest.mark.slow
def test_the_masks_are_the_actions_that_would_pass_and_asking_changes_nothing():
    env = shieldgym.wrap(Trolley(), TROLLEY)
    env.reset(seed=0)
    seen = set()
    for action in pushes(60):
        masks = env.action_masks()
        passes = [not copy.deepcopy(env).step(k)[4]["intervened"] for k in (LEFT, COAST, RIGHT)]
        assert masks.tolist() == passes
        seen.add(masks.sum())
        env.step(action)
    assert {1, 3} <= seen <= {1, 2, 3}
    unasked = shieldgym.wrap(Trolley(), TROLLEY)
    drive(unasked, pushes(60))
    assert unasked.unwrapped.ran == env.unwrapped.ran
    outer = gym.wrappers.NormalizeObservation(gym.wrappers.TimeLimit(env, 99))
    assert_equal(outer.get_wrapper_attr("action_masks")(), env.action_masks())


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_batch_has_one_shield_and_does_what_shields_in_each_copy_do(mode):
    def made(**more):
        return shieldgym.make_vec(NAME, 3, "gatekeeper", autoreset_mode=mode, **more)

    batch, copies = made(), made(wrappers=[gym.wrappers.RecordEpisodeStatistics])
    assert len(batch.shield.status) == 3
    assert_equal(batch.reset(seed=0)[0], copies.reset(seed=0)[0])
    for actions in np.column_stack([pushes(90, seed) for seed in range(3)]):
        assert_equal(batch.action_masks(), copies.call("action_masks"))
        assert_equal(batch.action_masks(2), batch.action_masks()[2])
        one, other = batch.step(actions), copies.step(actions)
        assert_equal(one[:4], other[:4])
        assert_equal(one[4]["intervened"], other[4]["intervened"])
        assert np.abs(one[0][:, 0]).max() <= 1


def test_masks_of_the_environments_own_narrow_the_shields_and_never_empty_them():
    class Stuck(Trolley):
        def action_masks(self):
            return [False, False, True]

    shieldgym.register("Stuck-v0", Stuck, system=TROLLEY)
    env, batch = (
        make("Stuck-v0", shield="gatekeeper") for make in (shieldgym.make, shieldgym.make_vec)
    )
    env.reset(seed=0)
    batch.reset(seed=0)
    for step in range(40):
        masks = env.action_masks()
        assert_equal(batch.action_masks(), [masks])
        assert step > 0 or masks.tolist() == [False, False, True]
        batch.step([action := LEFT + np.flatnonzero(masks)[-1]])
        assert not env.step(action)[4]["intervened"]
    assert LEFT in env.unwrapped.ran


def test_the_standalone_shield_masks_and_decides_as_the_wrapper_does():
    env, shield = shieldgym.wrap(Trolley(), TROLLEY), shieldgym.make_shield(TROLLEY)
    state, _ = env.reset(seed=0)
    shield.reset(state)
    for action in pushes(60):
        assert_equal(shield.action_masks(state), env.action_masks())
        decision = shield.filter(state, TROLLEY.choices[action - LEFT])
        state, *_, info = env.step(action)
        assert decision.action == TROLLEY.choices[info["executed_action"] - LEFT]
        assert decision.intervened == info["intervened"]
    for bad, message in ((1, "an index or an input"), ([0.5], "is not a choice")):
        with pytest.raises(InputError, match=message):
            shield.filter(state, bad)


@pytest.mark.parametrize("bad", [0, 7, 4.5, np.nan, [RIGHT, RIGHT], "5"])
def test_an_action_that_is_no_choice_is_refused_and_nothing_steps(bad):
    env = shieldgym.wrap(Trolley(), TROLLEY)
    env.reset(seed=0)
    with pytest.raises((ActionError, InputError), match="The action"):
        env.step(bad)
    env.step(np.array(COAST))
    assert env.unwrapped.ran == [COAST]


def test_what_has_no_masks_or_does_not_fit_says_so():
    with pytest.raises(gym.error.ResetNeeded):
        shieldgym.wrap(Trolley(), TROLLEY).action_masks()
    with pytest.raises(InputError, match=r"must be Discrete\(2\)"):
        shieldgym.wrap(Trolley(), describe(choices=[-1.0, 1.0]))
    with pytest.raises(InputError, match=r"mpsc cannot.*`choices`"):
        shieldgym.make(NAME, "mpsc")
    continuous = shieldgym.make("DragQuadrotor-v0", "gatekeeper")
    assert not continuous.has_wrapper_attr("action_masks")
    with pytest.raises(InputError, match="needs a System with `choices`"):
        continuous.action_masks()


def test_an_offered_plan_is_in_the_spaces_own_numbers():
    env = shieldgym.wrap(Trolley(), TROLLEY)
    env.reset(seed=0)
    env.offer_plan([RIGHT, COAST, LEFT])
    assert not env.step(RIGHT)[4]["intervened"]
    with pytest.raises(ActionError, match="not in Discrete"):
        env.offer_plan([0, 1])


@pytest.mark.parametrize("shield", ["gatekeeper", "cbf"])
def test_copies_go_on_as_the_original_does_and_observe_the_shield(shield):
    env = shieldgym.make(NAME, (shield, {"observe_state": True}))
    drive(env, [RIGHT] * 12)
    twins = env, copy.deepcopy(env), pickle.loads(cloudpickle.dumps(env))
    runs = [[one.step(action)[0] for action in pushes(30)] for one in twins]
    assert_equal(runs[1:], [runs[0]] * 2)
    assert all(env.observation_space.contains(one) for one in runs[0])
    shown = np.array(runs[0])[:, env.shield_state_layout["executed_action"]]
    assert_equal(shown, TROLLEY.choices[np.array(env.unwrapped.ran[12:]) - LEFT])


def test_the_gain_is_identified_through_the_clip_and_the_wind():
    _, infos = drive(shieldgym.wrap(Trolley(), TROLLEY), pushes(150))
    (low, high), falsified = infos[-1]["parameter_bounds"][0], infos[-1]["model_falsified"]
    assert low <= 0.9 <= high < low + 0.01
    assert not falsified
    assert not drive(shieldgym.wrap(Trolley(wind=0.4), TROLLEY), pushes(30))[1][-1]["certified"]


def test_the_model_check_takes_choices_and_sees_a_wind_that_is_too_strong():
    report = shieldgym.check_model(Trolley(gain=1.19), TROLLEY, steps=200)
    assert report.holds
    assert report.errors.max() < 1e-6
    assert report.parameters == {"gain": (0.8, 1.2)}
    assert shieldgym.check_model(shieldgym.make(NAME, "gatekeeper"), steps=200).holds
    report = shieldgym.check_model(Trolley(wind=0.3), TROLLEY, steps=200)
    assert not report.holds
    assert report.errors[1] == pytest.approx(0.02, abs=0.012)
    wider = describe(disturbance=report.disturbance, parameters=report.parameters)
    assert shieldgym.check_model(Trolley(wind=0.3), wider, steps=200).holds


@pytest.mark.slow
def test_maskable_ppo_trains_without_an_intervention_and_is_compared_with_its_masks(tmp_path):
    from sb3_contrib import MaskablePPO

    envs, infos = shieldgym.make_sb3(NAME, 4, "gatekeeper"), []
    assert envs.action_space == gym.spaces.Discrete(3)
    model = MaskablePPO("MlpPolicy", envs, n_steps=64, n_epochs=1, seed=0, device="cpu")
    model.policy.action_net.bias.data[2] = 3.0  # so that it presses on
    model.learn(512, callback=lambda now, _: infos.extend(now["infos"]) or True)
    assert not any(info["intervened"] or info["cost"] for info in infos)
    assert 0.3 > min(info["margin"] for info in infos) >= 0

    model.save(tmp_path / "model.zip")
    agents = {"model": model, "file": tmp_path / "model.zip"}
    results = shieldgym.compare(NAME, agents, ["none", "gatekeeper"], episodes=1, progress=False)
    assert len(results.episodes) == 4
    for episode in results.episodes:
        assert (episode.failure, episode.interventions) == ("", 0)
        assert (episode.violations > 0) == (episode.shield == "none")


@pytest.mark.slow
def test_a_saved_dqn_acts_in_the_spaces_own_numbers(tmp_path):
    from stable_baselines3 import DQN

    model = DQN("MlpPolicy", shieldgym.make_sb3(NAME), buffer_size=1, seed=0, device="cpu")
    model.q_net.q_net[-1].bias.data[2] = 1e3
    model.save(tmp_path / "dqn.zip")
    agents = {"dqn": tmp_path / "dqn.zip", "right": lambda observation: RIGHT}
    dqn, right = shieldgym.compare(NAME, agents, "none", episodes=1, progress=False).episodes
    assert dqn.return_ == right.return_ > 0


@pytest.mark.slow
def test_a_policy_is_trained_compared_resumed_and_filmed(tmp_path):
    small = {"steps": 256, "num_envs": 2, "tuning": {"rollout": 128}, "progress": False}
    policy = shieldgym.train(NAME, out=tmp_path / "ppo", **small)
    assert policy.training["violations"] == policy.training["uncertified_steps"] == 0
    agents = {"ppo": tmp_path / "ppo", "right": lambda observation: RIGHT}
    same = {"out": tmp_path / "run", "progress": False, "episodes": 1}
    first = shieldgym.compare(NAME, agents, **same)
    shieldgym.register(NAME, Trolley, system=describe(), max_episode_steps=60, replace=True)
    assert shieldgym.compare(NAME, agents, **same) == first
    unsafe = {one.case[:2] for one in first.episodes if one.violations or one.failure}
    assert ("right", "none") in unsafe
    assert {shield for _, shield in unsafe} == {"none"}
    for changes in ({"choices": [-1.0, 0.1, 1.0]}, {"exogenous": {"wind": (-0.1, 0.11)}}):
        other = describe(**changes)
        shieldgym.register(NAME, Trolley, system=other, max_episode_steps=60, replace=True)
        with pytest.raises(InputError, match="the system has changed"):
            shieldgym.compare(NAME, agents, **same)
    shieldgym.register(NAME, Trolley, system=TROLLEY, max_episode_steps=25, replace=True)
    clip = shieldgym.render(NAME, agents["right"], out=tmp_path / "clip.gif", progress=False)
    assert clip.interventions > clip.violations == 0
