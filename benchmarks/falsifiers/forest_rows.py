"""A search for a collision among the rows and thickets of the hard forest.

There the tube meets corners between trunks, and more trunks than it keeps. The informed agent
flies copies of one episode into the forest, and the cross-entropy method then chooses their
commands, under the adversary's wind and the most noise that the calibration covers.
"""

import numpy as np

import shieldgym
from benchmarks.falsifiers import Finding

HOLDS, HOLD_STEPS, ELITE = 8, 4, 6


def _attack(envs, seed, approach, commands, shrunk):
    """Return the share of each copy's least distance from a surface that its body takes up."""
    plant, pilot = envs.unwrapped.plant, shieldgym.make_agent("informed", envs)
    observations, least = envs.reset(seed=[seed] * envs.num_envs)[0], np.inf
    for _ in range(approach):
        observations = envs.step(pilot.predict(observations)[0])[0]
    for command in commands.repeat(HOLD_STEPS, axis=0):
        if shrunk:
            plant.measurement["tree_count"] = plant.measurement["tree_count"].clip(max=1)
        least = np.minimum(least, envs.step(command)[4]["margin"])
    radius = plant.problem.robot_radius
    return np.divide(radius, radius + least, out=np.full_like(least, np.inf), where=least > -radius)


def search(seed, thorough, shrunk):
    forests, rounds, copies = (12, 8, 48) if thorough else (2, 2, 16)
    keywords = {"scenario": "hard", "disturbance": "adversarial", "sensor_noise": 2}
    envs = shieldgym.make_vec("Forest-v0", copies, "gatekeeper", num_threads=1, **keywords)
    generator, found = np.random.default_rng(seed), []
    for forest in range(seed, seed + forests):
        approach, mean, spread = generator.integers(15, 50), np.zeros((HOLDS, 1, 4)), 1.5
        for _ in range(rounds):
            commands = generator.normal(mean, spread, (HOLDS, copies, 4)).clip(-1, 1)
            shares = _attack(envs, forest, approach, commands, shrunk)
            elite = commands[:, np.argsort(shares)[-ELITE:]]
            mean, spread = elite.mean(1, keepdims=True), elite.std(1, keepdims=True) + 0.2
            found.append(Finding(shares.max(), f"the distance from a surface in forest {forest}"))
    return max(found)
