"""Identification, the two propositions and Algorithm 1, against linprog and the true field."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from PIL import Image

import shieldgym
from shieldgym.controllers.predicted_reach import CERTAIN, IMPOSSIBLE, UNCERTAIN
from shieldgym.controllers.predicted_reach.facets import EDGE, feedback, judge_edges
from shieldgym.errors import InputError, UncertifiedWarning, UnreachableWarning
from shieldgym.learners.fitting.affine import fit_affine
from tests.support import terrain_reference as reference
from tests.support.terrain_reference import drive

NAME, AGENT = "Terrain-v0", "predicted-reach"
LINES = np.linspace(-10, 10, 21)
FLAT = {"drift_limit": 0, "start": [-4.5, 0.5], "goal": [4.5, 0.5], "random_craters": 0}


def pair(shield=None, options=None, **keywords):
    env = shieldgym.make(NAME, shield, **keywords)
    return env, shieldgym.make_agent(AGENT, env, **(options or {}))


def judged(problem, model, lines=LINES, share=1.0):
    edges = np.zeros((len(lines) - 1, len(lines) - 1, 4), EDGE)
    judge_edges(problem, model, (lines, lines), edges, share)
    return edges


def assert_holds_the_truth(plant, model):
    truth = reference.true_model(plant, model.point, model.input).coefficients
    assert (np.abs(model.coefficients - truth) <= model.errors + 1e-7).all()


@pytest.mark.parametrize("disturbance", ["random", "adversarial"])
@pytest.mark.parametrize("scenario", ["default", "paper"])
def test_it_arrives_and_everything_that_it_claims_is_true(scenario, disturbance):
    env, agent = pair(scenario=scenario, disturbance=disturbance)
    plant = env.unwrapped.plant
    for seed in range(4 if scenario == "default" else 1):
        assert drive(env, agent, seed)[:2] == (True, 0)
        navigator = agent.navigator()
        graph = navigator.graph
        assert not navigator.falsified
        for model in graph.models.values():
            assert_holds_the_truth(plant, model)
        assert reference.wrong_edges(plant, graph.lines, graph.edges) == []
        predicted = set(graph.edges["kind"][~graph.identified].ravel())
        assert {CERTAIN, UNCERTAIN} | ({IMPOSSIBLE} if scenario == "paper" else set()) <= predicted
        certain = [one for one in navigator.crossings if one.certain]
        assert len(certain) > 0.7 * len(navigator.crossings)
        assert all(one.reached == one.target and one.time <= one.time_bound for one in certain)


def test_naive_violates_where_it_does_not():
    env, agent = pair()
    naive = shieldgym.make_agent("naive", env)
    seeds = [seed for seed in range(12) if drive(env, naive, seed, 400)[:2] != (True, 0)]
    assert len(seeds) >= 3
    assert all(drive(env, agent, seed)[:2] == (True, 0) for seed in seeds[:3])


@pytest.mark.slow
def test_it_arrives_behind_the_shield_and_on_the_ball():
    assert drive(*pair("gatekeeper"), 0)[:2] == (True, 0)
    with pytest.warns(UncertifiedWarning, match="contradict"):
        assert drive(*pair(scenario="contact"), 0)[:2] == (True, 0)


@pytest.mark.slow
def test_edges_on_steep_ground_are_right_and_wrong_without_the_errors():
    env, generator = shieldgym.make(NAME, identify=False), np.random.default_rng(0)
    plant, found, wrong_without = env.unwrapped.plant, set(), 0
    for seed in range(4):
        env.reset(seed=seed)
        places = generator.uniform(-9, 9, (200, 2))
        place = places[plant.ground.effort(0, places).argmax()]
        model, falsified = reference.survey(env, place, generator)
        assert not falsified
        assert_holds_the_truth(plant, model)
        edges = judged(plant.problem, model)
        found |= set(edges["kind"].ravel())
        assert reference.wrong_edges(plant, LINES, edges) == []
        near = LINES[np.abs(LINES - place[0]) < 2.5]
        wrong_without += len(
            reference.wrong_edges(plant, near, judged(plant.problem, model, near, 0.0))
        )
    assert found == {CERTAIN, IMPOSSIBLE, UNCERTAIN}
    assert wrong_without > 0


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "place"), [("paper", 7.5), ("default", 0.5)])
def test_the_verdicts_are_those_of_linprog(scenario, place):
    env = shieldgym.make(NAME, identify=False, scenario=scenario)
    env.reset(seed=3)
    problem, lines = env.unwrapped.problem, place + np.arange(-2.5, 2)
    model = reference.survey(env, np.full(2, place), np.random.default_rng(0)).model
    kinds = judged(problem, model, lines)["kind"]
    assert len(set(kinds.ravel())) >= (3 if scenario == "paper" else 2)
    assert_equal(kinds, reference.kinds_by_linprog(problem, model, lines))


def test_a_cell_that_one_step_could_jump_has_no_certain_edge():
    env = shieldgym.make(NAME, scenario=FLAT)
    env.reset(seed=0)
    model = reference.true_model(env.unwrapped.plant, np.zeros(2))
    for width, kind in ((0.3, CERTAIN), (0.05, UNCERTAIN)):
        assert (judged(env.unwrapped.problem, model, np.array([0, width]))["kind"] == kind).all()


def test_the_feedback_is_affine_on_each_triangle():
    generator = np.random.default_rng(0)
    inputs, points = generator.normal(size=(2, 2, 2)), generator.random((50, 2))
    assert_allclose(
        [feedback(inputs, one) for one in points], reference.affine_laws(inputs, points)
    )


def test_identification_is_exact_on_affine_ground_and_finite_from_one_move(tmp_path):
    x, y = np.meshgrid(LINES, -LINES)
    np.save(tmp_path / "bowl.npy", 0.01 * x**2 + 0.004 * x * y)
    exact = {
        "jacobian_lipschitz": 0,
        "gain_lipschitz": 0,
        "disturbance_bound": 0,
        "solvable": False,
    }
    env = shieldgym.make(
        NAME,
        identify=False,
        sensor_noise=0,
        scenario={"height_map": tmp_path / "bowl.npy", **exact},
    )
    env.reset(seed=0)
    plant, generator = env.unwrapped.plant, np.random.default_rng(0)
    model = reference.survey(env, np.ones(2), generator).model
    assert_allclose(model.coefficients[:, 1:3], [[-0.05, -0.01], [-0.01, 0]], atol=2e-4)
    assert_holds_the_truth(plant, model)
    single, falsified = reference.survey(env, np.ones(2), generator, steps=1)
    assert_holds_the_truth(plant, single)
    assert not falsified
    assert single.errors.max() < 0.5
    with pytest.raises(InputError, match="no moves"):
        fit_affine(plant.problem, np.zeros((0, 3, 2)))


def test_moves_beyond_the_bounds_are_reported():
    with pytest.warns(UncertifiedWarning, match="no longer certain"):
        drive(*pair(disturbance_scale=10), 0, 150)


def test_uncertain_edges_weigh_as_in_equation_11():
    env, agent = pair(options={"weights": "constant", "gamma": 7.0, "caution": 0}, scenario=FLAT)
    drive(env, agent, 0, 130)
    graph = agent.navigator().graph
    weights, kinds = graph.weights(), graph.edges["kind"]
    assert len(graph.models) > 2
    assert set(weights[graph.open & (kinds == CERTAIN)]) == {1.0}
    inverse = [
        1 / np.linalg.norm(graph.centres[16, 3] - graph.centres[one]) for one in graph.models
    ]
    assert weights[15, 3, 0] == pytest.approx(7 * np.mean(inverse))


def test_without_prediction_only_identified_cells_are_judged():
    env, agent = pair(options={"prediction": False}, scenario=FLAT)
    assert drive(env, agent, 0)[:2] == (True, 0)
    graph = agent.navigator().graph
    assert_equal((graph.edges["kind"] != UNCERTAIN).any(axis=2), graph.identified)


@pytest.mark.filterwarnings("ignore::shieldgym.errors.UncertifiedWarning")
def test_it_replans_from_a_cell_that_it_did_not_intend():
    def gust(time, state):
        crossing = agent.navigator().status == "crossing" and not agent.navigator().crossings
        return [0, 20.0 * crossing]

    env, agent = pair(scenario=FLAT, disturbance=gust)
    assert drive(env, agent, 0)[:2] == (True, 0)
    first, second = agent.navigator().crossings[:2]
    assert first.target != first.reached == second.cell


def test_a_goal_walled_in_by_craters_is_reported_and_it_holds_still():
    ring = [[4.5 + 2.5 * np.cos(a), 0.5 + 2.5 * np.sin(a), 1] for a in np.arange(10) * np.pi / 5]
    env, agent = pair(scenario={**FLAT, "craters": ring, "solvable": False})
    with pytest.warns(UnreachableWarning, match="no route") as caught:
        assert drive(env, agent, 0, 200)[:2] == (False, 0)
    assert len(caught) == 1
    assert agent.navigator().status == "unreachable"
    assert_allclose(env.unwrapped.data.qpos, FLAT["start"], atol=0.02)


@pytest.mark.parametrize("shield", [None, "gatekeeper"])
def test_a_goal_up_a_cliff_is_given_up_after_exploring(shield, tmp_path):
    np.save(tmp_path / "bank.npy", np.tile(0.045 * np.linspace(0, 8, 33) ** 2, (33, 1)))
    scenario = {"height_map": tmp_path / "bank.npy", "half_width": 4, "cells": 8, "solvable": False}
    env, agent = pair(
        shield, scenario={**FLAT, **scenario, "start": [-3.5, 0.5], "goal": [3.5, 0.5]}
    )
    with pytest.warns(UnreachableWarning):
        assert drive(env, agent, 0, 2000)[:2] == (False, 0)
    navigator = agent.navigator()
    assert navigator.status == "unreachable"
    assert len(navigator.graph.models) >= 8


def test_a_batch_drives_as_single_environments_do():
    envs = shieldgym.make_vec(NAME, 2)
    agent, observations = shieldgym.make_agent(AGENT, envs), envs.reset(seed=0)[0]
    for _ in range(100):
        observations = envs.step(agent.predict(observations)[0])[0]
    env, single = pair()
    drive(env, single, 1, 100)
    assert_equal(env.unwrapped.data.qpos, envs.unwrapped.scene(1).data.qpos)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"weights": "fast"}, "time, constant"), ({"samples": 2}, "samples"), ({"gamma": 0}, "gamma")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        pair(options=options)


@pytest.mark.slow
def test_reproduce_reaches_the_target_and_draws_both_figures(tmp_path):
    text = shieldgym.reproduce("predicted-reach", tmp_path, quick=True, progress=False)
    (row,) = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert (row["scenario"], row["success"], row["violations"]) == ("paper", "1", "0")
    assert min(int(row[kind]) for kind in ("certain", "impossible", "uncertain")) > 20
    assert row["certain"] in text
    for name in ("figure1.png", "figure2.png"):
        with Image.open(tmp_path / name) as image:
            assert np.asarray(image.convert("L")).std() > 15


@pytest.mark.parametrize(
    ("crater", "start"), [([0.64, 0.33, 0.1], [0.06, 0.04]), ([0.6, 0.5, 0.15], [0.05, 0.5])]
)
def test_a_start_in_a_craters_cell_is_left_without_touching_it(crater, start):
    scenario = {**FLAT, "craters": [crater], "start": start, "solvable": False}
    env, agent = pair(scenario=scenario)
    assert drive(env, agent, 0)[:2] == (True, 0)
    graph = agent.navigator().graph
    assert (graph.edges["kind"][~graph.free] != CERTAIN).all()
    assert drive(env, shieldgym.make_agent("naive", env), 0)[1] > 0


@pytest.mark.filterwarnings("ignore::shieldgym.errors.UncertifiedWarning")
def test_a_goal_that_cannot_be_entered_from_its_cell_is_given_up():
    def repel(time, state):
        offset = state - FLAT["goal"]
        return 3 * offset / np.linalg.norm(offset) * (np.linalg.norm(offset) < 0.3)

    env, agent = pair(scenario={**FLAT, "start": [2.5, 0.5], "goal_size": 0.05}, disturbance=repel)
    with pytest.warns(UnreachableWarning, match="arriving from it has failed"):
        assert not drive(env, agent, 0, 400)[0]


def test_cells_that_one_step_could_jump_are_refused():
    with pytest.raises(InputError, match="across a whole cell"):
        pair(scenario={"cells": 256})
