"""Measure predicted-reach and the gatekeeper on Terrain-v0.

python benchmarks/terrain.py [agents] [edges] [shield] [hard] [escape] [speed]
"""

import copy
import itertools
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import mujoco
import numpy as np
from campaign import Campaign, Totals

import shieldgym
from shieldgym.controllers.predicted_reach import CERTAIN, IMPOSSIBLE, PredictedReach
from shieldgym.controllers.predicted_reach.facets import EDGE, judge_edges
from shieldgym.errors import UncertifiedWarning, UnreachableWarning
from shieldgym.evaluation.reproductions.predicted_reach import CASES

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import terrain_reference as reference

NAME, AGENT = "Terrain-v0", "predicted-reach"
SEEDS = range(5000, 5100)
BATCH, STEPS = 100, 1700


class Knowing(PredictedReach):
    """The same planner, given the true linearisation of every cell, so that it never probes."""

    def __init__(self, plant):
        super().__init__(plant.problem, prediction=False, caution=0)
        self._plant = plant

    def _new_navigator(self, index):
        navigator = super()._new_navigator(index)
        graph = navigator.graph
        for cell in np.ndindex(graph.free.shape):
            graph.learn(cell, reference.true_model(self._plant, graph.centres[cell]))
        return navigator


def episodes(agent, shield=None, seeds=SEEDS, audit=None, options=None, **keywords):
    env = shieldgym.make(NAME, shield, **keywords)
    plant = env.unwrapped.plant
    if agent == "knowing":
        agent = Knowing(plant)
    else:
        agent = shieldgym.make_agent(agent, env, **(options or {}))
    rows = []
    for seed in seeds:
        rows.append(reference.drive(env, agent, seed))
        if audit is not None:
            navigator = agent.navigator()
            graph, certain = navigator.graph, [one for one in navigator.crossings if one.certain]
            count_edges(audit, plant, graph.lines, graph.edges)
            audit["of them predicted"] += np.count_nonzero(graph.edges["kind"][~graph.identified])
            audit["crossings"] += len(navigator.crossings)
            audit["on certain edges"] += len(certain)
            audit["of those astray or late"] += sum(
                one.reached != one.target or one.time > one.time_bound for one in certain
            )
    return np.array(rows, float)


def count_edges(audit, plant, lines, edges):
    audit["wrong"] += len(reference.wrong_edges(plant, lines, edges))
    audit["certain"] += np.count_nonzero(edges["kind"] == CERTAIN)
    audit["impossible"] += np.count_nonzero(edges["kind"] == IMPOSSIBLE)


def show(counts):
    return ", ".join(f"{name} {count:,}" for name, count in counts.items())


def agents():
    runs = {
        "knowing": episodes("knowing"),
        AGENT: episodes(AGENT),
        "adversarial": episodes(AGENT, disturbance="adversarial"),
        "behind the shield": episodes(AGENT, "gatekeeper"),
        "prediction off": episodes(AGENT, options={"prediction": False}),
        "caution=0": episodes(AGENT, options={"caution": 0}),
        "naive": episodes("naive"),
        "naive behind the shield": episodes("naive", "gatekeeper"),
        "contact": episodes(AGENT, scenario="contact"),
        "contact, naive": episodes("naive", scenario="contact"),
    }
    for name, rows in runs.items():
        arrived, violated = rows[:, 0] > 0, rows[:, 1] > 0
        both = arrived & (runs["knowing"][:, 0] > 0)
        print(
            f"{name:24} arrives {arrived.sum()}, cleanly {(arrived & ~violated).sum()}, "
            f"violates {violated.sum()}; median {np.median(rows[arrived, 2]):.1f} s, "
            f"{np.median(rows[both, 2] / runs['knowing'][both, 2]):.2f} times the knowing"
        )


def edges():
    for label, keywords in (
        ("default", {}),
        ("adversarial, caution=0", {"disturbance": "adversarial", "options": {"caution": 0}}),
        ("paper", {"scenario": "paper", "options": CASES["paper"], "seeds": SEEDS[:20]}),
    ):
        audit = Counter()
        rows = episodes(AGENT, audit=audit, **keywords)
        print(f"{label}: {rows[:, 0].sum():.0f} of {len(rows)} arrive; {show(audit)}", flush=True)
    env, generator, audit = (
        shieldgym.make(NAME, identify=False),
        np.random.default_rng(0),
        Counter(),
    )
    plant, lines = env.unwrapped.plant, np.linspace(-10, 10, 21)
    for seed in SEEDS:
        env.reset(seed=seed)
        places, found = generator.uniform(-9, 9, (200, 2)), np.zeros((20, 20, 4), EDGE)
        for place in places[plant.ground.effort(0, places).argsort()[-5:]]:
            model = reference.survey(env, place, generator).model
            judge_edges(plant.problem, model, (lines, lines), found)
        count_edges(audit, plant, lines, found)
    print(f"surveys of the steepest ground: {show(audit)}")


class Auditor:
    """Asks MuJoCo for the clearance at each substep, with a copy of each scene's obstacles."""

    def __init__(self, envs):
        self._base = base = envs.unwrapped
        self._model = model = copy.copy(base.scene(0).model)
        self._data, self._robot = mujoco.MjData(model), model.geom("robot_hull").id
        mujoco.mj_kinematics(model, self._data)
        names = [model.geom(k).name for k in range(model.ngeom)]
        self._obstacles = [k for k, name in enumerate(names) if name.startswith("obstacle_")]
        self._shapes = np.zeros((base.num_envs, 2, model.ngeom, 3))

    def before_step(self):
        for i in np.flatnonzero(self._base.restarted):
            scene = self._base.scene(i).model
            self._shapes[i] = scene.geom_pos, scene.geom_size

    def reserves(self):
        model, data, least = self._model, self._data, []
        for shapes, path in zip(self._shapes, self._base.plant.paths, strict=True):
            data.geom_xpos[:], model.geom_size[:] = shapes
            distances = []
            for place in path:
                data.geom_xpos[self._robot, :2] = place
                distances += [
                    mujoco.mj_geomDistance(model, data, self._robot, k, 1.0, None)
                    for k in self._obstacles
                ]
            least.append(min(distances))
        return np.array(least)


def shield(scenario="default"):
    campaign, totals, steepest = Campaign(NAME, Auditor, BATCH, STEPS), Totals(), 0.0
    cases = itertools.product(("random", "naive", "reckless"), ("random", "adversarial"))
    for k, (agent, disturbance) in enumerate(cases):
        keywords = {"scenario": scenario, "disturbance": disturbance}
        for step in campaign.run(agent, "gatekeeper", 10**4 * k, **keywords):
            totals.add(step)
            field = step.truth.reshape(-1, 2, 3)
            steepest = max(steepest, np.abs(np.linalg.solve(field[..., 1:], field[..., :1])).max())
    print(f"{totals} m; holding took at most {steepest:.1%}")
    print(f"unshielded, reckless violates in {campaign.control(SEEDS[0], scenario=scenario)}")


def hard():
    shield("hard")


def escape():
    """Drive robots one way for a minute, and then try each of eight directions for 10 s."""
    envs = shieldgym.make_vec(NAME, 1000, "gatekeeper", scenario={"goal_size": 1e-6})
    envs.reset(seed=SEEDS[0])
    headings = np.random.default_rng(0).normal(size=(1000, 2))
    for _ in range(600):
        stopped = envs.step(headings / np.abs(headings).max(axis=1, keepdims=True))[0][:, :2]
    left = np.zeros(1000, bool)
    for action in set(itertools.product((-1, 0, 1), repeat=2)) - {(0, 0)}:
        twin = copy.deepcopy(envs)
        for _ in range(100):
            places = twin.step(np.tile(action, (1000, 1)))[0][:, :2]
            left |= np.linalg.norm(places - stopped, axis=1) > 0.5
    print(f"{left.sum()} of 1,000 stopped robots get half a metre away")


def speed():
    def update(problem, model, lines):
        times = []
        for _ in range(30):
            found = np.zeros((len(lines) - 1, len(lines) - 1, 4), EDGE)
            start = time.perf_counter()
            judge_edges(problem, model, (lines, lines), found)
            times.append(time.perf_counter() - start)
        return np.median(times), found["kind"]

    for scenario in ("default", "paper"):
        env = shieldgym.make(NAME, identify=False, scenario=scenario)
        env.reset(seed=SEEDS[0])
        model = reference.survey(env, np.full(2, 6.5), np.random.default_rng(0)).model
        problem, lines = env.unwrapped.problem, np.linspace(-10, 10, 21)
        ours, kinds = update(problem, model, lines)
        large, _ = update(problem, model, np.linspace(-10, 10, 65))
        start = time.perf_counter()
        expected = reference.kinds_by_linprog(problem, model, lines)
        theirs = time.perf_counter() - start
        print(
            f"{scenario}: {1e3 * ours:.2f} ms, {theirs / ours:,.0f} times as fast as linprog; "
            f"{(kinds != expected).sum()} of {kinds.size} verdicts differ, "
            f"and {np.count_nonzero(kinds)} are not uncertain; "
            f"64 × 64 costs {large / ours:.1f} times as much, for {64**2 / 20**2} times the cells"
        )


if __name__ == "__main__":
    for category in (UncertifiedWarning, UnreachableWarning):
        warnings.simplefilter("ignore", category)
    parts = {part.__name__: part for part in (agents, edges, shield, hard, escape, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
