"""The parameter sets hold the truth, nest, shrink, and say when the model is wrong."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal
from scipy.optimize import linprog

import shieldgym
from shieldgym.models.numerics import polygon
from tests.support import DRAG_ENVIRONMENTS, play, random_actions

CORRIDOR = "VectorDragQuadrotor-v0"


def holds(one, point, tolerance=1e-9):
    """Say whether a polygon, whose vertices run anticlockwise, contains a point."""
    vertices = one["vertices"][: one["count"]]
    edges, offsets = np.roll(vertices, -1, axis=0) - vertices, point - vertices
    turns = edges[:, 0] * offsets[:, 1] - edges[:, 1] * offsets[:, 0]
    low, high = one["bounds"].T
    boxed = (low - tolerance <= point).all() and (point <= high + tolerance).all()
    return boxed and (turns >= -tolerance).all()


@pytest.mark.parametrize("name", DRAG_ENVIRONMENTS)
@pytest.mark.parametrize("disturbance", ["random", "adversarial"])
@pytest.mark.parametrize("noise", [0, 1])
def test_sets_are_nested_and_hold_the_truth(name, disturbance, noise):
    problem = shieldgym.make(name).unwrapped.problem
    for seed, drag in enumerate([None, None, *itertools.product(*problem.parameter_prior)]):
        env = shieldgym.make(
            name, scenario={"drag": drag}, disturbance=disturbance, sensor_noise=noise
        )
        assert_equal(env.reset(seed=seed)[1]["parameter_bounds"], problem.parameter_prior)
        truth = np.zeros(2)
        truth[problem.unknown] = env.unwrapped.true_parameters
        for action in random_actions(env, 150, seed):
            before = env.estimator.sets.copy()[0]
            info, after = env.step(action)[4], env.estimator.sets[0]
            assert not info["model_falsified"]
            assert holds(after, truth)
            assert all(holds(before, vertex) for vertex in after["vertices"][: after["count"]])
        assert (
            np.diff(info["parameter_bounds"]).prod() < 0.5 * np.diff(problem.parameter_prior).prod()
        )


def test_exact_data_pin_the_parameters_down():
    scenario = {"drag": (0.2, 0.3), "disturbance_bound": 0}
    env = shieldgym.make(CORRIDOR, scenario=scenario, sensor_noise=0)
    env.reset(seed=0)
    bounds = play(env, random_actions(env, 200))[-1][4]["parameter_bounds"]
    assert_allclose(bounds, [[0.2, 0.2], [0.3, 0.3]], atol=0.01)


@pytest.mark.parametrize("broken", [{"scenario": {"drag": (2.0, 2.0)}}, {"disturbance_scale": 10}])
def test_when_nothing_fits_it_says_so_and_returns_to_the_prior(broken):
    env = shieldgym.make(CORRIDOR, **broken)
    env.reset(seed=0)
    infos = [result[4] for result in play(env, random_actions(env, 100))]
    first = [info["model_falsified"] for info in infos].index(True)
    for info in infos[first:]:
        assert info["model_falsified"]
        assert_equal(info["parameter_bounds"], env.unwrapped.problem.parameter_prior)
    assert not env.reset()[1]["model_falsified"]


def test_what_is_stored_does_not_grow_with_the_episode():
    env = shieldgym.make(
        CORRIDOR, "gatekeeper", max_episode_steps=-1, scenario={"goal_radius": 1e-9}
    )
    env.reset(seed=0)
    before = len(pickle.dumps([env.env.estimator, env.shield]))
    assert len(play(env, random_actions(env, 3000))) == 3000
    assert len(pickle.dumps([env.env.estimator, env.shield])) == before


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), cuts=st.integers(1, 60))
def test_cutting_agrees_with_a_linear_programme(seed, cuts):
    angles = np.random.default_rng(seed).uniform(0, 2 * np.pi, cuts)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    sets = polygon.box_polygons(np.array([[-1.0, 1.0], [-1.0, 1.0]]), 1).view(np.recarray)
    scratch = np.zeros((2 * polygon.MAX_VERTICES, 2))
    for a, b in normals:
        assert polygon.cut(sets[0], a, b, -0.5, scratch)
    for axis, sign in itertools.product(range(2), (1, -1)):
        exact = linprog(sign * np.eye(2)[axis], normals, np.full(cuts, 0.5), bounds=(-1, 1)).x
        assert holds(sets[0], exact, 1e-7)
        if cuts + 4 <= polygon.MAX_VERTICES:
            assert sets[0].bounds[axis, (1 - sign) // 2] == pytest.approx(exact[axis], abs=1e-7)
    assert not polygon.cut(sets[0], 1.0, 0.0, 5.0, scratch)
