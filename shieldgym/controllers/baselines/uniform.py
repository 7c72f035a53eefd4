"""The agent `random` of the built-in environments."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.agent import Agent
from shieldgym.errors import check_integer
from shieldgym.models.problem import Problem


class RandomAgent(Agent):
    """Draws each action uniformly, whatever `deterministic` says."""

    def __init__(self, problem: Problem, seed: int = 0) -> None:
        super().__init__(problem)
        self.set_random_seed(seed)

    def set_random_seed(self, seed: int) -> None:
        # A stream apart from the one that an environment makes from the same seed.
        self._generator = np.random.default_rng([check_integer("seed", seed, low=0), 1])

    def act(self, observations: Array, starts: Array) -> Array:
        return self._generator.uniform(-1.0, 1.0, (len(observations), self.problem.action_size))
