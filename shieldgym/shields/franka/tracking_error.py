"""How far an arm can stray from a nominal trajectory that it tracks by computed torque.

The recursion is that of `drag_error` with αΔ = 1, in the norm ‖x‖ = √(xᵀMx) of the true arm at the
measured posture. A tube is an array of two rows, for s = ė + λe and for e. The last entry of a row
bounds the norm, and the first seven bound M times the vector, joint by joint, which keeps the
reserve for feedback small. docs/franka-shields.md has the proof.
"""

import math
from typing import Any

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper, routine
from shieldgym.models.actions import FLOAT32_ROUNDING
from shieldgym.models.franka import dynamics, joints, lanes
from shieldgym.models.franka.dynamics import JOINTS
from shieldgym.models.franka.problem import MATRIX, VECTOR, ArmProblem, constants_with
from shieldgym.shields.gatekeeper.sliding import sliding_gains
from shieldgym.shields.rounding import SLACK

NORM = JOINTS
TUBE = (float, (2, JOINTS + 1))
FIELDS = {
    "tube": TUBE,
    # The belief.
    "payload": float,  # the middle of the set,
    "width": float,  # and the most that the truth differs from it
    "inertia_share": float,  # the most that 1 kg adds to M, as a share of it
    "unknown_weight": float,  # a bound on the norm of what `width` weighs
    "norm_factor": float,  # the most that the true norm and the believed one differ, as a factor
    # What the nominal motion of a step contributes, from `load`.
    **dict.fromkeys(("speeds", "turning", "coriolis", "tilting"), VECTOR),
    "rates": VECTOR,  # five of them
    "floor_speed": float,
    # What `grow` finds.
    "shift": VECTOR,  # the most that each entry of Mx has changed since the anchor, for ‖x‖ = 1
    "rate_error": float,  # a bound on ‖ė‖ at every substep
    "path": float,  # and on the distance from the nominal's chord. Infinite if the tube is invalid
}
_DRIFT, _CORIOLIS, _PAYLOAD_CORIOLIS, _BEND, _WEIGHT = range(5)
TUBE_CONSTANTS = constants_with(
    **dict.fromkeys(("lam", "lead", "kappa", "position_gain", "velocity_gain"), float),
    **dict.fromkeys(("radius_gain", "radius_decay", "radius_coupling"), float),
    **dict.fromkeys(("position_error", "velocity_error", "feedback_noise", "rounding"), float),
    **dict.fromkeys(("reach", "unknown_norm"), float),
    weight_columns=MATRIX,  # how each joint's motion adds to each of the five
    weight_duals=(float, 5),
    weight_noise=(float, 5),
    **dict.fromkeys(("roots", "levers", "payload_levers", "slope_duals"), VECTOR),
    **dict.fromkeys(("row_duals", "row_noise", "bend_shares", "weight_shares"), VECTOR),
    # Tables of `ArmBounds`, with the torque as the last index:
    row_columns=MATRIX,  # covers both `inertia_rows` and `coriolis_rows`
    coriolis_columns=(float, (JOINTS, JOINTS, JOINTS)),
    gravity_columns=MATRIX,
)
_POSITION_DECAY = 0.12  # λΔ. Any value in (0, 1) is sound


@helper
def begin(c: Record, low: float, high: float, node: Record) -> None:
    """Take on a set of payloads, and make the tube that of a measurement."""
    node.payload, node.width = 0.5 * (low + high), 0.5 * (high - low)
    node.inertia_share = c.reach**2 / (1.0 + low * c.reach**2)
    node.unknown_weight = node.width * c.body.gravity * math.sqrt(node.inertia_share)
    node.norm_factor = math.sqrt(1.0 + node.width * node.inertia_share)
    for j in range(JOINTS + 1):
        root = c.roots[j] if j < JOINTS else 1.0
        node.tube[0, j] = root * (c.velocity_error + c.lam * c.position_error)
        node.tube[1, j] = root * c.position_error


@helper
def speed_error(c: Record, tube: Array) -> float:
    return tube[0, NORM] + c.lam * tube[1, NORM]


@helper
def feedback(c: Record, sliding: Any, radius: Any) -> Any:
    return c.velocity_gain * sliding + c.radius_gain * radius


@helper
def drift(c: Record, distance: float) -> float:
    """Bound the factor by which norms differ between postures that are this far apart."""
    return 1.0 / max(1.0 - c.weight_duals[_DRIFT] * distance, 0.0)


@helper
def mismatch_torques(c: Record, node: Record, acceleration: float) -> Array:
    """Bound the torques that give the unknown part of the payload an acceleration, in m/s²."""
    return node.width * acceleration * lanes.load(c.levers)


@routine
def load(c: Record, node: Record) -> None:
    """Work out what follows from `speeds`, the bounds on the nominal joint speeds."""
    node.floor_speed = joints.floor_norm(c.inverse_floor, node.speeds)
    lanes.store(node.rates, joints.combined(c.weight_columns, node.speeds))
    lanes.store(node.turning, joints.combined(c.row_columns, node.speeds))
    lanes.store(node.tilting, joints.combined(c.gravity_columns, node.speeds))
    coriolis = node.speeds[0] * joints.combined(c.coriolis_columns[0], node.speeds)
    for k in range(1, JOINTS):
        coriolis = coriolis + node.speeds[k] * joints.combined(c.coriolis_columns[k], node.speeds)
    lanes.store(node.coriolis, coriolis)


@helper
def scale_load(node: Record, share: float) -> None:
    node.floor_speed *= share
    lanes.store(node.rates, share * lanes.load(node.rates))
    lanes.store(node.speeds, share * lanes.load(node.speeds))
    lanes.store(node.turning, share * lanes.load(node.turning))
    lanes.store(node.tilting, share * lanes.load(node.tilting))
    lanes.store(node.coriolis, share * share * lanes.load(node.coriolis))


@helper
def grow(c: Record, node: Record, speed: float, push: float, carry: float) -> float:
    """Propagate the tube through one period. Return the factor by which norms may have grown.

    Args:
        speed: A bound on the norm of the nominal velocity during the period, and `push`, on that
            of its acceleration.
        carry: A bound on what that acceleration gives the payload, in m/s².
    """
    tube, period = node.tube, c.period
    sliding, radius = tube[0, NORM], tube[1, NORM]
    correction = feedback(c, sliding, radius) + c.feedback_noise
    command, carry = push + correction, carry + c.reach * correction
    unknown = c.unknown_norm + node.unknown_weight + node.width * node.inertia_share * command
    # Guess a bound on the error in acceleration, for the speeds that depend on it.
    guess = 1.2 * unknown + 0.2 * command + 2.0 * c.feedback_noise
    settled = abs(1.0 - period * c.velocity_gain) * sliding + c.lam * c.radius_decay * radius
    rate_error = max(speed_error(c, tube), settled + period * guess) + c.velocity_error
    turning, fastest = _rate(c, node, _DRIFT, rate_error), speed + rate_error
    stretch = 1.0 / max(1.0 - period * turning - 2.0 * c.weight_noise[_DRIFT], 0.0)

    # A time t into the period, the model has moved on by (b₀ + b₁t) + (ε₀ + ε₁t) ‖q̈‖.
    heaviest, last = node.payload + node.width, period - period / c.substeps
    resistance = 2.0 * _rate(c, node, _CORIOLIS, rate_error) + c.damping_norm
    square = (node.floor_speed + rate_error) ** 2
    bend0, bend1 = c.weight_noise[_BEND] * square, _rate(c, node, _BEND, rate_error) * square
    tilt0, tilt1 = (
        c.weight_noise[_WEIGHT] * heaviest,
        _rate(c, node, _WEIGHT, rate_error) * heaviest,
    )
    small = c.rounding + node.width * _rate(c, node, _PAYLOAD_CORIOLIS, rate_error) * fastest
    b0, b1 = unknown + small + resistance * c.velocity_error + bend0 + tilt0, bend1 + tilt1
    e0, e1 = 2.0 * stretch**2 * c.weight_noise[_DRIFT], 2.0 * stretch**2 * turning + resistance
    acceleration = (command + b0 + b1 * last) / max(1.0 - e0 - e1 * last, 0.0)
    mean = 0.5 * last
    error = c.feedback_noise + b0 + e0 * acceleration + mean * (b1 + e1 * acceleration)

    next_sliding, next_radius = _recur(c, sliding, radius, error)
    valid = acceleration - command + c.feedback_noise <= guess
    node.path = max(radius, next_radius) + 0.125 * period**2 * acceleration if valid else math.inf
    node.rate_error = max(sliding + c.lam * radius, settled + period * error)
    change = c.velocity_error + mean * acceleration
    rates = lanes.load(node.turning) + rate_error * lanes.load(c.row_duals)
    noise = lanes.load(c.row_noise)
    torques = (
        (lanes.load(c.unknown_torque) + node.width * lanes.load(c.payload_levers))
        + (mismatch_torques(c, node, carry) + (c.feedback_noise + small) * lanes.load(c.roots))
        + (bend0 + mean * bend1) * lanes.load(c.bend_shares)
        + (tilt0 + mean * tilt1) * lanes.load(c.weight_shares)
        + stretch * acceleration * (noise + mean * rates)
        + change * (2.0 * rates + c.body.damping * lanes.load(c.mobility))
    )
    slidings, radii = _recur(c, lanes.load(tube[0]), lanes.load(tube[1]), torques)
    moved = stretch * (2.0 * noise + period * rates)  # M itself changes
    lanes.store(node.shift, lanes.load(node.shift) + moved)
    lanes.store(tube[0], slidings + next_sliding * moved)
    lanes.store(tube[1], radii + next_radius * moved)
    tube[0, NORM], tube[1, NORM] = stretch * next_sliding, stretch * next_radius
    return stretch


@helper
def _rate(c: Record, node: Record, row: int, rate_error: float) -> float:
    return node.rates[row] + c.weight_duals[row] * rate_error


@helper
def _recur(c: Record, sliding: Any, radius: Any, error: Any) -> tuple[Any, Any]:
    carried = c.radius_decay * radius + c.radius_coupling * sliding
    return c.period * c.kappa * error, carried + c.lead * c.period**2 * error


def tube_constants(problem: ArmProblem) -> Array:
    """Derive the gains and the sensitivities of a problem, as one `TUBE_CONSTANTS` record."""
    bounds, dual, noise = problem.bounds, problem.bounds.dual, problem.position_noise
    c = sliding_gains(problem.period, problem.substeps, _POSITION_DECAY, 1.0)
    known = problem.constants(constants_with())[0]
    c.position_error = known["noise_norm"] * noise + SLACK
    c.velocity_error = known["noise_norm"] * problem.velocity_noise + SLACK
    c.feedback_noise = c.position_gain * c.position_error + c.velocity_gain * c.velocity_error
    c.rounding = dual(FLOAT32_ROUNDING * dynamics.STRONGEST) + SLACK
    c.unknown_norm = dual(known["unknown_torque"])

    tables = bounds.bend_rows, problem.payload_slopes
    bend, weight = (dual(table.T) + SLACK for table in tables)
    c.bend_shares, c.weight_shares = (tables[0] / bend).max(1), (tables[1] / weight).max(1)
    c.weights = np.array([bounds.drift, bounds.coriolis, bounds.payload_coriolis, bend, weight])
    c.weight_duals, c.weight_noise = dual(c.weights), c.weights.sum(axis=1) * noise
    c.rows = np.maximum(bounds.inertia_rows, bounds.coriolis_rows)
    c.row_duals, c.row_noise = dual(c.rows), c.rows.sum(axis=1) * noise
    c.weight_columns, c.row_columns = np.pad(c.weights.T, [(0, 0), (0, 2)]), c.rows.T
    c.coriolis_columns, c.gravity_columns = bounds.coriolis_entries.T, bounds.gravity_slopes.T
    c.roots, c.levers = np.sqrt(bounds.inertia.diagonal()), dynamics.levers().max(axis=0)
    c.slope_duals = dual(bounds.gravity_slopes)
    return problem.constants(TUBE_CONSTANTS, payload_levers=problem.payload_levers, **vars(c))
