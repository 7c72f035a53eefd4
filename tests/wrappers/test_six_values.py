"""The six-value step gives each step its own cost, as loops for Safety-Gymnasium expect."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import DictInfoToList, RecordEpisodeStatistics

import shieldgym
from shieldgym.errors import InputError
from shieldgym.wrappers import Gatekeeper, SixValueStep, VectorSixValueStep
from tests.support.own_parts import Doubled, Gentle, Ledge

ROOM, MODES = "DragQuadrotor-v0", ["NextStep", "SameStep", "Disabled"]


class Toll(gym.Env):
    """Step k costs k and pays 10 k. An episode has 2 steps, and 1 more for each of its seed."""

    observation_space = action_space = gym.spaces.Box(-9.0, 9.0, (1,))

    def reset(self, *, seed=None, options=None):
        self.length = self.length if seed is None else 2 + seed
        self.place = getattr(self, "place", np.zeros(1, np.float32))
        self.place[:] = 0
        return self.place, {"cost": 99.0}

    def step(self, action):
        self.place += 1
        k = int(self.place[0])
        return self.place, 10.0 * k, k == self.length, False, {"cost": k, "inner": {"k": k}}


@pytest.fixture(autouse=True)
def registered(own_registry):
    shieldgym.register("Toll-v0", Toll)
    shieldgym.register("Ledge-v0", Ledge)


def run(envs, actions, steps):
    envs.reset(seed=0)
    for _ in range(steps):
        yield (result := envs.step(actions))
        if envs.autoreset_mode is AutoresetMode.DISABLED and (ended := result[3] | result[4]).any():
            envs.reset(options={"reset_mask": ended})


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "make",
    [
        lambda mode: SyncVectorEnv([Toll] * 2, autoreset_mode=mode),
        lambda mode: shieldgym.make_vec("Toll-v0", 2, autoreset_mode=mode),
        lambda mode: shieldgym.make_vec("Toll-v0", 2, Gentle, autoreset_mode=mode),
        lambda mode: shieldgym.make_vec("Toll-v0", 2, wrappers=[gym.Wrapper], autoreset_mode=mode),
    ],
)
def test_each_cost_stands_beside_its_reward(make, mode):
    steps = list(run(SixValueStep(make(mode)), np.ones((2, 1), np.float32), 6))
    costs = np.transpose([step[2] for step in steps])
    idle = [[1, 2, 0, 1, 2, 0], [1, 2, 3, 0, 1, 2]]
    assert costs.tolist() == (idle if mode == "NextStep" else [[1, 2] * 3, [1, 2, 3] * 2])
    np.testing.assert_equal(np.transpose([step[1] for step in steps]), 10 * costs)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("shield", "violates"), [(None, True), ("gatekeeper", False)])
def test_a_violation_that_ends_a_built_in_episode_is_counted(mode, shield, violates):
    envs = shieldgym.make_vec(ROOM, 3, shield, autoreset_mode=mode, terminate_on_violation=True)
    steps = list(run(SixValueStep(envs), np.tile([0, 0, -1.0], (3, 1)), 60))
    costs, terminated = (np.array([step[k] for step in steps]) for k in (2, 3))
    np.testing.assert_equal(costs, 1.0 * terminated)
    assert costs.any() == violates


def test_a_reset_in_place_of_the_idle_step_keeps_the_next_cost():
    envs, actions = SixValueStep(SyncVectorEnv([Toll] * 2)), np.ones((2, 1))
    *_, last = run(envs, actions, 2)
    envs.reset(options={"reset_mask": last[3]})
    assert envs.step(actions)[2].tolist() == [1, 3]


def test_the_last_step_is_where_safety_gymnasium_puts_it():
    envs = SixValueStep(shieldgym.make_vec("Toll-v0", 2, autoreset_mode="SameStep"))
    first, (observations, *_, info) = run(envs, np.ones((2, 1)), 2)
    assert "final_observation" not in first[5]
    assert observations.tolist() == [[0], [2]]
    assert [x if x is None else x.tolist() for x in info["final_observation"]] == [[2], None]
    assert info["final_info"].tolist() == [{"cost": 2, "inner": {"k": 2}}, None]
    assert info["_final_observation"].tolist() == [True, False]

    env = SixValueStep(shieldgym.make("Toll-v0", Gentle), autoreset=True)
    env.reset(seed=0)
    assert env.step([1.0])[1:5] == (10, 1, False, False)
    observation, _, cost, terminated, _, info = env.step([1.0])
    assert (observation[0], cost, terminated, info["final_observation"][0]) == (0, 2, True, 2)
    assert info["final_info"]["intervened"]


def test_it_can_be_the_last_of_the_wrappers_and_agents_see_through_it():
    env = shieldgym.make(ROOM, "gatekeeper", wrappers=[SixValueStep])
    action = shieldgym.make_agent("naive", env).predict(env.reset(seed=0)[0])[0]
    again = gym.make(env.spec)
    again.reset(seed=0)
    assert env.step(action)[1:5] == again.step(action)[1:5]
    envs = shieldgym.make_vec("Toll-v0", 2, wrappers=[VectorSixValueStep])
    assert next(run(envs, np.ones((2, 1)), 1))[2].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("make", "left"),
    [
        (Ledge, 5),
        (lambda: shieldgym.make("Ledge-v0"), 5),
        (lambda: SyncVectorEnv([Ledge]), [5]),
        (lambda: shieldgym.make_vec("Ledge-v0"), [5]),
        (lambda: shieldgym.make_vec("Ledge-v0", wrappers=[Doubled]), [5]),
    ],
)
def test_a_missing_cost_is_refused_unless_it_is_meant(make, left):
    env = SixValueStep(make())
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"reported no cost.*require_cost=False"):
        env.step(left)
    env = SixValueStep(make(), require_cost=False)
    env.reset(seed=0)
    assert np.ravel([env.step(left)[2] for _ in range(3)]).tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: Gatekeeper(SixValueStep(shieldgym.make(ROOM))),
        lambda: Gatekeeper(SixValueStep(shieldgym.make_vec(ROOM, 2))),
        lambda: shieldgym.wrappers.Described(SixValueStep(Toll()), None),
        lambda: shieldgym.make("Toll-v0", SixValueStep),
        lambda: shieldgym.make_vec("Toll-v0", 2, wrappers=[SixValueStep]),
        lambda: shieldgym.compare("Toll-v0", "random", wrappers=[SixValueStep], progress=False),
        lambda: shieldgym.train("Toll-v0", wrappers=[SixValueStep], progress=False),
        lambda: shieldgym.train("Toll-v0", wrappers=[VectorSixValueStep], progress=False),
        lambda: SixValueStep(SixValueStep(Toll())),
    ],
)
def test_what_needs_five_values_refuses_it(misuse):
    with pytest.raises(InputError, match=r"five values.*outermost"):
        misuse()


def test_other_bad_input_is_named():
    with pytest.raises(InputError, match="DictInfoToList"):
        SixValueStep(DictInfoToList(SyncVectorEnv([Toll])))
    with pytest.raises(InputError, match="SameStep"):
        SixValueStep(SyncVectorEnv([Toll]), autoreset=True)
    with pytest.raises(InputError, match="needs a Gymnasium environment"):
        SixValueStep(ROOM)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", [ROOM, "Toll-v0"])
def test_every_vector_stack_names_its_autoreset_mode(name, mode):
    for shield in (None, Gentle, *["gatekeeper", "cbf"] * (name == ROOM)):
        for wrappers in ([], [Doubled], [RecordEpisodeStatistics], [VectorSixValueStep]):
            envs = shieldgym.make_vec(name, 1, shield, wrappers=wrappers, autoreset_mode=mode)
            assert envs.autoreset_mode is envs.metadata["autoreset_mode"] is AutoresetMode(mode)
