"""Prove the constants in `shieldgym.models.franka.bounds`, for every posture and payload.

    python benchmarks/franka_bounds.py [--write]

Every quantity here is a trigonometric polynomial of degree 2 in each joint, and affine in the
payload. Such a polynomial is, at any posture, a convex combination of the values on a grid of one
whose harmonics are divided by those of a kernel that is nowhere negative. Each bound is convex in
those values, so it holds everywhere once it holds on the grid. This finds the least such bounds,
and fails if a stored one is smaller. With --write it stores them, rounded up.
"""

import itertools
import json
import sys

import numpy as np

from shieldgym.jit import kernel
from shieldgym.models.constants import GRAVITY
from shieldgym.models.franka import bounds as arm_bounds
from shieldgym.models.franka import dynamics
from shieldgym.models.numerics import vec3

# For joints 2 to 7: nothing depends on the first. Only bounds relative to M need the fine grid.
FINE, COARSE = (28, 20, 24, 10, 10, 5), (10, 10, 10, 7, 7, 5)
FLOOR_SHAPE = np.array([0.19, 0.36, 0.185, 0.23, 0.074, 0.077, 0.074])
SAMPLES = 2 * np.pi * np.arange(5) / 5


@kernel
def _evaluate(bodies, postures, poses, scratch, matrices, weights, jacobians):
    body, pose = bodies[0], poses[0]
    for n in range(len(postures)):
        dynamics.place(postures[n], pose)
        dynamics.gravity_torques(body, pose, weights[n])
        for payload in range(2):
            dynamics.mass_matrix(body, pose, float(payload), scratch, matrices[n, payload])
        for k in range(1, dynamics.CAPSULES + 1):
            for j in range(dynamics.HULL_LINKS[k] + 1):
                vec3.store(
                    jacobians[n, k - 1, j], dynamics.point_rate(pose, j, vec3.load(pose.points[k]))
                )


def sample():
    """Return M without and with 1 kg, the gravity torques and each point's JᵀJ, on 5⁶ postures."""
    postures = np.array(list(itertools.product([0.0], *[SAMPLES] * 6)))
    parts = [np.zeros((len(postures), *shape)) for shape in ((2, 7, 7), (7,), (6, 7, 3))]
    bodies = dynamics.full_dynamics(GRAVITY).reshape(1)
    _evaluate(bodies, postures, np.zeros(1, dynamics.POSE), np.zeros((3, 7)), *parts)
    parts[2] = parts[2] @ parts[2].mT
    return [part.reshape(*[5] * 6, *part.shape[1:]) for part in parts]


def resampling(angles, factors):
    """Return the matrix from 5 samples to values at `angles`, with harmonics 1 and 2 scaled."""
    waves = [f * np.exp(1j * k * (angles[:, None] - SAMPLES)) for k, f in enumerate(factors, 1)]
    return (1 + 2 * sum(waves).real) / 5


def to_vertices(count):
    """Divide by the kernel |Σ a_j exp(ijq)|², of the highest degree that the grid sums exactly."""
    a = np.sin(np.pi * np.arange(1, count - 1) / (count - 1))
    return resampling(
        2 * np.pi * np.arange(count) / count, [a @ a / (a[k:] @ a[:-k]) for k in (1, 2)]
    )


def along(matrix, values, axis):
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


def gradient(values):
    """Differentiate in all seven joints. The new axis comes first after the grid's."""
    slope = resampling(SAMPLES, [1j, 2j]) - 1 / 5
    return np.stack([0 * values, *(along(slope, values, axis) for axis in range(6))], axis=6)


def christoffel(matrix):
    slopes = gradient(matrix)  # [k, i, j]
    return 0.5 * (slopes.swapaxes(6, 7) + np.moveaxis(slopes, 6, 8) - slopes)


def vertices(values, grid):
    """Yield the grid's values, in one block for each pair of angles of joints 2 and 3."""
    matrices = [to_vertices(count) for count in grid]
    for first in matrices[0]:
        plane = np.tensordot(first, values, 1)
        for second in matrices[1]:
            block = np.tensordot(second, plane, 1)
            for axis in (3, 2, 1, 0):
                block = along(matrices[2 + axis], block, axis)
            yield block.reshape(-1, *values.shape[6:])


def cover(bounds, name, values):
    bounds[name] = np.maximum(bounds.get(name, 0.0), values.max(axis=0))


def cover_norms(bounds, name, forms):
    """Cover spectral norms. Only those that a cheap bound cannot rule out are computed."""
    known = bounds.get(name, np.linalg.norm(forms[0], 2, axis=(1, 2)))
    gram = forms @ forms.mT
    doubtful = np.einsum("nkij,nkij->nk", gram, gram) > known**4
    norms = np.tile(known, (len(forms), 1))
    norms[doubtful] = np.sqrt(np.linalg.eigvalsh(gram[doubtful])[:, -1])
    bounds[name] = np.maximum(known, norms.max(axis=0))


def relative_bounds(matrix, more):
    """Return the bounds in M's own norm, and the norms of `more` forms. M must be definite."""
    bounds = {}
    parts = matrix, gradient(matrix), *more.values()
    for mass, slopes, *forms in zip(*(vertices(part, FINE) for part in parts), strict=True):
        white = np.linalg.inv(np.linalg.cholesky(mass))[:, None]
        symbols = 0.5 * (slopes + slopes.transpose(0, 3, 2, 1) - slopes.swapaxes(1, 2))  # [k, i, j]
        cover(bounds, "inertia", np.abs(mass))
        cover(bounds, "coriolis_entries", np.abs(symbols).swapaxes(1, 2))
        cover(bounds, "mobility", np.linalg.norm(white[:, 0], axis=1))
        for name, row_name, form in (
            ("drift", "inertia_rows", slopes),
            ("coriolis", "coriolis_rows", symbols),
        ):
            half = form @ white.mT
            cover(bounds, row_name, np.sqrt(np.einsum("nkij,nkij->nik", half, half)))
            cover_norms(bounds, name, white @ half)
        cover_norms(bounds, "floor", (white * FLOOR_SHAPE) @ white.mT)
        for name, form in zip(more, forms, strict=True):
            cover_norms(bounds, name, white @ form @ white.mT)
    return bounds | {"drift": bounds["drift"] / 2}


def prove():
    matrices, weights, squares = sample()
    bare, payload = matrices[..., 0, :, :], matrices[..., 1, :, :] - matrices[..., 0, :, :]
    more = {"reach": squares, "payload_coriolis": christoffel(payload).swapaxes(6, 7)}
    tables = [
        relative_bounds(bare + mass * payload, {} if mass else more)
        for mass in range(arm_bounds.HEAVIEST + 1)
    ]
    bounds = {name: tables[0].pop(name) for name in more}
    bounds["reach"] = np.sqrt(bounds["reach"].max())
    floor = FLOOR_SHAPE / max(table.pop("floor").item() for table in tables)
    bounds["inverse_floor"] = 1 / floor
    for block in vertices(gradient(weights), FINE):
        cover(bounds, "gravity_slopes", np.abs(block))
    for mass, table in enumerate(tables):
        slopes = gradient(christoffel(bare + mass * payload)) / np.sqrt(np.outer(floor, floor))
        for block in vertices(slopes, COARSE):
            cover_norms(table, "bend_rows", block.reshape(-1, 49, 7, 7))
        table["bend_rows"] = table["bend_rows"].reshape(7, 7).T
    return bounds | {name: np.array([table[name] for table in tables]) for name in tables[0]}


if __name__ == "__main__":
    least = prove()
    if sys.argv[1:] == ["--write"]:
        rounded = {name: np.ceil(1e4 * value + 1e-3) / 1e4 for name, value in least.items()}
        lines = [f'"{name}": {json.dumps(value.tolist())}' for name, value in rounded.items()]
        arm_bounds.STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    stored = json.loads(arm_bounds.STORED.read_text())
    spare = {name: np.min(stored[name] - value) for name, value in least.items()}
    for name, value in spare.items():
        print(f"{name:18}{'holds' if value >= 0 else 'FAILS'}")
    sys.exit(not all(value >= 0 for value in spare.values()))
