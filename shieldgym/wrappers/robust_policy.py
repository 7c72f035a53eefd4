"""A robust NRTO policy as a wrapper, with the agent steering on top of it."""

from typing import Any

from shieldgym.models.estimator import Estimator
from shieldgym.models.problem import Problem
from shieldgym.shields.protocol import Shield
from shieldgym.wrappers.shielded import Shielding, ShieldWrapper, VectorShieldWrapper


class _Steering(Shielding):
    name = "RobustPolicy"

    def __init__(
        self,
        env: Any,
        *,
        room_to_steer: float = 0.0,
        solver: str | None = None,
        device: str = "cpu",
        jobs: int | None = None,
        penalty: float = 0.0,
        penalty_kind: str = "constant",
        observe_state: bool = False,
    ) -> None:
        from shieldgym.controllers.nrto.planner import Planner

        def plan_shield(problem: Problem, estimator: Estimator | None) -> Shield:
            made_with = env.unwrapped.spec.kwargs if env.unwrapped.spec else {}
            most = made_with.get("num_threads") if jobs is None else jobs
            planner = Planner(problem, "nrto-le", solver, device, room_to_steer, most)
            self.planner = planner
            shield_class = problem.require(problem.parts.plan_shield, self.name)
            return shield_class(problem, planner.plans, planner.planning)

        super().__init__(
            env,
            plan_shield,
            penalty=penalty,
            penalty_kind=penalty_kind,
            observe_state=observe_state,
        )


class VectorRobustPolicy(_Steering, VectorShieldWrapper):
    """`RobustPolicy` for a native vector environment, with the same options."""


class RobustPolicy(_Steering, ShieldWrapper):
    """Apply an NRTO-LE policy, and move its action towards the agent's as far as is certified.

    Every remaining constraint keeps its robust margin, the goal included. A reset plans the
    episode, unless its layout is in the cache. docs/robust-policy.md states the guarantee. Given a
    vector environment, this class returns a `VectorRobustPolicy`.

    Args:
        room_to_steer: Plan this many metres further from every surface, to leave the agent more.
        solver: With `device`, how to plan: see `shieldgym.controllers.nrto.solve_many`.
        jobs: The most processes that plan a vector environment's episodes. By default the
            `num_threads` that it was made with, and otherwise one for each core.
        penalty: With `penalty_kind` and `observe_state`, as for `Gatekeeper`. So is `info`.
    """

    vector_class = VectorRobustPolicy
