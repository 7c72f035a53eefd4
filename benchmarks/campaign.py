"""The audited campaign that every robot's benchmark runs, each with an auditor of its own.

An auditor shares no code with the shield or with the environment's `cost`. It is built from a
vector environment. Its `before_step()` notes what it needs, and its `reserves()` gives each
environment's least reserve to each kind of constraint over the last step. Below 0 is a violation.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

import shieldgym


class Step(NamedTuple):
    reserves: np.ndarray  # shape (environments, kinds)
    ended: np.ndarray
    info: dict
    truth: np.ndarray  # the true parameters

    @property
    def violated(self):
        return ~(self.reserves >= 0).all(axis=1)


class Campaign(NamedTuple):
    """So many environments, for so many steps in each run."""

    name: str
    auditor: type
    batch: int
    steps: int

    def run(self, agent, shield, seed, **keywords):
        """Yield each step of an agent, which is a name or has `predict`.

        Ended episodes restart only after their last step has been audited.
        """
        envs = shieldgym.make_vec(
            self.name, self.batch, shield, autoreset_mode="Disabled", **keywords
        )
        agent = shieldgym.make_agent(agent, envs) if isinstance(agent, str) else agent
        observations, auditor = envs.reset(seed=seed)[0], self.auditor(envs)
        for _ in range(self.steps):
            auditor.before_step()
            observations, _, terminated, truncated, info = envs.step(agent.predict(observations)[0])
            reserves, ended = auditor.reserves().reshape(self.batch, -1), terminated | truncated
            yield Step(reserves, ended, info, envs.unwrapped.true_parameters)
            if ended.any():
                observations = envs.reset(options={"reset_mask": ended})[0]

    def control(self, seed, agent="reckless", kinds=slice(None), **keywords):
        """Say in how many first episodes an agent breaks some `kinds` of constraint unshielded."""
        violated, running = np.zeros(self.batch, bool), np.ones(self.batch, bool)
        for step in self.run(agent, None, seed, identify=False, **keywords):
            violated |= running & (step.reserves[:, kinds] < 0).any(axis=1)
            running &= ~step.ended
            if not (running & ~violated).any():
                break
        return f"{violated.sum()} of {self.batch} episodes"


class Totals:
    """What shielded steps add up to, with the sums of some further keys of `info`."""

    FAILURES = ("violations", "uncertified", "truth outside the set")

    def __init__(self, *keys):
        self.counts, self.least, self._keys = Counter(), np.inf, keys

    def add(self, step):
        info, counts = step.info, self.counts
        counts["steps"] += len(step.ended)
        counts["violations"] += np.count_nonzero(step.violated | (info["cost"] > 0))
        counts["uncertified"] += np.count_nonzero(~info["certified"])
        if "parameter_bounds" in info:
            low, high = np.moveaxis(info["parameter_bounds"], 2, 0)
            outside = (step.truth < low) | (step.truth > high)
            counts["truth outside the set"] += np.count_nonzero(outside)
        counts.update({key: info[key].sum() for key in self._keys})
        self.least = np.minimum(self.least, step.reserves.min(axis=0))

    def add_all(self, steps):
        for step in steps:
            self.add(step)

    @property
    def failures(self):
        return sum(self.counts[key] for key in self.FAILURES)

    def __str__(self):
        counts = ", ".join(f"{name} {count:,}" for name, count in self.counts.items())
        return f"{counts}; least reserves {np.round(self.least, 4).tolist()}"
