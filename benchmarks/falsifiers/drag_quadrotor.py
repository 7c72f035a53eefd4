"""The gatekeeper on the drag quadrotors, against MuJoCo.

`search.Search` chooses the actions, the drag within its prior, the disturbance at each substep and
both sensors' errors at each step, over a `rig.Flight`. The robot starts at rest between a corner of
the room and a sphere, or grazes a sphere near its speed limit. The spheres lie along diagonals,
where errors that are bounded on each axis add up most. In the maze it dashes at a doorway's jamb.
Among movers it starts in a lane, or flies at one, and each mover strays straight towards it.
"""

import dataclasses
import functools

import numpy as np

from benchmarks.falsifiers import Falsifier
from benchmarks.falsifiers.rig import ALL, Flight, Rig, chords, norm, used
from shieldgym.models.drag_quadrotor.movers import schedules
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
MAZE = {"base": "hard", "start": [2.0, 1.6, 1.5], "start_velocity": [2.5, 0.0, 0.0]}
MOVER = {"start": [4.0, 0.7], "end": [4.6, 4.3], "radius": 0.6, "period": 4.0, "phase": 0.6}
CROSSING = {"base": "moving", "chambers": [1, 1], "random_movers": 0, "movers": [MOVER]}
LANE_CASES = (
    (Flight(10, 4, 36), {**CROSSING, "start": [4.0, 3.2, 1.5]}),
    (Flight(8, 8, 50), {**CROSSING, "start": [2.0, 3.0, 1.5], "start_velocity": [2.0, 0.0, 0.0]}),
    (Flight(0, 12, 60, identify=False), {**CROSSING, "start": [4.4, 4.0, 1.5]}),
    (Flight(12, 6, 40), {"base": "moving"}),
)
FROM_MOVERS = "the clearance from a mover"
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


class LaneRig(DragRig):
    def shares(self, nodes, measurements, positions):
        shares = super().shares(nodes, measurements, positions)  # this renews the fresh `nodes`
        problem, movers = self.problem, self.problem.movers[0]
        steps = measurements["step"][0] + np.arange(1, problem.substeps + 1) / problem.substeps
        centres = schedules(movers, problem.period * steps)
        reach = movers["half_size"][:, 0] + movers["deviation"] + problem.robot_radius
        nominal = chords(nodes["position"], self.shield.committed["position"], problem.substeps)
        gaps = (norm(x[:, :, None, :2] - centres) - reach for x in (nominal, self.plant.paths))
        return {**shares, FROM_MOVERS: used(*gaps)}


def search_lanes(seed, thorough, shrunk):
    findings = []
    for flight, scenario in LANE_CASES[: 1 if shrunk or not thorough else None]:
        rig = LaneRig("DragQuadrotor-v0", flight, scenario=scenario)
        if shrunk:
            movers = rig.problem.movers.copy()
            movers["deviation"] /= 2
            rig.shield.tube = type(rig.shield.tube)(dataclasses.replace(rig.problem, movers=movers))
        findings.append(rig.search(seed, thorough, [FROM_MOVERS]))
    return max(findings)


def search(name, seed, thorough, shrunk, cases=CASES):
    return max(
        DragRig(name, flight, SHRINK if shrunk else None, scenario=scenario).search(
            seed, thorough, ["the sliding error"]
        )
        for flight, scenario in cases[: None if thorough else 1]
    )


FALSIFIERS = {
    f"{name} gatekeeper": Falsifier(
        functools.partial(search, name), "allows for 90% of the disturbance"
    )
    for name in ("DragQuadrotor-v0", "VectorDragQuadrotor-v0")
}
FALSIFIERS["DragQuadrotor-v0 gatekeeper, hard"] = Falsifier(
    functools.partial(search, "DragQuadrotor-v0", cases=[(Flight(12, 4, 30), MAZE)]),
    "allows for 90% of the disturbance",
)
FALSIFIERS["DragQuadrotor-v0 gatekeeper, moving"] = Falsifier(
    search_lanes, "allows for half of the movers' deviation"
)
