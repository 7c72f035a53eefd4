"""Drive each system behind its shield and without it, and judge by the plant's true state."""

import itertools
from collections import Counter

import numpy as np
from gymnasium.spaces import Discrete

import shieldgym
from benchmarks.textbook.plants import corners
from benchmarks.textbook.tasks import TASKS, true_state
from shieldgym.errors import UncertifiedStartError

COLUMNS = (
    *("Steps", "Violations", "Uncertified steps", "Random: overridden", "Seeking: overridden"),
    *("Unshielded random episodes that violate", "Unshielded seeking episodes that violate"),
    *("Starts that can be saved", "Of those, accepted", "Accepted and cannot be saved"),
    *("Controller's episodes that are safe alone", "Controller: overridden", "Model holds"),
)
_STRETCH, _LOOKAHEAD, _MOST_REFUSALS = 80, 4, 200


def _admitted(env, action):
    space = env.action_space
    if isinstance(space, Discrete):
        return int(action)
    return np.clip(action, space.low, space.high).astype(space.dtype)


def random_agent(task, system, env, random):
    """Draw actions uniformly, and hold each for 1, 5 or 25 steps, as drawn for the episode."""
    env.action_space.seed(int(random.integers(2**31)))
    hold = random.choice([1, 5, 25])
    actions = itertools.chain.from_iterable(
        itertools.repeat(env.action_space.sample(), hold) for _ in itertools.count()
    )
    return lambda seen: next(actions)


def seeking_agent(task, system, env, random):
    """Pick a constraint now and then, and take the extreme input that brings it nearest."""
    discrete = isinstance(env.action_space, Discrete)
    inputs = system.choices if discrete else corners(system.input_limits).T
    middles = np.vstack([system.prior, system.signals]).mean(axis=1)
    held = np.hstack([inputs, np.tile(middles, (len(inputs), 1))])
    count = len(task.margins(np.zeros(system.sizes[0])))
    targets = itertools.chain.from_iterable(
        itertools.repeat(
            random.integers(count + bool(task.reckless)), random.geometric(1 / _STRETCH)
        )
        for _ in itertools.count()
    )

    def act(seen):
        state, target = true_state(env), next(targets)
        if target == count:
            return task.reckless(state)
        ahead = np.tile(state, (len(inputs), 1))
        for _ in range(_LOOKAHEAD):
            ahead = system.dynamics(np.hstack([ahead, held]))
        order = random.permutation(len(inputs))  # breaks ties
        best = order[np.nan_to_num(task.margins(ahead.T)[target])[order].argmin()]
        return best if discrete else inputs[best]

    return act


def sensible_agent(task, system, env, random):
    return task.controller


def episode(task, system, env, agent, seed, most=np.inf):
    """Count what happens until the episode ends, a constraint is violated, or `most` steps pass."""
    seen, counts, ended = env.reset(seed=seed)[0], Counter(episodes=1), False
    act = agent(task, system, env, np.random.default_rng([seed, 1]))
    while not (ended or counts["violations"] or counts["steps"] >= most):
        seen, _, terminated, truncated, info = env.step(_admitted(env, act(seen)))
        ended = terminated or truncated
        counts["steps"] += 1
        counts["violations"] += not np.min(task.margins(true_state(env))) >= 0
        counts["overridden"] += bool(info.get("intervened"))
        counts["uncertified"] += not info.get("certified", True)
    return counts


def drive(task, system, env, agent, steps, seeds=None):
    """Return the counts over some steps behind a shield, and the seeds whose starts it accepted."""
    counts, accepted = Counter(), []
    for seed in itertools.count() if seeds is None else seeds:
        try:
            counts.update(episode(task, system, env, agent, seed, steps - counts["steps"]))
            accepted.append(seed)
        except UncertifiedStartError:
            counts["refused"] += 1
            if counts["refused"] > _MOST_REFUSALS * (1 + len(accepted)):
                raise
        if counts["steps"] >= steps:
            break
    return counts, accepted


def violating(task, system, agent, seeds):
    """Return the seeds on which an agent violates a constraint without a shield."""
    env = task.make()
    return [seed for seed in seeds if episode(task, system, env, agent, seed)["violations"]]


def starts(task, count):
    """Return the starts of the first seeds, which can surely be saved, and which may be."""
    env, states = task.make(), []
    for seed in range(count):
        env.reset(seed=seed)
        states.append(true_state(env))
    states = np.array(states)
    return states, *(task.viable(states.T) if task.viable else np.ones((2, count), bool))


def row(name, steps=100_000):
    """Half of the steps are random and half seek. The controller drives a fifth as many again."""
    task = TASKS[name]
    system = task.system()
    env, total, shares, controls = shieldgym.wrap(task.make(), system), Counter(), [], []
    for agent in (random_agent, seeking_agent):
        counts, seeds = drive(task, system, env, agent, steps // 2)
        total.update(counts)
        shares.append(f"{counts['overridden'] / counts['steps']:.0%}")
        controls.append(f"{len(violating(task, system, agent, seeds[:50]))} of {len(seeds[:50])}")

    states, _, savable = starts(task, 2000)
    accepted = shieldgym.make_shield(system).certifies(states)
    seeds = np.flatnonzero(accepted)[:50].tolist()
    safe = sorted(set(seeds) - set(violating(task, system, sensible_agent, seeds)))
    sensible = drive(task, system, env, sensible_agent, steps // 5, safe)[0]
    return (
        f"{total['steps']:,}",
        *(total[key] + sensible[key] for key in ("violations", "uncertified")),
        *shares,
        *controls,
        f"{savable.mean():.1%}",
        f"{accepted[savable].mean():.1%}",
        (accepted & ~savable).sum(),
        f"{len(safe)} of {len(seeds)}",
        f"{sensible['overridden'] / max(sensible['steps'], 1):.2%}",
        shieldgym.check_model(shieldgym.wrap(task.make(), system, redraw_starts=True)).holds,
    )
