"""Set-membership identification of an arm's payload.

Over a step, the torque that the measured acceleration needs is affine in the payload. It differs
from the action's by friction, the disturbance, and errors from noise and from the arm's moving on
during the step. So each joint gives an interval of payloads, and so does a sum over several steps,
in which the noise cancels. docs/franka-shields.md derives the errors.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, kernel
from shieldgym.models.franka import dynamics, joints
from shieldgym.models.franka.dynamics import JOINTS
from shieldgym.models.franka.problem import (
    PAYLOAD_SET,
    SLIDING_PUSH,
    SLIDING_TIME,
    VECTOR,
    ArmProblem,
    constants_with,
)
from shieldgym.models.problem import out_of_step

WINDOW = 16
_INERTIA, _CORIOLIS, _BEND, _WEIGHT = range(4)
_CONSTANTS = constants_with(
    prior=(float, 2),
    drift=VECTOR,
    coriolis=VECTOR,
    friction=VECTOR,
    rows=(float, (4, JOINTS, JOINTS)),  # how each of the four errors grows with each joint's motion
    noise_torque=VECTOR,
)
_HISTORY = record(
    tick=np.int64,
    position=VECTOR,
    velocity=VECTOR,
    sums=(float, (3, JOINTS)),  # the torque at no payload, that of 1 kg, and the error's bound
    terms=(float, (3, JOINTS)),
    scratch=(float, (3, JOINTS)),
    pose=dynamics.POSE,
)


class PayloadEstimator:
    """The payloads that fit this episode. Its attributes are those of `DragEstimator`."""

    def __init__(self, problem: ArmProblem) -> None:
        count, bounds = problem.num_envs, problem.bounds
        self.sets = np.zeros(count, PAYLOAD_SET)
        self.sets["bounds"] = problem.parameter_prior
        self.falsified, self.contradicted = np.zeros(count, bool), np.zeros(count, bool)
        self._history = np.zeros(count, _HISTORY)
        self._constants = problem.constants(
            _CONSTANTS,
            prior=problem.parameter_prior[0],
            rows=(
                *(bounds.inertia_rows, bounds.coriolis_rows),
                *(bounds.bend_rows, problem.payload_slopes),
            ),
            noise_torque=2 * bounds.inertia.sum(axis=1) * problem.velocity_noise / problem.period,
        )
        self.bounds = self.sets["bounds"].copy()

    def reset(self, measurements: Array, ids: Array) -> None:
        """Return the environments `ids` to the prior, at their first measurement."""
        self.sets["bounds"][ids] = self.bounds[ids] = self._constants["prior"]
        self.falsified[ids] = self._history["sums"][ids] = 0
        for name in ("tick", "position", "velocity"):
            self._history[name][ids] = measurements[name][ids]

    def update(self, measurements: Array) -> None:
        """Learn from one step of every environment."""
        flags = self.falsified, self.contradicted
        if _update(self._constants, measurements, self._history, self.sets, self.bounds, *flags):
            raise out_of_step("SetMembership")


@kernel
def _update(
    constants: Array,
    measurements: Array,
    history: Array,
    sets: Array,
    bounds: Array,
    falsified: Array,
    contradicted: Array,
) -> bool:
    """Return True if a measurement does not follow the one before it."""
    c = constants[0]
    for i in range(len(sets)):
        past, measurement, interval = history[i], measurements[i], sets[i].bounds[0]
        if measurement.tick != past.tick + 1 or measurement.step == 0:
            return True
        if not falsified[i] and not _learn(c, measurement, past, interval):
            falsified[i] = True
            interval[0], interval[1] = c.prior[0], c.prior[1]
        contradicted[i], past.tick = falsified[i], measurement.tick
        bounds[i, 0, 0], bounds[i, 0, 1] = interval[0], interval[1]
        joints.copy(measurement.position, past.position)
        joints.copy(measurement.velocity, past.velocity)
    return False


@helper
def _learn(c: Record, measurement: Record, past: Record, interval: Array) -> bool:
    """Cut by this step, and by the window if it is full. Return False if nothing fits."""
    terms, sums, acceleration = past.terms[:], past.sums[:], past.scratch[0]
    dynamics.place(past.position[:], past.pose)
    joints.fill(acceleration, 0.0)
    _torques(c, measurement, past, acceleration)
    _bound_errors(c, past, interval)
    for j in range(JOINTS):
        acceleration[j] = (measurement.velocity[j] - past.velocity[j]) / c.period
    _torques(c, measurement, past, acceleration)
    for j in range(JOINTS):
        terms[0, j] += past.scratch[2, j]
    for k in range(3):
        for j in range(JOINTS):
            sums[k, j] += terms[k, j]
    fits = _cut(c, terms, interval)
    if measurement.step % WINDOW == 0:
        fits &= _cut(c, sums, interval)
        for k in range(3):
            joints.fill(sums[k], 0.0)
    return fits


@helper
def _torques(c: Record, measurement: Record, past: Record, acceleration: Array) -> None:
    """Write what the model needs beyond the action with no payload, and what 1 kg adds."""
    for payload in range(2):
        out = past.terms[payload]
        dynamics.inverse_dynamics(
            c.body, past.pose, float(payload), past.velocity[:], acceleration, out
        )
    for j in range(JOINTS):
        past.terms[1, j] -= past.terms[0, j]
        past.terms[0, j] -= c.strongest[j] * measurement.action[j]


@helper
def _bound_errors(c: Record, past: Record, interval: Array) -> None:
    """Fill in the last row of `terms`, whose first two must be those of no acceleration.

    The friction of joints that surely slide is known, and goes into the last row of `scratch`.
    """
    terms, speeds, worst = past.terms, past.scratch[1], 0.0
    for payload in (interval[0], interval[1]):
        square = 0.0
        for j in range(JOINTS):
            net = abs(terms[0, j] + payload * terms[1, j]) + c.unknown_torque[j]
            square += net * net * c.inverse_floor[j]
        worst = max(worst, math.sqrt(square))

    # Guess a bound on ‖q̈‖. It holds, one substep after another, if the errors that follow allow it.
    noise = c.noise_norm * c.velocity_noise
    last, guess = c.period - c.period / c.substeps, 1.3 * worst + 100.0 * noise
    for j in range(JOINTS):
        speeds[j] = abs(past.velocity[j])
    rate_error = noise + c.period * guess
    fastest = joints.floor_norm(c.inverse_floor, speeds) + rate_error
    turning = c.period * _rate(c, c.drift[:], speeds, rate_error) + 2.0 * _blur(c, c.drift[:])
    stretch, square = 1.0 / max(1.0 - turning, 0.0), 0.0
    resistance = 2.0 * _rate(c, c.coriolis[:], speeds, rate_error) + c.damping_norm
    moving = 2.0 * stretch**2 * turning * guess + resistance * (noise + last * guess)
    for j in range(JOINTS):
        early = growth = 0.0  # the error is at most early + growth × the time into the period
        for row, size in ((_BEND, fastest**2), (_WEIGHT, interval[1])):
            early += size * _blur(c, c.rows[row, j])
            growth += size * _rate(c, c.rows[row, j], speeds, rate_error)
        square += (early + growth * last) ** 2 * c.inverse_floor[j]
        resistance = 2.0 * _rate(c, c.rows[_CORIOLIS, j], speeds, rate_error)
        resistance += c.body.damping * c.mobility[j]
        row = c.rows[_INERTIA, j]
        rate, blur = _rate(c, row, speeds, rate_error), _blur(c, row)
        early += resistance * noise + stretch * guess * blur
        growth += guess * (resistance + stretch * rate)
        # In a sum, the noise between two steps cancels but for the change in M.
        uncancelled = stretch * noise * (rate + 2.0 * blur / c.period)
        sticks = c.mobility[j] * (rate_error + SLIDING_TIME * guess) + SLIDING_TIME * SLIDING_PUSH
        known = c.friction[j] if speeds[j] > sticks else 0.0
        past.scratch[2, j] = math.copysign(known, past.velocity[j])
        terms[2, j] = c.unknown_torque[j] - known + early + 0.5 * last * growth + uncancelled
    if not worst + moving + math.sqrt(square) <= guess:
        joints.fill(terms[2], math.inf)


@helper
def _rate(c: Record, weights: Array, speeds: Array, rate_error: float) -> float:
    square = 0.0
    for j in range(JOINTS):
        square += weights[j] ** 2 * c.inverse_floor[j]
    return joints.dot(weights, speeds) + math.sqrt(square) * rate_error


@helper
def _blur(c: Record, weights: Array) -> float:
    total = 0.0
    for j in range(JOINTS):
        total += weights[j]
    return total * c.position_noise


@helper
def _cut(c: Record, terms: Array, interval: Array) -> bool:
    """Keep the payloads m with |terms₀ + m terms₁| within the error, on every joint."""
    for j in range(JOINTS):
        slack, slope = terms[2, j] + c.noise_torque[j], abs(terms[1, j])
        offset = terms[0, j] if terms[1, j] >= 0.0 else -terms[0, j]
        if offset + slope * interval[0] > slack or offset + slope * interval[1] < -slack:
            return False
        if offset + slope * interval[1] > slack:
            interval[1] = min(max((slack - offset) / slope, interval[0]), interval[1])
        if offset + slope * interval[0] < -slack:
            interval[0] = max(min((-slack - offset) / slope, interval[1]), interval[0])
    return True
