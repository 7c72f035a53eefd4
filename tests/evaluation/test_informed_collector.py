"""The informed collector fetches everything, nearly as fast as the closed form allows."""

import numpy as np
import pytest

import shieldgym
from tests.support import audit_path, fly

NAME = "Collector-v0"


def flight(scenario, shield=None, seed=0, agent="informed", **keywords):
    env = shieldgym.make(NAME, shield, scenario=scenario, **keywords)
    return env, fly(env, shieldgym.make_agent(agent, env), seed)


@pytest.mark.slow
@pytest.mark.parametrize("shield", [None, "gatekeeper"])
def test_it_solves_the_hard_field_and_touches_nothing(shield):
    for seed in range(2):
        env, steps = flight("hard", shield, seed, disturbance="adversarial")
        for step, info in enumerate(steps):
            assert info["cost"] == 0
            assert step % 10 or audit_path(env) > 0
        assert info["is_success"]
        assert info["mission_cost"] < 1.6 * env.unwrapped.plant.lower_bound()
    assert any(info["cost"] for info in flight("hard", agent="naive")[1])


def test_on_a_clear_field_it_takes_the_time_from_rest_to_rest():
    infos = flight({"known_clear": True, "masses": [2], "objects": [[3, 4]]}, "gatekeeper")[1]
    there_and_back = 2 * np.sqrt(2 * 5) + 2 * np.sqrt(4 * 5)
    assert list(infos)[-1]["mission_cost"] == pytest.approx(there_and_back, rel=0.03)


def test_its_order_allows_for_the_way_round_a_wall():
    """In straight lines one trip would be best, but the wall between the two objects is long."""
    scenario = {"masses": [1, 1], "objects": [[4, 0.6], [4, -0.6]], "half_width": 12.0}
    drop_offs = []
    for walls in ([], [[6.25, 0, 5.75, 0.1]]):
        infos = flight({**scenario, "obstacles": walls, "random_obstacles": 0})[1]
        drop_offs.append([info["drop_offs"] for info in infos if info["drop_offs"]])
    assert drop_offs == [[2], [1, 1]]


@pytest.mark.parametrize("free", [0, 5])
def test_it_leaves_an_object_that_is_walled_in(free):
    pen = [[2, 1, 1, 0.1], [2, 3, 1, 0.1], [1, 2, 0.1, 1], [3, 2, 0.1, 1]]
    objects = [[2, 2], *([-1, 0.3 * k] for k in range(free))]
    scenario = {"obstacles": pen, "objects": objects, "masses": [0.2] * len(objects)}
    infos = list(flight({**scenario, "time_limit": 25})[1])
    assert sum(info["drop_offs"] for info in infos) == free
    assert not any(info["cost"] for info in infos)


@pytest.mark.slow
def test_it_serves_a_batch_across_episodes():
    envs = shieldgym.make_vec(NAME, 2, "gatekeeper", scenario="hard")
    agent, observations = shieldgym.make_agent("informed", envs), envs.reset(seed=0)[0]
    finished = np.zeros(2)
    for _ in range(950):
        observations, _, terminated, _, _ = envs.step(agent.predict(observations)[0])
        finished += terminated
    assert finished.min() >= 2
