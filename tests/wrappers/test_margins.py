"""The margins by kind of a user's environment, and the reasons that a user's shield gives."""

import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.errors import InputError
from shieldgym.shields.protocol import status_dtype
from shieldgym.wrappers import Described, ShieldWrapper
from shieldgym.wrappers.described_batch import DescribedBatch
from shieldgym.wrappers.safety_filter import Filtered
from tests.support import play, random_actions
from tests.support.cart import NAMES, Cart, cart, true_margins


def single(**keywords):
    return Described(Cart(**keywords), cart(), own_units=True)


def batch(copies=None, mode=AutoresetMode.NEXT_STEP):
    return DescribedBatch(copies or [Cart(), Cart(), Cart()], cart(), mode)


def test_each_state_and_each_constraint_is_one_kind():
    bounds = {"a": (0, np.inf), "free": (-np.inf, np.inf), "b": (-1, 1)}
    functions = [("post[0]", 1), ("ring", 3), ("post[1]", 1), ("ring", 1), ("b", 2)]
    system = shieldgym.System(
        lambda x, u: x + u,
        bounds,
        {"u": (-1, 1)},
        period=1,
        constraints=[shieldgym.Constraint(name, lambda x, n=n: x[:n] - 5) for name, n in functions],
    )
    names = ("a", "b", "post[0]", "ring", "post[1]")
    assert system.describe().constraint_names == names
    assert pickle.loads(pickle.dumps(system)).constraint_names == names


def test_a_system_from_before_there_were_kinds_has_them():
    state = cart().__getstate__()
    del state["row_kinds"]
    old = shieldgym.System.__new__(shieldgym.System)
    old.__setstate__(state)
    assert old.constraint_names == NAMES
    released = pickle.loads((Path(__file__).parents[1] / "data/system-207d3f5.pickle").read_bytes())
    assert released.constraint_names[0] == released.state_names[0]
    assert len(released.row_kinds) == len(released.row_names)


def test_the_margins_are_the_distances_to_each_constraint():
    env = single(start=-5.0)
    results = [env.reset(), *play(env, np.repeat([[-2.0], [2.0]], [15, 70], axis=0))]
    for state, *_, info in results:
        assert_allclose(info["margins"], true_margins(state), atol=2e-6)
        assert info["margin"] == info["margins"].min()
    assert (np.min([result[-1]["margins"] for result in results], axis=0) < -1).all()


@pytest.mark.parametrize(
    ("reading", "expected"),
    [
        ((-5.98, 1.03), (4.02, 0.0, 0.02)),
        ((-6.03, 1.2), (3.97, -0.15, 0.0)),
        ((-10.1, 0.5), (-0.05, 0.5, -4.05)),
    ],
)
def test_noise_excuses_each_kind_as_it_does_the_least(reading, expected):
    env = Described(Cart(), cart(noise=0.05), own_units=True)
    env.reset()
    env.unwrapped.state[:] = reading[0] - 0.1 * reading[1], reading[1]
    info = env.step([0.0])[4]
    assert_allclose(info["margins"], expected, atol=1e-6)
    assert info["margin"] == info["margins"].min()


def test_a_batch_gives_the_last_margins_of_an_episode_and_the_first_of_the_next():
    copies = [gym.wrappers.TimeLimit(Cart(start), steps) for start, steps in ((9.0, 1), (-7.0, 9))]
    envs = batch(copies, AutoresetMode.SAME_STEP)
    envs.reset()
    info = envs.step(np.float32([[2.0], [1.0]]))[4]
    assert_allclose(info["final_info"]["margins"][0], [1, 0.8, 15], atol=1e-5)
    assert info["final_info"]["_margins"].tolist() == [True, False]
    assert_allclose(info["margins"], [[1, 1, 15], [3, 0.9, -1]], atol=1e-5)


@pytest.mark.parametrize("own", [np.arange(3.0), np.arange(5), {"left": 2.0}, "wide", 4.0])
def test_an_environments_own_margins_are_left_to_it(own):
    env = single(more={"margins": own})
    env.reset()
    info = env.step([0.0])[4]
    assert info["margins"] is own
    assert_allclose(info["constraint_margins"], [10, 1, 6])
    assert "margins" not in env.reset()[1]

    def copies():
        return [gym.wrappers.TimeLimit(Cart(more={"margins": own}), steps) for steps in (1, 9)]

    envs, plain = batch(copies()), gym.vector.SyncVectorEnv([lambda x=x: x for x in copies()])
    envs.reset(), plain.reset()
    for _ in range(3):
        ours, theirs = (one.step(np.zeros((2, 1), np.float32))[4] for one in (envs, plain))
        assert_equal({key: ours[key] for key in theirs}, theirs)
        assert_allclose(ours["constraint_margins"], [[10, 1, 6]] * 2)


def test_an_own_margin_leaves_the_kinds_to_the_system():
    env = single(more={"margin": -3.0})
    env.reset()
    info = env.step([0.0])[4]
    assert (info["margin"], info["margins"].tolist()) == (-3, [10, 1, 6])


@pytest.mark.parametrize("own", [None, {"left": 2.0}, np.zeros(3)])
def test_a_shield_that_is_a_wrapper_cannot_lose_the_margins(own):
    class Forgetful(gym.Wrapper):
        def step(self, action):
            *result, info = self.env.step(action)
            info.update({} if own is None else {"margins": own})
            return *result, {}

    env = shieldgym.wrap(Cart(), cart(), shield=Forgetful)
    env.reset()
    info = env.step(np.float32([0.0]))[4]
    assert info["margins" if own is None else "constraint_margins"].tolist() == [10, 1, 6]
    assert own is None or info["margins"] is own
    assert info["intervened_for"] == -1


def test_a_mujoco_model_names_its_joints_speeds_and_pairs():
    plain = gym.make("Reacher-v5")
    ball = shieldgym.Ball([0, 0.19, 0.01], 0.04)
    system = shieldgym.describe(
        plain,
        limits={"joint1": (-2.5, 2.5)},
        speed_limits={"joint0": 10},
        keep_apart=[("fingertip", ball)],
    )
    env, data = Described(plain, system, own_units=True), plain.unwrapped.data
    names = ("joint1", "joint0.speed", f"fingertip clear of {ball!r}")
    assert env.problem.constraint_names == names
    env.reset(seed=0)
    for action in 0.1 * random_actions(env, 20):
        margins = env.step(action)[4]["margins"]
        first, both = data.qpos[0], data.qpos[:2].sum()
        tip = 0.1 * np.exp(1j * first) + 0.11 * np.exp(1j * both)
        expected = 2.5 - abs(data.qpos[1]), 10 - abs(data.qvel[0]), abs(tip - 0.19j) - 0.05
        assert_allclose(margins, expected, atol=1e-6)


class Halting(shieldgym.SafetyFilter):
    def __init__(self, says=None):
        self.says = says

    def filter(self, observations, actions):
        self.intervened_for = self.says
        return actions.clip(max=0)


class HaltingShield(shieldgym.Shield):
    def __init__(self, problem, estimator, says=None, dtype=None):
        self.status = np.zeros(problem.num_envs, dtype or status_dtype(1))
        if says is not None:
            self.intervened_for = says

    def reset(self, measurements, ids):
        self.status["intervened"][ids] = False

    def decide(self, measurements, actions):
        self.status["intervened"] = actions[:, 0] > 0
        self.status["action"] = actions[:] = actions.clip(max=0)

    def observe(self, measurements):
        pass


def halted(kind, env, **options):
    env = (
        Filtered(env, Halting, **options)
        if kind is Halting
        else ShieldWrapper(env, kind, **options)
    )
    assert np.all(env.reset()[1]["intervened_for"] == -1)
    return env


each_kind = pytest.mark.parametrize("kind", [Halting, HaltingShield])
PUSHES = np.float32([[1], [1], [-1]])


@each_kind
@pytest.mark.parametrize(
    ("says", "expected"),
    [
        (None, [-1, -1, -1]),
        ("curb", [2, 2, -1]),
        (["speed", None, "curb"], [1, -1, -1]),
        (np.array(["", "place", "place"]), [-1, 0, -1]),
        (np.array([2, -1, 1]), [2, -1, -1]),
    ],
)
def test_a_users_shield_may_say_what_it_intervened_for(kind, says, expected):
    assert halted(kind, batch(), says=says).step(PUSHES)[4]["intervened_for"].tolist() == expected
    env = halted(kind, single(), says=says[:1] if np.ndim(says) else says)
    assert [env.step(push)[4]["intervened_for"] for push in PUSHES[1:]] == [expected[0], -1]


@each_kind
@pytest.mark.parametrize("says", ["sped", 3, -2, True, 1.0, ["speed", "curb"], [["speed"]] * 3])
def test_a_reason_that_names_no_constraint_is_refused(kind, says):
    with pytest.raises(InputError, match=f"{kind.__name__}.intervened_for"):
        halted(kind, batch(), says=says).step(PUSHES)


def test_a_filter_goes_on_after_a_refused_reason():
    env = halted(Halting, single(), says="sped")
    with pytest.raises(InputError, match="'place', 'speed', 'curb'"):
        env.step([1.0])
    env.shield.filter.says = "speed"
    assert env.step([1.0])[4]["intervened_for"] == 1


@pytest.mark.parametrize("field", [np.int64, "U8"])
def test_a_status_field_named_reason_is_the_users_own(field):
    for env, action in ((single(), [1.0]), (batch(), PUSHES)):
        shielded = halted(HaltingShield, env, dtype=status_dtype(1, reason=field))
        shielded.shield.status["reason"] = 2
        info = shielded.step(action)[4]
        assert np.any(info["intervened"])
        assert np.all(info["intervened_for"] == -1)
