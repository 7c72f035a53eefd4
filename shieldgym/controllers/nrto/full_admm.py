"""NRTO-FullADMM: one ADMM loop with the cone projections inside it. Section IV of the paper.

It departs from the paper in three ways. The gains come from equation 40, because 43 holds only for
a fixed ρ and a cold start. Each p_j is set to its bound, −value_j − b_jᵀu, and the trust region
joins the projections, which turns the programme of 16a into one linear solve. And it stops on all
the residuals, the cones' included.
"""

import numpy as np

from shieldgym.controllers.nrto.backend import Backend
from shieldgym.controllers.nrto.splitting import RELAXATION, Memory, Scaled, rebalanced
from shieldgym.controllers.nrto.subproblem import Answer, Cones

_CHECK_EVERY, _REBALANCE_EVERY = 10, 50


class FullADMM:
    """The loop stays on the backend's device, and sends four numbers back every ten iterations."""

    def __init__(
        self, tolerance: float = 1e-5, backend: Backend | None = None, max_iterations: int = 20_000
    ) -> None:
        self.tolerance, self.max_iterations = tolerance, max_iterations
        self.backend, self._memory, self._rho = backend or Backend(), Memory(), 10.0

    def __call__(self, cones: Cones) -> Answer:
        backend, data, rho = self.backend, Scaled(cones, self.backend), self._rho
        xp, operator, scales = data.xp, data.operator, data.scales[:, None]
        # Columns: the height and the vector of each cone. Duals are kept times ρ.
        fresh = np.column_stack([-cones.values, cones.operator.offsets])
        point = self._memory.recall("point", cones.ids, fresh) * scales
        dual = self._memory.recall("dual", cones.ids, 0 * fresh) / (scales * rho)
        height, vector, height_dual, vector_dual = (
            backend.upload(np.ascontiguousarray(part))
            for part in (point[:, 0], point[:, 1:], dual[:, 0], dual[:, 1:])
        )
        ball = ball_dual = xp.zeros(len(cones.trust))

        factored, converged = 0.0, False
        for iteration in range(1, self.max_iterations + 1):
            if factored != rho:
                inverse, caps = data.input_system(rho, rho), data.penalties / rho
                gain_system, factored = operator.factor(rho * xp.ones(len(scales))), rho
            # Equations 16a and 40.
            pull = (height_dual - data.values - height) @ data.slopes + (
                ball - ball_dual
            ) @ data.trust
            change = inverse @ (rho * pull - data.base)
            gains = gain_system.solve(
                rho * operator.adjoint(vector - vector_dual - operator.offsets)
            )
            reached = (
                -data.values - data.slopes @ change,
                operator.apply(gains) + operator.offsets,
                data.trust @ change,
            )
            # Equations 15 and 17, relaxed.
            old = height, vector, ball
            aims = [
                RELAXATION * new + (1 - RELAXATION) * last + dual
                for new, last, dual in zip(
                    reached, old, (height_dual, vector_dual, ball_dual), strict=True
                )
            ]
            (height, vector), ball = (
                backend.project(aims[0], aims[1], caps),
                data.into_ball(aims[2]),
            )
            height_dual, vector_dual, ball_dual = aims[0] - height, aims[1] - vector, aims[2] - ball

            if iteration % _CHECK_EVERY == 0:
                primal, moved, size, price = data.read(
                    (reached[0] - height, reached[1] - vector, reached[2] - ball),
                    (
                        (old[0] - height) @ data.slopes + (ball - old[2]) @ data.trust,
                        operator.adjoint(vector - old[1]),
                    ),
                    (data.base + change, gains),
                    (height_dual, vector_dual, ball_dual),
                )
                # The first is the cost that the residual could hide, relative to the whole.
                primal, moved = (
                    primal * max(size, rho * price) / (size + 1e-2) ** 2,
                    rho * moved / (size + 1e-2),
                )
                converged = max(primal, moved) < self.tolerance
                if converged:
                    break
                if iteration % _REBALANCE_EVERY == 0:
                    rho = rebalanced(rho, primal, moved)
                    height_dual, vector_dual, ball_dual = (
                        part * (factored / rho) for part in (height_dual, vector_dual, ball_dual)
                    )

        self._rho = rho
        point, dual = (
            np.column_stack([backend.download(part) for part in pair])
            for pair in ((height, vector), (height_dual, vector_dual))
        )
        dual *= rho * scales
        self._memory.keep(cones.ids, point=point / scales, dual=dual)
        solution = backend.download(change), backend.download(gains)
        return Answer(*solution, -dual[:, 0], converged, iteration)
