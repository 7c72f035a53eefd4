"""The gatekeeper and NRTO's tracking shield on the arm, against MuJoCo.

`search.Search` chooses the posture, the payload within its prior, the first actions, the
disturbance at each substep and both sensors' errors at each step. It also chooses the motion, and
with it the signs of friction:

- The gatekeeper starts at a chosen velocity. After the first actions every new candidate is barred,
  so that it must track its commitment and the backup.
- NRTO's shield is handed a chosen reference, which speeds up and stops again. It certifies any
  reference itself, so this covers more than the planner would offer. The first actions steer.

The shares are those of every bound in a node, with MuJoCo's inertia, places and gravity torques.
In a shelf of the hard scenario, one more is the share of the last 5 cm to a surface.
"""

import dataclasses
from types import SimpleNamespace

import numpy as np
from mujoco.batch import Batch

import shieldgym
from benchmarks.falsifiers import Falsifier
from benchmarks.falsifiers.search import WIDTH, Search
from shieldgym.envs.franka import FrankaScenario, mjcf
from shieldgym.envs.franka.scenario import hard_task, paper_task
from shieldgym.models.franka.dynamics import JOINTS, STRONGEST
from shieldgym.models.franka.planning import TrackedPlanning
from shieldgym.models.franka.problem import MEASUREMENT
from shieldgym.shields.franka.robust_policy import TrackingShield
from shieldgym.shields.franka.tracking_error import tube_constants
from shieldgym.shields.gatekeeper.shield import GatekeeperShield
from tests.support.franka_audit import Gauge

ALL, FREE_STEPS = np.arange(WIDTH), 2
MIDDLE, SPREAD = np.array([[0, 0, 0, -1.6, 0, 1.9, 0], [2, 1.2, 2.5, 1.3, 2.5, 1.3, 2.5]])
KNOWN_PAYLOAD = FrankaScenario(payload_prior=(1.0, 1.0))  # which leaves the tube less slack
SLIDING, POSITION = "the norm of the sliding error", "the norm of the position error"
ENTRY = "joint {}'s entry of the sliding error"
OTHERS = "the path between samples", "the hull's distance", "the speed's error", "a torque"
GAP, LAST_METRES, THINNER = "the last 5 cm to the shelf", 0.05, 0.009


class ArmGame:
    """A game for `Search`. A subclass has a shield, and says how to `start` it and `decide`."""

    middle, spread = MIDDLE, SPREAD  # of the first posture

    def __init__(self, scenario, steps, shrink):
        self.problem = problem = self.describe(scenario)
        less = {name: shrink * getattr(problem, name) for name in ("friction", "disturbance_bound")}
        self.shield = self.new_shield(dataclasses.replace(problem, **less))
        self.steps, self.lam = steps, tube_constants(problem)["lam"].item()
        self.plant, self.gauge = (Batch(mjcf.build(problem, False), WIDTH, 1) for _ in range(2))
        self.gravity, self.places = self.plant.bind("qfrc_gravcomp"), self.plant.bind("xpos")
        self.inertia, self.nominal_places = self.gauge.bind("M"), self.gauge.bind("xpos")
        self.measurement = np.zeros(WIDTH, MEASUREMENT)
        self.shapes = {
            "payload": (1, 1),
            **dict.fromkeys(("posture", "motion"), (1, JOINTS)),
            "actions": (FREE_STEPS, JOINTS),
            "disturbance": (steps * problem.substeps, JOINTS),
            **dict.fromkeys(("position", "velocity"), (steps + 1, JOINTS)),
        }

    def describe(self, scenario):
        open_space = {"obstacles": (), "random_obstacles": 0, "shelf": None, "crates": 0}
        return dataclasses.replace(scenario, **open_space, goal_size=9.0).describe(WIDTH)

    def __call__(self, choices):
        problem, plant, history = self.problem, self.plant, []
        plant.reset()
        for batch in (plant, self.gauge):
            payloads = np.interp(choices["payload"].ravel(), [-1, 1], problem.parameter_prior[0])
            batch.expand("body_mass")[:, -1] = payloads
        plant.qpos[:] = self.middle + self.spread * choices["posture"][:, 0]
        plant.qvel[:] = self.first_speed * choices["motion"][:, 0]
        self._sense(choices, 0)
        started, root = self.start(choices["motion"][:, 0]), self._root()
        pushes = choices["disturbance"].reshape(WIDTH, self.steps, problem.substeps, JOINTS)
        for step in range(self.steps):
            actions = choices["actions"][:, step].copy() if step < FREE_STEPS else None
            self.measurement["action"], nodes = self.decide(actions)
            plant.ctrl[:] = STRONGEST * self.measurement["action"]
            with np.errstate(all="ignore"):
                shares = self._during(nodes, root, problem.disturbance_bound * pushes[:, step])
                self._sense(choices, step + 1)
                shares |= self._after(nodes, root := self._root())
            self.shield.observe(self.measurement)
            history.append(shares | {"a withdrawn certificate": ~self.shield.status["certified"]})
        return {
            bound: np.where(started, [shares[bound] for shares in history], 0.0).T
            for bound in history[0]
        }

    def _during(self, nodes, root, pushes):
        """Take a step, and return the shares of the bounds that hold throughout it."""
        plant, substeps, shares = self.plant, self.problem.substeps, []
        self.gauge.qpos[:] = nodes["start"]
        self.gauge.forward()
        for k in range(substeps):
            plant.qfrc_applied[:] = pushes[:, k]
            plant.step()  # which leaves the places and the gravity torques of the substep's start
            left = 1 - (k + 1) / substeps
            chord = nodes["position"] + left * (nodes["start"] - nodes["position"])
            speed = nodes["velocity"] - left * self.problem.period * nodes["acceleration"]
            apart = np.linalg.norm(self.places - self.nominal_places, axis=2).max(axis=1)
            torque = np.abs(self.gravity + plant.ctrl) / (STRONGEST - nodes["spare"])
            shares.append(
                [
                    _norm(root, plant.qpos - chord) / nodes["path"],
                    apart / nodes["radius"] * (k == 0),
                    _norm(root, plant.qvel - speed) / nodes["rate_error"],
                    torque.max(axis=1) * (nodes["age"] > 1),  # at an anchor it is known exactly
                ]
            )
        return dict(zip(OTHERS, np.max(shares, axis=0), strict=True))

    def _after(self, nodes, root):
        """Return the shares of the tube's rows at the step's end."""
        apart, tube = self.plant.qpos - nodes["position"], nodes["tube"]
        sliding = self.plant.qvel - nodes["velocity"] + self.lam * apart
        entries = np.abs(np.stack([sliding, apart], axis=1) @ root @ root.mT) / tube[..., :JOINTS]
        return {
            SLIDING: _norm(root, sliding) / tube[:, 0, JOINTS],
            POSITION: _norm(root, apart) / tube[:, 1, JOINTS],
            **{ENTRY.format(j + 1): entries[:, 0, j] for j in range(JOINTS)},
            "an entry of the position error": entries[:, 1].max(axis=1),
        }

    def _sense(self, choices, step):
        for sensor, truth in (("position", self.plant.qpos), ("velocity", self.plant.qvel)):
            bound = getattr(self.problem, f"{sensor}_noise")
            self.measurement[sensor] = truth + bound * choices[sensor][:, step]
        self.measurement["step"] = self.measurement["tick"] = step

    def _root(self):
        """Return the Cholesky factor of the true inertia at the measured posture."""
        self.gauge.qpos[:] = self.measurement["position"]
        self.gauge.forward()
        lower = np.zeros((WIDTH, JOINTS, JOINTS))
        lower[:, *np.tril_indices(JOINTS)] = self.inertia
        return np.linalg.cholesky(lower)


class GatekeeperGame(ArmGame):
    first_speed = 0.8

    def new_shield(self, problem):
        return GatekeeperShield(problem)

    def start(self, motion):
        self.shield.sets["bounds"] = self.problem.parameter_prior
        return self.shield.try_start(self.measurement, ALL)

    def decide(self, actions):
        if actions is None:
            self.shield.sets["bounds"], actions = np.nan, np.zeros((WIDTH, JOINTS))
        self.shield.decide(self.measurement, actions)
        return actions, self.shield.committed


class ShelfGame(GatekeeperGame):
    """The arm starts about where it does in one episode. The shield may see thinner boxes."""

    spread = 0.12

    def __init__(self, seed, steps, thinner):
        self.env, self.thinner = shieldgym.make("Franka-v0", scenario="hard"), thinner
        self.env.reset(seed=seed)
        drawn = self.env.unwrapped.problem
        self.middle, self.scene = drawn.start[0], Gauge(self.env.unwrapped.plant.build_scene())
        self.scene.arrange(drawn.obstacles[0])
        super().__init__(hard_task(), steps, 1.0)

    def describe(self, scenario):
        problem = scenario.describe(WIDTH)
        problem.obstacles[:] = self.env.unwrapped.problem.obstacles
        problem.obstacles[:, problem.is_box, 4:] -= self.thinner
        return problem

    def _after(self, nodes, root):
        gaps = []
        for angles in self.plant.qpos:
            self.scene.place(angles)
            gaps.append(self.scene.gap(self.scene.outside_pairs))
        return super()._after(nodes, root) | {GAP: 1 - np.array(gaps) / LAST_METRES}


class TrackingGame(ArmGame):
    first_speed = 0.0

    def new_shield(self, problem):
        self.planning = TrackedPlanning(problem)
        self.planning.horizon = 3  # steering looks ahead to the end, which is slow
        return TrackingShield(problem, None, self.planning)

    def start(self, motion):
        references = 3.0 * motion[:, None] * np.array([[1], [-1], [0]])
        plans = [SimpleNamespace(opening=lambda _, one=one: one) for one in references]
        return np.array([not self.shield.start(self.measurement, i, plans[i]) for i in ALL])

    def decide(self, actions):
        actions = self.shield.status["policy_action"].copy() if actions is None else actions
        self.shield.decide(self.measurement, actions)
        return actions, self.shield._tracks["node"][:, 0]


def _norm(root, vectors):
    return np.linalg.norm(np.vecmat(vectors, root), axis=1)


def falsifier(game, shrink, *scenarios):
    """The short form plays the first scenario alone, and climbs one bound."""

    def search(seed, thorough, shrunk):
        def climb(scenario, steps, *how):
            played = game(scenario, steps, shrink if shrunk else 1.0)
            return Search(played, played.shapes, seed).run(*how)

        if not thorough:
            return climb(scenarios[0], 4, [SLIDING], (1,), 3)
        quick, slow = [SLIDING, *map(ENTRY.format, (1, 2, 5))], [POSITION, OTHERS[-1]]
        return max(
            max(climb(scenario, 4, quick, (1, 2), 3), climb(scenario, 30, slow, (1,), 3))
            for scenario in scenarios
        )

    return Falsifier(search, f"allows for {shrink:.0%} of friction and the disturbance")


def search_shelves(seed, thorough, shrunk):
    """The long form tries several shelves, and follows each backup to its end."""

    def climb(shelf, steps, *how):
        played = ShelfGame(shelf, steps, THINNER * shrunk)
        return Search(played, played.shapes, seed).run(*how)

    if not thorough:
        return climb(seed, 4, [GAP], (1,), 2)
    return max(climb(seed + k, 20, [GAP, SLIDING], (1,), 3) for k in range(4))


FALSIFIERS = {
    "Franka-v0 gatekeeper": falsifier(GatekeeperGame, 0.55, KNOWN_PAYLOAD, FrankaScenario()),
    "Franka-v0 gatekeeper, paper's model": falsifier(GatekeeperGame, 0.9, paper_task()),
    "Franka-v0 nrto": falsifier(TrackingGame, 0.6, KNOWN_PAYLOAD, FrankaScenario()),
    "Franka-v0 gatekeeper, hard": Falsifier(search_shelves, "sees boxes 9 mm smaller all round"),
    "Franka-v0 nrto, hard": falsifier(
        TrackingGame, 0.6, dataclasses.replace(hard_task(), payload_prior=(0.4, 0.4)), hard_task()
    ),
}
