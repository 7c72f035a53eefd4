"""The gatekeeper on the collecting robot, against MuJoCo.

`search.Search` chooses the actions, the disturbance at each substep and both sensors' errors at
each step, over a `rig.Flight`. The robot drives empty at a wall that it has not seen, or picks up a
heavy object in the middle of a commitment, just before a wall. On the hard field it drives among
drawn walls, and into the corners of a dead end. Only the marking of seen patches uses the true
position where it would use the measured one.
"""

import functools

import numpy as np

from benchmarks.falsifiers import Falsifier
from benchmarks.falsifiers.rig import Flight, Rig, chords, norm, used
from shieldgym.models.numerics import plane

UNSEEN = {"obstacles": [[1.25, 0.0, 0.2, 4.0]], "objects": [[-4.0, -4.0]], "masses": [1.0]}
LADEN = {
    "obstacles": [[0.8, 0.0, 0.2, 4.0]],
    "objects": [[0.15, 0.0], [-4.0, -4.0]],
    "masses": [6.0, 0.1],
    "rest_speed": 0.3,
}
CASES = (Flight(2, 4, 24), UNSEEN), (Flight(20, 4, 80), UNSEEN), (Flight(0, 16, 48), LADEN)
DEAD_END = {
    "base": "hard",
    "obstacles": [
        [1.2, 0.0, 0.075, 0.65],
        [0.45, 0.575, 0.675, 0.075],
        [0.45, -0.575, 0.675, 0.075],
    ],
    "pockets": 1,
}
HARD_CASES = (
    (Flight(2, 4, 24), DEAD_END),
    (Flight(16, 4, 56), DEAD_END),
    (Flight(24, 4, 64), "hard"),
)
SHRINK = {"disturbance_bound": 0.9}


class CollectorRig(Rig):
    def shares(self, nodes, measurements, positions):
        c, new = self.c, self.shield.committed
        fresh = new["eye"] == plane.points(measurements["position"])
        start, before = (
            np.where(fresh[:, None], measurements[name], plane.pairs(nodes[name]))
            for name in self.sensors
        )
        end, after = plane.pairs(new["position"]), plane.pairs(new["velocity"])
        path, velocity = self.plant.paths[..., :2], self.plant.paths[:, -1, 2:]
        error, nominal = path[:, -1] - end, chords(start, end, c.substeps)
        push = self.plant._state["ctrl"] / measurements["mass"][:, None]
        return {
            "the sliding error": norm(velocity - after + c.lam * error) / (c.lam * c.radius),
            "the position error": norm(error) / c.radius,
            "the path between samples": (
                norm(path - nominal).max(axis=1) / (c.need - c.robot_radius)
            ),
            "the reserve of force": norm(push - (after - before) / c.period) / c.reserve,
            "the clearance": used(self._clearances(nominal), self._clearances(path)),
        }

    def _clearances(self, points):
        """Measure against the true obstacles, detected or not. The fence is out of reach."""
        boxes = self.plant.true_layout(0)[1]
        gaps = np.abs(points[..., None, :] - boxes["center"][:, :2]) - boxes["half_size"][:, :2]
        return norm(gaps.clip(0)).min(axis=-1) - self.c.robot_radius


def search(cases, seed, thorough, shrunk):
    return max(
        CollectorRig("Collector-v0", flight, SHRINK if shrunk else None, scenario=scenario).search(
            seed, thorough, ["the sliding error"]
        )
        for flight, scenario in cases[: None if thorough else 1]
    )


FALSIFIERS = {
    name: Falsifier(functools.partial(search, cases), "allows for 90% of the disturbance")
    for name, cases in (
        ("Collector-v0 gatekeeper", CASES),
        ("Collector-v0 hard gatekeeper", HARD_CASES),
    )
}
