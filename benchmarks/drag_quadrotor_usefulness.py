"""Measure that the shield leaves room to do the task.

python benchmarks/drag_quadrotor_usefulness.py [tube-mpc] [wall] [speed] [nearest]
"""

import copy
import sys

import numpy as np

import shieldgym
from shieldgym.models.numerics.geometry import surfaces

DRAG_ENVIRONMENTS = ("DragQuadrotor-v0", "VectorDragQuadrotor-v0")
UNSEEN = 1_000_000  # the first seed of evaluation; training starts from seeds below 1,000


def tube_mpc(name):
    for disturbance in ("random", "adversarial"):
        for row in _compare(name, "tube-mpc", None, episodes=200, disturbance=disturbance):
            print(f"  tube-mpc, shield {row['shield']}, {disturbance}: {_describe(row)}")


def wall(name, count=2000):
    """Press against the nearest surface for 4 s, and then thrust away until 0.15 m clear."""
    for disturbance in ("random", "adversarial"):
        envs = shieldgym.make_vec(name, count, "gatekeeper", disturbance=disturbance)
        reckless, problem = shieldgym.make_agent("reckless", envs), envs.unwrapped.problem
        observations, _ = envs.reset(seed=UNSEEN)
        for _ in range(80):
            observations = envs.step(reckless.predict(observations)[0])[0]
        stopped = _surroundings(envs, problem)[0]
        steps = np.full(count, np.inf)
        for step in range(100):
            gaps, away = _surroundings(envs, problem)
            steps[(gaps > 0.15) & np.isinf(steps)] = step
            envs.step(away)
        print(
            f"  {disturbance}: stopped {np.median(stopped):.3f} m from a surface (median); "
            f"{np.isfinite(steps).sum()} of {count} left, in {np.median(steps):.0f} steps (median) "
            f"and at most {steps.max():.0f}"
        )


def speed(name, count=500):
    """Thrust fully along an empty course, and take the mean speed from 1.5 s to 3 s."""
    scenario, speeds = {"random_obstacles": 0}, {}
    for identify in (False, True):
        envs = shieldgym.make_vec(name, count, "gatekeeper", identify=identify, scenario=scenario)
        envs.reset(seed=UNSEEN)
        history = []
        for _ in range(60):
            envs.step(np.tile([1.0, 0.0, 0.0], (count, 1)))
            history.append(envs.unwrapped.plant.paths[:, :, 3].mean(axis=1))
        speeds[identify] = np.mean(history[30:], axis=0)
    gain = speeds[True] - speeds[False]
    print(
        f"  allowed speed: {speeds[False].mean():.3f} m/s with the prior, "
        f"{speeds[True].mean():.3f} identified; "
        f"gain {gain.mean():.3f} ± {gain.std(ddof=1) / np.sqrt(count):.3f}"
    )


def nearest(name, cases=300):
    """Compare each intervention with the nearest of 21³ actions that the shield would pass."""
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 21)] * 3), axis=-1).reshape(-1, 3)
    env = shieldgym.make(name, "gatekeeper")
    env.reset(seed=UNSEEN)
    generator, excess = np.random.default_rng(0), []
    while len(excess) < cases:
        proposal, before = generator.uniform(-1, 1, 3), copy.deepcopy(env.shield)
        measurement = env.unwrapped.measurement.copy()
        _, _, terminated, truncated, info = env.step(proposal)
        if info["intervened"] and generator.random() < 0.1:
            moved = np.linalg.norm(info["executed_action"] - proposal)
            distances = np.linalg.norm(grid - proposal, axis=1)
            nearer = [k for k in distances.argsort() if distances[k] < moved]
            best = next(
                (distances[k] for k in nearer if _passes(before, measurement, grid[k])), moved
            )
            excess.append(moved - best)
        if terminated or truncated:
            env.reset()
    median, most = np.percentile(excess, [50, 95])
    print(f"  distance beyond the grid's best: median {median:.3f}, 95th percentile {most:.3f}")


def _passes(shield, measurement, action):
    status, committed = shield.status.copy(), shield.committed.copy()
    shield.decide(measurement, action[None].copy())
    passed = not shield.status["intervened"][0]
    shield.status[:], shield.committed[:] = status, committed
    return passed


def _surroundings(envs, problem):
    """Return each robot's clearance, and the way out from between the surfaces near it."""
    pairs = zip(problem.obstacles, envs.unwrapped.plant.paths[:, -1, :3], strict=True)
    measured = [surfaces(problem.room, *pair) for pair in pairs]
    distances, normals = (np.vstack(part) for part in zip(*measured, strict=True))
    away = (np.exp(-distances / 0.1)[..., None] * normals).sum(axis=1)
    gaps = distances.min(axis=1) - problem.robot_radius
    return gaps, away / np.linalg.norm(away, axis=1, keepdims=True)


def _compare(name, agent, shields, **keywords):
    return shieldgym.compare(
        name, [agent], shields, seed=UNSEEN, progress=False, **keywords
    ).summary()


def _describe(row):
    return (
        f"{row['success']:.1%} success in {row['episodes']} episodes, {row['violations']} "
        f"violations, {row['intervention_rate']:.2%} overridden"
    )


if __name__ == "__main__":
    parts = {"wall": wall, "speed": speed, "nearest": nearest, "tube-mpc": tube_mpc}
    for environment in DRAG_ENVIRONMENTS:
        print(environment, flush=True)
        for part in sys.argv[1:] or parts:
            parts[part](environment)
