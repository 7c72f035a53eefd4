"""Measure the planners and the gatekeeper on Forest-v0.

python benchmarks/forest.py [forests] [trap] [speed] [shield] [hard] [escape]
"""

import copy
import itertools
import sys

import mujoco
import numpy as np
from campaign import Campaign, Totals

import shieldgym
from shieldgym.controllers.nmpc import solvers
from shieldgym.evaluation.reproductions.residual_gp import cross

NAME, SEEDS = "Forest-v0", range(5000, 5100)
BATCH, STEPS = 100, 850


def report(label, runs):
    arrived = [one.distance for one in runs if one.success] or [np.nan]
    print(
        f"{label:40} {sum(one.success for one in runs)} of {len(runs)} arrive cleanly, "
        f"{sum(one.margin < 0 for one in runs)} collide; least clearance "
        f"{min(one.margin for one in runs):.3f} m; {np.mean(arrived):.2f} m flown; tracking error "
        f"{np.mean([one.tracking_error for one in runs]):.4f} m"
    )


def forests():
    cases = [("gp-nmpc", None, "random"), ("nmpc", None, "random")]
    for name, shield, disturbance in [*cases, ("gp-nmpc", "gatekeeper", "adversarial")]:
        env = shieldgym.make(NAME, shield, disturbance=disturbance)
        agent = shieldgym.make_agent(name, env)
        report(f"{name}, {shield}, {disturbance}", [cross(env, agent, seed) for seed in SEEDS])
    results = shieldgym.compare(NAME, "naive", episodes=100, seed=SEEDS[0], progress=False)
    print(results)


def trap():
    env = shieldgym.make(NAME, scenario="trap")
    for name, regenerate in itertools.product(("gp-nmpc", "nmpc"), (True, False)):
        agent = shieldgym.make_agent(name, env, regenerate=regenerate)
        report(f"{name}, {regenerate=}", [cross(env, agent, seed) for seed in SEEDS[:20]])


def speed():
    """Whole decisions, with the map and the replanner. The solvers take turns, by episode."""
    env, runs = shieldgym.make(NAME), {solver: [] for solver in solvers.SOLVERS}
    agents = {solver: shieldgym.make_agent("gp-nmpc", env, solver=solver) for solver in runs}
    for seed, solver in itertools.product(SEEDS[:10], runs):
        runs[solver].append(cross(env, agents[solver], seed))
    seconds = {name: np.concatenate([one.seconds for one in ones]) for name, ones in runs.items()}
    for solver, times in seconds.items():
        report(solver, runs[solver])
        print(
            f"  {1e3 * times.mean():.2f} ms a step, {1e3 * np.percentile(times, 99):.2f} at the "
            f"99th percentile; {seconds['ipopt'].mean() / times.mean():.1f} times as fast as ipopt"
        )


class Auditor:
    """Finds the least clearance over a step's substeps from the true trees."""

    def __init__(self, envs):
        self._plant = envs.unwrapped.plant

    def before_step(self):
        """The trees stay until the next reset."""

    def reserves(self):
        plant = self._plant
        places, trees = plant.paths[:, :, None, :3], plant.trees[:, None]
        trunks = np.hypot(*np.moveaxis(places[..., :2] - trees[..., :2], 3, 0)) - trees[..., 2]
        sides = np.minimum(places, plant.problem.room - places).min(axis=(1, 2, 3))
        return np.minimum(trunks.min(axis=(1, 2)), sides) - plant.problem.robot_radius


def shield():
    campaign, totals = Campaign(NAME, Auditor, BATCH, STEPS), Totals()
    cases = itertools.product(
        ("random", "naive", "reckless"), ("random", "adversarial"), ("default", "short")
    )
    for k, (agent, disturbance, scenario) in enumerate(cases):
        keywords = {"disturbance": disturbance, "scenario": scenario}
        totals.add_all(campaign.run(agent, "gatekeeper", 10**4 * k, **keywords))
    print(f"{totals} m\nunshielded, reckless violates in {campaign.control(SEEDS[0])}")


class GeometryAuditor:
    """Has MuJoCo measure, at each substep, the distance to every side and to the trunks nearby."""

    NEARBY = 1.0  # m, from the trunk's surface to the vehicle's centre at the end of the step

    def __init__(self, envs):
        self._plant = plant = envs.unwrapped.plant
        self._models = [plant.build_scene() for _ in range(envs.num_envs)]
        model = self._models[0]
        self._data, self._episodes = mujoco.MjData(model), np.full(envs.num_envs, -1)
        self._hull, self._first = model.geom("robot_hull").id, model.geom("obstacle_0").id
        self._sides = np.flatnonzero(model.geom_type == mujoco.mjtGeom.mjGEOM_PLANE).tolist()

    def before_step(self):
        for i in np.flatnonzero(self._episodes != self._plant.problem.episode):
            self._plant.write_scene(i, self._models[i], self._data)
        self._episodes[:] = self._plant.problem.episode

    def reserves(self):
        plant, data, measure = self._plant, self._data, mujoco.mj_geomDistance
        offsets = plant.trees[..., :2] - plant.paths[:, -1:, :2]
        nearby = np.linalg.norm(offsets, axis=2) - plant.trees[..., 2] < self.NEARBY
        least = np.empty(len(nearby))
        for i, model in enumerate(self._models):
            geoms, gaps = self._sides + (self._first + np.flatnonzero(nearby[i])).tolist(), []
            for pose in plant.paths[i]:
                data.qpos = pose
                mujoco.mj_kinematics(model, data)
                gaps += [measure(model, data, self._hull, geom, 1.0, None) for geom in geoms]
            least[i] = min(gaps)
        return least


def hard(steps=1500):
    """The hard scenario's campaign. Only informed gets deep into the forest, so it flies too."""
    campaign, totals = Campaign(NAME, GeometryAuditor, BATCH, steps), Totals("intervened")
    cases = itertools.product(("random", "naive", "reckless"), ("random", "adversarial"))
    for k, (agent, disturbance) in enumerate([*cases, ("informed", "adversarial")]):
        keywords = {"disturbance": disturbance, "scenario": "hard"}
        totals.add_all(campaign.run(agent, "gatekeeper", 10**5 * (k + 1), **keywords))
    print(f"{totals} m")
    for agent in ("naive", "reckless"):
        print(f"unshielded, {agent} violates in {campaign.control(0, agent, scenario='hard')}")


def escape():
    """Press vehicles against the nearest surface, and then fly each straight back for 3 s."""
    envs = shieldgym.make_vec(NAME, 1000, "gatekeeper", scenario="short", disturbance="adversarial")
    agent, observations = shieldgym.make_agent("reckless", envs), envs.reset(seed=SEEDS[0])[0]
    for _ in range(100):
        actions = agent.predict(observations)[0]
        observations = envs.step(actions)[0]
    for strength in (1.0, 0.2):
        twin = copy.deepcopy(envs)
        places = [twin.step(-strength * actions)[0][:, :3] for _ in range(30)]
        left = np.linalg.norm(places - observations[:, :3], axis=2).max(axis=0) > 0.3
        print(f"{left.sum()} of 1,000 stopped vehicles get 0.3 m away with actions of {strength}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (forests, trap, speed, shield, hard, escape)}
    for name in sys.argv[1:] or parts:
        parts[name]()
