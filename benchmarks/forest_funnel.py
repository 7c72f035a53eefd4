"""Calibrate the forest's tube against its falsifier, as docs/forest-shield.md describes.

python -m benchmarks.forest_funnel
python -m benchmarks.falsifiers Forest    # then check it, with other seeds
"""

import itertools
import json

import numpy as np
from scipy.optimize import linprog

from benchmarks.falsifiers import forest_trials as trials
from benchmarks.falsifiers.forest import STEPS, climb, random_start
from benchmarks.falsifiers.forest_trials import COVERS, PATH
from shieldgym.shields.forest.funnel import (
    ACTIVITIES,
    FORMAT_VERSION,
    HOLD,
    MOTIONS,
    STAGES,
    STORED,
    Funnel,
)

RANDOM_TRIALS, ROUNDS, SEED = 20_000, 25, 1
FACTOR = 1.2  # the radii that just cover every trial are enlarged by this


def fit_centres(flights):
    """Least squares, for the horizontal and the vertical apart. The last centre is the backup's."""
    centres = np.tile(HOLD, (STAGES, 1, 1))
    for stage, (row, axes) in itertools.product(range(STAGES - 1), enumerate(([0, 1], [2]))):
        motions = flights[:, : len(MOTIONS), axes].transpose(0, 2, 1).reshape(-1, len(MOTIONS))
        centres[stage, row] = np.linalg.lstsq(motions, flights[:, PATH + stage, axes].ravel())[0]
    return centres.round(5)


def fit_radii(flights, centres, cost):
    """Return the funnel that covers every flight at the least cost."""
    gaps = np.linalg.norm(trials.offsets(flights, centres), axis=2)
    activities, radii = trials.activities(flights), []
    for stage in range(STAGES):
        needed = gaps[:, trials.stages(flights) == stage].max(axis=1)
        rows = [needed.argmax()]  # few flights matter, so they are added as they are missed
        while True:
            best = linprog(cost, -activities[rows], -needed[rows]).x
            if (excess := needed - activities @ best).max() < 1e-6:
                break
            rows += np.argsort(-excess)[:20].tolist()
        radii.append(best)
    return Funnel(centres, np.array(radii), COVERS)


def calibrate():
    generator = np.random.default_rng(SEED)
    pool = trials.random_trials(generator, RANDOM_TRIALS)
    flights = trials.fly(pool)
    centres = fit_centres(flights)
    cost = trials.activities(flights).mean(axis=0) + np.eye(ACTIVITIES)[0]  # on average and at rest
    funnel = fit_radii(flights, centres, cost)
    for _ in range(ROUNDS):
        used, found = trials.shares(flights, funnel), []
        for step in STEPS:
            tight = generator.choice(np.argsort(-used[:, step - 1])[:30], 2, replace=False)
            for start in (*pool[tight], *(random_start(generator, step, funnel) for _ in range(2))):
                found.extend(climb(start, step, funnel))
        new = trials.fly(np.array(found))
        print(f"The searches reached {trials.shares(new, funnel).max():.0%} of the fit", flush=True)
        pool, flights = np.vstack([pool, found]), np.vstack([flights, new])
        funnel = fit_radii(flights, centres, cost)
    return funnel._replace(radii=(FACTOR * funnel.radii).round(5))


if __name__ == "__main__":
    content = {"format_version": FORMAT_VERSION, **calibrate()._asdict()}
    rows = [f' "{name}": {json.dumps(np.asarray(x).tolist())}' for name, x in content.items()]
    STORED.write_text("{\n" + ",\n".join(rows) + "\n}\n")
