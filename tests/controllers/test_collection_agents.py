"""The four collecting agents finish their missions, through `env.step`."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import shieldgym
from shieldgym.controllers.collection import agents, descent, starts
from shieldgym.controllers.collection.planner import Planner
from shieldgym.controllers.collection.plans import Builder
from shieldgym.errors import InputError
from shieldgym.evaluation.reproductions import collection, reproduce
from shieldgym.evaluation.reproductions.collection import EVENT_DRIVEN, HEURISTICS, NAME
from shieldgym.models.collection_order import DEPOT
from shieldgym.models.collector.problem import WAITING
from tests.support import audit_path, fly

CLUTTERED = {"half_width": 3.0, "random_obstacles": 4}
PROBABILISTIC = EVENT_DRIVEN[1]
STOP = 20  # steps, from the 1 m/s that lets the empty robot stop within its sight


def mission(name, seed=0, shield=None, **keywords):
    env = shieldgym.make(NAME, shield, **keywords)
    agent = shieldgym.make_agent(name, env)
    return env, agent, fly(env, agent, seed)


def punctual(env, agent, infos):
    """Pass on a mission's steps, and hold each to what is true whichever way the search goes.

    A search is chaotic, so no test compares the lengths of two. But a plan changes only at a
    detection, and takes the time that it promised, within a tenth and one unplanned stop.
    A step that the shield spends on braking takes one more to undo, and a third allows for leaving.
    """
    plans, due, detected = None, 0.0, False
    for step, info in enumerate(infos):
        legs = agent.mission().legs
        assert info["cost"] == 0
        assert step % 10 or audit_path(env) > 0
        assert agent.mission().recoveries == 0
        assert step == 0 or agent.mission().plans == plans + detected
        if step == 0 or detected:
            due = step + sum(11 * leg.time + 3 for leg in legs) + STOP
        due += 3 * info.get("intervened", 0)
        assert step < due
        assert legs[-1].draft.stop == DEPOT
        plans = agent.mission().plans
        detected = info["detections"] + info["obstacle_detections"] > 0
        yield info


@pytest.mark.slow
@pytest.mark.parametrize("name", EVENT_DRIVEN)
def test_an_event_driven_agent_plans_only_at_detections_and_touches_nothing(name):
    for seed, shield in enumerate((None, "gatekeeper", "gatekeeper")):
        flight = mission(name, seed, shield, scenario=CLUTTERED, disturbance="adversarial")
        infos = list(punctual(*flight))
        assert infos[-1]["is_success"]
        # An obstacle that appears at the last moment can cost a stop, and nothing else may.
        overridden = sum(info.get("intervened", 0) for info in infos)
        assert overridden <= STOP * CLUTTERED["random_obstacles"]
    controls = (mission("explore-first", seed, scenario=CLUTTERED)[2] for seed in range(2))
    assert any(info["cost"] for infos in controls for info in infos)


@pytest.mark.parametrize("scenario", [{}, {"base": "paper"}, {"disturbance_bound": 0.05}])
def test_the_speed_that_plans_keep_to_does_not_trip_the_emergency_brake(scenario):
    env, agent, _ = mission(PROBABILISTIC, scenario={"random_obstacles": 0, **scenario})
    now = agent.situations(env.reset(seed=0)[0][None])[0]
    speed = now.blind_speed(now.mass)
    assert replace(now, velocity=speed + 0j).can_stop_after(0j)
    assert not replace(now, velocity=1.2 * speed + 0j).can_stop_after(0j)


def moving(velocity, **scenario):
    """Return a mission that has just begun, and its situation with another velocity."""
    env, agent, _ = mission(PROBABILISTIC, scenario={"half_width": 3.0, **scenario})
    now = replace(agent.situations(env.reset(seed=0)[0][None])[0], velocity=velocity)
    return agents.EventDrivenMission(now), now


def replanned(flight, now, legs, monkeypatch):
    """Return the plan that replaces another when there is no news and the optimiser fails."""
    flight._adopt(now, legs)
    monkeypatch.setattr(descent.Descent, "minimise", lambda self, f, point, n: point + 30.0)
    flight._replan(now, thorough=False)
    return flight.legs


@pytest.mark.slow
def test_a_replan_keeps_a_way_to_fetch_that_it_cannot_better(monkeypatch):
    flight, now = moving(0j, obstacles=[[1, 0, 0.3, 0.6]], objects=[[2.5, 0]], masses=[1])
    now = replace(now, states=np.array([WAITING]), places=np.array([2.5 + 0j]))
    good = Planner(now).fetch([])
    kept = replanned(flight, now, good, monkeypatch)
    times = [sum(leg.time for leg in plan) for plan in (good, kept, Planner(now).fetch([]))]
    assert times[1] == pytest.approx(times[0])
    assert times[2] > 1.1 * times[0]


@pytest.mark.slow
def test_a_replan_during_a_halt_weighs_the_halt_with_the_search(monkeypatch):
    flight, now = moving(0.8 + 0j, random_obstacles=0)
    planner = Planner(now)
    halt, stopped = planner._halted()
    search = starts.resumed(stopped._now, [leg.draft for leg in flight.legs[:1]])
    rest = Builder(stopped._now).completed(search)
    assert planner._cost([halt, *rest]) > planner._cost(rest) + 0.5 * halt.time
    kept = replanned(flight, now, [halt, *rest], monkeypatch)
    assert kept[0].draft.points[0] == now.position
    assert planner._cost(kept) <= planner._cost([halt, *rest]) + 0.1


def test_a_robot_that_stalls_on_its_path_plans_anew(monkeypatch):
    flight, now = moving(0j, random_obstacles=0, objects=[[2.5, 0]], masses=[1])
    monkeypatch.setattr(Planner, "search", lambda *_: flight.legs)
    recoveries = []
    for _ in range(60):  # it is told each time that it has not moved
        flight.action(now)
        recoveries.append(flight.recoveries)
    assert (recoveries[35], recoveries[-1]) == (0, 1)


@pytest.mark.slow
def test_it_fetches_from_a_dead_end_where_the_naive_agent_is_stuck():
    pocket = [[1.0, 0, 0.075, 0.75], [1.7, 0.675, 0.625, 0.075], [1.7, -0.675, 0.625, 0.075]]
    scenario = {**CLUTTERED, "random_obstacles": 0, "obstacles": pocket}
    scenario |= {"objects": [[1.7, 0], [-2, 2], [-1, -2]], "time_limit": 125}
    infos = list(mission(PROBABILISTIC, shield="gatekeeper", scenario=scenario)[2])
    assert infos[-1]["is_success"]
    assert not any(info["cost"] for info in infos)
    assert not list(mission("naive", shield="gatekeeper", scenario=scenario)[2])[-1]["is_success"]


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
    """The pen is too wide to see across, so luck cannot end the search early."""
    pen = [[1.7, 0.7, 1.1, 0.1], [1.7, 2.7, 1.1, 0.1], [0.7, 1.7, 0.1, 1.1], [2.7, 1.7, 0.1, 1.1]]
    scenario = {"half_width": 3.0, "obstacles": pen, "objects": [[1.7, 1.7], [-2, 0], [0, -2]]}
    env, agent, infos = mission(PROBABILISTIC, scenario=scenario)
    delivered = 0
    for info in punctual(env, agent, infos):
        if (delivered := delivered + info["drop_offs"]) == 2:
            break
    assert delivered == 2
    for _ in range(3 * STOP):  # and it does not set out again
        next(infos)
        assert np.hypot(*env.unwrapped.data.qpos[:2]) < 0.15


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
