"""The local planner: it keeps a plan, and solves for the next one from it."""

import math

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nmpc.dynamics import COMMANDS, POSE, state_size
from shieldgym.controllers.nmpc.solvers import DISCS, Shape, improve
from shieldgym.jit import kernel
from shieldgym.models.forest.problem import ForestProblem, turned

_PASSES, _NEAR = 3, 0.3  # "sqp" linearises again while an entry of the plan moves by more than this
_RETREAT_SPEED, _RETREAT_ACCELERATION = 0.2, 0.4


class LocalPlanner:
    """Keeps a vehicle's centre `clearance` from the trunks in sight and from the room's sides.

    A vehicle that is already nearer cannot be clear at once, so it must retreat at a set pace.
    Between two surfaces it cannot retreat from both, and then it must only come no nearer.

    With a `trust`, in m/s, each planned command stays that near the planned velocity. A learned
    model has seen few commands beyond, and there its slope can have the wrong sign.

    Attributes:
        plan: For each step, the state and then the command. The last row has no command.
    """

    def __init__(
        self, problem: ForestProblem, shape: Shape, clearance: float, trust: float | None = None
    ) -> None:
        self._trust, self._limit = None if shape.model is None else trust, problem.speed_limit
        self._shape, self._clearance, self._size = shape, clearance, state_size(shape.model)
        self._room, self._solved = np.array(problem.room), False
        times = shape.period * np.arange(1, shape.horizon + 1)
        lags = shape.model is not None
        self._retreat = _RETREAT_ACCELERATION * times**2 / 2 if lags else _RETREAT_SPEED * times
        self.plan = np.zeros((shape.horizon + 1, self._size + COMMANDS))
        self._discs = np.zeros((shape.horizon, DISCS, 3))
        self._bounds = np.full((2, *self.plan.shape), [[[-np.inf]], [[np.inf]]])
        self._bounds[:, :, self._size :] = np.outer([-1, 1], problem.command_limits)[:, None]

    def solve(self, state: Array, reference: Array, trees: Array) -> Array | None:
        """Return the first command, or None if the solver fails.

        Args:
            state: The position, the yaw and the velocity.
            reference: The pose and the command for each row of `plan`.
            trees: The x, y and radius of each trunk in sight.
        """
        command = self._solve(state, reference, trees, self._retreat)
        if command is None:
            command = self._solve(state, reference, trees, 0.0 * self._retreat)
        return command

    def _solve(self, state: Array, reference: Array, trees: Array, retreat: Array) -> Array | None:
        plan, size = self.plan, self._size
        if self._solved:
            plan[-1, size:] = plan[-2, size:]
            plan[:-1] = plan[1:]
        else:
            plan[:, :size], plan[:, size:] = state[:size], 0.0
        plan[0, :size] = state[:size]
        guess, bounds = plan.ravel()[:-COMMANDS], self._bounds.reshape(2, -1)[:, :-COMMANDS]
        for _ in range(_PASSES if self._shape.solver == "sqp" else 1):
            _confine(plan, trees, self._room, self._clearance, retreat, self._bounds, self._discs)
            if self._trust is not None:
                near = np.add.outer(
                    [-self._trust, self._trust], turned(plan[:, POSE:size], -plan[:, 3])
                )
                self._bounds[:, :, size : size + 3] = near.clip(-self._limit, self._limit)
            step = improve(self._shape, guess, reference, self._discs, bounds)
            self._solved = step is not None
            if step is None:
                return None
            guess += step
            if np.abs(step).max() < _NEAR:
                break
        return plan[0, size:].copy()


@kernel
def _confine(
    plan: Array,
    trees: Array,
    room: Array,
    clearance: float,
    retreat: Array,
    bounds: Array,
    discs: Array,
) -> None:
    """Bound each planned position by the room, and by discs about the trunks nearest to it."""
    start = plan[0]
    for k in range(len(discs)):
        x, y, chosen = plan[k + 1, 0], plan[k + 1, 1], discs[k]
        for axis in range(3):
            bounds[0, k + 1, axis] = min(clearance, start[axis] + retreat[k])
            bounds[1, k + 1, axis] = max(room[axis] - clearance, start[axis] - retreat[k])
        for slot in range(DISCS):  # with too few trunks, the rest are points far away
            chosen[slot, 0], chosen[slot, 1], chosen[slot, 2] = x + 10.0, y, 0.0
        for tree in trees:
            now = math.hypot(start[0] - tree[0], start[1] - tree[1])
            disc = (tree[0], tree[1], min(tree[2] + clearance, now + retreat[k]))
            for slot in range(DISCS):
                held = (chosen[slot, 0], chosen[slot, 1], chosen[slot, 2])
                gap = math.hypot(x - disc[0], y - disc[1]) - disc[2]
                if gap < math.hypot(x - held[0], y - held[1]) - held[2]:
                    chosen[slot, 0], chosen[slot, 1], chosen[slot, 2] = disc
                    disc = held
