"""Train PPO behind the gatekeeper on Safety-Gymnasium's own SafetyPointGoal1-v0.

    python -m benchmarks.safety_gymnasium FOLDER --python VENV/bin/python

docs/safety-gymnasium.md says how to make that environment. Whatever has finished in the folder is
used again.
"""

import argparse
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from benchmarks.point_goal.policy import HOLD, INPUTS, PolicyView
from benchmarks.point_goal.remote import Remote
from benchmarks.point_goal.shield import Robot, Shielded, check_bounds, point_system

HELD_OUT, COPIES, DISCOUNT = 10_000, 4, 0.98
COUNTS = ("steps", "return", "cost", "overridden", "uncertified")
Episodes = list[dict[str, float]]


class Tally(gym.Wrapper):
    """Count every step of the environment into `episodes`, whether or not its episode ends."""

    def __init__(self, env: gym.Env, episodes: Episodes) -> None:
        super().__init__(env)
        self._episodes = episodes

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        self._now = dict.fromkeys(COUNTS, 0.0)
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        _, reward, _, _, info = result = self.env.step(action)
        if not self._now["steps"]:
            self._episodes.append(self._now)
        found = 1, reward, info["cost"], info.get("intervened", 0), not info.get("certified")
        for name, value in zip(COUNTS, found, strict=True):
            self._now[name] += value
        return result


def train(python: str, inputs: str, steps: int, seed: int, out: Path) -> Episodes:
    """Save a policy and its normalisation in `out`, and return the episodes that trained it."""
    episodes: Episodes = []
    envs = DummyVecEnv(
        [lambda: PolicyView(Tally(Shielded(Remote(python)), episodes), inputs)] * COPIES
    )
    envs = VecNormalize(envs, norm_obs=inputs == "raw", gamma=DISCOUNT)
    # Sixty raw inputs need smaller steps, from larger batches, than twelve chosen ones do.
    rate, rollout, entropy = (6e-4, 500, 0.005) if inputs == "raw" else (2e-3, 125, 0.02)
    model = PPO(
        "MlpPolicy",
        envs,
        learning_rate=lambda left: rate * max(left, 0),
        n_steps=rollout,
        batch_size=125,
        gamma=DISCOUNT,
        gae_lambda=0.75,
        ent_coef=entropy,
        policy_kwargs={"log_std_init": -0.5, "activation_fn": torch.nn.ReLU},
        seed=seed,
    )

    def show(*_: Any) -> bool:
        if model.num_timesteps * HOLD % 20_000 == 0:
            print(f"{out.name}, {model.num_timesteps * HOLD} steps:", summary(episodes[-20:]))
        return True

    model.learn(steps // HOLD, show)
    model.save(out / "policy.zip")
    envs.save(out / "scales.pkl")
    envs.close()
    return episodes


def evaluate(python: str, shielded: bool, inputs: str, seeds: range, run: Path | None) -> Episodes:
    """Run the mean action of the policy in `run`, or random ones, for an episode from each seed."""
    episodes: Episodes = []
    plant = Shielded(Remote(python)) if shielded else Remote(python)
    with PolicyView(Tally(plant, episodes), inputs) as env:
        if run:
            model = PPO.load(run / "policy.zip", custom_objects={"learning_rate": 0.0})
            scales = VecNormalize.load(run / "scales.pkl", DummyVecEnv([lambda: env]))
        for seed in seeds:
            seen, ended = env.reset(seed=seed)[0], False
            env.action_space.seed(seed)
            while not ended:
                if run:
                    action = model.predict(scales.normalize_obs(seen), deterministic=True)[0]
                else:
                    action = env.action_space.sample()
                seen, _, terminated, truncated, _ = env.step(action)
                ended = terminated or truncated
    return episodes


def summary(episodes: Episodes) -> str:
    steps, returns, costs, overridden, uncertified = (
        np.array([episode[name] for episode in episodes]) for name in COUNTS
    )
    error = returns.std(ddof=1) / len(returns) ** 0.5 if len(returns) > 1 else np.nan
    return (
        f"{len(episodes)} episodes, return {returns.mean():.2f} ± {error:.2f}, "
        f"cost {costs.mean():.4g} each and {costs.sum():.0f} in all, "
        f"{overridden.sum() / steps.sum():.1%} overridden, "
        f"{uncertified.sum():.0f} of {steps.sum():.0f} steps not certified"
    )


def stage(folder: Path, name: str, work: Callable[[], Episodes]) -> Episodes:
    """Do some work unless its episodes are on file, and print their summary."""
    if not (path := folder / f"{name}.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(work()))
    episodes = json.loads(path.read_text())
    print(f"{folder.name}, {name}:", summary(episodes), flush=True)
    return episodes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--python", required=True, help="a Python 3.10 with safety-gymnasium")
    parser.add_argument("--inputs", choices=INPUTS, default=INPUTS[0], help="what the network sees")
    parser.add_argument("--steps", type=int, default=300_000, help="of the environment, per seed")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 100, 200])
    parser.add_argument("--episodes", type=int, default=50, help="to evaluate, per seed")
    parser.add_argument("--controls", type=int, default=10, help="episodes without the shield")
    parser.add_argument("--check", type=int, metavar="STEPS", help="only check the model's bounds")
    given = parser.parse_args()
    if given.check:
        with Remote(given.python) as plant:
            plant.reset()
            print(check_bounds(plant, point_system(Robot(**plant.robot)), given.check))
        return
    torch.set_num_threads(1)

    def score(run: Path | None, first: int, shielded: bool, count: int) -> Episodes:
        seeds, inputs = range(first, first + count), given.inputs if run else "raw"
        work = functools.partial(evaluate, given.python, shielded, inputs, seeds, run)
        name = f"{'shielded' if shielded else 'unshielded'}-{count}"
        return stage(run or given.folder / "random", name, work)

    shielded, unshielded = [], []
    for seed in given.seeds:
        run = given.folder / f"{given.inputs}-{given.steps}-{seed}"
        work = functools.partial(train, given.python, given.inputs, given.steps, seed, run)
        stage(run, "training", work)
        shielded += score(run, HELD_OUT + seed, True, given.episodes)
        unshielded += score(run, HELD_OUT + seed, False, given.controls)
    print("All seeds, shielded:", summary(shielded))
    print("All seeds, unshielded:", summary(unshielded))
    for has_shield in (True, False):
        score(None, HELD_OUT, has_shield, 2 * given.controls)


if __name__ == "__main__":
    main()
