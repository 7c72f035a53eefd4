"""Each episode's disturbance, from the inside or the boundary of the ellipsoid, and its noise."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.options import Options
from shieldgym.models.course.problem import CourseProblem


class Disturbances:
    """The mode "random" is uniform inside the ellipsoid, and "adversarial" spends all of τ.

    The adversary pushes towards the nearest surface, evenly in some episodes and in a few hard
    blows in others, and sets each sensor's error to hide that. After the last step it stops.
    """

    def __init__(self, problem: CourseProblem, options: Options) -> None:
        self._problem, self._options, self._ellipsoid = problem, options, problem.ellipsoid
        shape = (problem.num_envs, problem.horizon + 2, problem.vehicle.states)
        self._pushes, self._noise = np.zeros(shape), np.zeros(shape)
        self._shares = np.zeros(shape[:2])

    @property
    def draws(self) -> tuple[Array, Array, Array]:
        """For each environment and step: ζ, the sensors' errors from −1 to 1, and a share of τ.

        The adversary fills in the first two when it has seen the state.
        """
        return self._pushes, self._noise, self._shares

    def draw(self, index: int, generator: np.random.Generator) -> None:
        steps, nx = self._pushes[index, :-1].shape
        self._noise[index] = generator.uniform(-1, 1, (steps + 1, nx))
        if self._options.disturbance == "random":
            pushes = self._ellipsoid.sample(generator, 1).reshape(steps, nx)
            self._pushes[index, :-1] = self._options.disturbance_scale * pushes
        elif self._options.disturbance == "adversarial":
            evenness = 10.0 ** generator.uniform(-1.5, 1.5)
            self._shares[index, :-1] = generator.dirichlet(np.full(steps, evenness))

    def ask(self, states: Array, steps: Array, ids: Array) -> None:
        """Take ζ at these steps of the environments `ids` from the user's function."""
        problem, size = self._problem, states.shape[1]
        pushes = self._options.custom_disturbances(problem.period * steps, states, size)
        self._pushes[ids, steps.clip(max=problem.horizon + 1)] = pushes
