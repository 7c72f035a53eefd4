"""Clearances against MuJoCo's distances and a convex solver's, in random and degenerate poses."""

import functools
import itertools

import casadi as ca
import cvxpy as cp
import mujoco
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shieldgym.mjcf.clearance import KINDS, Solid, clearance
from shieldgym.models.symbolic.graph import check_operations

PAIRS = list(itertools.combinations_with_replacement(KINDS, 2))[:-1]
LOOSENESS = {  # in metres, on solids up to 1 m long: what 95% of poses stay within, and what all do
    ("capsule", "cylinder"): (1e-4, 1e-3),
    ("capsule", "box"): (1e-4, 1e-3),
    ("cylinder", "cylinder"): (1e-3, 2e-2),
    ("cylinder", "box"): (1e-4, 2e-2),
    ("box", "box"): (1e-4, 1e-2),
}
each_pair = pytest.mark.parametrize("kinds", PAIRS, ids="-".join)


def solid(kind, centre, rotation, size):
    """The sizes are those of a MuJoCo geom."""
    if kind == "sphere":
        return Solid(kind, centre, radius=size[0])
    if kind == "box":
        return Solid(kind, centre, rotation, size)
    return Solid(kind, centre, rotation[:, 2], *(() if kind == "plane" else (size[1], size[0])))


@functools.cache
def compiled(kinds):
    numbers = ca.SX.sym("numbers", 30)
    halves = zip(kinds, ca.vertsplit(numbers, 15), strict=True)
    value = clearance(*(solid(k, x[:3], ca.reshape(x[3:12], 3, 3).T, x[12:]) for k, x in halves))
    check_operations(ca.Function("clearance", [numbers], [value]), "clearance")
    return ca.Function("both", [numbers], [value, ca.gradient(value, numbers)])


def measure(kinds, poses):
    """Return the clearances, and their gradients along the first centre."""
    values, gradients = (x.full() for x in compiled(kinds)(poses.reshape(-1, 30).T))
    assert np.isfinite(gradients).all()
    return values[0], gradients[:3].T


def random_poses(count):
    """For each of two solids: its centre, its rotation matrix and its sizes."""
    rng = np.random.default_rng(0)
    rotations = Rotation.random(2 * count, rng=rng).as_matrix().reshape(count, 2, 9)
    sizes = np.exp(rng.uniform(np.log(0.02), np.log(0.5), (count, 2, 3)))
    return np.concatenate([rng.normal(0, 0.15, (count, 2, 3)), rotations, sizes], axis=2)


def degenerate_poses(count):
    """On a lattice, so that axes are parallel, centres coincide and faces touch, or all but."""
    rng = np.random.default_rng(1)
    wobble = rng.choice([0, 0, 0, 1e-15, 1e-12, 1e-9, 1e-7, 1e-5], (2 * count, 1))
    turns = Rotation.create_group("O")[rng.integers(24, size=2 * count)].as_matrix().round()
    turns = turns @ Rotation.from_rotvec(wobble * rng.normal(size=(2 * count, 3))).as_matrix()
    centres = rng.choice([-0.25, 0, 0, 0.125, 0.5], (count, 2, 3))
    sizes = rng.choice([0.0625, 0.125, 0.25], (count, 2, 3))
    poses = np.concatenate([centres, turns.reshape(count, 2, 9), sizes], axis=2)
    for pose in poses[::3]:  # the same, but not along the world's axes
        turn = Rotation.random(rng=rng).as_matrix()
        pose[:, :3] = pose[:, :3] @ turn.T
        pose[:, 3:12] = (turn @ pose[:, 3:12].reshape(2, 3, 3)).reshape(2, 9)
    return poses


def mujoco_distances(kinds, poses):
    geoms = "".join(f'<geom type="{kind}" size="1 1 1"/>' for kind in kinds)
    model = mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{geoms}</worldbody></mujoco>")
    model.opt.ccd_tolerance, model.opt.ccd_iterations = 1e-10, 500
    data, distances = mujoco.MjData(model), []
    for pose in poses:
        data.geom_xpos, data.geom_xmat, model.geom_size = np.split(pose, [3, 12], axis=1)
        distances.append(mujoco.mj_geomDistance(model, data, 0, 1, 99, None))
    return np.array(distances)


def solver_distances(kinds, poses):
    """The least distance between a point of each, for all poses as one cone program."""
    points, inside = [], []
    for kind, pose in zip(kinds, poses.transpose(1, 0, 2), strict=True):
        local, size = cp.Variable((len(pose), 3)), pose[:, 12:]
        rows = [cp.sum(cp.multiply(pose[:, k : k + 3], local), axis=1) for k in (3, 6, 9)]
        points.append(pose[:, :3].T + cp.vstack(rows))
        height = cp.Variable(len(pose))
        beside = cp.vstack([local[:, 0], local[:, 1], local[:, 2] - height])
        inside += {
            "sphere": [cp.norm(local, axis=1) <= size[:, 0]],
            "capsule": [cp.norm(beside, axis=0) <= size[:, 0], cp.abs(height) <= size[:, 1]],
            "cylinder": [
                cp.norm(local[:, :2], axis=1) <= size[:, 0],
                cp.abs(local[:, 2]) <= size[:, 1],
            ],
            "box": [cp.abs(local) <= size],
            "plane": [local[:, 2] <= 0],
        }[kind]
    distances = cp.norm(points[0] - points[1], axis=0)
    problem = cp.Problem(cp.Minimize(cp.sum(distances)), inside)
    problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    return distances.value


def check(kinds, values, distances):
    usual, worst = LOOSENESS.get(kinds, (2e-6, 1e-5))
    short = distances.clip(0) - values.clip(0)
    assert short.min() > -1e-6
    assert np.quantile(short, 0.95) < usual
    assert short.max() < worst
    assert 0.02 < (distances > 1e-4).mean() < 0.98


@each_pair
def test_it_is_just_below_the_distance_of_mujoco(kinds):
    poses = random_poses(1500)
    (values, _), distances = measure(kinds, poses), mujoco_distances(kinds, poses)
    check(kinds, values, distances)
    assert (values[distances < -1e-6] < 0).all()
    check(kinds, measure(kinds[::-1], poses[:, ::-1])[0], distances)


@each_pair
def test_it_is_just_below_the_distance_of_a_convex_solver(kinds):
    poses = np.vstack([random_poses(40), degenerate_poses(160)])
    check(kinds, measure(kinds, poses)[0], solver_distances(kinds, poses))


@each_pair
def test_its_gradient_is_finite_and_seldom_steep_in_degenerate_poses(kinds):
    _, gradients = measure(kinds, np.vstack([degenerate_poses(3000), np.zeros((1, 2, 15))]))
    assert np.quantile(np.linalg.norm(gradients, axis=1), 0.995) < 1.5


@each_pair
def test_its_gradient_leads_out_of_an_overlap(kinds):
    poses = random_poses(1500)
    poses = poses[mujoco_distances(kinds, poses) < -1e-3]
    values, gradients = measure(kinds, poses)
    poses[:, 0, :3] += 1e-5 * gradients
    assert np.quantile(measure(kinds, poses)[0] - values, 0.05) > 0.9e-5


def test_numbers_give_a_number():
    box = Solid("box", [0, 0, 0], np.eye(3), [1, 1, 1])
    assert float(clearance(box, Solid("sphere", [4, 5, 0], radius=1))) == pytest.approx(4)
    assert float(clearance(box, Solid("sphere", [0, 0.5, 0]))) == pytest.approx(-0.5)
