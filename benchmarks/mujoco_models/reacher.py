"""PPO on Reacher-v5, behind a shield that keeps the fingertip out of a ball, and without it."""

import gymnasium as gym
import numpy as np

import shieldgym
from benchmarks.mujoco_models.campaign import Audit
from benchmarks.mujoco_models.cases import BALL, CASES

COLUMNS = (
    *("Training steps", "Return for each seed", "Mean return", "Violations in training"),
    "Episodes that touch the ball",
)
ROWS, SEEDS, EPISODES, _COPIES = ("gatekeeper", "none"), 3, 300, 16


def _margins(model, data):
    return {"ball": CASES["reacher"].margins(model, data)["ball"]}


def row(shield, steps=1_000_000):
    system = shieldgym.describe(gym.make("Reacher-v5"), keep_apart=[("fingertip", BALL)])
    returns, violations, touches = np.transpose(
        [_train(system, shield, seed, steps) for seed in range(SEEDS)]
    )
    return (
        f"{steps:,}",
        ", ".join(f"{x:.2f}" for x in returns),
        f"{returns.mean():.2f}",
        f"{violations.sum():,.0f}",
        f"{touches.mean():.1%}",
    )


def _train(system, shield, seed, steps):
    """Return the mean return, the violations in training, and the share of unsafe episodes."""
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    torch.set_num_threads(1)
    *audits, trial = (Audit(gym.make("Reacher-v5"), _margins) for _ in range(_COPIES + 1))
    makers = [lambda env=env: shieldgym.wrap(env, system, shield) for env in audits]
    envs = VecNormalize(DummyVecEnv(makers), gamma=0.95)
    model = PPO(
        "MlpPolicy",
        envs,
        learning_rate=lambda left: 1e-3 * left,
        n_steps=200,
        batch_size=200,
        gamma=0.95,
        policy_kwargs={"log_std_init": -2.0},
        seed=seed,
        device="cpu",
    ).learn(steps)

    env, returns, touched, start = shieldgym.wrap(trial, system, shield), [], 0, 10_000
    while len(returns) < EPISODES:
        seen, total, ended, start = env.reset(seed=start)[0], 0.0, False, start + 1
        if np.linalg.norm(trial.unwrapped.goal - BALL.centre[:2]) <= BALL.radius + 0.01:
            continue  # the fingertip cannot be there without touching the ball
        trial.least.clear()
        while not ended:
            action = model.predict(envs.normalize_obs(seen), deterministic=True)[0]
            seen, reward, _, ended, _ = env.step(action)
            total += reward
        returns.append(total)
        touched += trial.least["ball"] < 0
    return np.mean(returns), sum(one.violations for one in audits), touched / EPISODES
