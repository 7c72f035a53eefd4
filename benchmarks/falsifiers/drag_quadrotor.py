"""The gatekeeper on the drag quadrotors, against MuJoCo.

`search.Search` chooses the actions, the drag within its prior, the disturbance at each substep and
both sensors' errors at each step, over a `rig.Flight`. The robot starts at rest between a corner of
the room and a sphere, or grazes a sphere near its speed limit. The spheres lie along diagonals,
where errors that are bounded on each axis add up most.
"""

import functools

import numpy as np

from benchmarks.falsifiers import Falsifier
from benchmarks.falsifiers.rig import ALL, Flight, Rig, chords, norm, used
from shieldgym.models.numerics import geometry
from shieldgym.shields.drag_quadrotor.tracking_error import fresh_tube, grow, input_reserve

CORNERED = {
    "start": [0.6, 0.6, 0.6],
    "goal": [10.0, 1.0, 1.0],
    "obstacles": [{"shape": "sphere", "center": [1.3, 1.3, 1.3], "radius": 0.4}],
}
GRAZING = {**CORNERED, "start": [0.9, 0.83, 0.83], "start_velocity": [2.35, 0.0, 0.0]}
CASES = (
    (Flight(16, 4, 24), CORNERED),
    (Flight(0, 10, 40, identify=False), CORNERED),
    (Flight(4, 4, 24), GRAZING),
)
SHRINK = {"disturbance_bound": 0.9}


class DragRig(Rig):
    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self.shapes["drag"] = (1, 2)

    def restart(self, choices):
        super().restart(choices)
        low, high = self.problem.coefficient_prior.T
        self.plant._episodes["drag"] = low + (high - low) * (choices["drag"][:, 0] + 1) / 2
        self.plant._set_fluid(ALL)

    def shares(self, nodes, measurements, positions):
        c, new, old = self.c, self.shield.committed.view(np.recarray), nodes.view(np.recarray)
        fresh = new.age == 1
        for name in self.sensors:
            old[name][fresh] = measurements[name][fresh]
        old.sliding[fresh], old.radius[fresh] = fresh_tube(c)
        path, velocity = self.plant.paths[..., :3], self.plant.paths[:, -1, 3:]
        error, nominal = path[:, -1] - new.position, chords(old.position, new.position, c.substeps)

        speed, acceleration = norm(old.velocity), (new.velocity - old.velocity) / c.period
        mismatch = np.maximum(
            new.linear_width + new.mismatch_slope * speed,
            new.knee_mismatch + new.quadratic_width * (speed - new.knee),
        )
        sag = grow(c, new, speed, mismatch, norm(acceleration), old.sliding, old.radius)[2]
        planned = acceleration + (new.linear + new.quadratic * speed)[:, None] * old.velocity
        feedback = c.acceleration_limit * self.plant.measurement["action"] - planned
        spare = c.speed_limit - np.abs([new.velocity, velocity])
        return {
            "the sliding error": norm(velocity - new.velocity + c.lam * error) / new.sliding,
            "the position error": norm(error) / new.radius,
            "the path between samples": (
                norm(path - nominal).max(axis=1) / (np.maximum(old.radius, new.radius) + sag)
            ),
            "the reserve of thrust": (
                norm(feedback) / input_reserve(c, new, speed, old.sliding, old.radius)
            ),
            "the clearance": used(self._clearances(nominal), self._clearances(path)),
            "the speed limit": used(*spare),
        }

    def _clearances(self, points):
        problem = self.problem
        distances = geometry.clearances(problem.room, problem.obstacles[0], points.reshape(-1, 3))
        return distances - problem.robot_radius


def search(name, seed, thorough, shrunk):
    return max(
        DragRig(name, flight, SHRINK if shrunk else None, scenario=scenario).search(
            seed, thorough, ["the sliding error"]
        )
        for flight, scenario in CASES[: None if thorough else 1]
    )


FALSIFIERS = {
    f"{name} gatekeeper": Falsifier(
        functools.partial(search, name), "allows for 90% of the disturbance"
    )
    for name in ("DragQuadrotor-v0", "VectorDragQuadrotor-v0")
}
