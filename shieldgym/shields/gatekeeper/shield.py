"""The gatekeeper over a batch of systems, without any environment."""

from collections.abc import Sized

import numpy as np
import numpy.typing as npt

from shieldgym import parallel
from shieldgym.arrays import Array
from shieldgym.errors import InputError, UncertifiedStartError, check_integer
from shieldgym.jit import Direct
from shieldgym.models.actions import as_actions, not_finite
from shieldgym.models.estimator import Estimator
from shieldgym.models.outline import Outline
from shieldgym.models.problem import Problem, out_of_step
from shieldgym.shields.gatekeeper import search
from shieldgym.shields.gatekeeper.candidates import MAX_PLAN, workspace_dtype
from shieldgym.shields.gatekeeper.tube import Tube
from shieldgym.shields.protocol import Shield, StatePart

HORIZON = 2
_BACKUP_STEPS = 200


class GatekeeperShield(Shield):
    """Keeps a certified trajectory for each environment, and replaces it only by another.

    Args:
        problem: What is known about the system.
        estimator: Narrows the parameters that the tubes cover. The caller resets and updates it,
            before `reset` and `observe`. With None, the tubes cover the prior, and an estimator of
            the shield's own only watches for data that contradict the assumptions.
        horizon: The most steps for which a proposed action is held in a candidate.
        num_threads: The most threads to share a large batch among.

    Attributes:
        status: One `search.status_dtype` record for each environment.
        committed: The cross-section of each committed tube that holds the state now.
        sets: The parameter sets that new tubes cover.
    """

    has_proof = has_reasons = True

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator | None = None,
        horizon: int = HORIZON,
        num_threads: int = 1,
    ) -> None:
        self.horizon = check_integer("horizon", horizon, low=1, high=MAX_PLAN)
        self.tube: Tube = problem.require(problem.parts.tube, "Gatekeeper")(problem)
        self._watches, self._prior = estimator is None, problem.parameter_prior
        self._estimator = estimator = estimator or problem.new_estimator()
        self.sets = estimator.sets.copy() if self._watches else estimator.sets
        self._first_bounds = estimator.bounds.copy() if self._watches else None
        count, size = problem.num_envs, problem.action_size
        system = getattr(problem, "system", None)
        self._choices = np.zeros((0, size)) if system is None else system.choice_actions
        self.status = np.zeros(count, search.status_dtype(size))
        self.committed = np.zeros(count, self.tube.node_dtype)
        self._plans = np.zeros((2, count, MAX_PLAN, size))  # committed, and offered
        self._threads = max(1, min(num_threads, count // parallel.MIN_SHARE))
        self._workspace = np.zeros(self._threads, workspace_dtype(size, self.tube.node_dtype))
        self._kept_layouts: Array | None = None
        self._compile()

    def reset(self, measurements: Array, ids: Array) -> None:
        """Certify a first commitment for the environments `ids`, or refuse their start."""
        if not (certified := self.try_start(measurements, ids)).all():
            index = ids[certified.argmin()]
            where = f" of environment {index}" if len(measurements) > 1 else ""
            reason = self.tube.explain_refusal(index, measurements[index])
            raise UncertifiedStartError(f"The start{where} cannot be certified safe. {reason}")

    def try_start(self, measurements: Array, ids: Array) -> Array:
        """Commit the backup in the environments `ids`, and say in which it is certified."""
        tube, certified = self.tube, self.status["certified"]
        self._kept_layouts = None
        if self._watches:
            self._estimator.reset(measurements, ids)
        self._kernels.begin(
            tube.constants,
            tube.layouts,
            measurements,
            self.sets,
            ids,
            self.status,
            self.committed,
            self._workspace,
        )
        certified[ids] &= tube.within_limits(measurements[ids])
        return certified[ids]

    def decide(self, measurements: Array, actions: Array) -> None:
        """Replace the proposed `actions`, float64 of shape (num_envs, m), by certified ones."""
        tube, sets = self.tube, self.sets
        arguments = (
            tube.constants,
            tube.layouts,
            measurements,
            sets,
            self.horizon,
            self._choices,
            actions,
            self.status,
            self.committed,
            self._plans,
            self._workspace,
        )
        if self._threads == 1:
            refused = self._decide(0, 1, *arguments, varying=(measurements, sets, actions))
        else:
            refused = min(parallel.run_shares(self._kernels.decide, self._threads, *arguments))
        if refused == search.OUT_OF_STEP:
            raise out_of_step("Gatekeeper")
        if refused == search.BAD_MEASUREMENT:
            raise InputError("A measurement holds NaN, so no action can be certified. Reset.")
        if refused >= 0:
            raise not_finite(actions, refused)

    def action_masks(self, measurements: Array, ids: Array) -> Array:
        """Say which choices `decide` would let pass in the environments `ids`. Nothing changes."""
        if not len(self._choices):
            raise InputError(
                "These actions are continuous. action_masks needs a System with `choices`."
            )
        if measurements["tick"].tolist() != self.status["tick"].tolist():
            raise out_of_step("Gatekeeper")
        tube, masks = self.tube, np.empty((len(ids), len(self._choices)), bool)
        self._allow(
            *(tube.constants, tube.layouts, measurements, self.sets, self.horizon, self._choices),
            *(ids, self.status, self.committed, self._plans, self._workspace, masks),
            varying=(measurements, self.sets, ids),
        )
        return masks

    def observe(self, measurements: Array) -> None:
        """Withdraw the certificate wherever the step's outcome contradicts its assumptions."""
        if self._watches:
            self._estimator.update(measurements)
        tube, contradicted = self.tube, self._estimator.contradicted
        layouts = tube.layouts if self._kept_layouts is None else self._kept_layouts
        arguments = tube.constants, layouts, measurements, contradicted, self.status, self.committed
        if self._observe(*arguments, varying=(layouts, measurements)):
            raise out_of_step("Gatekeeper")

    def keep_layouts(self) -> None:
        """Have `observe` judge by the present layouts, which an autoreset is about to replace."""
        self._kept_layouts = self.tube.layouts.copy()

    def offer_plan(self, plan: npt.ArrayLike, index: int = 0) -> None:
        """Use an agent's plan as the nominal of the next decision, in place of a held action.

        Args:
            plan: Actions for the coming steps, shape (steps, m). The action that is then proposed
                takes the place of the first. Steps beyond `MAX_PLAN` are ignored.
            index: Which environment of the batch it is for.
        """
        check_integer("index", index, low=0, high=len(self.status) - 1)
        size = self._plans.shape[-1]
        if not isinstance(plan, Sized) or len(plan) == 0:
            raise InputError(f"The plan must have shape (steps, {size}) with at least one step.")
        steps = as_actions(plan, (len(plan), size), "plan")[:MAX_PLAN]
        if not np.isfinite(steps).all():
            raise InputError("The plan holds NaN or infinity. Give finite numbers in [-1, 1].")
        if len(self._choices) and not (steps[:, None] == self._choices).all(2).any(1).all():
            raise InputError(f"Each step of the plan must be one of {self._choices.tolist()}.")
        self._plans[1, index, : len(steps)] = steps.clip(-1.0, 1.0)
        self.status["offered"][index] = len(steps)

    def committed_tube(self, index: int = 0, steps: int = 40) -> Array:
        """Return the committed tube's cross-sections, now and after each of `steps` steps.

        The radius is infinite from where a grid's cells decide, as that depends on later readings.
        """
        check_integer("index", index, low=0, high=len(self.status) - 1)
        nodes = np.zeros(check_integer("steps", steps, low=0) + 1, self.tube.node_dtype)
        nodes[0] = self.committed[index]
        first, count = self.status[["cursor", "steps_to_switch"]][index].item()
        plan = self._plans[0, index, first : first + count].copy()
        blank = np.zeros(1, self.tube.measurement_dtype)
        blank["step"] = -1
        self._kernels.unroll(self.tube.constants, blank, plan, nodes, np.zeros(plan.shape[1]))
        return nodes

    def outline(self, measurements: Array, index: int) -> Outline:
        """Return the agent's part of the commitment, and then the backup until it is at rest."""
        nodes = self.committed_tube(index, self.status["steps_to_switch"][index] + _BACKUP_STEPS)
        nodes = nodes[: max(np.count_nonzero(nodes["radius"] != np.inf), 1)]
        positions = np.ascontiguousarray(nodes["position"]).view(float).reshape(len(nodes), -1)
        positions = positions[:, self.tube.shown]
        moving = np.flatnonzero((positions != positions[-1]).any(axis=1))
        count = moving[-1] + 2 if len(moving) else 1
        radii = nodes["radius"][:count].copy()
        radii[-1] = nodes["radius"][count - 1 :].max()
        return Outline(positions[:count], radii)

    def state_parts(self) -> dict[str, StatePart]:
        bounds = self._estimator.bounds if self._first_bounds is None else self._first_bounds
        least, greatest = min(self._prior.flat, default=0), self._prior.max(initial=0) + 1
        return {
            "steps_to_switch": StatePart(self.status["steps_to_switch"], 0, MAX_PLAN),
            "tube_radius": StatePart(self.committed["radius"], 0, np.inf),
            "parameter_bounds": StatePart(bounds, least, greatest),
        }

    def __getstate__(self) -> dict[str, object]:
        compiled = ("_kernels", "_decide", "_allow", "_observe")
        return {name: value for name, value in vars(self).items() if name not in compiled}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._compile()

    def _compile(self) -> None:
        self._kernels = search.compile_search(self.tube.functions, len(self._choices) > 0)
        self._decide, self._allow, self._observe = map(Direct, self._kernels[1:4])
