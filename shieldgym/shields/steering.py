"""A robust policy as a shield: the agent steers away from it as far as its margins allow."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from shieldgym.errors import InputError
from shieldgym.jit import Array, record
from shieldgym.models.actions import admitted
from shieldgym.models.planning import Planning
from shieldgym.models.problem import out_of_step
from shieldgym.shields.certificate import Certificate

_HALVINGS, _REFINEMENTS = 12, 5


def status_dtype(action_size: int, **more: Any) -> np.dtype[np.void]:
    return record(
        intervened=bool,
        certified=bool,
        deviation=float,
        share=float,
        budget=float,
        tick=np.int64,
        action=(float, action_size),
        policy_action=(float, action_size),
        **more,
    )


def check_outcome(status: Array, measurements: Array) -> None:
    """Refuse measurements that do not follow from the actions that were decided."""
    if (measurements["tick"] != status["tick"]).any() or (
        measurements["action"] != status["action"]
    ).any():
        raise out_of_step("RobustPolicy")


class SteeringShield:
    """Runs policy + share × (proposal − policy), for the largest share that it can certify.

    A share of 0 needs no new check: the last certificate covers the policy from here on. Call
    `reset` at the start of an episode, and then `decide` before and `observe` after each step.

    Attributes:
        status: For each environment, `intervened`, `certified`, the `deviation` from the proposal,
            the `share` of it that ran, the `budget` of τ that may be left, the `action` that ran,
            and `policy_action`, the policy's own for the coming step.
    """

    def __init__(self, planning: Planning) -> None:
        self._problem, self._scales = planning, planning.budget_scales
        (count, states), inputs = planning.start.shape, len(planning.rest_input)
        self.status = np.zeros(count, status_dtype(inputs, state=(float, states)))
        self._certificates: dict[int, Certificate] = {}

    def reset(self, measurements: Array, ids: Array, certificates: Sequence[Certificate]) -> None:
        """Start the environments `ids`, each with a certificate that holds from its start."""
        self.status[ids] = 0
        self.status["certified"][ids] = self.status["budget"][ids] = 1
        self.status["tick"][ids] = measurements["tick"][ids]
        offsets = self._problem.states(measurements) - self._problem.start
        for i, certificate in zip(ids.tolist(), certificates, strict=True):
            self._certificates[i] = certificate
            self._account(i, measurements[i], offsets[i])

    def decide(self, measurements: Array, actions: Array) -> None:
        """Replace the proposed `actions`, float64 of shape (num_envs, m), by certified ones."""
        proposals, status = admitted(actions), self.status
        if (measurements["tick"] != status["tick"]).any():
            raise out_of_step("RobustPolicy")
        status["tick"] += 1  # so that one measurement cannot be decided on twice
        for i, step in enumerate(measurements["step"].tolist()):
            status["certified"][i] &= step < self._problem.horizon
            status["share"][i], actions[i] = self._steer(i, step, proposals[i])
        status["action"], status["deviation"] = actions, np.linalg.norm(actions - proposals, axis=1)
        status["intervened"] = status["deviation"] != 0

    def observe(self, measurements: Array) -> None:
        """Estimate the disturbance, and withdraw the certificate where it has overspent."""
        status = self.status
        check_outcome(status, measurements)
        pushes = self._problem.residuals(
            status["state"], status["action"], self._problem.states(measurements)
        )
        for i, push in enumerate(pushes):
            self._account(i, measurements[i], push)

    def _steer(self, i: int, step: int, proposal: Array) -> tuple[float, Array]:
        status, certificate = self.status[i], self._certificates[i]
        policy, to_input = status["policy_action"].copy(), self._problem.to_input
        if (proposal == policy).all():
            return 1.0, policy
        if not status["certified"]:
            return 0.0, policy

        def blend(share: float) -> Array:
            return (proposal + (1 - share) * (policy - proposal)).astype(np.float32).astype(float)

        def passes(share: float) -> bool:
            point = np.concatenate([status["state"], to_input(blend(share))])
            return (
                certificate.worst(step, point - certificate.linear.points[step], status["budget"])
                <= 0
            )

        # The worst case is nearly convex in the share. A miss costs freedom, and never safety.
        share = next((0.5**k for k in range(_HALVINGS) if passes(0.5**k)), 0.0)
        if share == 0.0:
            return 0.0, policy
        for gain in share * 0.5 ** np.arange(1, _REFINEMENTS + 1) if share < 1 else ():
            share += gain if passes(share + gain) else 0.0
        return share, blend(share)

    def _account(self, i: int, measurement: Array, push: Array) -> None:
        """Charge an estimated disturbance to the budget, and work out the policy's answer to it."""
        problem, status, certificate = self._problem, self.status[i], self._certificates[i]
        if not np.isfinite(push).all():
            raise InputError("A measurement holds NaN, so no action can be certified. Reset.")
        step, inputs = int(measurement["step"]), problem.rest_input
        if step <= problem.horizon:
            least = (np.abs(push) - certificate.unexplained[step] - 1e-12).clip(0)
            status["budget"] -= ((least / self._scales[step]) ** 2).sum()
            status["certified"] &= status["budget"] >= -1e-9
            status["budget"] = max(status["budget"], 0.0)
        if step < problem.horizon:
            inputs = certificate.linear.inputs[step] + certificate.gains[step] @ push
        status["policy_action"] = problem.actions_for(inputs)
        status["state"] = problem.states(measurement)
