"""Postures in which the arm touches itself, found by MuJoCo, and an agent that makes for them."""

import functools
import itertools

import numpy as np
from scipy.optimize import minimize

import shieldgym
from tests.support.franka_audit import Gauge
from tests.support.nrto_reference import HIGHEST, LOWEST, STRONGEST

TOUCHING = [(0, 4), (0, 5), (0, 6), (0, 7), (1, 5), (1, 6), (1, 7), (2, 6), (2, 7), (5, 7)]
"""The links that can touch and share no joint. Link 0 is the base."""


def new_gauge():
    return Gauge(shieldgym.make("Franka-v0").unwrapped.plant.build_scene())


def approaches(gauge, geoms, others, generator, draws, box=(LOWEST, HIGHEST), deep_enough=-0.01):
    """Yield local minima of the gap between two sets of geoms, from the best draws first."""
    pairs, bounds = list(itertools.product(geoms, others)), np.transpose(box)

    def gap(angles):
        gauge.place(angles)
        return max(gauge.gap(pairs), deep_enough)

    for start in sorted(generator.uniform(*box, (draws, 7)), key=gap):
        found = minimize(gap, start, bounds=bounds, options={"eps": 1e-4, "maxfun": 200})
        yield found.fun, found.x


@functools.cache
def contacts(each):
    """Return so many postures for each pair in `TOUCHING`, shape (pairs, each, 7)."""
    gauge, generator, postures = new_gauge(), np.random.default_rng(0), []
    for a, b in TOUCHING:
        found = approaches(gauge, gauge.links[a], gauge.links[b], generator, 50 * each)
        postures.append(list(itertools.islice((x for gap, x in found if gap < 0), each)))
    return np.array(postures)


class Folder:
    """Drives each arm at one of some `contacts`, and draws another every `patience` steps.

    The arms take the pairs in turn. Each draws its own top speed, from 0.5 to 3 rad/s.
    """

    def __init__(self, problem, postures, seed=0, patience=400):
        self._problem, self._contacts, self._patience = problem, postures, patience
        self._generator, self._steps = np.random.default_rng(seed), itertools.count()

    def predict(self, observations):
        angles, speeds, count = observations[:, :7], observations[:, 7:14], len(observations)
        turn, since = divmod(next(self._steps), self._patience)
        if since == 0:
            choices = self._contacts[(np.arange(count) + turn) % len(self._contacts)]
            noise = self._generator.uniform(0.5, 1, choices.shape[:2])  # the nearer, the likelier
            chosen = (noise * np.abs(choices - angles[:, None]).max(axis=2)).argmin(axis=1)
            self._targets = choices[np.arange(count), chosen]
            self._fastest = self._generator.uniform(0.5, 3, (count, 1))
        wanted = (8 * (self._targets - angles)).clip(-self._fastest, self._fastest)
        gain = min(20, 0.5 / self._problem.period)
        return self._problem.torques(angles, speeds, gain * (wanted - speeds)) / STRONGEST, None
