"""The planner's model, map, reference, replanner and solvers, against independent answers."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist

import shieldgym
from shieldgym.controllers.nmpc import SHIPPED_MODEL, local_planner
from shieldgym.controllers.nmpc.distance_map import REACH, DistanceMap
from shieldgym.controllers.nmpc.dynamics import advance
from shieldgym.controllers.nmpc.local_planner import LocalPlanner
from shieldgym.controllers.nmpc.reference import INTERVAL, Reference
from shieldgym.controllers.nmpc.replanner import Replanner
from shieldgym.controllers.nmpc.solvers import SOLVERS, Shape
from shieldgym.models.forest.problem import turned
from shieldgym.models.sparse_gp import ResidualModel

MODEL = ResidualModel.load(SHIPPED_MODEL)
TREES = np.array([[5.0, 4.1, 0.4], [7.5, 3.0, 0.3], [0.2, 7.9, 0.5]])
LINE = np.array([[1.0, 4.0, 2.0], [15.0, 4.0, 2.0]])


@pytest.fixture(scope="module")
def problem():
    return shieldgym.make("Forest-v0", scenario="short").unwrapped.problem


def mapped(problem, trees=TREES):
    distances = DistanceMap(problem)
    distances.add(trees)
    return distances


def gaps(points, trees=TREES):
    return (cdist(points[:, :2], trees[:, :2]) - trees[:, 2]).min(axis=1)


def sampled(reference, count, time=0.0):
    rows = np.zeros((count, 8))
    reference.sample(time, 0.1, 0.0, rows)
    return rows


def test_the_nominal_model_flies_the_closed_form_arc():
    state = advance(ca.DM([0, 0, 0, 0]), ca.DM([1.5, 0, 0.5, 1]), 0.1, None)
    assert_allclose(
        state.full().ravel(), [1.5 * np.sin(0.1), 1.5 * (1 - np.cos(0.1)), 0.05, 0.1], 1e-6
    )


@pytest.mark.parametrize("frame", ["heading", "world"])
def test_the_augmented_velocity_is_the_command_plus_the_residual(frame):
    model = ResidualModel(MODEL.axes, "velocity", frame, 0.1)
    velocity, command, yaw = np.array([0.3, 0.9, -0.2]), np.array([1.0, -0.2, 0.1]), 1.05
    state = advance(ca.DM([1, 2, 3, 1, *velocity]), ca.DM([*command, 0.5]), 0.1, model).full()[:, 0]
    angle = yaw if frame == "heading" else 0.0
    inputs = np.column_stack([turned(velocity, -angle), turned(command, yaw - angle)])
    achieved = turned(inputs[:, 1] + 0.1 * model.mean([inputs])[0], angle)
    assert_allclose(state[4:], achieved, atol=1e-7)
    assert_allclose(state[:3], [1, 2, 3] + 0.05 * (velocity + achieved), atol=1e-4)


def test_the_map_grows_a_tree_at_a_time_into_the_exact_distance(problem):
    distances = mapped(problem, TREES[:2])
    distances.add(TREES[1:] + np.array([[0.004, -0.003, 0], [0, 0, 0]]))  # one of them seen again
    points = distances.spacing * np.indices(distances.values.shape).reshape(2, -1).T
    assert_allclose(distances.trees, TREES)
    assert_allclose(distances.values.ravel(), gaps(points).clip(max=REACH), atol=1e-6)


def test_a_route_goes_round_a_wall_by_about_the_shortest_way(problem):
    wall = np.array([[8.0, y, 0.3] for y in np.arange(0, 5.1, 0.5)])
    corners = mapped(problem, wall).route(*LINE, 0.6)
    points = np.linspace(corners[:-1], corners[1:], 50).reshape(-1, 2)
    length = np.linalg.norm(np.diff(corners, axis=0), axis=1).sum()
    assert gaps(points, wall).min() > 0.6
    assert 1 < length / (2 * np.hypot(7, 1.9)) < 1.06


def test_the_reference_is_a_cubic_b_spline_from_rest_to_rest():
    corners = np.array([[1, 1, 1], [5, 1, 2], [5, 6, 2], [1, 6.5, 1.0]])
    reference = Reference(corners, 1.2)
    rows, count = sampled(reference, 150), len(reference.points)
    spline = BSpline(INTERVAL * np.arange(-3, count + 1), reference.points, 3)
    times = (0.1 * np.arange(150)).clip(max=INTERVAL * (count - 3))
    assert_allclose(rows[:, :3], spline(times), atol=1e-12)
    assert_allclose(turned(rows[:, 4:7], rows[:, 3]), spline(times, 1), atol=1e-12)
    assert_allclose(rows[[0, -1], :3], corners[[0, -1]], atol=1e-12)
    assert np.linalg.norm(rows[:, 4:7], axis=1).max() == pytest.approx(1.2)
    assert rows[-1, 3] == pytest.approx(np.arctan2(0.5, -4))


def test_a_diagonal_reference_shares_its_speed_between_two_commands():
    plain, diagonal = (sampled(Reference(LINE, 1.7, one), 30, time=3.0) for one in (False, True))
    assert_allclose(diagonal[:, :3], plain[:, :3])
    assert_allclose(np.abs(diagonal[:, 4:6]), 1.7 / np.sqrt(2))
    assert_allclose(turned(diagonal[:, 4:7], diagonal[:, 3]), plain[:, 4:7], atol=1e-12)


@pytest.mark.slow
def test_the_replanners_gradient_matches_finite_differences(problem):
    replanner, distances = Replanner(problem, 1.2, 0.6), mapped(problem)
    points = Reference(LINE, 1.2).points[4:20, :2]
    free = points[3:-3].flatten() + np.random.default_rng(0).normal(0, 0.15, 20)
    expected = approx_fprime(free, lambda x: replanner.cost(x, points, distances)[0], 1e-7)
    assert_allclose(replanner.cost(free, points, distances)[1], expected, atol=1e-3)


def test_the_replanner_clears_the_reference_and_leaves_the_present_alone(problem):
    reference, replanner = Reference(LINE, 1.2), Replanner(problem, 1.2, 0.6)
    assert gaps(sampled(reference, 140)).min() < 0
    for time in np.arange(0, 12, 0.8):
        before = sampled(reference, 2, time)
        replanner.refine(reference, time, mapped(problem))
        assert_allclose(sampled(reference, 2, time), before)
    rows = sampled(reference, 140)
    assert gaps(rows).min() > 0.6
    assert np.linalg.norm(rows[:, 4:7], axis=1).max() < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("model", [None, MODEL], ids=["nominal", "augmented"])
def test_every_solver_finds_the_same_plan_and_it_keeps_the_clearance(problem, model, monkeypatch):
    monkeypatch.setattr(local_planner, "_NEAR", 1e-4)
    rows, plans = sampled(Reference(LINE + np.array([0, -0.5, 0]), 1.2), 16, time=3.1), []
    state = np.array([*rows[0, :3], 0, 1.2, 0, 0])
    for solver in SOLVERS:
        for passes in (1, 30):  # one linearisation is safe already, and more converge
            monkeypatch.setattr(local_planner, "_PASSES", passes)
            planner = LocalPlanner(problem, Shape(15, 0.1, model, solver), 0.6)
            assert planner.solve(state, rows, TREES) is not None
            assert gaps(planner.plan).min() > 0.599
        assert gaps(planner.plan).min() == pytest.approx(0.6, abs=0.01)
        plans.append(planner.plan[:, :3])
    assert gaps(rows).min() < 0.3
    assert_allclose(plans[0], plans[2], atol=0.005)
    assert_allclose(plans[1], plans[2], atol=0.005)
