"""The Stable-Baselines3 adapter addresses each environment as `DummyVecEnv` does, or refuses."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, VectorWrapper
from gymnasium.wrappers.vector import DictInfoToList
from numpy.testing import assert_equal
from stable_baselines3.common.vec_env import DummyVecEnv

import shieldgym
from shieldgym.errors import InputError
from shieldgym.wrappers import ControlBarrier, Described, Gatekeeper, SetMembership, ShieldWrapper
from tests.support.own_parts import Doubled, Gentle

ROOM = "DragQuadrotor-v0"


def pair(name=ROOM, shield="gatekeeper", count=3, **keywords):
    ours = shieldgym.make_sb3(name, count, shield, **keywords)
    theirs = DummyVecEnv([lambda: shieldgym.make(name, shield, **keywords)] * count)
    for envs in (ours, theirs):
        envs.seed(4)
        envs.reset()
    return ours, theirs


class Lift(gym.Env):
    """Rises by its `rate` at each step, from the floor that the reset's options name."""

    observation_space = gym.spaces.Box(-99, 99, (1,))
    action_space = gym.spaces.Box(-1, 1, (1,))
    rate = 1.0

    def reset(self, *, seed=None, options=None):
        self.state = (options or {}).get("floor", 0.0)
        return np.float32([self.state]), {}

    def step(self, action):
        return np.float32([self.rise(self.rate)]), 0.0, False, False, {}

    def rise(self, distance):
        self.state += distance
        return self.state


class Curriculum(VectorWrapper):
    level = 0

    def promote(self):
        self.level += 1

    def masks(self):
        return np.eye(self.num_envs)


@pytest.fixture(params=[(), (Doubled,)], ids=["one shield", "a shield in each copy"])
def lifts(request, own_registry):
    shieldgym.register("Lift-v0", Lift)
    return pair("Lift-v0", Gentle, wrappers=request.param)


@pytest.mark.slow
@pytest.mark.parametrize("wrappers", [(), (Doubled,)])
def test_each_environment_answers_for_itself(wrappers):
    ours, theirs = pair(wrappers=wrappers, shield_options={"observe_state": True})
    for name in ("true_parameters", "measurement", "observation_space", "action_space", "penalty"):
        for indices in (None, 1, [2, 0], -1):
            assert_equal(ours.get_attr(name, indices), theirs.get_attr(name, indices))
    for envs in (ours, theirs):
        envs.env_method("offer_plan", np.full((8, 3), 0.4), indices=2)
    assert_equal(ours.step(np.full((3, 3), 0.4))[0], theirs.step(np.full((3, 3), 0.4))[0])
    assert repr(ours.env_method("outline")) == repr(theirs.env_method("outline"))
    assert repr(ours.get_attr("outline")[2]()) == repr(theirs.env_method("outline")[2])
    assert_equal(*(one.env_method("reset", seed=9, indices=[1]) for one in (ours, theirs)))
    assert_equal(ours.step(np.ones((3, 3)))[0], theirs.step(np.ones((3, 3)))[0])
    for kind in (Gatekeeper, ShieldWrapper, SetMembership, ControlBarrier, Doubled, Described):
        assert ours.env_is_wrapped(kind, [0, 2]) == theirs.env_is_wrapped(kind, [0, 2])


@pytest.mark.slow
@pytest.mark.parametrize("name", [ROOM, "Unicycle-v0", "Franka-v0", "Terrain-v0", "Collector-v0"])
def test_each_environment_has_its_own_problem(name):
    ours, theirs = pair(name, None, count=2)
    found, wanted = ours.get_attr("problem", 1)[0], theirs.get_attr("problem", 1)[0]
    for field in dataclasses.fields(wanted):
        if isinstance(value := getattr(wanted, field.name), np.ndarray | int):
            np.testing.assert_array_equal(getattr(found, field.name), value, strict=True)


def test_a_users_copies_are_reached_one_by_one(lifts):
    ours, theirs = lifts
    assert ours.env_is_wrapped(Described) == theirs.env_is_wrapped(Described)
    ours.set_attr("rate", 5.0, indices=1)
    assert ours.get_attr("rate") == [1.0, 5.0, 1.0]
    assert ours.env_method("rise", 2.0, indices=[2]) == [2.0]
    assert ours.step(np.zeros((3, 1)))[0].ravel().tolist() == [1.0, 5.0, 3.0]
    assert len({id(one) for one in ours.get_attr("unwrapped")}) == 3
    with pytest.warns(UserWarning, match="no attribute 'rat'"):
        ours.set_attr("rat", 2.0)


def test_the_options_of_a_reset_arrive(lifts):
    ours, _ = lifts
    ours.set_options({"floor": 7.0})
    assert ours.reset().ravel().tolist() == [7.0] * 3
    assert ours.env_method("reset", options={"floor": 2.0}, indices=1)[0][0] == 2.0
    assert ours.get_attr("state") == [7.0, 2.0, 7.0]
    ours.set_options([{"floor": 1.0}, {}, {}])
    with pytest.raises(InputError, match="same options"):
        ours.reset()


def test_a_penalty_that_is_set_later_counts_like_one_from_the_start():
    late, early = (
        shieldgym.make_sb3(ROOM, 2, "gatekeeper", max_episode_steps=30, shield_options=options)
        for options in ({}, {"penalty": 3.0})
    )
    late.set_attr("penalty", 3.0)
    outcomes = []
    for envs in (late, early):
        envs.seed(0)
        envs.reset()
        steps = [envs.step(np.ones((2, 3))) for _ in range(30)]
        assert sum(step[3][0]["penalty"] for step in steps) > 0
        outcomes.append(([step[1] for step in steps], steps[-1][3][0]["episode"]["r"]))
    assert_equal(*outcomes)


def test_a_wrapper_of_the_batch_is_called_once():
    envs = shieldgym.make_sb3(ROOM, 3, wrappers=[Curriculum])
    envs.set_attr("level", 4)
    assert envs.env_method("promote") == [None] * 3
    assert envs.get_attr("level") == [5] * 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda envs: envs.set_attr("sensor_noise", 0.0), "keyword"),
        (lambda envs: envs.set_attr("true_parameters", [0.1]), "is fixed"),
        (lambda envs: envs.set_attr("render_mode", "rgb_array"), "is fixed"),
        (lambda envs: envs.set_attr("penalty", -1.0), "at least 0"),
        (lambda envs: envs.set_attr("penalty", 1.0, 0), "Leave out indices"),
        (lambda envs: envs.get_attr("penalty", 3), "from -3 to 2"),
        (lambda envs: envs.env_method("step", np.zeros(3)), "whole batch"),
        (lambda envs: envs.env_method("scene"), "one index"),
        (lambda envs: envs.get_attr("data"), "share one data"),
        (lambda envs: envs.set_attr("horizon", 5), "shield's option"),
        (lambda envs: envs.env_method("masks"), "whole batch"),
        (lambda envs: envs.env_method("promote", indices=1), "Leave out indices"),
    ],
)
def test_what_has_no_answer_for_one_environment_is_refused(call, message):
    envs = shieldgym.make_sb3(ROOM, 3, "gatekeeper", wrappers=[Curriculum])
    assert not envs.has_attr("action_masks")
    with pytest.raises(InputError, match=message):
        call(envs)


@pytest.mark.parametrize("name", ["estimator", "shield", "unwrapped"])
def test_a_shared_object_is_handed_out_with_a_warning(name):
    envs = shieldgym.make_sb3(ROOM, 3, "gatekeeper")
    holder = envs.native.env if name == "estimator" else envs.native
    with pytest.warns(UserWarning, match=f"share one {name}"):
        assert envs.get_attr(name, 1) == [getattr(holder, name)]


@pytest.mark.parametrize("wrapper", [Gatekeeper, SetMembership, ControlBarrier])
def test_a_vector_wrapper_tells_its_mode_and_needs_its_infos(wrapper):
    envs = shieldgym.make_vec(ROOM, 2, autoreset_mode="SameStep")
    with pytest.raises(InputError, match=rf"outside: DictInfoToList\({wrapper.__name__}"):
        wrapper(DictInfoToList(envs))
    assert wrapper(envs).autoreset_mode is AutoresetMode.SAME_STEP
    assert len(DictInfoToList(wrapper(envs)).reset(seed=0)[1]) == 2


def test_the_adapter_needs_its_infos():
    with pytest.raises(InputError, match="DictInfoToList"):
        shieldgym.make_sb3(ROOM, 2, wrappers=[DictInfoToList])


def test_a_new_name_is_kept_for_each_environment_with_one_warning():
    envs = shieldgym.make_sb3(ROOM, 2)
    with pytest.warns(UserWarning, match="Only get_attr will see it"):
        envs.set_attr("stage", 1)
    envs.set_attr("stage", 2, indices=1)
    assert envs.get_attr("stage") == [1, 2]
