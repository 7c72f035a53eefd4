"""Moving obstacles as a scenario states them, and as they truly move."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.envs.core import fields
from shieldgym.envs.core.stream import uniform
from shieldgym.envs.drag_quadrotor.mjcf import SUBSTEPS, TIMESTEP
from shieldgym.envs.options import ADVERSARIAL, NONE
from shieldgym.errors import InputError, check_choice, check_number
from shieldgym.jit import helper, kernel
from shieldgym.models.drag_quadrotor.movers import MOVER, scheduled
from shieldgym.models.drag_quadrotor.problem import MOVING
from shieldgym.models.numerics.geometry import CYLINDER

TRUTH = record(stray=(float, 2), path=(float, (SUBSTEPS, 2)))
"""A mover's offset from its schedule, and its centre after each substep of the last step."""
SHORTEST_PERIOD = 0.5
_FARTHEST = 1000.0
_WANDER = 0.15  # the most that a random stray changes in a step, as a share of its bound


@dataclass(frozen=True)
class Mover:
    """An upright cylinder, from floor to ceiling, that swings to and fro between two points.

    At t seconds after a reset, its schedule has it (1 − cos(2π t / period + phase)) / 2 of the way.

    Attributes:
        start: One end of its centre's way, as (x, y).
        end: The other end.
        radius: Its radius.
        period: The seconds that it takes there and back.
        phase: In radians. With 0 it begins at `start`, and with π at `end`.
    """

    start: tuple[float, ...]
    end: tuple[float, ...]
    radius: float
    period: float
    phase: float = 0.0

    def __post_init__(self) -> None:
        fields.check(self, fields.numbers(2), "start", "end")
        fields.check(self, fields.positive, "radius")
        fields.check(self, check_number, "phase")
        fields.check(self, lambda *given: check_number(*given, low=SHORTEST_PERIOD), "period")
        if max(*map(abs, self.start + self.end), self.radius) > _FARTHEST:
            raise InputError(f"start, end and radius must be within {_FARTHEST:g} m.")
        if math.dist(self.start, self.end) < 1e-6:
            raise InputError("start and end are the same. List what stands still under obstacles.")

    def packed(self, height: float, deviation: float) -> Array:
        """Return its `MOVER` record in a room of this height."""
        start, end = np.array([self.start, self.end])
        shape = (*(start + end) / 2, height / 2), (self.radius, self.radius, height / 2), CYLINDER
        schedule = (end - start) / 2, 2 * math.pi / self.period, self.phase % (2 * math.pi)
        return np.array((*shape, *schedule, deviation), MOVER)


def as_mover(given: object) -> Mover:
    """Accept a `Mover`, or a table of its fields."""
    if isinstance(given, Mover):
        return given
    names = [field.name for field in dataclasses.fields(Mover)]
    if not isinstance(given, Mapping):
        raise InputError(f"Give a table with the keys {', '.join(names)}, not {given!r}.")
    for key in given:
        check_choice("key of a mover", key, names)
    if missing := [name for name in names if name not in (*given, "phase")]:
        raise InputError(f"It lacks {', '.join(missing)}.")
    return Mover(**given)


@helper
def begin(c: Record, body: Record, owner: Record, movers: Array, truths: Array) -> float:
    """Put the movers where an episode starts, and return the robot's margin to them."""
    for k in range(len(movers)):
        truth = truths[k]
        truth.stray[0] = truth.stray[1] = 0.0
        x, y = scheduled(movers[k], 0.0)
        _stray(c, owner, truth, body.qpos[0] - x, body.qpos[1] - y, 1.0)
        for j in range(SUBSTEPS):
            truth.path[j, 0], truth.path[j, 1] = x + truth.stray[0], y + truth.stray[1]
    return _note_nearest(c, owner, movers, truths, body.qpos)


@kernel
def advance(
    settings: Array,
    paths: Array,
    episodes: Array,
    movers: Array,
    truths: Array,
    measurements: Array,
    outcomes: Array,
) -> None:
    """Move them through the step that the robot has just flown, and write its margin to them."""
    c = settings[0]
    for i in range(len(paths)):
        path, began, margin = paths[i], measurements[i].step * c.period, math.inf
        for k in range(movers.shape[1]):
            mover, truth = movers[i, k], truths[i, k]
            for j in range(SUBSTEPS):
                x, y = scheduled(mover, began + (j + 1) * TIMESTEP)
                if j == 0 or c.mode == ADVERSARIAL:
                    _stray(c, episodes[i], truth, path[j, 0] - x, path[j, 1] - y, _WANDER)
                truth.path[j, 0], truth.path[j, 1] = x + truth.stray[0], y + truth.stray[1]
                margin = min(margin, _gap(c, mover, truth.path[j], path[j]))
        outcomes[i].margins[MOVING] = margin
        _note_nearest(c, episodes[i], movers[i], truths[i], path[-1])


@helper
def _note_nearest(c: Record, owner: Record, movers: Array, truths: Array, position: Array) -> float:
    """Tell the adversary the present margin to the nearest mover, and the way from that."""
    owner.mover_gap = math.inf
    for k in range(len(movers)):
        centre = truths[k].path[-1]
        gap = _gap(c, movers[k], centre, position)
        if gap < owner.mover_gap:
            owner.mover_gap = gap
            owner.from_mover[0], owner.from_mover[1] = (
                position[0] - centre[0],
                position[1] - centre[1],
            )
    return owner.mover_gap


@helper
def _stray(c: Record, owner: Record, truth: Record, x: float, y: float, wander: float) -> None:
    """Let a mover wander, or have the adversary lean it towards the robot, which is at (x, y)."""
    if c.mode == NONE:
        return
    if c.mode != ADVERSARIAL:
        x = truth.stray[0] + wander * uniform(owner, -c.stray, c.stray)
        y = truth.stray[1] + wander * uniform(owner, -c.stray, c.stray)
    length = math.sqrt(x * x + y * y)
    share = c.stray / length if length > c.stray else 1.0
    truth.stray[0], truth.stray[1] = share * x, share * y


@helper
def _gap(c: Record, mover: Record, centre: Array, position: Array) -> float:
    apart = math.sqrt((position[0] - centre[0]) ** 2 + (position[1] - centre[1]) ** 2)
    return apart - mover.half_size[0] - c.robot_radius
