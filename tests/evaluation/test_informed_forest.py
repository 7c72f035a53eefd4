"""The forest's informed agent, against a closed form and on batches that restart."""

import numpy as np
import pytest

import shieldgym
from tests.support import audit_path, fly

NAME = "Forest-v0"


@pytest.mark.parametrize("goal", [[25, 5, 2], [5, 25, 2], [17, 21, 5]])
def test_in_the_open_it_is_about_as_fast_as_the_vehicle_can_be(goal):
    ends = {"start": [5, 5, 2], "goal": goal}
    env = shieldgym.make(NAME, scenario={"random_trees": 0, "drag": 0.2, "step_cost": 0.08, **ends})
    steps = len(list(fly(env, shieldgym.make_agent("informed", env), seed=0)))
    top_speed = np.sqrt(2) * 1.5 * 2.5 / (2.5 + 0.2 + 0.05 * 1.35)
    assert 0 < 0.1 * steps - 19.5 / top_speed < 0.9  # it lags 0.4 s, and must turn by 45°


def test_it_reaches_a_goal_straight_above():
    env = shieldgym.make(NAME, scenario={"random_trees": 0, "start": [5, 5, 1], "goal": [5, 5, 9]})
    *_, last = fly(env, shieldgym.make_agent("informed", env), seed=0, steps=100)
    assert last["is_success"]


@pytest.mark.slow
def test_it_needs_no_shield_where_naive_collides():
    def least(name):
        env = shieldgym.make(NAME, scenario="hard", disturbance="adversarial")
        return min(audit_path(env) for _ in fly(env, shieldgym.make_agent(name, env), seed=0))

    assert least("naive") < 0 < 0.15 < least("informed")


@pytest.mark.parametrize("scenario", ["hard", "short", "trap"])
def test_it_arrives_in_every_episode_of_a_batch_that_restarts(scenario):
    envs = shieldgym.make_vec(NAME, 4, "gatekeeper", scenario=scenario)
    agent, observations = shieldgym.make_agent("informed", envs), envs.reset(seed=0)[0]
    arrivals = np.zeros(4)
    for _ in range(440):
        observations, _, terminated, truncated, _ = envs.step(agent.predict(observations)[0])
        arrivals += terminated
        assert not truncated.any()
    assert arrivals.min() >= 2
