"""A robust problem linearised about the trajectory of some inputs.

Constraint j becomes  value_j + b_jᵀ δu + Σ_k (K_kᵀ b_jk + f_jk)ᵀ ζ_k.  Its worst case over the
ellipsoid, the *spread*, comes for all j from one pass over the steps. The rows b_j and f_j are
built only for the constraints that a solver asks about.
"""

import functools

import numpy as np

from shieldgym.arrays import Array
from shieldgym.jit import kernel
from shieldgym.models.robust.problem import RobustProblem


class Linearisation:
    """The model's Jacobians, and every constraint's value and gradient, along a trajectory.

    Attributes:
        a: ∂f/∂x at each step, and `b`, ∂f/∂u.
        gradients: Each constraint's gradient in its own step's state and input.
    """

    def __init__(self, problem: RobustProblem, inputs: Array) -> None:
        self.problem, self.inputs, self.states = problem, inputs, problem.rollout(inputs)
        self.points = problem.points(self.states, inputs)
        jacobians = problem.dynamics.jacobians(self.points[:-1])
        self.a, self.b = (part.copy() for part in np.split(jacobians, [problem.states], axis=2))
        self.gradients = np.zeros((len(problem.stages), self.points.shape[1]))
        self.values = problem.evaluate(self.points, self.gradients)

    @functools.cached_property
    def finite(self) -> bool:
        return all(
            np.isfinite(part).all() for part in (self.a, self.b, self.values, self.gradients)
        )

    def response(self, change: Array) -> Array:
        """Return δx₀ to δx_T for a change of the inputs: the paper's F_u δu."""
        states = np.zeros_like(self.states)
        states[1:] = np.matvec(self.b, change)
        for k in range(1, len(change)):
            states[k + 1] += self.a[k] @ states[k]
        return states

    def predicted(self, change: Array) -> Array:
        """Return each constraint's value, to first order, after a change of the inputs."""
        moves = self.problem.points(self.response(change), change)
        return self.values + np.vecdot(self.gradients, moves[self.problem.stages])

    def spreads(self, gains: Array) -> Array:
        """Return the most that the disturbance adds to each constraint, to first order."""
        squares = np.empty(len(self.values))
        _quadratic_forms(self.shapes(gains), self.problem.stages, self.gradients, squares)
        return np.sqrt(squares.clip(0))

    def shapes(self, gains: Array) -> Array:
        """Return each step's matrix P, where the most that vᵀ(δx, δu) reaches is √(vᵀPv).

        No constraint mixes the two, so the blocks between δx and δu are left at 0.
        """
        problem, nx = self.problem, self.problem.states
        shapes = np.zeros((len(self.points), *(2 * self.points.shape[1:])))
        own = problem.step_factors
        if own is not None:
            fed = gains @ own[:-1]
            moved = self.a @ own[:-1] + self.b @ fed
            past = np.zeros((len(own), nx, nx))
            past[1:] = moved @ moved.mT
            for k in range(1, len(gains)):
                past[k + 1] += self.a[k] @ past[k] @ self.a[k].T
            shapes[:, :nx, :nx] = past + own @ own.mT
        else:
            reach = problem.uncertainty.factor.reshape(len(self.points), nx, -1).copy()
            fed = gains @ reach[:-1]
            for k in range(len(gains)):
                reach[k + 1] += self.a[k] @ reach[k] + self.b[k] @ fed[k]
            shapes[:, :nx, :nx] = reach @ reach.mT
        shapes[:-1, nx:, nx:] = fed @ fed.mT
        return shapes

    def rows(self, which: Array) -> tuple[Array, Array]:
        """Return b, shape (m, T, nu), and f, shape (m, T + 1, nx), for the chosen constraints."""
        return self.sensitivities(self.gradients[which], self.problem.stages[which])

    def sensitivities(self, gradients: Array, stages: Array) -> tuple[Array, Array]:
        """Like `rows`, for any linear functions of one step's state and input."""
        nx = self.problem.states
        direct = np.zeros((len(self.points), *gradients.shape))
        direct[stages, np.arange(len(stages))] = gradients
        costates = direct[..., :nx]
        for k in range(len(self.a) - 1, -1, -1):
            costates[k] += costates[k + 1] @ self.a[k]
        slopes = direct[:-1, :, nx:] + costates[1:] @ self.b
        return slopes.swapaxes(0, 1).copy(), costates.swapaxes(0, 1).copy()


@kernel
def _quadratic_forms(shapes: Array, stages: Array, gradients: Array, out: Array) -> None:
    """Write each gᵀPg. Most entries of most gradients are 0."""
    for row in range(len(out)):
        total, k = 0.0, stages[row]
        for i in range(gradients.shape[1]):
            if gradients[row, i] != 0.0:
                part = 0.0
                for j in range(gradients.shape[1]):
                    part += shapes[k, i, j] * gradients[row, j]
                total += gradients[row, i] * part
        out[row] = total
