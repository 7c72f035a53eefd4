"""Trying a policy on the nonlinear model, as section V-A of the paper does."""

from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.policy import AffinePolicy
from shieldgym.errors import InputError, check_integer
from shieldgym.models.robust.linearisation import Linearisation
from shieldgym.models.robust.problem import RobustProblem

_TIGHTEST, _MIXED = 12, 3


class Rollouts(NamedTuple):
    """Trajectories under disturbances from the inside of the ellipsoid, and then from its edge.

    Attributes:
        worst: Each rollout's greatest constraint value. Inputs are not clipped, so exceeding a
            bound counts.
    """

    states: Array
    worst: Array
    on_edge: Array

    @property
    def satisfied(self) -> float:
        return float((self.worst <= 0).mean())

    @property
    def margin(self) -> float:
        """The least margin that was seen. The true worst case can be lower."""
        return -float(self.worst.max())

    def __repr__(self) -> str:
        return (
            f"Rollouts({self.satisfied:.2%} of {len(self.worst):,} satisfied on the nonlinear "
            f"model, where the least margin sampled is {self.margin:.3g})"
        )


def monte_carlo(
    problem: RobustProblem,
    policy: AffinePolicy,
    inside: int = 1000,
    edge: int = 1000,
    seed: int = 0,
) -> Rollouts:
    """Simulate uniform disturbances, and edge cases aimed at the policy's tightest constraints.

    An edge case mixes the worst directions of three of the twelve tightest, mostly of one, and
    lies on the ellipsoid's boundary. They run on the nonlinear model, whatever the policy
    `holds_on`, without the problem's `model_error` and `state_noise`.
    """
    inside, edge = check_integer("inside", inside, low=1), check_integer("edge", edge, low=1)
    if policy.gains.shape != (problem.horizon, problem.inputs, problem.states):
        raise InputError(f"The policy's gains have shape {policy.gains.shape}, not this problem's.")
    generator = np.random.default_rng(check_integer("seed", seed, low=0))
    linear, ellipsoid = Linearisation(problem, policy.inputs), problem.uncertainty
    spreads = linear.spreads(policy.gains)
    order = np.argsort(np.where(spreads > 1e-9, -(linear.values + spreads), np.inf))
    slopes, effects = linear.rows(order[:_TIGHTEST])
    effects[:, :-1] += np.vecmat(slopes, policy.gains)
    directions = _unit(ellipsoid.to_ball(effects.reshape(len(effects), -1)))
    chosen = directions[generator.integers(len(directions), size=(edge, _MIXED))]
    mixed = np.vecmat(generator.dirichlet(np.full(_MIXED, 0.3), edge), chosen)

    pushes = np.vstack([ellipsoid.sample(generator, inside), ellipsoid.from_ball(_unit(mixed))])
    states, inputs = problem.simulate(policy.inputs, policy.gains, pushes)
    return Rollouts(
        states, problem.values(states, inputs).max(axis=1), np.arange(len(pushes)) >= inside
    )


def _unit(rows: Array) -> Array:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
