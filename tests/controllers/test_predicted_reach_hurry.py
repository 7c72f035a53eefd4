"""predicted-reach against the clock, and with range sensors."""

import numpy as np
import pytest

from shieldgym.controllers.predicted_reach import CERTAIN
from shieldgym.controllers.predicted_reach.facets import EDGE, STEPS, feedback, judge_edges
from shieldgym.errors import InputError, UnreachableWarning
from tests.controllers.test_predicted_reach import FLAT, assert_holds_the_truth, pair
from tests.support import terrain_reference as reference
from tests.support.terrain_reference import drive


@pytest.mark.slow
def test_it_solves_the_maze_in_time_only_if_it_hurries():
    env, agent = pair("gatekeeper", scenario="hard")
    plant, results = env.unwrapped.plant, []
    for seed in range(5):
        results.append(drive(env, agent, seed)[:2])
        graph = agent.navigator().graph
        for model in graph.models.values():
            assert_holds_the_truth(plant, model)
        seen = graph.centres[graph.sight.steep()]
        assert len(seen) > 100
        assert np.abs(plant.ground.at(0, seen)[0][..., 0]).max(axis=1).min() > 0.25
    assert results.count((True, 0)) >= 4  # a long dead end can use up the time
    patient = pair("gatekeeper", {"hurry": False}, scenario="hard")
    assert not drive(*patient, results.index((True, 0)))[0]


def test_hurrying_halves_the_time_and_its_certain_crossings_hold():
    env, agent = pair(options={"hurry": True}, disturbance="adversarial")
    patient, certain = pair(disturbance="adversarial"), []
    for seed in range(3):
        arrived, violations, time = drive(env, agent, seed)
        assert (arrived, violations) == (True, 0)
        assert time < drive(*patient, seed)[2] / 2
        certain += [one for one in agent.navigator().crossings if one.certain]
    assert certain
    assert all(one.reached == one.target and one.time <= one.time_bound for one in certain)


@pytest.mark.parametrize("turn", [(0, 0), (0, 1), (0, -1)])
def test_leaning_inputs_go_towards_the_turn_and_are_still_certain(turn):
    env, _ = pair()
    env.reset(seed=0)
    plant, start = env.unwrapped.plant, env.unwrapped.problem.layouts["start"][0]
    lines, (i, j) = np.linspace(-10, 10, 21), (start + 10).astype(int)
    edges = np.zeros((20, 20, 4), EDGE)
    judge_edges(plant.problem, reference.true_model(plant, start), (lines, lines), edges, 1, turn)
    assert reference.wrong_edges(plant, lines, edges) == []
    edge = edges[i, j, STEPS.index((1, 0))]
    assert edge["kind"] == CERTAIN
    low, high = (feedback(edge["inputs"], np.array([0.5, y]))[1] for y in (0.0, 1.0))
    assert (low > 0.99, high < -0.99) == (turn[1] >= 0, turn[1] <= 0)


def test_in_a_hurry_a_goal_up_a_cliff_is_still_given_up(tmp_path):
    np.save(tmp_path / "bank.npy", np.tile(0.045 * np.linspace(0, 8, 33) ** 2, (33, 1)))
    scenario = {"height_map": tmp_path / "bank.npy", "half_width": 4, "cells": 8, "solvable": False}
    scenario |= {"start": [-3.5, 0.5], "goal": [3.5, 0.5], "time_limit": 250, "range_sensors": 8}
    with pytest.warns(UnreachableWarning):
        assert drive(*pair("gatekeeper", scenario=FLAT | scenario), 0)[:2] == (False, 0)


def test_sensors_that_meet_nothing_but_the_edge_mark_nothing():
    env, agent = pair(scenario=FLAT | {"range_sensors": 8, "time_limit": 20})
    assert drive(env, agent, 0)[:2] == (True, 0)
    assert (agent.navigator().graph.sight.factors() == 1).all()


def test_hurry_is_a_flag():
    with pytest.raises(InputError, match="hurry must be True, False or None"):
        pair(options={"hurry": "yes"})
