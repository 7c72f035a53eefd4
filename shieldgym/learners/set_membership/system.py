"""Set-membership identification of any `System`, and a watch for data that refute it.

By the mean value theorem, each state's residual r = x̂⁺ − f(x̂, u, θ̂) obeys

    |r − J (θ − θ̂)| ≤ disturbance + gust + noise + |∂f/∂x| noise + (spread of ∂f/∂θ) |θ − θ̂|,

with the Jacobians enclosed over the noise and the present set, and J the middle of ∂f/∂θ. That is a
strip. If f is linear in θ, the last term comes from the noise alone, and the strip is tight.
"""

from typing import Any

import numpy as np
import scipy.optimize

from shieldgym.arrays import Array, record
from shieldgym.models.problem import out_of_step

_ROUNDING = 1e-12  # relative to the states
_SPARE_FACES = 16  # the newest that hold no bound now, and may again
_WORTHWHILE = 0.01  # a strip is kept if it cuts this share of the set's extent off one of its ends


class SystemEstimator:
    """The parameters of a problem's `system` that fit this episode, for each environment.

    Attributes:
        sets: Records of the `bounds`, each with a spare row so that none is empty.
        bounds: Lower and upper bounds of the parameters, shape (num_envs, p, 2).
        falsified: Whether no parameter fits this episode. The set is then the prior.
        contradicted: `falsified` as the last `update` left it, even if a `reset` has followed.
    """

    def __init__(self, problem: Any) -> None:
        self._system, count = problem.system, problem.num_envs
        self.bounds = np.tile(self._system.prior, (count, 1, 1))
        self.sets = np.zeros(count, record(bounds=(float, (self.bounds.shape[1] + 1, 2))))
        self.sets["bounds"][:, :-1] = self.bounds
        self.falsified, self.contradicted = np.zeros(count, bool), np.zeros(count, bool)
        self._states = np.zeros((count, self._system.sizes[0]))
        self._ticks, self._spent = np.zeros(count, np.int64), np.zeros(count)
        self._polytopes = [Polytope(self._system.prior) for _ in range(count)]

    def reset(self, measurements: Array, ids: Array) -> None:
        """Return the environments `ids` to the prior, at their first measurement."""
        self._states[ids], self._ticks[ids] = measurements["state"][ids], measurements["tick"][ids]
        self.falsified[ids], self._spent[ids] = False, 0.0
        self._forget(ids)

    def update(self, measurements: Array) -> None:
        """Learn from one step of every environment."""
        if (measurements["tick"] != self._ticks + 1).any() or not measurements["step"].all():
            raise out_of_step("SetMembership")
        system = self._system
        residuals, slopes, slack = strips(
            system, self._states, measurements["action"], measurements["state"], self.bounds
        )
        slack += system.disturbance
        unexplained = np.abs(residuals) - slack - np.matvec(np.abs(slopes), _halves(self.bounds))
        unexplained = np.fmax(unexplained, 0)  # noise outside the model's domain proves nothing
        self._spent += ((unexplained / system.gusts.clip(1e-100)) ** 2).sum(axis=1)
        refuted = self._spent > 1.0
        if len(system.prior):
            values = residuals + np.matvec(slopes, _middles(self.bounds))
            slack += system.gusts
            for i in np.flatnonzero(~(refuted | self.falsified)):
                polytope = self._polytopes[i]
                refuted[i] = not polytope.cut(slopes[i], values[i], slack[i])
                self.bounds[i] = self.sets["bounds"][i, :-1] = polytope.bounds
            self._forget(np.flatnonzero(refuted & ~self.falsified))
        self.falsified |= refuted
        self.contradicted[:] = self.falsified
        self._states[:], self._ticks[:] = measurements["state"], measurements["tick"]

    def _forget(self, ids: Array) -> None:
        if len(prior := self._system.prior):
            self.bounds[ids] = self.sets["bounds"][ids, :-1] = prior
            for i in ids:
                self._polytopes[i] = Polytope(prior)


def strips(
    system: Any, before: Array, actions: Array, after: Array, bounds: Array
) -> tuple[Array, Array, Array]:
    """Return each step's r and J, and all of its slack but the disturbance and the gust."""
    known = sum(system.sizes[:2])
    points = np.concatenate([before, actions, _middles(bounds)], axis=1)
    blur, radii = np.concatenate([system.noise, system.rounding]), np.empty_like(points)
    radii[:, :known], radii[:, known:] = blur, _halves(bounds)
    enclosure = system.slopes(points - radii, points + radii)
    if not np.isfinite(enclosure).all():
        enclosure = np.nan_to_num(enclosure, posinf=1e100, neginf=-1e100)
    steepest = np.maximum(-enclosure[:, :, :known, 0], enclosure[:, :, :known, 1])
    slack = steepest @ blur + system.noise
    slack += np.matvec(_halves(enclosure[:, :, known:]), radii[:, known:])
    slack += _ROUNDING * (1 + np.abs(after))
    return after - system.step(points), _middles(enclosure[:, :, known:]), slack


class Polytope:
    """A box cut by the half-spaces that have moved its bounds. Forgetting others only widens it."""

    def __init__(self, bounds: Array) -> None:
        self.bounds = bounds.copy()
        self._faces = np.zeros((0, len(bounds) + 1))  # a · θ ≤ b
        corners = np.repeat(bounds.mean(axis=1)[None], 2 * len(bounds), axis=0)
        corners[np.arange(len(corners)), np.arange(len(corners)) // 2] = bounds.ravel()
        self._ends = corners  # a point of the set at each bound

    def cut(self, slopes: Array, values: Array, slack: Array) -> bool:
        """Keep the θ with |values − slopes θ| ≤ slack. Return False if there is none."""
        new = np.column_stack(
            [np.vstack([slopes, -slopes]), np.append(values + slack, slack - values)]
        )
        centre, half = self.bounds.mean(axis=1), _halves(self.bounds)
        extent = np.abs(new[:, :-1]) @ half
        if (new[:, :-1] @ centre - extent > new[:, -1]).any():
            return False
        depth = (self._ends @ new[:, :-1].T).max(axis=0) - new[:, -1]
        useful = depth > _WORTHWHILE * extent
        return not useful.any() or self._tighten(np.vstack([self._faces, new[useful]]))

    def _tighten(self, faces: Array) -> bool:
        """Solve for each bound within the unit cube, and trust only what the multipliers prove."""
        centre, half = self.bounds.mean(axis=1), _halves(self.bounds)
        rows, limits = faces[:, :-1] * half, faces[:, -1] - faces[:, :-1] @ centre
        lengths = np.abs(rows).sum(axis=1).clip(1e-300)
        rows, limits = rows / lengths[:, None], (limits / lengths).clip(max=2.0)
        proven, active = np.zeros(2 * len(centre)), np.zeros(len(faces), bool)
        for k, cost in enumerate(np.kron(np.eye(len(centre)), [[1.0], [-1.0]])):
            result = scipy.optimize.linprog(cost, rows, limits + 1e-6, bounds=(-1, 1))
            if not result.success:
                return result.status != 2  # infeasible. Any other failure only teaches nothing
            weights = (-result.ineqlin.marginals).clip(0)
            proven[k] = -weights @ limits - np.abs(cost + weights @ rows).sum() - 1e-9
            self._ends[k], active = centre + half * result.x, active | (weights > 0)
        low, high = centre + half * proven[::2], centre - half * proven[1::2]
        rounding = 4 * np.spacing(np.abs(centre) + half)
        self.bounds[:, 0] = np.maximum(self.bounds[:, 0], low - rounding)
        self.bounds[:, 1] = np.minimum(self.bounds[:, 1], high + rounding)
        self._faces = np.vstack([faces[~active][-_SPARE_FACES:], faces[active]])
        return bool((self.bounds[:, 0] <= self.bounds[:, 1]).all())


def _middles(bounds: Array) -> Array:
    return 0.5 * (bounds[..., 0] + bounds[..., 1])


def _halves(bounds: Array) -> Array:
    return 0.5 * (bounds[..., 1] - bounds[..., 0])
