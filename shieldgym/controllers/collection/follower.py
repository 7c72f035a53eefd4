"""Driving a path as fast as its envelope allows.

The follower goes by where the robot is on the path and not by the clock, so a robot that has been
held up simply goes on from there.
"""

import math

import numpy as np

from shieldgym.arrays import Array, record
from shieldgym.controllers.collection.curves import arc_lengths
from shieldgym.jit import helper, kernel
from shieldgym.models.collector.problem import CollectorProblem
from shieldgym.models.numerics import plane

_POINT = record(point=complex, heading=complex, arc=float, envelope=float)
_RETURN_RATE, _RETURN_SPEED, _DAMPING = 0.8, 0.3, 3.0  # towards the path: 1/s, m/s and 1/s
_CREEP = 0.02  # the least speed, so that it gets round a cusp
_HALVINGS = 12


class Follower:
    """Follows the `profile.SAMPLE` records of one path.

    Attributes:
        cursor: The chord that the robot has reached.
        astray: How far from the path it was last.
        waited: The time since the cursor last moved on.
    """

    def __init__(self, problem: CollectorProblem, samples: Array) -> None:
        self._problem, self._path = problem, np.zeros(len(samples), _POINT)
        self._path["point"], self._path["envelope"] = samples["point"], samples["envelope"]
        self._path["arc"] = arc_lengths(samples["point"]) + 1e-12 * np.arange(len(samples))
        chords = np.exp(1j * np.angle(np.diff(samples["point"])))
        self._path["heading"] = np.append(chords[0], chords) + np.append(chords, chords[-1])
        self.cursor, self.astray, self.waited = 0, 0.0, 0.0

    @property
    def left(self) -> float:
        """The length of the path after the cursor's chord."""
        return self._path["arc"][-1] - self._path["arc"][self.cursor + 1]

    def action(self, position: complex, velocity: complex, mass: float, load: float = 1) -> complex:
        """Return the next action. `load` is the mass over the one that the path was solved for."""
        limit, before = self._problem.force_limit / mass, self.cursor
        self.cursor, self.astray, push = _steer(
            self._path, self.cursor, position, velocity, limit, float(load), self._problem.period
        )
        self.waited = self.waited + self._problem.period if self.cursor == before else 0.0
        return push / limit


@kernel
def _steer(
    path: Array,
    cursor: int,
    position: complex,
    velocity: complex,
    limit: float,
    load: float,
    period: float,
) -> tuple[int, float, complex]:
    """Correct across the path first, and spend the rest of the force on speed."""
    while cursor < len(path) - 2:
        if plane.dot(position - path[cursor + 1].point, path[cursor + 1].heading) < 0.0:
            break
        cursor += 1
    start, chord = path[cursor].point, path[cursor + 1].point - path[cursor].point
    share = plane.nearest_share(position, start, chord)
    arc, offset = path[cursor].arc + share * plane.norm(chord), start + share * chord - position
    heading = _at(path, cursor, arc)[0]
    speed = plane.dot(velocity, heading)
    wanted = plane.limited(_RETURN_RATE * offset, _RETURN_SPEED) - velocity
    feedback = _DAMPING * (wanted - plane.dot(wanted, heading) * heading)

    low, high, best = speed - limit * period, speed + limit * period, 0.0j
    for attempt in range(_HALVINGS):
        following = 0.5 * (low + high) if attempt else low
        ahead, envelope = _at(path, cursor, arc + 0.5 * period * max(speed + following, 0.0))
        push = (following * ahead - speed * heading) * (1.0 / period) + feedback
        allowed = following <= max(math.sqrt(envelope / load), _CREEP)
        if attempt == 0 or (allowed and (following <= speed or plane.norm(push) <= limit)):
            low, best = following, push
        else:
            high = following
    return cursor, plane.norm(offset), plane.limited(best, limit)


@helper
def _at(path: Array, cursor: int, arc: float) -> tuple[complex, float]:
    """Return the heading and the envelope at an arc length, from the cursor on."""
    while cursor < len(path) - 2 and path[cursor + 1].arc < arc:
        cursor += 1
    here, there = path[cursor], path[cursor + 1]
    share = min((arc - here.arc) / (there.arc - here.arc), 1.0)
    heading = plane.unit(here.heading + share * (there.heading - here.heading))
    return heading, here.envelope + share * (there.envelope - here.envelope)
