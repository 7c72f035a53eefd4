"""A robust policy as a shield: the agent steers away from it as far as its margins allow."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError, UncertifiedStartError
from shieldgym.models.actions import admitted
from shieldgym.models.outline import Outline
from shieldgym.models.problem import Problem, check_in_step
from shieldgym.models.robust.planning import Planning
from shieldgym.shields.protocol import Shield, StatePart, status_dtype
from shieldgym.shields.reasons import kinds_of
from shieldgym.shields.robust_policy.certificate import Certificate

_HALVINGS, _REFINEMENTS = 12, 5


class RobustPlan(Protocol):
    """What a shield needs of an NRTO-LE plan."""

    @property
    def certificate(self) -> Certificate: ...

    @property
    def failure(self) -> str:
        """Why the plan is not robust. Empty if it is."""

    def opening(self, offset: Array) -> Array:
        """Return the inputs that answer this offset of the start, and no later disturbance."""


Plans = Callable[[Sequence[int]], Sequence[RobustPlan]]


class PlanShield(Shield):
    """Runs policy + share × (proposal − policy), for the largest share that it can certify.

    A share of 0 needs no new check: the last certificate covers the policy from here on. A subclass
    also takes the problem's `Planning`, as a third argument.

    Args:
        problem: What is known about the system.
        plans: Returns the plans for some environments' present episodes. It finds new ones as a
            batch, and remembers them.
        **fields: A subclass's additions to the `status`.

    Attributes:
        status: It also holds the `share` of the proposal that ran, the `budget` of τ that may be
            left, and `policy_action`, the policy's own for the coming step.
    """

    has_proof = has_reasons = True
    first_draws = 8

    def __init__(self, problem: Problem, plans: Plans, **fields: object) -> None:
        self._plans, size = plans, problem.action_size
        self._unplanned, self._has_started = set[int](), False
        own = {"share": float, "budget": float, "policy_action": (float, size), "reason": np.int64}
        self.status = np.zeros(problem.num_envs, status_dtype(size, **own, **fields))

    @abstractmethod
    def start(self, measurements: Array, index: int, plan: RobustPlan) -> str:
        """Begin an episode along a robust plan. Return why it is not certified, if so."""

    def reset(self, measurements: Array, ids: Array) -> None:
        """Plan the episodes as a batch, but only once one start has shown that there is hope."""
        self._unplanned.update(ids.tolist())
        for i in ids.tolist():
            if self._has_started and self._unplanned:
                self._plans(sorted(self._unplanned))
                self._unplanned.clear()
            self._unplanned.discard(i)
            (plan,) = self._plans([i])
            if failure := plan.failure or self.start(measurements, i, plan):
                where = f" of environment {i}" if len(self.status) > 1 else ""
                raise UncertifiedStartError(
                    f"The episode{where} cannot be certified safe: {failure}. Lower the "
                    "uncertainty, the sensor noise or room_to_steer, or give the robot more room "
                    "or time."
                )
            self._has_started = True

    def state_parts(self) -> dict[str, StatePart]:
        return {
            "share": StatePart(self.status["share"], 0, 1),
            "budget": StatePart(self.status["budget"], 0, 1),
            "policy_action": StatePart(self.status["policy_action"], -1, 1),
        }


class SteeringShield(PlanShield):
    """Steers on top of a plan's affine policy, and checks that by the plan's `Certificate`."""

    def __init__(self, problem: Problem, plans: Plans, planning: Planning) -> None:
        super().__init__(problem, plans, state=(float, planning.start.shape[1]))
        self._problem, self._scales = planning, planning.budget_scales
        self._certificates: dict[int, Certificate] = {}
        self._known, self._kinds = problem, dict[int, Array]()  # the kind of each row of a plan

    def start(self, measurements: Array, index: int, plan: RobustPlan) -> str:
        if not (worst := plan.certificate.initial).max() <= 0:
            name = plan.certificate.linear.problem.describe(int(worst.argmax()))
            return f"the plan may be {worst.max():.3g} past {name}"
        self._certificates[index], self.status[index] = plan.certificate, 0
        blocks = plan.certificate.linear.problem.blocks
        kinds = kinds_of(self._known, (block.smooth.name for block in blocks))
        self._kinds[index] = kinds.repeat([one.rows.stop - one.rows.start for one in blocks])
        status = self.status[index]
        status["certified"], status["budget"], status["tick"] = 1, 1, measurements["tick"][index]
        offset = self._problem.states(measurements[index]) - self._problem.start[index]
        self._account(index, measurements[index], offset)
        return ""

    def decide(self, measurements: Array, actions: Array) -> None:
        """Replace the proposed `actions`, float64 of shape (num_envs, m), by certified ones."""
        proposals, status = admitted(actions), self.status
        check_in_step("RobustPolicy", status, measurements, "tick")
        status["tick"] += 1  # so that one measurement cannot be decided on twice
        for i, step in enumerate(measurements["step"].tolist()):
            status["certified"][i] &= step < self._problem.horizon
            status["share"][i], actions[i] = self._steer(i, step, proposals[i])
        status["action"], status["deviation"] = actions, np.linalg.norm(actions - proposals, axis=1)
        status["intervened"] = status["deviation"] != 0

    def observe(self, measurements: Array) -> None:
        """Withdraw the certificate where τ is overspent, or a constraint is seen to be broken."""
        status = self.status
        check_in_step("RobustPolicy", status, measurements, "tick", "action")
        pushes = self._problem.residuals(
            status["state"], status["action"], self._problem.states(measurements)
        )
        for i, push in enumerate(pushes):
            self._account(i, measurements[i], push)

    def outline(self, measurements: Array, i: int) -> Outline:
        """Return balls around the certificate's boxes on position, up to the plan's end."""
        problem, status, certificate = self._problem, self.status[i], self._certificates[i]
        state, axes = status["state"], problem.axes
        # Between `decide` and `observe`, the status still holds the state before the step.
        behind = int((state != problem.states(measurements)[i]).any())
        step = int(measurements["step"][i]) - behind
        if step >= problem.horizon:
            return Outline(problem.states(measurements)[i : i + 1, :axes].copy(), np.zeros(1))
        linear, action = certificate.linear, status["action" if behind else "policy_action"]
        offset = np.concatenate([state, problem.to_input(action)]) - linear.points[step]
        reach = certificate.reach(step, offset, status["budget"])[step:, :axes]
        drift, push = [offset[: len(state)]], offset[len(state) :]
        for k in range(step, problem.horizon):
            drift.append(linear.a[k] @ drift[-1] + linear.b[k] @ (push * (k == step)))
        means = np.array(drift)[:, :axes]
        radii = problem.stray(reach - np.abs(means))
        return Outline((linear.points[step:, :axes] + means)[behind:], radii[behind:])

    def _steer(self, i: int, step: int, proposal: Array) -> tuple[float, Array]:
        status, certificate = self.status[i], self._certificates[i]
        policy, to_input = status["policy_action"].copy(), self._problem.to_input
        status["reason"], refused = 0, list[tuple[float, Array]]()
        if (proposal == policy).all():
            return 1.0, policy
        if not status["certified"]:
            return 0.0, policy

        def blend(share: float) -> Array:
            return (proposal + (1 - share) * (policy - proposal)).astype(np.float32).astype(float)

        def passes(share: float) -> bool:
            point = np.concatenate([status["state"], to_input(blend(share))])
            offset = point - certificate.linear.points[step]
            found = certificate.worst_rows(step, offset, status["budget"])
            if not found[0] <= 0:
                refused.append(found)
            return found[0] <= 0

        # The worst case is nearly convex in the share. A miss costs freedom, and never safety.
        share = next((0.5**k for k in range(_HALVINGS) if passes(0.5**k)), 0.0)
        for gain in share * 0.5 ** np.arange(1, _REFINEMENTS + 1) if 0 < share < 1 else ():
            share += gain if passes(share + gain) else 0.0
        if refused:
            status["reason"] = 1 + _limiting_kind(self._kinds[i], refused[0][1], *refused[-1])
        return share, blend(share) if share else policy

    def _account(self, i: int, measurement: Array, push: Array) -> None:
        """Charge an estimated disturbance to the budget, and work out the policy's answer to it."""
        problem, status, certificate = self._problem, self.status[i], self._certificates[i]
        if not np.isfinite(push).all():
            raise InputError("A measurement holds NaN, so no action can be certified. Reset.")
        step, inputs = int(measurement["step"]), problem.rest_input
        status["state"] = problem.states(measurement)
        if step <= problem.horizon:
            least = (np.abs(push) - certificate.unexplained[step] - 1e-12).clip(0)
            status["budget"] -= ((least / self._scales[step]) ** 2).sum()
            status["certified"] &= status["budget"] >= -1e-9
            status["budget"] = max(status["budget"], 0.0)
            # The certificate covers the measured state too, so noise cannot excuse a violation.
            status["certified"] &= certificate.linear.problem.keeps(step, status["state"])
        if step < problem.horizon:
            inputs = certificate.linear.inputs[step] + certificate.gains[step] @ push
        status["policy_action"] = problem.actions_for(inputs)


def _limiting_kind(kinds: Array, whole: Array, worst: float, least: Array) -> int:
    """Name what limits the share, from the rows at the `whole` proposal and the `least` refused.

    It must fail at both. Where the certificate has no bound, no constraint is known to fail.
    """
    failing = (kinds >= 0) & (whole > 0) & (least > 0)
    if not (worst < np.inf and failing.any()):
        return -1
    return int(kinds[np.where(failing, least, 0.0).argmax()])
