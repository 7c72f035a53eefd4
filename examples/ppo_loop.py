"""PPO in one file, in CleanRL's style, behind a shield that it learns to need less.

The first argument is the number of steps, and the second the price of the shield's correction.
docs/your-own-loop.md explains the three numbered places.
"""

import sys

import numpy as np
import torch
from gymnasium.wrappers.utils import RunningMeanStd
from torch import nn

import shieldgym

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 8192
PRICE = float(sys.argv[2]) if len(sys.argv) > 2 else 0.5
ENVS, HORIZON, EPOCHS, MINIBATCHES = 64, 64, 5, 8
LEARNING_RATE, DISCOUNT, GAE_LAMBDA, CLIP = 2e-3, 0.99, 0.95, 0.2

torch.manual_seed(0)
torch.set_num_threads(1)
envs = shieldgym.make_vec("DragQuadrotor-v0", ENVS, "gatekeeper", autoreset_mode="SameStep")
(inputs,), (outputs,) = envs.single_observation_space.shape, envs.single_action_space.shape
seen = RunningMeanStd(shape=(inputs,))


def network(size, gain):
    layers = nn.Linear(inputs, 64), nn.Linear(64, 64), nn.Linear(64, size)
    for layer, scale in zip(layers, (1.4, 1.4, gain), strict=True):
        nn.init.orthogonal_(layer.weight, scale)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


actor, critic = network(outputs, 0.01), network(1, 1.0)
log_deviation = nn.Parameter(torch.full((outputs,), -0.5))
parameters = [*actor.parameters(), *critic.parameters(), log_deviation]
optimiser = torch.optim.Adam(parameters, LEARNING_RATE, eps=1e-5)


def normalised(observations):
    scaled = (observations - seen.mean) / np.sqrt(seen.var + 1e-8)
    return torch.as_tensor(scaled.clip(-10, 10), dtype=torch.float32)


def policy(states):
    return torch.distributions.Normal(actor(states), log_deviation.exp())


def value(states):
    return 10 * critic(states)[:, 0]  # returns are of the order of 10


def of_this_step(info, key):
    """Where an episode has ended, `info` is already the next one's, and `final_info` is ours."""
    values = info[key].copy()
    if (ended := info.get("_final_info")) is not None:
        values[ended] = info["final_info"][key][ended]
    return values


@torch.no_grad()
def collect(observations, price):
    """Run every environment for HORIZON steps. Return the last observations, and the batch."""
    steps = []
    for _ in range(HORIZON):
        seen.update(observations)
        states = normalised(observations)
        # 1. Store the proposed action: the shield is part of the environment.
        proposed = (choice := policy(states)).sample()
        observations, rewards, terminated, truncated, info = envs.step(proposed.numpy())
        ended = terminated | truncated

        returns[:] += rewards
        finished.extend(returns[ended])
        returns[ended] = 0
        overridden.append(of_this_step(info, "intervened").mean())
        costs.append(of_this_step(info, "cost").sum())

        # 2. Charge for the shield's correction.
        correction = of_this_step(info, "executed_action") - proposed.numpy().clip(-1, 1)
        rewards = torch.as_tensor(rewards - price * (correction**2).sum(1), dtype=torch.float32)

        # 3. A time limit is no end of the task, so go on from the value of the state reached.
        reached = observations.copy()
        for i in np.flatnonzero(ended):
            reached[i] = info["final_obs"][i]
        later, values = value(normalised(reached)) * torch.as_tensor(~terminated), value(states)
        errors, log_chances = rewards + DISCOUNT * later - values, choice.log_prob(proposed).sum(1)
        steps.append((states, proposed, log_chances, values, errors, torch.as_tensor(~ended)))

    *stored, advantages, goes_on = map(torch.stack, zip(*steps, strict=True))
    for t in reversed(range(HORIZON - 1)):
        advantages[t] += DISCOUNT * GAE_LAMBDA * goes_on[t] * advantages[t + 1]
    return observations, [part.flatten(0, 1) for part in (*stored, advantages)]


def update(states, proposed, log_chances, values, advantages):
    targets = values + advantages
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(states)).chunk(MINIBATCHES):
            ratios = (
                policy(states[rows]).log_prob(proposed[rows]).sum(1) - log_chances[rows]
            ).exp()
            clipped = ratios.clamp(1 - CLIP, 1 + CLIP)
            gain = torch.min(ratios * advantages[rows], clipped * advantages[rows]).mean()
            miss = (value(states[rows]) - targets[rows]).square().mean()
            optimiser.zero_grad()
            (0.05 * miss - gain).backward()
            nn.utils.clip_grad_norm_(parameters, 0.5)
            optimiser.step()


observations, _ = envs.reset(seed=1_000_000)  # far from the seeds that you will test on
returns, finished, overridden, costs = np.zeros(ENVS), [], [], []
updates = max(1, STEPS // (ENVS * HORIZON))
for k in range(updates):
    optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - k / updates)
    # The price rises slowly, or the policy would learn to stand still before it found the goal.
    observations, batch = collect(observations, PRICE * min(1, 2 * k / updates))
    update(*batch)
    if k % 10 == 9 or k == updates - 1:
        # The first few episodes to end are the lucky ones, so their mean would flatter.
        mean = f"{np.mean(finished[-100:]):.1f}" if len(finished) >= ENVS else "not yet known"
        print(
            f"{(k + 1) * ENVS * HORIZON:,} steps: return {mean}, "
            f"overridden {np.mean(overridden[-HORIZON:]):.0%}, violations {sum(costs):.0f}"
        )
envs.close()
