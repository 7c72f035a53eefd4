"""Each shield names the constraint that the same actions break without it, and no other."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym.models.system import SystemProblem
from shieldgym.shields.system.cells.tube import CellTube
from shieldgym.shields.system.tube import SystemTube
from shieldgym.shields.system.union import UnionTube
from tests.support import play
from tests.support.cart import NAMES, RUNS, STEPS, Cart, cart, true_margins
from tests.support.trolley import TROLLEY, Trolley

pytestmark = pytest.mark.slow


def reasons(env, actions):
    """Return what the interventions were for, in turn, with None where the shield does not say."""
    env.reset(seed=0)
    infos = [result[4] for result in play(env, actions)]
    assert not any(info["cost"] for info in infos)
    assert all(info["intervened_for"] == -1 for info in infos if not info["intervened"])
    names = (*env.get_wrapper_attr("problem").constraint_names, None)
    return [names[info["intervened_for"]] for info in infos if info["intervened"]]


def assert_only(name, found, share=0.9):
    assert set(found) - {None} == {name}
    assert found.count(name) >= share * len(found)


def first_broken(env, actions):
    env.reset(seed=0)
    info = next(result[4] for result in play(env, actions) if result[4]["cost"])
    return env.unwrapped.problem.constraint_names[info["margins"].argmin()]


TUBES = {
    "tube": SystemTube,
    "cells": CellTube,
    "both": lambda problem: UnionTube(CellTube(problem), SystemTube(problem)),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("shield", [*TUBES, "cbf", "mpsc"])
def test_a_described_system(shield, name, monkeypatch):
    (start, push), plain = RUNS[name], Cart(RUNS[name][0])
    actions = np.full((STEPS, 1), push, np.float32)
    plain.reset()
    least = np.min([true_margins(result[0]) for result in play(plain, actions)], axis=0)
    assert np.flatnonzero(least < 0.1).tolist() == [NAMES.index(name)]
    assert least.min() < 0

    if shield in TUBES:
        monkeypatch.setattr(
            SystemProblem, "parts", SystemProblem.parts._replace(tube=TUBES[shield])
        )
    env = shieldgym.wrap(
        Cart(start), cart(True), shield="gatekeeper" if shield in TUBES else shield
    )
    assert_only(name, reasons(env, actions))


@pytest.mark.parametrize("shield", ["gatekeeper", "cbf"])
def test_discrete_actions(shield):
    assert_only("place", reasons(shieldgym.wrap(Trolley(), TROLLEY, shield=shield), [6] * 40))


@pytest.mark.parametrize("shield", ["gatekeeper", "cbf", "mpsc"])
def test_an_action_beyond_the_inputs_is_changed_for_no_constraint(shield):
    plain = Cart()
    plain.action_space = gym.spaces.Box(-9.0, 9.0, (1,))
    assert reasons(shieldgym.wrap(plain, cart(), shield=shield), [[9.0]]) == [None]


def test_a_users_barrier_is_no_constraint():
    options = {"barriers": [lambda x: 0.2 - x[1]]}
    env = shieldgym.wrap(Cart(), cart(), shield="cbf", shield_options=options)
    assert set(reasons(env, [[0.5]] * 10)) == {None}


@pytest.mark.parametrize("name", RUNS)
def test_a_standalone_decision_names_it_and_still_unpacks_into_three(name):
    (start, push), shield, found = RUNS[name], shieldgym.make_shield(cart()), []
    shield.reset(state := Cart(start).reset()[0])
    for _ in range(STEPS):
        action, intervened, certified = decision = shield.filter(state, [push])
        assert certified
        assert pickle.loads(pickle.dumps(decision)).reason == decision.reason
        found += [decision.reason] if intervened else []
        assert intervened or decision.reason is None
        state = state + 0.1 * np.array([state[1], action[0]])
    assert_only(name, found)
    assert shieldgym.Decision(action, False, True).reason is None


HOVER = 2 * 9.81 / 15 - 1
POST = {"start": [1, 3], "goal": [7, 3], "obstacles": [[3, 3, 0.5]]}
FLAT = {"start": [1, 3], "goal": [7, 3], "random_obstacles": 0}
HALL = {"room": [8, 6, 3], "start": [1, 3, 1.5], "goal": [7, 3, 1.5], "random_obstacles": 0}
ROOM = {"room": [30, 6, 3], "goal": [15, 5, 1.5], "random_obstacles": 0}
FIELD = {"objects": [[0, 4]], "masses": [1]}
FILTERED = [
    ("DragQuadrotor-v0", "wall", ROOM | {"start": [0.6, 3, 1.5]}, [-0.3, 0, 0], 40),
    ("DragQuadrotor-v0", "speed", ROOM | {"start": [2, 3, 1.5]}, [1, 0, 0], 40),
    (
        "DragQuadrotor-v0",
        "obstacle",
        ROOM
        | {
            "start": [2, 3, 1.5],
            "obstacles": [{"shape": "sphere", "center": [3.2, 3, 1.5], "radius": 0.5}],
        },
        [0.3, 0, 0],
        40,
    ),
    ("Collector-v0", "obstacle", FIELD | {"obstacles": [[1.2, 0, 0.3, 1]]}, [0.2, 0], 90),
    ("Collector-v0", "fence", FIELD | {"known_clear": True, "random_obstacles": 0}, [0.1, 0], 300),
]
CASES = [
    ("gatekeeper", "Unicycle-v0", "obstacle", POST, [0.4, 0], 25),
    ("gatekeeper", "Unicycle-v0", "wall", FLAT, [-0.4, 0], 25),
    ("gatekeeper", "Quadcopter-v0", "wall", HALL, [HOVER + 0.06, 0, 0, 0], 28),
    (
        "gatekeeper",
        "Quadcopter-v0",
        "obstacle",
        HALL | {"room": [8, 6, 8], "obstacles": [[1, 3, 3.2, 0.5]]},
        [HOVER + 0.06, 0, 0, 0],
        28,
    ),
    *((shield, *case) for shield in ("cbf", "mpsc") for case in FILTERED),
]


@pytest.mark.parametrize(("shield", "task", "name", "scenario", "action", "steps"), CASES)
def test_a_built_in_robot(shield, task, name, scenario, action, steps):
    keywords, actions = {"scenario": scenario, "disturbance": "none"}, np.tile(action, (steps, 1))
    assert first_broken(shieldgym.make(task, **keywords), actions) == name
    assert_only(name, reasons(shieldgym.make(task, shield, **keywords), actions))


def test_the_quadcopter_is_kept_from_spinning_by_its_envelope():
    keywords, actions = {"scenario": HALL, "disturbance": "none"}, [[HOVER, 0, 0, 1]] * 20
    assert first_broken(shieldgym.make("Quadcopter-v0", **keywords), actions) == "spin"
    env = shieldgym.make("Quadcopter-v0", "gatekeeper", **keywords)
    assert_only("envelope", reasons(env, actions[:8]))


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("obstacle", POST | {"obstacles": [[4, 2.6, 0.5]]}),
        ("wall", FLAT | {"start": [1, 0.45], "goal": [7, 0.45]}),
        (None, FLAT),
    ],
)
def test_nrto_names_what_limits_the_steering_and_never_the_goal(name, scenario):
    """The agent turns to the right of the policy. In an open room, only the goal is at stake."""
    env = shieldgym.make("Unicycle-v0", "nrto", scenario=scenario, disturbance="none")
    env.reset(seed=0)
    names, found = (*env.unwrapped.problem.constraint_names, None), set()
    for _ in range(10):
        info = env.step(env.shield.status["policy_action"][0] - [0, 0.1])[4]
        found |= {names[info["intervened_for"]]} if info["intervened"] else set()
    assert found - {None} == {name} - {None}
    assert found
