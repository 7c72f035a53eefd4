"""A robust NRTO policy as a wrapper, with the agent steering on top of it."""

from typing import Any

from shieldgym.arrays import Array
from shieldgym.errors import UncertifiedStartError
from shieldgym.shields.robust_policy.shield import SteeringShield
from shieldgym.wrappers.guard import Guard, StateParts
from shieldgym.wrappers.set_membership import new_estimator
from shieldgym.wrappers.shielded import ShieldWrapper, VectorShieldWrapper


class _Steering(Guard):
    name = "RobustPolicy"

    def _build(
        self, env: Any, room_to_steer: float = 0.0, solver: str | None = None, device: str = "cpu"
    ) -> None:
        from shieldgym.controllers.nrto.planner import Planner
        from shieldgym.models.franka.planning import TrackedPlanning
        from shieldgym.shields.franka.robust_policy import TrackingShield

        self.planner = Planner(self._base.problem, "nrto-le", solver, device, room_to_steer)
        planning = self.planner.planning
        self.shield: Any = (
            TrackingShield(planning, new_estimator(self._base.problem))
            if isinstance(planning, TrackedPlanning)
            else SteeringShield(planning)
        )

    def _start(self, ids: Array) -> None:
        for i in ids.tolist():
            policy = (plan := self.planner.plan(i)).policy
            if policy.robust:
                failure = self.shield.start(self._base.measurement, i, plan)
            else:
                failure = (
                    f"NRTO-LE ended as {policy.status}, with a margin of "
                    f"{policy.margins.min():.3g} at {policy.worst_constraint}"
                )
            if failure:
                where = f" of environment {i}" if len(self.shield.status) > 1 else ""
                raise UncertifiedStartError(
                    f"The episode{where} cannot be certified safe: {failure}. Lower the "
                    "uncertainty, the sensor noise or room_to_steer, or give the robot more room "
                    "or time."
                )

    def _choose(self, actions: Array) -> None:
        self.shield.decide(self._base.measurement, actions)

    def _check(self, measurements: Array) -> None:
        self.shield.observe(measurements)

    def _own_state(self) -> StateParts:
        status = self.shield.status
        return {
            "share": (status["share"], 0, 1),
            "budget": (status["budget"], 0, 1),
            "policy_action": (status["policy_action"], -1, 1),
        }


class VectorRobustPolicy(_Steering, VectorShieldWrapper):
    """`RobustPolicy` for a native vector environment, with the same options."""


class RobustPolicy(_Steering, ShieldWrapper):
    """Apply an NRTO-LE policy, and move its action towards the agent's as far as is certified.

    Every remaining constraint keeps its robust margin, the goal included. A reset plans the
    episode, unless its layout is in the cache. docs/robust-policy.md states the guarantee. Given a
    vector environment, this class returns a `VectorRobustPolicy`.

    Args:
        room_to_steer: Plan this many metres further from every surface, to leave the agent more.
        solver: With `device`, how to plan: see `shieldgym.controllers.nrto.solve`.
        penalty: With `penalty_kind` and `observe_state`, as for `Gatekeeper`. So is `info`.
    """

    vector_class = VectorRobustPolicy
