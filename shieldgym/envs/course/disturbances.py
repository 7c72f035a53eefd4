"""Each episode's disturbance, from the inside or the boundary of the ellipsoid, and its noise."""

import numpy as np

from shieldgym.arrays import Array
from shieldgym.envs.course.bodies import Body
from shieldgym.envs.options import Options


class Disturbances:
    """The mode "random" is uniform inside the ellipsoid, and "adversarial" spends all of τ.

    The adversary pushes towards the nearest surface, evenly in some episodes and in a few hard
    blows in others, and sets each sensor's error to hide that. After the last step it stops.
    """

    def __init__(self, body: Body, options: Options) -> None:
        self._body, self._options, problem = body, options, body.problem
        shape = (problem.num_envs, problem.horizon + 2, problem.vehicle.states)
        self._pushes, self._noise, self._shares = (
            np.zeros(shape),
            np.zeros(shape),
            np.zeros(shape[:2]),
        )
        self._ellipsoid = problem.ellipsoid

    def draw(self, index: int, generator: np.random.Generator) -> None:
        steps, nx = self._pushes[index, :-1].shape
        self._noise[index] = generator.uniform(-1, 1, (steps + 1, nx))
        if self._options.disturbance == "random":
            self._pushes[index, :-1] = self._ellipsoid.sample(generator, 1).reshape(steps, nx)
        elif self._options.disturbance == "adversarial":
            evenness = 10.0 ** generator.uniform(-1.5, 1.5)
            self._shares[index, :-1] = generator.dirichlet(np.full(steps, evenness))

    def at(self, states: Array, steps: Array, ids: Array) -> tuple[Array, Array]:
        """Return ζ and the sensors' error in the environments `ids`, given every true state."""
        options, problem = self._options, self._body.problem
        rows = ids, steps[ids].clip(max=problem.horizon + 1)
        pushes, noise = options.disturbance_scale * self._pushes[rows], self._noise[rows]
        if callable(options.disturbance):
            pushes = options.custom_disturbances(
                problem.period * steps[ids], states[ids], states.shape[1]
            )
        elif options.disturbance == "adversarial":
            towards = problem.towards_nearest(states[:, : problem.vehicle.dimensions])
            threat = self._body.threat(states, towards)[ids]
            length = np.sqrt(problem.tau * self._shares[rows]) / np.linalg.norm(
                threat, axis=1
            ).clip(1e-9)
            pushes = (
                options.disturbance_scale * length[:, None] * threat * problem.disturbance_scales
            )
            noise = -np.sign(threat)
        return pushes, noise * problem.state_noise
