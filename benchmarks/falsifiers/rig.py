"""The gatekeeper on a batch of true plants, whose disturbances and sensor errors are chosen.

A flight has three parts. For `free` steps the shield decides as it always does. It is then offered
a plan of `planned` steps. From there on every new candidate is barred, so it must track that
commitment and its backup to the end, as it promises that it can.
"""

import dataclasses
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

import shieldgym
from benchmarks.falsifiers.search import EVERY_ROW, WIDTH, Search
from shieldgym.arrays import as_namespace
from shieldgym.shields.gatekeeper.shield import GatekeeperShield

ALL = np.arange(WIDTH)


class Flight(NamedTuple):
    free: int
    planned: int
    steps: int  # in all
    identify: bool = True


class Rig(ABC):
    """A game for `Search`. A robot's subclass adds `shares`, and any choices of its own.

    Args:
        shrink: The share of some of the problem's bounds, by name, that the tube is built for.
        **keywords: The environment's.

    Attributes:
        c: The constants of the shield's tube.
        shapes: Those of the choices. The disturbance has a row for each physics substep.
    """

    sensors = ("position", "velocity")
    tries = 1

    def __init__(self, name, flight, shrink=None, **keywords):
        envs = shieldgym.make_vec(name, WIDTH, identify=False, num_threads=1, **keywords)
        self.plant, self.flight = envs.unwrapped.plant, flight
        self.problem = problem = self.plant.problem
        self.estimator = problem.new_estimator() if flight.identify else None
        self.shield = GatekeeperShield(problem, self.estimator)
        if shrink:
            less = {name: share * getattr(problem, name) for name, share in shrink.items()}
            self.shield.tube = type(self.shield.tube)(dataclasses.replace(problem, **less))
        self.c = as_namespace(self.shield.tube.constants)
        self._sets, self._barred = self.shield.sets, self.shield.sets.copy()
        self._barred["bounds"] = np.nan
        self.plant._integrate = lambda _: self.integrate(self._pushes)
        for sensor in self.sensors:
            self.plant._settings[f"{sensor}_noise"] = 0.0
        size = problem.action_size
        self.shapes = {
            "actions": (flight.free + flight.planned, size),
            "disturbance": (flight.steps * problem.substeps, size),
            **dict.fromkeys(self.sensors, (flight.steps + 1, size)),
        }

    def search(self, seed, thorough, bounds):
        """Attack every bound down to single substeps or, unless `thorough`, `bounds` coarsely."""
        search = Search(self, self.shapes, seed)
        if thorough:
            search.run(None, (1, 4), 3, self.tries)
            return search.run(bounds, (1, 4, 16, EVERY_ROW), 2)
        return search.run(bounds, (1, 4), 3, self.tries)

    def __call__(self, choices):
        plant, shield, (free, planned, steps, _) = self.plant, self.shield, self.flight
        self.restart(choices)
        self._sense(choices, 0)
        if self.estimator:
            self.estimator.reset(plant.measurement, ALL)
        shield.sets = self.covered()
        started = shield.try_start(plant.measurement, ALL)
        pushes = choices["disturbance"].reshape(WIDTH, steps, self.problem.substeps, -1)
        history = []
        for step in range(steps):
            if step == free:
                for i in ALL:
                    shield.offer_plan(choices["actions"][i, free:], i)
            shield.sets = self.covered() if step <= free else self._barred
            before = shield.committed.copy(), plant.measurement.copy(), plant.qpos.copy()
            actions = choices["actions"][:, min(step, free + planned - 1)].copy()
            shield.decide(plant.measurement, actions)
            self._pushes = self.problem.disturbance_bound * pushes[:, step]
            plant.step(actions)
            self._sense(choices, step + 1)
            if self.estimator:
                self.estimator.update(plant.measurement)
            shield.observe(plant.measurement)
            with np.errstate(all="ignore"):
                shares = self.shares(*before)
            history.append({**shares, "a withdrawn certificate": ~shield.status["certified"]})
        return {
            bound: np.where(started, [shares[bound] for shares in history], 0.0).T
            for bound in history[0]
        }

    def restart(self, choices):
        """Begin the same episode in every row."""
        self.plant.reset(ALL, [0] * WIDTH, np.empty((WIDTH, self.plant.observation_size)))

    def covered(self):
        """Return the parameter sets that new tubes cover."""
        return self._sets

    def integrate(self, pushes):
        plant = self.plant
        for substep in range(self.problem.substeps):
            plant._state["qfrc_applied"] = pushes[:, substep]
            plant.batch.step()
            plant.paths[:, substep] = np.hstack([plant._state["qpos"], plant._state["qvel"]])

    @abstractmethod
    def shares(self, nodes, measurements, positions):
        """Return each bound's share in the last step, given what stood before that step."""

    def _sense(self, choices, step):
        for sensor in self.sensors:
            bound = getattr(self.problem, f"{sensor}_noise")
            self.plant.measurement[sensor] += bound * choices[sensor][:, step]


def norm(vectors):
    return np.linalg.norm(vectors, axis=-1)


def chords(starts, ends, substeps):
    """Return the points of straight steps at the time of each substep."""
    shares = np.arange(1, substeps + 1)[:, None] / substeps
    return starts[:, None] + shares * (ends - starts)[:, None]


def used(nominal, true):
    """Return the largest share of a nominal's margins that the truth has used up."""
    return np.where(nominal > 0, 1 - true / nominal, true < 0).reshape(WIDTH, -1).max(axis=1)
