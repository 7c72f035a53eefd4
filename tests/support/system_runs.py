"""Runs of any `System` with everything uncertain at a corner, behind its shield or without it."""

from typing import NamedTuple

import numpy as np

from shieldgym.shields.gatekeeper.shield import GatekeeperShield


class Outcome(NamedTuple):
    excess: np.ndarray  # of each episode: the most that a constraint reached
    passed: float  # the share of proposals that ran as they were
    fill: float  # the most of a committed box that a true state used
    states: np.ndarray  # at the end
    shield: GatekeeperShield | None


def run(system, starts, steps, shielded=True, abandon=None, seed=0):
    """Hold extreme actions for random times. From the step `abandon`, nothing new is certified."""
    random, states = np.random.default_rng(seed), np.array(starts, float)
    count, problem, shield = len(states), system.describe(len(states)), None
    varying = np.outer(np.append(system.noise, system.disturbance), [-1, 1])
    varying = np.vstack([varying, system.signals, np.tile([-1.0, 1.0], (system.sizes[1], 1))])
    cuts = np.cumsum([len(states.T)] * 2 + [len(system.signals)])
    parameters = np.where(random.random((count, len(system.prior))) < 0.5, *system.prior.T)
    high, measurement = random.random((count, len(varying))) < 0.5, problem.new_measurements()
    excess, passed, fill = np.full(count, -np.inf), [], 0.0
    for step in range(steps):
        high ^= random.random(high.shape) < 0.04
        errors, pushes, signals, actions = np.split(np.where(high, *varying.T[::-1]), cuts, axis=1)
        if len(choices := system.choice_actions):
            actions = choices[np.abs(actions[:, None] - choices).sum(axis=2).argmin(axis=1)]
        measurement["state"] = system.windows.wrap(states + errors)
        measurement["step"], measurement["tick"] = step, step + 1
        if shielded:
            if shield is None:
                shield = GatekeeperShield(problem)
                shield.reset(measurement, np.arange(count))
            else:
                shield.observe(measurement)
            assert shield.status["certified"].all()
            away = np.abs(system.windows.shortest(states - shield.committed["position"]))
            fill = max(fill, (away / shield.committed["radii"]).max()) if step else 0.0
            if step == abandon:
                shield.sets["bounds"] = np.nan
            shield.decide(measurement, actions := np.ascontiguousarray(actions))
            passed.append(1 - shield.status["intervened"].mean())
            assert not len(choices) or (actions[:, None] == choices).all(2).any(1).all()
        measurement["action"] = actions
        with np.errstate(all="ignore"):
            states = system.step(np.hstack([states, actions, parameters, signals])) + pushes
            excess = np.fmax(excess, system.rows(system.windows.wrap(states)).max(axis=1))
    return Outcome(excess, np.mean(passed[:abandon] or 1.0), fill, states, shield)
