"""The four collecting agents finish their missions, through `env.step`."""

import csv

import numpy as np
import pytest

import shieldgym
from shieldgym.controllers.collection import agents, descent
from shieldgym.errors import InputError
from shieldgym.evaluation.reproductions import collection, reproduce
from shieldgym.evaluation.reproductions.collection import EVENT_DRIVEN, HEURISTICS, NAME
from shieldgym.models.collection_order import DEPOT
from tests.support import audit_path, fly

CLUTTERED = {"half_width": 3.0, "random_obstacles": 4}
PROBABILISTIC = EVENT_DRIVEN[1]


def mission(name, seed=0, shield=None, **keywords):
    env = shieldgym.make(NAME, shield, **keywords)
    agent = shieldgym.make_agent(name, env)
    return env, agent, fly(env, agent, seed)


@pytest.mark.slow
@pytest.mark.parametrize("name", EVENT_DRIVEN)
def test_an_event_driven_agent_plans_only_at_detections_and_touches_nothing(name):
    for seed in range(2):
        env, agent, infos = mission(name, seed, scenario=CLUTTERED, disturbance="adversarial")
        first = env.reset(seed=seed)[1]
        events = int(first["detections"] + first["obstacle_detections"] > 0)
        for step, info in enumerate(infos):
            assert info["cost"] == 0
            assert step % 10 or audit_path(env) > 0
            assert (agent.mission().plans, agent.mission().recoveries) == (events, 0)
            assert agent.mission().legs[-1].draft.stop == DEPOT
            events += info["detections"] + info["obstacle_detections"] > 0
        assert info["is_success"]
        shielded = list(
            mission(name, seed, "gatekeeper", scenario=CLUTTERED, disturbance="adversarial")[2]
        )
        assert shielded[-1]["is_success"]
        # After one intervention the search may take another way, shorter or longer by chance.
        overridden = sum(info["intervened"] for info in shielded)
        assert overridden <= 0.01 * len(shielded)
        assert overridden or len(shielded) == step + 1
    controls = (mission("explore-first", seed, scenario=CLUTTERED)[2] for seed in range(2))
    assert any(info["cost"] for infos in controls for info in infos)


def test_agents_of_one_problem_share_their_first_plan():
    plans = []
    for shield in (None, "gatekeeper", None):
        env, agent, _ = mission(PROBABILISTIC, shield=shield, scenario=CLUTTERED)
        plans.append(agents.first_plan(agent.situations(env.reset(seed=0)[0][None])[0]))
    assert plans[0] is plans[1] is plans[2]


@pytest.mark.slow
def test_a_failing_optimiser_still_delivers_everything(monkeypatch):
    monkeypatch.setattr(descent.Descent, "minimise", lambda self, f, point, n: point + 30.0)
    monkeypatch.setattr(agents, "_first_plans", {})
    infos = list(mission(PROBABILISTIC, scenario=CLUTTERED)[2])
    assert infos[-1]["is_success"]
    assert not any(info["cost"] for info in infos)


@pytest.mark.slow
def test_ten_objects_are_delivered():
    scenario = {"half_width": 2.5, "random_obstacles": 1, "masses": [1, 2] * 5}
    for name in (PROBABILISTIC, *HEURISTICS):
        env, _, infos = mission(name, scenario=scenario)
        last = list(infos)[-1]
        assert last["is_success"]
        assert last["mission_cost"] > env.unwrapped.plant.lower_bound()


@pytest.mark.slow
def test_an_object_that_is_walled_in_leaves_the_others_to_be_delivered():
    pen = [[1.8, 1.1, 0.8, 0.1], [1.8, 2.5, 0.8, 0.1], [1.1, 1.8, 0.1, 0.8], [2.5, 1.8, 0.1, 0.8]]
    scenario = {"half_width": 3.0, "obstacles": pen, "objects": [[1.8, 1.8], [-2, 0], [0, -2]]}
    delivered = 0
    for info in mission(PROBABILISTIC, scenario=scenario)[2]:
        assert not info["cost"]
        if (delivered := delivered + info["drop_offs"]) == 2:
            break
    assert delivered == 2


@pytest.mark.parametrize("name", HEURISTICS)
def test_a_heuristic_drives_at_the_force_limit_in_its_own_order(name):
    env, agent, _ = mission(name, scenario="paper")
    observation, forces, events, done = env.reset(seed=0)[0], [], "", False
    while not done:
        action = agent.predict(observation)[0]
        observation, _, done, _, info = env.step(action)
        forces.append(np.hypot(*action))
        events += "d" * info["detections"] + "p" * info["pick_ups"]
    assert events == ("dddppp" if name == "explore-first" else "dpdpdp")
    assert max(forces) <= 1 + 1e-7
    assert np.mean(forces) > 0.96


def test_an_agent_serves_a_batch_and_refuses_normalised_observations():
    scenario = {"half_width": 2.0, "known_clear": True}
    envs = shieldgym.make_vec(NAME, 2, scenario=scenario)
    agent, observations = shieldgym.make_agent("collect-first", envs), envs.reset(seed=0)[0]
    finished = np.zeros(2)
    for _ in range(1100):
        observations, _, terminated, _, _ = envs.step(agent.predict(observations)[0])
        finished += terminated
    assert finished.min() >= 2
    with pytest.raises(InputError, match="unnormalised"):
        agent.predict(observations / 10)


@pytest.mark.slow
def test_the_quick_reproduction_writes_its_table_and_figures(tmp_path):
    table = reproduce("collection", tmp_path, quick=True, progress=False)
    assert all(word in table for word in ("30.1", "lower bound", *EVENT_DRIVEN, *HEURISTICS))
    with open(tmp_path / "table1.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 8
    for row in rows:
        assert row["success"] == "1"
        assert float(row["force"]) <= 1 + 1e-7
        assert float(row["final_time"]) > max(float(row["lower_bound"]), float(row["search"]))
        assert row["agent"] in HEURISTICS or row["violations"] == "0"
    assert all((tmp_path / name).stat().st_size > 20_000 for name in collection._FIGURES)
