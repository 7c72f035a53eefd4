"""The quadcopter's terminal set: all that LQR can reach as it holds a place and a heading.

The eight *errors* are lengths. The first four are level: position, velocity, tilt and body rates.
Then come height and climb, and heading and yaw rate. The three *inputs* are the angular
acceleration about the level axes, the change in thrust, and the angular acceleration in yaw.
docs/quadcopter-shield.md has the proof.
"""

import numpy as np
import scipy.linalg

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, routine
from shieldgym.models.actions import FLOAT32_ROUNDING
from shieldgym.models.constants import GRAVITY
from shieldgym.models.course.flight import GYROSCOPIC, HALF_THRUST, TILT_GAIN, YAW_GAIN
from shieldgym.models.course.problem import CourseProblem
from shieldgym.models.course.vehicles import Quadcopter
from shieldgym.models.numerics import quaternion, vec3
from shieldgym.models.numerics.vec3 import Vec3
from shieldgym.shields.rounding import SLACK

ERRORS, OUTPUTS = 8, 11
PLACE, SPEED, TILT, ROLLING, HEIGHT, CLIMB, HEADING, YAWING, TILTING, THRUST, TWISTING = range(11)
LEVELS = (0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.14)
"""How still a nominal may be when LQR takes over, as its level speed in m/s."""
MOVING = len(LEVELS)
REST = record(
    place=float,  # the radius of an upright cylinder that holds the position,
    height=float,  # and half its height
    speed=float,
    sag=float,  # of the path between two steps
    heading=float,  # the tangent of half the greatest yaw that the rest may have
)
_LEFT = np.array([0.0, 1.0, 0.4, 2.0, 0.0, 1.0, 0.0, 0.5])  # each error of a nominal, by its level
_WEIGHTS = tuple((_LEFT.clip(1e-9) ** -2.0).tolist())
_ARC = 1.001  # the most that such a tilt is, over twice the sine of its half
# A rotation vector of up to 1 rad moves by at most 1.05 times the angle that its attitude turns.
_LOGS = np.array([1, 1, 1.05, 1, 1, 1, 1.05, 1])
_STATES = ([0, 1], [3, 4], [6, 7, 8], [9, 10], [2], [5], [6, 7, 8], [11])  # that each error reads
_SCALES = np.array([0.6, 1.0, 0.3, 3.0, 0.5, 0.8, 0.5, 2.0, 25.0, 5.0, 12.0])  # LQR weighs by them
_STEPS, _POWERS = 50, 1000  # that are followed one by one, and that are summed
_WIDEST, _FASTEST_YAW = 0.5, 1.0  # the turn from the rest and its rate, while the remainders hold


class Hover:
    """LQR about a rest, and the responses of its linear model.

    Attributes:
        gain: From the errors to the inputs.
    """

    def __init__(self, problem: CourseProblem) -> None:
        self._period, (a, b, pushes) = problem.period, _linear_step(problem)
        states, inputs = map(np.diag, np.split(_SCALES**-2.0, [ERRORS]))
        cost = scipy.linalg.solve_discrete_are(a, b, states, inputs)
        self.gain = gain = -np.linalg.solve(inputs + b.T @ cost @ b, b.T @ cost @ a)
        responses = np.tile(np.vstack([np.eye(ERRORS), gain]), (_POWERS, 1, 1))
        for k in range(1, _POWERS):
            responses[k] = responses[k - 1] @ (a + b @ gain)
        assert np.abs(responses[-1]).max() < 1e-18, "later powers must be lost in the rounding"

        turn = np.where(_LOGS > 1, 2**0.5 * _LOGS, 1.0)  # from Euler angles
        gusts = turn * [problem.budget_scales[0, states].max() for states in _STATES]
        noise, slack = (
            turn * [np.linalg.norm(bounds[states]) for states in _STATES] + SLACK
            for bounds in (problem.state_noise, problem.model_error)
        )
        blur = np.abs(gain) @ noise
        blur += FLOAT32_ROUNDING * np.array([2**0.5 * TILT_GAIN, HALF_THRUST, YAW_GAIN])
        self._starts = np.abs(responses)
        self._bends = np.abs(responses @ pushes[:, None]).sum(axis=0)
        steady = np.cumsum(np.abs(responses @ b) @ blur + self._starts @ slack, axis=0)
        blown = np.sqrt(np.cumsum(((responses * gusts) ** 2).sum(axis=2), axis=0))
        self._base = np.pad(steady + blown, [(1, 0), (0, 0)]) + np.pad(blur, (ERRORS, 0))

    def rests(self, errors: Array) -> Array:
        """Return a `REST` for each row of a tube's five errors, and each of `LEVELS`."""
        first = errors[:, None, [0, 1, 2, 3, 0, 1, 2, 4]] * _LOGS + np.outer(LEVELS, _LEFT)
        most, limits = self.reach(first.reshape(-1, ERRORS)).T, Quadcopter.limits - SLACK
        turn = most[-2] / np.cos(limits[7])  # the most that an Euler angle changes by
        within = np.array([limits[3:5].min(), limits[9:11].min(), limits[5], limits[11]])
        holds = (within >= most[[SPEED, ROLLING, CLIMB, YAWING]].T).all(axis=1)
        holds &= turn <= limits[6:9].min()
        rests = np.zeros(len(holds), REST)
        rests["place"], rests["height"] = most[PLACE], most[HEIGHT]
        rests["speed"], rests["sag"] = np.hypot(most[SPEED], most[CLIMB]), most[-1]
        rests["sag"] *= self._period**2 / 8
        rests["heading"] = np.tan(0.5 * (limits[8] - turn.clip(max=1)))
        rests[~holds] = np.inf, np.inf, np.inf, np.inf, -np.inf
        return rests.reshape(len(errors), len(LEVELS))

    def reach(self, first: Array) -> Array:
        """Bound each error and input for ever, from each row of bounds on the `first` errors.

        Two more columns bound the turn from the rest and the acceleration, between the steps too.
        A row is infinite if an input may saturate, or if the bounds do not settle.
        """
        bounds = first @ self._starts[:_STEPS].mT + self._base[:_STEPS, None]
        later = first @ self._starts[_STEPS:].max(axis=0).T + self._base[-1]
        fading = np.maximum.accumulate(self._bends[::-1])[::-1]
        for k in range(_STEPS):
            remainders = self._remainders(bounds[k])
            bounds[k + 1 :] += remainders @ self._bends[: _STEPS - 1 - k].mT
            later += remainders @ fading[_STEPS - 1 - k].T
        lasting = 2 * self._remainders(later)
        later += lasting @ self._bends.sum(axis=0).T

        most = np.maximum(bounds.max(axis=0), later)
        tilt, _, heading, yawing, thrust = self._sizes(most)
        holds = (self._remainders(later) <= lasting).all(axis=1) & (tilt + heading <= _WIDEST)
        spare = [TILT_GAIN, 2 * HALF_THRUST - GRAVITY, YAW_GAIN]
        holds &= (most[:, ERRORS:] <= spare).all(axis=1) & (yawing <= _FASTEST_YAW)
        most = np.column_stack([most, tilt + heading, GRAVITY * tilt + thrust])
        return np.where(holds[:, None], most, np.inf)

    def _sizes(self, bounds: Array) -> list[Array]:
        """Bound the tilt, its rate, the heading, its rate and the change in thrust, in a step."""
        period, most = self._period, bounds.T.clip(max=1e3)
        growth = 1 + (period * GYROSCOPIC * _FASTEST_YAW) ** 2 / 2
        rolling = growth * (most[ROLLING] + period * most[TILTING])
        yawing = most[YAWING] + period * most[TWISTING]
        rate = rolling + yawing
        slip = 0.51 * (most[TILT] + most[HEADING] + period * rate) * rate
        tilt, heading = most[[TILT, HEADING]] + period * (slip + np.array([rolling, yawing]))
        return [tilt, rolling, heading, yawing, most[THRUST]]

    def _remainders(self, bounds: Array) -> Array:
        """Bound the model's errors in the rates of ROLLING, TILT, HEADING, SPEED and CLIMB."""
        tilt, rolling, heading, yawing, thrust = self._sizes(bounds)
        square = tilt**2 + heading**2
        third = 0.085 * square * (rolling + yawing)
        return np.column_stack(
            [
                GYROSCOPIC * rolling * yawing,
                0.5 * (heading * rolling + tilt * yawing) + third,
                0.5 * tilt * rolling + third,
                tilt * (thrust + GRAVITY * (0.5 * heading + square / 6)),
                0.5 * (GRAVITY + thrust) * tilt**2,
            ]
        )


def _linear_step(problem: CourseProblem) -> tuple[Array, Array, Array]:
    """Return a step's matrices for the errors, the inputs, and each substep's five remainders."""
    h, columns = problem.period / problem.substeps, np.eye(OUTPUTS + 5 * problem.substeps)
    place, speed, tilt, rolling, height, climb, heading, yawing = columns[:ERRORS]
    tilting, thrust, twisting = columns[ERRORS:OUTPUTS]
    for swing, slip, twist, push, sink in np.split(columns[OUTPUTS:], problem.substeps):
        speed, climb = speed + h * (GRAVITY * tilt + push), climb + h * (thrust + sink)
        rolling, yawing = rolling + h * (tilting + swing), yawing + h * twisting
        place, height = place + h * speed, height + h * climb
        tilt, heading = tilt + h * (rolling + slip), heading + h * (yawing + twist)
    step = np.array([place, speed, tilt, rolling, height, climb, heading, yawing])
    a, b, pushes = np.hsplit(step, [ERRORS, OUTPUTS])
    return a, b, np.array(np.hsplit(pushes, problem.substeps))


@helper
def level_of(body: Record) -> int:
    """Return the first of `LEVELS` that a nominal is as still as, or else `MOVING`."""
    (x, y, z), (p, q, r) = vec3.load(body.velocity), vec3.load(body.rates)
    tilt = _ARC**2 * 4.0 * (body.attitude[1] ** 2 + body.attitude[2] ** 2)
    square = max(
        max((x * x + y * y) * _WEIGHTS[SPEED], tilt * _WEIGHTS[TILT]),
        max((p * p + q * q) * _WEIGHTS[ROLLING], z * z * _WEIGHTS[CLIMB], r * r * _WEIGHTS[YAWING]),
    )
    level = MOVING
    while level > 0 and square <= LEVELS[level - 1] ** 2:
        level -= 1
    return level


@routine
def hold(gain: Array, rest: Record, state: Array) -> tuple[float, Vec3]:
    """Return LQR's thrust and angular acceleration. `rest` has its place and its level attitude."""
    level = quaternion.load(rest.attitude)
    place = quaternion.to_body(level, vec3.subtract(vec3.load(state), vec3.load(rest.position)))
    speed = quaternion.to_body(level, (state[3], state[4], state[5]))
    turn = quaternion.turn_between(level, quaternion.from_angles((state[6], state[7], state[8])))
    a, b, c, d = gain[0, PLACE], gain[0, SPEED], gain[0, TILT], gain[0, ROLLING]
    return GRAVITY + gain[1, HEIGHT] * place[2] + gain[1, CLIMB] * speed[2], (
        c * turn[0] + d * state[9] - a * place[1] - b * speed[1],  # a roll accelerates along −y
        c * turn[1] + d * state[10] + a * place[0] + b * speed[0],
        gain[2, HEADING] * turn[2] + gain[2, YAWING] * state[11],
    )
