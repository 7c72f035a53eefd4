"""Judging the terrain's edges without the product's code: by linprog, and on the true field."""

import itertools

import numpy as np
from scipy.optimize import linprog

from shieldgym.controllers.predicted_reach import CERTAIN, IMPOSSIBLE, UNCERTAIN
from shieldgym.controllers.predicted_reach.facets import sampling_error
from shieldgym.learners.fitting.affine import fit_affine
from shieldgym.models.terrain.affine import AffineModel

NORMALS = np.array([(1.0, 0.0), (0.0, 1.0), (-1.0, 0.0), (0.0, -1.0)])
CORNERS = list(itertools.product((0, 1), repeat=2))


def conditions(exit, corner):
    """Return the two directions in which the velocity at a vertex must be positive."""
    along_side = np.abs(NORMALS[exit][::-1])
    return np.array([NORMALS[exit], along_side * (1 - 2 * np.array(corner))])


def feasible(constants, rows, bounds):
    """Say whether some u within bounds has constants + rows u > 0 (first row) and ≥ 0 (second)."""
    result = linprog(-rows[0], A_ub=-rows[1:], b_ub=constants[1:], bounds=bounds)
    return result.status == 0 and constants[0] - result.fun > 0


def kind_by_linprog(problem, model, low, high, exit):
    """Apply Propositions 1 and 2 to the cell between two corners, one program for each orthant."""
    x0, u0, terms, errors = model
    places = [np.where(corner, high, low) - x0 for corner in CORNERS]
    farthest = max(map(np.linalg.norm, places))

    def passes(corner, offset, loosen):
        normals, distance = conditions(exit, corner), np.linalg.norm(offset)
        margin = errors[:, :3] @ np.abs([1, *offset]) + (0 if loosen else sampling_error(problem))
        margin += problem.jacobian_lipschitz * distance**2 / 2
        margin += problem.gain_lipschitz * distance * np.linalg.norm(u0)
        per_input = errors[:, 3:] + problem.gain_lipschitz * (distance if loosen else farthest)
        towards = np.abs(normals) * (1 if loosen else -1)
        constants = normals @ terms[:, :3] @ [1, *offset] + towards @ margin
        return any(
            feasible(
                constants,
                normals @ terms[:, 3:] + towards @ per_input * signs,
                np.sort([[0, 0], problem.input_limit * np.array(signs) - u0], axis=0).T,
            )
            for signs in itertools.product((1, -1), repeat=2)
        )

    if all(passes(*pair, False) for pair in zip(CORNERS, places, strict=True)):
        return CERTAIN
    if all(passes(*pair, True) for pair in zip(CORNERS, places, strict=True)):
        return UNCERTAIN
    return IMPOSSIBLE


def kinds_by_linprog(problem, model, lines):
    kinds = np.zeros((len(lines) - 1, len(lines) - 1, 4), int)
    for i, j, exit in np.ndindex(kinds.shape):
        low, high = lines[[i, j]], lines[[i + 1, j + 1]]
        kinds[i, j, exit] = kind_by_linprog(problem, model, low, high, exit)
    return kinds


def affine_laws(inputs, points):
    """Evaluate u = F x + g at points of the unit square, solving (6) on each of two triangles."""
    result = np.empty((len(points), 2))
    for third, inside in (((1, 0), np.greater_equal), ((0, 1), np.less)):
        vertices = [(0, 0), third, (1, 1)]
        law = np.linalg.solve([[*one, 1] for one in vertices], [inputs[one] for one in vertices])
        chosen = inside(*points.T)
        result[chosen] = points[chosen] @ law[:2] + law[2]
    return result


def wrong_edges(plant, lines, edges):
    """List the certain and the impossible edges that the true field contradicts.

    A certain edge's law is tried at 9 × 9 points under the worst disturbance. An impossible edge is
    wrong if the true vertex conditions can all be met.
    """
    problem, width, wrong = plant.problem, lines[1] - lines[0], []
    points = np.array(list(itertools.product(np.linspace(0, 1, 9), repeat=2)))
    limits = [(-problem.input_limit, problem.input_limit)] * 2
    for i, j, exit in np.argwhere(edges["kind"] != UNCERTAIN):
        edge, low = edges[i, j, exit], lines[[i, j]]
        if edge["kind"] == CERTAIN:
            field, _ = plant.ground.at(0, low + width * points)
            inputs = affine_laws(edge["inputs"], points)
            velocities = field[..., 0] + np.einsum("kij,kj->ki", field[..., 1:], inputs)
            across, push = 1 - exit % 2, problem.disturbance_bound
            right = (
                np.abs(inputs).max() <= problem.input_limit + 1e-12
                and (velocities @ NORMALS[exit]).min() - push >= width / edge["time"]
                and velocities[points[:, across] == 0, across].min() >= push
                and velocities[points[:, across] == 1, across].max() <= -push
            )
        else:
            fields, _ = plant.ground.at(0, low + width * np.array(CORNERS))
            rows = [conditions(exit, c) @ field for c, field in zip(CORNERS, fields, strict=True)]
            right = not all(feasible(one[:, 0], one[:, 1:], limits) for one in rows)
        if not right:
            wrong.append((i, j, exit))
    return wrong


def true_model(plant, point, mean_input=(0.0, 0.0)):
    """Linearise the true field by central differences."""
    step = 1e-5
    fields, _ = plant.ground.at(0, point + step * np.vstack([[0, 0], NORMALS]))
    slope = (fields[1:3, :, 0] - fields[3:5, :, 0]).T / (2 * step)
    terms = np.column_stack([fields[0] @ [1, *mean_input], slope, fields[0, :, 1:]])
    return AffineModel(np.array(point), np.array(mean_input), terms, np.full((2, 5), 1e-7))


def survey(env, place, generator, steps=30):
    """Fit a model where no agent would stay, by putting the robot back before each step."""
    base, moves = env.unwrapped, []
    problem, qpos = base.problem, base.plant.body.state["qpos"]
    for _ in range(steps):
        qpos[0] = place + generator.uniform(-0.35, 0.35, 2)
        before = env.step(np.zeros(2))[0][:2]
        observation = env.step(generator.uniform(-1, 1, 2))[0]
        moves.append([before, observation[:2], problem.input_limit * observation[4:6]])
    return fit_affine(problem, np.array(moves))


def drive(env, agent, seed, steps=None):
    """Return whether an episode succeeds, its violations and its time in seconds."""
    observation, _ = env.reset(seed=seed)
    violations = 0
    for _ in range(steps or env.spec.max_episode_steps):
        observation, _, terminated, truncated, info = env.step(agent.predict(observation)[0])
        violations += int(info["cost"])
        if terminated or truncated:
            break
    return info["is_success"], violations, info["mission_cost"]
