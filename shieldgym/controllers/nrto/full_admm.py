"""NRTO-FullADMM: one ADMM loop with the cone projections inside it. Section IV of the paper.

It departs from the paper in three ways. The gains come from equation 40, because 43 holds only for
a fixed ρ and a cold start. Each p_j is set to its bound, −value_j − b_jᵀu, and the trust region
joins the projections, which turns the programme of 16a into one linear solve. And it stops on all
the residuals, the cones' included.
"""

import math

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.splitting import (
    RELAXATION,
    Iterate,
    Scaled,
    Splitting,
    length,
    project,
    rebalanced,
)
from shieldgym.controllers.nrto.subproblem import Cones

_CHECK_EVERY, _REBALANCE_EVERY = 10, 50


class FullADMM(Splitting):
    """A row holds the height and the vector of one cone. `splitting.cu` has the same loop."""

    first_rho, iteration_limit = 10.0, 20_000

    def cold_point(self, cones: Cones) -> Array:
        return np.column_stack([-cones.values, cones.operator.offsets])

    def iterate(self, data: Scaled, start: Iterate) -> Iterate:
        operator, rho, point = data.operator, start.rho, start.point
        dual, reached = -start.dual / rho, np.empty_like(point)
        ball = ball_dual = np.zeros(len(data.trust))

        factored, converged = 0.0, False
        for iteration in range(1, self.max_iterations + 1):
            if factored != rho:
                inverse, caps = data.input_system(rho, rho), data.penalties / rho
                gain_system, factored = operator.factor(np.full(operator.count, rho)), rho
            # Equations 16a and 40.
            wanted = point - dual
            pull = (ball - ball_dual) * data.trust - (data.values + wanted[:, 0]) @ data.slopes
            change = inverse @ (rho * pull - data.base)
            gains = gain_system.solve(rho * operator.adjoint(wanted[:, 1:] - operator.offsets))
            reached[:, 0] = -data.values - data.slopes @ change
            reached[:, 1:] = operator.apply(gains) + operator.offsets
            # Equations 15 and 17, relaxed.
            old, old_ball, stepped = point, ball, data.trust * change
            aim = RELAXATION * reached + (1 - RELAXATION) * point + dual
            ball_aim = RELAXATION * stepped + (1 - RELAXATION) * ball + ball_dual
            point, ball = project(aim, caps), data.into_ball(ball_aim)
            dual, ball_dual = aim - point, ball_aim - ball

            if iteration % _CHECK_EVERY == 0:
                size, price = length(data.base + change, gains), rho * length(dual, ball_dual)
                # The first is the cost that the residual could hide, relative to the whole.
                primal = length(reached - point, stepped - ball)
                primal *= max(size, price) / (size + 1e-2) ** 2
                moved = length(
                    (old[:, 0] - point[:, 0]) @ data.slopes + (ball - old_ball) * data.trust,
                    operator.adjoint(point[:, 1:] - old[:, 1:]),
                )
                moved *= rho / (size + 1e-2)
                converged = primal < self.tolerance and moved < self.tolerance
                if converged or not math.isfinite(primal + moved):
                    break
                if iteration % _REBALANCE_EVERY == 0:
                    rho = rebalanced(rho, primal, moved)
                    dual, ball_dual = dual * (factored / rho), ball_dual * (factored / rho)
        return Iterate(point, -rho * dual, rho, change, gains, converged, iteration)
