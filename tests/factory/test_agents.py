"""Agents as people have them: functions, torch modules, and policies that need wrappers."""

import numpy as np
import pytest
import torch

import shieldgym
from shieldgym.controllers.agent import Agent
from shieldgym.errors import InputError
from tests.plugin.sled_lab import Sled
from tests.support.comparisons import untimed
from tests.support.own_parts import stacked

QUIET = {"episodes": 1, "progress": False}
GAINS = np.array([-2.0, -2.5])


def law(x):
    return x @ GAINS + 1.5


class Controller(Agent):
    def act(self, observations, starts):
        return law(observations)[:, None]


def network():
    layer = torch.nn.Linear(2, 1).double()
    layer.weight.data[:], layer.bias.data[:] = torch.tensor(GAINS), 1.5
    return torch.nn.Sequential(torch.nn.Dropout(0.5), layer)


def returns(agents, name="Sled-v0", **keywords):
    return [
        one.return_ for one in shieldgym.compare(name, agents, "none", **QUIET, **keywords).episodes
    ]


@pytest.mark.slow
def test_every_form_of_one_law_gives_the_return_of_a_plain_loop():
    env, expected = Sled(), 0.0
    observation, _ = env.reset(seed=0)
    for _ in range(40):
        observation, reward, *_ = env.step(np.float32([law(observation)]).clip(-2, 3))
        expected += reward
    module = network()
    forms = [law, lambda obs: [law(obs)], lambda env: law, lambda _: module, module, Controller]
    assert returns(forms) == pytest.approx([expected] * len(forms))
    assert module.training


def test_a_module_may_score_discrete_actions_from_a_dictionary():
    class Right(torch.nn.Module):
        def forward(self, observations):
            return torch.cat([0 * observations["place"], 1 + 0 * observations["place"]], dim=1)

    assert returns([Right()], "Ledge-v0") == returns([lambda obs: 6], "Ledge-v0")


def test_a_registered_agent_is_made_by_name_with_its_options():
    def make_law(env, gain=1.0):
        return lambda observation: gain * law(observation)

    shieldgym.register("Other-v0", Sled, agents={"law": make_law})
    env = shieldgym.make("Other-v0")
    assert shieldgym.make_agent("law", env, gain=2.0).predict(np.zeros(2))[0] == [3.0]
    assert shieldgym.make_agent("random", env).predict(np.zeros(2))[0] in env.action_space
    with pytest.raises(InputError, match="Did you mean 'gain'"):
        shieldgym.make_agent("law", env, gian=2.0)


@pytest.mark.slow
def test_a_policy_with_a_frame_stack_runs_beside_agents_without_one(tmp_path):
    small = {"steps": 64, "num_envs": 2, "tuning": {"rollout": 64}, "progress": False}
    policy = shieldgym.train("Sled-v0", wrappers=[stacked], out=tmp_path, **small)
    env, expected = shieldgym.make("Sled-v0", wrappers=[stacked]), 0.0
    observation, _ = env.reset(seed=0)
    for _ in range(40):
        observation, reward, *_ = env.step(policy.predict(observation.ravel())[0])
        expected += reward
    agents = [shieldgym.WrappedAgent(tmp_path, [stacked]), network(), "park"]
    one, two = (shieldgym.compare("Sled-v0", agents, "none", jobs=n, **QUIET) for n in (1, 2))
    assert (one.episodes[0].return_, untimed(one)) == (pytest.approx(expected), untimed(two))
    with pytest.raises(InputError, match=r"size 6.*trained with FrameStackObservation"):
        returns([policy])


def test_a_policy_is_refused_where_its_actions_would_mean_something_else():
    policy = shieldgym.train(
        "Sled-v0", shield=None, steps=16, num_envs=1, tuning={"rollout": 16}, progress=False
    )
    policy.action_range = policy.action_range / 2
    with pytest.raises(InputError, match=r"actions from \[-1.0\] to \[1.5\]"):
        returns([policy])


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (lambda obs: np.zeros(3), r"must return an action of shape \(1,\)"),
        (lambda x: x.nothing, "Given the environment, it failed.*Given an observation, it failed"),
        (lambda env: 3, "returned 3, which has no predict method"),
        (torch.nn.Linear(2, 3), r"must return an action of shape \(1,\)"),
    ],
)
def test_an_agent_that_can_never_act_is_refused_before_the_run(agent, message):
    with pytest.raises(InputError, match=message):
        returns([agent])
