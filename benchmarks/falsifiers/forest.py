"""Sequential cone programming against the forest's calibrated tube.

The share of a ball is ‖offset‖ / radius, and the radius is a weighted sum of lengths. Linearise the
offset and those vectors in the commands, the wind, the sensor errors, the drag and the yaw. The
step that most raises offset − share × radius along the offset is a second-order cone programme. It
finds commands that cancel the lengths exactly, which sampling never does.
"""

import clarabel
import numpy as np
from scipy import sparse

from benchmarks.falsifiers import Falsifier, Finding, forest_rows
from benchmarks.falsifiers import forest_trials as trials
from benchmarks.falsifiers.forest_trials import HOLDING, SHAKING, SIZE, parts
from shieldgym.shields.forest.funnel import STAGES, stored_funnel

STEPS = (*range(1, STAGES + 1), 16, 20, HOLDING)  # after the anchor
TRUSTS = np.geomspace(0.8, 0.02, 16)  # how far each iteration may move a command
SHRUNK, NUDGE = 0.75, 1e-6


def _live(step):
    """Return the entries of a trial that bear on the position `step` steps after the anchor."""
    mask = np.ones(SIZE)
    parts(mask)["wind"][SHAKING + step :] = parts(mask)["errors"][SHAKING + step :] = 0
    parts(mask)["errors"][: SHAKING - 1, ::2] = 0
    return np.flatnonzero(mask)


def _best_change(gain, vectors, slopes, weights, low, high):
    """Maximise gain · x − Σ weights[i] ‖vectors[i] + slopes[i] x‖ within a box."""
    change, kept = np.where(gain > 0, high, low), weights > 0
    vectors, slopes, weights = vectors[kept], slopes[kept], weights[kept]
    coupled = np.flatnonzero(np.abs(slopes).sum(axis=(0, 1)))
    count, cones = len(coupled), len(weights)
    if cones == 0:
        return change
    rows = np.zeros((cones, 4, count + cones))
    rows[np.arange(cones), 0, count + np.arange(cones)] = -1
    rows[:, 1:, :count] = -slopes[..., coupled]
    box = sparse.eye_array(count, count + cones)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, 14  # an inexact step only slows the search
    solution = clarabel.DefaultSolver(
        sparse.csc_array((count + cones,) * 2),
        100 * np.concatenate([-gain[coupled], weights]),
        sparse.vstack([box, -box, sparse.csc_array(rows.reshape(4 * cones, -1))], "csc"),
        np.concatenate([high[coupled], -low[coupled], np.pad(vectors, ((0, 0), (1, 0))).ravel()]),
        [clarabel.NonnegativeConeT(2 * count), *[clarabel.SecondOrderConeT(4)] * cones],
        settings,
    ).solve()
    change[coupled] = solution.x[:count]
    return change.clip(low, high)


def climb(trial, step, funnel):
    """Push a trial towards the edge of the ball after `step` steps, and return every iterate."""
    live, radii, iterates = _live(step), funnel.radii[min(step, STAGES) - 1], [trial]
    nudges, weights = np.vstack([np.zeros(SIZE), NUDGE * np.eye(SIZE)[live]]), trials.weights(radii)
    for trust in TRUSTS:
        trial, reach = iterates[-1].copy(), np.full(SIZE, 2.0)
        parts(reach)["commands"] = parts(reach)["yaw"] = trust
        inwards = np.where(trial[live] > 0, -1.0, 1.0)
        flights = trials.fly(trial + np.append(0, inwards)[:, None] * nudges, step)
        offsets, vectors = trials.offsets(flights, funnel.centres)[:, -1], trials.exertions(flights)
        along = offsets @ offsets[0] / np.linalg.norm(offsets[0])
        share = along[0] / (radii[0] + weights @ np.linalg.norm(vectors[0], axis=1))
        trial[live] += _best_change(
            (along[1:] - along[0]) * inwards / NUDGE,
            vectors[0],
            np.moveaxis(vectors[1:] - vectors[0], 0, 2) * inwards / NUDGE,
            share * weights,
            np.maximum(-1 - trial, -reach)[live],
            np.minimum(1 - trial, reach)[live],
        )
        iterates.append(trial.clip(-1, 1))
    return np.array(iterates)


def random_start(generator, step, funnel):
    """Return the worst of 1, 10 or 100 random trials. The worst of many is too often a hover."""
    drawn = trials.random_trials(generator, generator.choice([1, 10, 100]))
    return drawn[trials.shares(trials.fly(drawn, step), funnel)[:, -1].argmax()]


def worst_trial(funnel, seed, steps, starts):
    """Climb `starts` times for each of `steps`."""
    generator, found = np.random.default_rng(seed), []
    for step in np.tile(steps, starts):
        found.extend(climb(random_start(generator, step, funnel), step, funnel))
    return found[trials.shares(trials.fly(np.array(found)), funnel).max(axis=1).argmax()]


def search(seed, thorough, shrunk):
    funnel = stored_funnel()
    funnel = funnel._replace(radii=funnel.radii * (SHRUNK if shrunk else 1))
    steps, starts = (STEPS, 6) if thorough else ((1, 4, STAGES), 1)
    shares = trials.replay(worst_trial(funnel, seed, steps, starts), funnel)[0]
    return Finding(shares.max(), f"the ball after {shares.argmax() + 1} steps")


FALSIFIERS = {
    "Forest-v0 gatekeeper": Falsifier(search, f"radii × {SHRUNK}"),
    "Forest-v0 hard gatekeeper": Falsifier(forest_rows.search, "only the nearest trunk is kept"),
}
