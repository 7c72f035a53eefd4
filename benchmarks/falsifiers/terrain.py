"""The gatekeeper on unknown ground, against MuJoCo.

`search.Search` chooses the start, where the truth lies within the pad's bounds, the actions, the
disturbance at each substep and the sensor's error at each step, over a `rig.Flight`. The grounds
are a drawn one, the hard scenario's ridges, the paper's field, and a height map of a dome, whose
drift changes as fast as its stated Lipschitz constant allows at every place and in the direction of
each axis.

The rolling ball has no falsifier, because nothing is claimed for it.
"""

import functools
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.falsifiers import Falsifier
from benchmarks.falsifiers.rig import ALL, Flight, Rig, chords, norm, used
from benchmarks.falsifiers.search import WIDTH
from shieldgym.envs.terrain.bodies import _steer

FLIGHTS = Flight(0, 1, 3), Flight(0, 8, 16, identify=False), Flight(24, 4, 36)
SHRINK = 0.8
SHRINK_HARD = 0.5  # more of that tube is for the Lipschitz constant, which is not shrunk


class TerrainRig(Rig):
    sensors = ("position",)
    tries = 4

    def __init__(self, flight, scenario, share=1.0):
        super().__init__("Terrain-v0", flight, {"disturbance_bound": share}, scenario=scenario)
        self._share = share
        self.shapes |= {"start": (1, 2), "pad": (1, 6)}
        super().restart(None)  # which draws the ground, once
        self._anchors = np.zeros((WIDTH, 2))

    def restart(self, choices):
        plant, layouts, prior = self.plant, self.problem.layouts, self.problem.parameter_prior
        layouts["start"] = self.problem.half_width * choices["start"][:, 0]
        plant.body.place(ALL)
        plant.measurement["position"], plant.measurement["step"] = layouts["start"], 0
        accuracy = plant.scenario.pad_accuracy * np.tile([self.problem.input_limit, 1.0, 1.0], 2)
        offsets = accuracy[:, None] * (choices["pad"][:, 0, :, None] + [-1.0, 1.0])
        layouts["pad"] = (plant.true_parameters[..., None] + offsets).clip(*prior.T[..., None])
        self._anchors[:] = layouts["start"]
        # The tube is tightest where the robot barely moves, so actions are chosen about that.
        still, chosen = self._holding_actions()[:, None], choices["actions"]
        choices["actions"] = still + np.abs(chosen) * (np.sign(chosen) - still)

    def covered(self):
        sets = super().covered().copy()
        for bounds in (sets["bounds"], sets["velocity"]):
            bounds += (1 - self._share) * (bounds.mean(axis=-1, keepdims=True) - bounds)
        return sets

    def integrate(self, pushes):
        ground, body, commands = self.plant.ground, self.plant.body, self.plant._commands
        for substep in range(self.problem.substeps):
            commands[:, 1] = pushes[:, substep]
            _steer(ground.surfaces, ground.controls, commands, body.state)
            body.batch.step()
            body.paths[:, substep] = body.state["qpos"]

    def shares(self, nodes, measurements, positions):
        c, node, path = self.c, self.shield.committed.view(np.recarray), self.plant.paths
        measured, action = self.plant.measurement["position"], self.plant.measurement["action"]
        fresh = (node.origin == measurements["position"]).all(axis=1) & ~node.holding
        self._anchors[fresh] = positions[fresh]
        travel = norm(path - self._anchors[:, None]).max(axis=1)
        held = np.abs(measured - node.hold_point).max(axis=1)
        chord = chords(measurements["position"], measured, c.substeps)
        return {
            "the disc": norm(measured - node.position) / node.radius,
            "the box of the backup": np.where(node.holding, held / node.hold_size, 0.0),
            "the distance travelled": np.where(node.holding, 0.0, travel / node.travel),
            "the path between samples": norm(path - chord).max(axis=1) / c.wobble,
            "the backup's input": np.where(node.holding, np.abs(action).max(axis=1), 0.0),
            "the input that holds": np.abs(self._holding_actions()).max(axis=1),
            "the clearance": used(
                self._clearances(node.position[:, None]), self._clearances(path[:, -1:])
            ),
        }

    def _holding_actions(self):
        field = self.plant.true_parameters.reshape(WIDTH, 2, 3)
        return -np.linalg.solve(field[..., 1:], field[..., :1])[..., 0] / self.c.input_limit

    def _clearances(self, points):
        craters = self.problem.craters[0]
        gaps = norm(points[..., None, :] - craters[:, :2]) - craters[:, 2] - self.c.robot_radius
        edges = self.c.half_width - np.abs(points)
        return np.concatenate([gaps, edges], axis=-1).min(axis=-1)


def drawn(folder):
    return "default"


def hard(folder):
    return "hard"


def paper(folder):
    return "paper"


def dome(folder):
    squares = np.linspace(-10, 10, 21) ** 2
    np.save(folder / "dome.npy", -0.09 * np.add.outer(squares, squares))
    return {"height_map": folder / "dome.npy", "solvable": False, "drift_lipschitz": 0.0}


def search(ground, shrink, seed, thorough, shrunk):
    with tempfile.TemporaryDirectory() as folder:
        scenario, share = ground(Path(folder)), shrink if shrunk else 1.0
        return max(
            TerrainRig(flight, scenario, share).search(seed, thorough, ["the disc"])
            for flight in FLIGHTS[: None if thorough else 1]
        )


GROUNDS = {
    "drawn": (drawn, SHRINK),
    "hard": (hard, SHRINK_HARD),
    "the paper's field": (paper, SHRINK),
    "a height map": (dome, SHRINK),
}
FALSIFIERS = {
    f"Terrain-v0 gatekeeper, {name}": Falsifier(
        functools.partial(search, ground, shrink),
        f"allows for {shrink:.0%} of the disturbance and of the bounds on the ground",
    )
    for name, (ground, shrink) in GROUNDS.items()
}
