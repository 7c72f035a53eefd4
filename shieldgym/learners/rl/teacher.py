"""Teaching a policy to do without its shield, from what the shield does to its actions."""

from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.running_mean_std import RunningMeanStd

from shieldgym.arrays import Array
from shieldgym.learners.features import Features
from shieldgym.learners.rl.steps import Step
from shieldgym.learners.rl.tuning import Tuning

_LINEAR = 0.3  # the correction's own length beside its square, so that small ones count too
_BEYOND = 0.1  # how far past a corrected action the policy is asked to stay
_ROUNDING, _PROBE = 1e-3, 1e-2


class Lessons(NamedTuple):
    """What the shield's corrections say about the network's outputs, with a row for each.

    A correction marks the edge of the actions that were allowed. The lesson is to stay on its good
    side: `normals` · outputs ≥ `offsets`. Among choices, `normals` marks the one that ran. Rows
    without a correction are zero.
    """

    normals: Any
    offsets: Any

    def shortfall(self, outputs: torch.Tensor) -> torch.Tensor:
        """Return the mean square of how far the outputs lie on the wrong side."""
        return (self.offsets - (self.normals * outputs).sum(dim=1)).relu().square().mean()

    def surprise(self, log_chances: torch.Tensor) -> torch.Tensor:
        """Return the mean cross-entropy of the choices that the shield ran."""
        return -(self.normals * log_chances).sum(dim=1).mean()


class Teacher:
    """Charges for leaning on the shield, in units of the spread of the task's discounted returns.

    That unit makes the same weights serve environments whose rewards differ in scale.

    Attributes:
        strength: The share of the weights that holds now. It rises to 1, and never falls.
    """

    def __init__(self, tuning: Tuning, features: Features, count: int, choices: int | None) -> None:
        self._tuning, self._features, self._choices = tuning, features, choices
        self._returns, self._spread = np.zeros(count), RunningMeanStd()
        self._sees_actions, self.strength = True, 0.0

    def charges(self, step: Step, proposed: Array) -> Array:
        """Return what each environment's step costs at full strength."""
        tuning, lengths = self._tuning, step.intervened.astype(float)
        if step.executed is not None and self._sees_actions:
            changes = np.linalg.norm((step.executed - proposed).reshape(len(lengths), -1), axis=1)
            # If an action changes without an intervention, a wrapper does that on the way.
            self._sees_actions = bool((changes[~step.intervened] < _ROUNDING).all())
            if self._sees_actions and self._choices is None:
                lengths *= changes
        nearness = (1 - step.margins / tuning.margin_width).clip(0, 1)
        return (
            tuning.correction_penalty * lengths * (lengths + _LINEAR)
            + tuning.intervention_penalty * step.intervened
            + tuning.margin_penalty * nearness**2
        )

    def charged(self, rewards: Array, charges: Array, ended: Array, progress: float) -> Array:
        """Take the charges from the rewards, when that share of the run is done."""
        ramp = self._tuning.ramp
        self.strength = max(self.strength, 1.0 if progress >= ramp else progress / ramp)
        self._returns = self._tuning.discount * self._returns + rewards
        self._spread.update(self._returns)
        self._returns[ended] = 0.0
        return rewards - self.strength * np.sqrt(self._spread.var) * charges

    def lessons(self, step: Step, outputs: Array, observations: Array) -> Lessons:
        """Return what a step teaches about the outputs that were given for these observations."""
        width = self._choices or outputs.shape[1]
        normals, offsets = np.zeros((len(outputs), width)), np.zeros(len(outputs))
        rows = np.flatnonzero(step.intervened)
        if step.executed is not None and self._sees_actions and self._tuning.imitation:
            if self._choices:
                normals[rows, step.executed[rows]] = 1.0
            elif len(rows):
                given = outputs[rows], observations[rows], step.executed[rows]
                normals[rows], offsets[rows] = self._half_spaces(*given)
        return Lessons(normals, offsets)

    def state(self) -> dict[str, float]:
        return {"strength": self.strength, **{k: float(x) for k, x in vars(self._spread).items()}}

    def restore(self, state: dict[str, float]) -> None:
        self.strength = state["strength"]
        vars(self._spread).update({key: state[key] for key in vars(self._spread)})

    def _half_spaces(self, outputs: Array, observations: Array, ran: Array) -> tuple[Array, Array]:
        """Carry each correction back through the features' map from outputs to actions."""
        count, width = outputs.shape
        probes = outputs[:, None] + _PROBE * np.eye(1 + width, width, -1)
        repeated = np.repeat(observations, 1 + width, axis=0)
        actions = self._features.actions(probes.reshape(-1, width), repeated)
        actions = actions.reshape(count, 1 + width, -1)
        corrections = ran - actions[:, 0].clip(-1.0, 1.0)
        slopes = np.matvec(actions[:, 1:] - actions[:, :1], corrections) / _PROBE
        lengths, steepness = (np.linalg.norm(x, axis=1) for x in (corrections, slopes))
        useful = (lengths > _ROUNDING) & (steepness > _ROUNDING * lengths)
        scale = useful / steepness.clip(1e-12)
        normals, way = scale[:, None] * slopes, scale * np.vecdot(corrections, ran - actions[:, 0])
        # Where the map saturates, its slope says little about how far the edge is.
        return normals, np.vecdot(normals, outputs) + way.clip(max=1.0) + _BEYOND * useful
