"""Measure the collecting agents and the gatekeeper on Collector-v0.

python benchmarks/collector.py [agents] [ten] [blind] [shield] [hard] [escape] [order]

`shieldgym reproduce collection` measures the paper's field. Run with OMP_NUM_THREADS=1, as
processor time counts every thread.
"""

import copy
import itertools
import sys
import time

import mujoco
import numpy as np
from campaign import Campaign, Totals

import shieldgym
from shieldgym.evaluation.reproductions.collection import (
    CASES,
    EVENT_DRIVEN,
    HEURISTICS,
    NAME,
    drive,
)
from shieldgym.models.collection_order import EXACT_LIMIT, order_from

SEED = 5000
BATCH, STEPS, NEAR = 100, 1300, 0.05
DRIVERS = ("random", "naive", "reckless", "rammer")
RUNS = list(itertools.product(DRIVERS, ("random", "adversarial")))
TEN = {"masses": [1, 2, 2, 1, 2, 2, 1, 2, 2, 1]}


def missions(name, count, shield=None, first_seed=SEED, **keywords):
    """Print one line for an agent's missions, and return their final times."""
    env = shieldgym.make(NAME, shield, **keywords)
    agent, began = shieldgym.make_agent(name, env), time.process_time()
    agent.predict(env.reset(seed=first_seed)[0])
    first, rows, recoveries = time.process_time() - began, [], 0
    for seed in range(first_seed, first_seed + count):
        rows.append(drive(env, agent, seed)[0])
        recoveries += getattr(agent.mission(), "recoveries", 0)
    column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    final, computing = column["final_time"], column["computing"]
    print(
        f"{name}, shield {shield}: {column['success'].sum()} of {count} finish, "
        f"{np.count_nonzero(column['violations'])} touch; {final.mean():.1f} s against a bound of "
        f"{column['lower_bound'].mean():.1f} s, search {column['search'].mean():.1f} s; computing "
        f"{computing.sum() / final.sum():.1%}, at most {(computing / final).max():.1%}, and "
        f"{first:.1f} s before; {recoveries} plans without a detection",
        flush=True,
    )
    return final


def agents():
    for name in EVENT_DRIVEN:
        bare, shielded = (missions(name, 10, shield) for shield in (None, "gatekeeper"))
        print(f"the shield costs it {shielded.mean() / bare.mean() - 1:.1%}")
    for name in HEURISTICS:
        missions(name, 10)


def ten():
    for name in EVENT_DRIVEN + HEURISTICS:
        missions(name, 10, scenario=TEN)


def blind():
    """Time the spiral when it too must be able to stop for an obstacle, though none is there."""
    scenario = {**CASES["clear"][0], "known_clear": False, "random_obstacles": 0}
    missions(HEURISTICS[0], 100, "gatekeeper", first_seed=0, scenario=scenario)


class Auditor:
    """Asks MuJoCo for the clearance at each substep, from each geom whose bounding box is near."""

    def __init__(self, envs):
        base = envs.unwrapped
        self._base, self._model = base, copy.copy(base.scene(0).model)
        model = self._model
        self._data, self._robot = mujoco.MjData(model), model.geom("robot_hull").id
        mujoco.mj_kinematics(model, self._data)
        names = [model.geom(k).name for k in range(model.ngeom)]
        self._obstacles = np.char.startswith(names, "obstacle_")
        self._centres, self._sizes, self._extents = np.zeros((3, base.num_envs, model.ngeom, 3))
        self._frames = np.zeros((base.num_envs, model.ngeom, 9))

    def before_step(self):
        for i in np.flatnonzero(self._base.restarted):
            scene = self._base.scene(i)
            self._centres[i], self._frames[i] = scene.data.geom_xpos, scene.data.geom_xmat
            self._sizes[i], turns = scene.model.geom_size, self._frames[i].reshape(-1, 3, 3)
            self._extents[i] = (np.abs(turns) @ self._sizes[i, :, :, None])[..., 0]

    def reserves(self):
        """Return each robot's least clearance over the last step, up to `NEAR`."""
        model, data, robot = self._model, self._data, self._robot
        paths, least = self._base.plant.paths[..., :2], np.full(len(self._sizes), NEAR)
        gaps = np.abs(paths[:, :, None] - self._centres[:, None, :, :2])
        far = (gaps - self._extents[:, None, :, :2]).max(axis=3) > NEAR + model.geom_rbound[robot]
        for i, substep, k in np.argwhere(~far & self._obstacles):
            data.geom_xpos[k], data.geom_xmat[k] = self._centres[i, k], self._frames[i, k]
            model.geom_size[k], data.geom_xpos[robot, :2] = self._sizes[i, k], paths[i, substep]
            least[i] = np.minimum(least[i], mujoco.mj_geomDistance(model, data, robot, k, 1, None))
        return least


class Rammer:
    """Drives at full force in straight lines, so that it meets obstacles at its top speed."""

    def __init__(self, seed):
        self._random, self._headings = np.random.default_rng(seed), np.ones(BATCH, complex)

    def predict(self, observations):
        turning = self._random.random(BATCH) < 0.015
        self._headings[turning] = np.exp(2j * np.pi * self._random.random(turning.sum()))
        return np.column_stack([self._headings.real, self._headings.imag]), None


def _campaign(scenario, shielded, unshielded):
    def driver(name, seed):
        return Rammer(seed) if name == "rammer" else name

    campaign = Campaign(NAME, Auditor, BATCH, STEPS)
    totals = Totals("intervened", "obstacle_detections", "pick_ups", "drop_offs")
    for k, (name, disturbance) in enumerate(shielded):
        keywords, seed = {"disturbance": disturbance, "scenario": scenario}, 10**4 * k
        totals.add_all(campaign.run(driver(name, seed), "gatekeeper", seed, **keywords))
    print(f"{totals} m", flush=True)
    for name in unshielded:
        violated = campaign.control(SEED, driver(name, SEED), scenario=scenario)
        print(f"unshielded, {name} violates in {violated}")


def shield():
    _campaign({"random_obstacles": 10}, RUNS, DRIVERS)


def hard():
    """The blind agents are soon stuck, so `informed` takes loads through the dead ends."""
    _campaign("hard", [*RUNS, ("informed", "adversarial")], DRIVERS)


def escape():
    """Drive robots one way for 20 s, and then try each of eight directions for 5 s."""
    envs = shieldgym.make_vec(NAME, 2000, "gatekeeper", scenario={"random_obstacles": 20})
    envs.reset(seed=SEED)
    headings = np.random.default_rng(0).normal(size=(2000, 2))
    for _ in range(200):
        stopped = envs.step(headings / np.abs(headings).max(axis=1, keepdims=True))[0][:, :2]
    left = np.zeros(2000, bool)
    for action in set(itertools.product((-1, 0, 1), repeat=2)) - {(0, 0)}:
        twin = copy.deepcopy(envs)
        for _ in range(50):
            places = twin.step(np.tile(action, (2000, 1)))[0][:, :2]
            left |= np.linalg.norm(places - stopped, axis=1) > 0.3
    print(f"{left.sum():,} of 2,000 stopped robots get 0.3 m away")


def order():
    random = np.random.default_rng(0)
    for count in (10, EXACT_LIMIT):
        results = []
        for _ in range(101):  # the first loads the compiled code
            places = random.uniform(-5, 5, (count, 2)) @ [1, 1j]
            task = (
                2 * np.sqrt(2 * np.abs(np.append(places, 0))),
                places,
                random.uniform(1, 2, count),
            )
            for limit in (count, 0):
                began = time.process_time()
                results.append(
                    [order_from(*task, 2.0, 2.0, limit).time, time.process_time() - began]
                )
        exact, rough = np.array(results[2::2]), np.array(results[3::2])
        excess = rough[:, 0] / exact[:, 0] - 1
        print(
            f"{count} objects: exact in {1e3 * np.median(exact[:, 1]):.1f} ms; the heuristic is "
            f"{np.median(exact[:, 1] / rough[:, 1]):.0f} times as quick, and {excess.mean():.2%} "
            f"longer, at most {excess.max():.1%}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (agents, ten, blind, shield, hard, escape, order)}
    for name in sys.argv[1:] or parts:
        parts[name]()
