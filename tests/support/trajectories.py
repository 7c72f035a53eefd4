"""Short runs of every released scenario. They use only what every release offers.

python -m tests.support.trajectories FILE.npz   # with a release first on the path
"""

import sys

import numpy as np

import shieldgym

SCENARIOS = {
    "DragQuadrotor-v0": ("default", "paper"),
    "VectorDragQuadrotor-v0": ("default", "paper"),
    "Unicycle-v0": ("default", "paper"),
    "Quadcopter-v0": ("default", "paper"),
    "Franka-v0": ("default", "paper"),
    "Terrain-v0": ("default", "paper", "contact"),
    "Collector-v0": ("default", "paper", "crowded"),
    "Forest-v0": ("default", "paper", "short", "trap"),
}


def trajectory(name, scenario):
    """Return every sixth step's observation, reward, end, cost and margin, in two episodes."""
    rows = []
    for seed, disturbance in enumerate(("random", "adversarial")):
        env = shieldgym.make(name, scenario=scenario, disturbance=disturbance)
        env.reset(seed=seed)
        strength = 0.1 if name in ("Quadcopter-v0", "Franka-v0") else 1.0  # or rounding explodes
        draws = np.random.default_rng(seed).uniform(
            -strength, strength, (4, *env.action_space.shape)
        )
        for action in draws.repeat(6, axis=0):
            observation, reward, ended, _, info = env.step(action)
            rows.append([*observation, reward, ended, info["cost"], info["margin"]])
    return np.array(rows)[5::6]


if __name__ == "__main__":
    runs = {f"{name} {x}": trajectory(name, x) for name, xs in SCENARIOS.items() for x in xs}
    np.savez_compressed(sys.argv[1], **runs)
