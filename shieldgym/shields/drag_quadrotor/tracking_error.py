"""How far a drag quadrotor can stray from a nominal trajectory that it tracks.

This is the sampled counterpart of the tube in Lopez, Slotine and How, "Dynamic Tube MPC for
Nonlinear Systems". With e = r − r* and s = ė + λe, it bounds ‖s‖ ≤ Φ (`sliding`) and ‖e‖ ≤ ρ
(`radius`) at each sample, and hence ‖ė‖ ≤ Φ + λρ. docs/gatekeeper.md has the proof.

The functions do not branch, so they serve compiled code and CasADi expressions alike. `belief` has
the fields of `BELIEF`.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper
from shieldgym.models.actions import FLOAT32_ROUNDING
from shieldgym.models.drag_quadrotor.problem import DragProblem, constants_with, drag_slope
from shieldgym.models.numerics.vec3 import SQRT3
from shieldgym.shields.gatekeeper.sliding import sliding_gains
from shieldgym.shields.rounding import SLACK

BELIEF = {
    "linear": float,  # the estimate of θ₁
    "quadratic": float,  # the estimate of θ₂
    "linear_width": float,  # the most that θ₁ can differ from its estimate
    "quadratic_width": float,
}
TUBE_CONSTANTS = constants_with(
    lam=float,
    alpha=float,
    lead=float,  # c: a held acceleration a moves the robot by c Δ² a in one period
    kappa=float,
    position_gain=float,
    velocity_gain=float,
    radius_gain=float,
    radius_decay=float,
    radius_coupling=float,
    position_error=float,
    velocity_error=float,
    feedback_noise=float,
    rounding=float,
    drift_time=float,
    rest_radius=float,
    parking_gap=float,
    backup_steps=np.int64,
)
_POSITION_DECAY, _SLIDING_DECAY = 0.1, 0.4  # λΔ and αΔ. Any pair in (0, 1) is sound


@helper
def speed_error(c: Record, sliding: Any, radius: Any) -> Any:
    return sliding + c.lam * radius


@helper
def fresh_tube(c: Record) -> tuple[float, float]:
    """Return (Φ, ρ) about a measurement."""
    return c.velocity_error + c.lam * c.position_error, c.position_error


@helper
def input_reserve(c: Record, belief: Record, speed: Any, sliding: Any, radius: Any) -> Any:
    """Bound how much the tracking law adds to the nominal input, in m/s²."""
    rate_error = speed_error(c, sliding, radius) + c.velocity_error
    slope = drag_slope(belief.linear, belief.quadratic, speed + rate_error)
    return _feedback(c, sliding, radius) + c.feedback_noise + slope * rate_error + c.rounding


@helper
def grow(
    c: Record, belief: Record, speed: Any, mismatch: Any, push: Any, sliding: Any, radius: Any
) -> tuple[Any, Any, Any, Any]:
    """Propagate the tube through one period.

    Args:
        speed: The nominal speed at the start of the period.
        mismatch: A bound on |δθ₁ + δθ₂ × speed| over the parameter set.
        push: The length of the nominal acceleration.

    Returns:
        The next Φ and ρ, how far the true path can sag from its chord, and the drag's Lipschitz
        constant. They hold only if that constant is at most 2 / timestep.
    """
    rate_error = speed_error(c, sliding, radius)
    fastest = speed + rate_error
    at_sample = (
        SQRT3 * c.disturbance_bound
        + c.feedback_noise
        + c.rounding
        + c.velocity_error * drag_slope(belief.linear, belief.quadratic, fastest + c.velocity_error)
        + (mismatch + belief.quadratic_width * rate_error) * fastest
    )
    acceleration = push + _feedback(c, sliding, radius) + at_sample
    slope = drag_slope(
        belief.linear + belief.linear_width,
        belief.quadratic + belief.quadratic_width,
        fastest + c.period * acceleration,
    )
    error = at_sample + slope * acceleration * c.drift_time
    return (
        (1.0 - c.alpha * c.period) * sliding + c.period * c.kappa * error,
        c.radius_decay * radius
        + c.radius_coupling * sliding
        + c.lead * c.period * c.period * error,
        acceleration * (1.0 + slope * c.period) * (0.125 * c.period * c.period),
        slope,
    )


@helper
def _feedback(c: Record, sliding: Any, radius: Any) -> Any:
    return c.velocity_gain * sliding + c.radius_gain * radius


def prior_belief(problem: DragProblem) -> SimpleNamespace:
    (linear, quadratic), (linear_width, quadratic_width) = (
        problem.coefficient_prior @ [[0.5, -0.5], [0.5, 0.5]]
    ).T.tolist()
    return SimpleNamespace(
        linear=linear,
        quadratic=quadratic,
        linear_width=linear_width,
        quadratic_width=quadratic_width,
    )


def tube_constants(problem: DragProblem) -> Array:
    """Derive the gains and noise levels of a problem, as one `TUBE_CONSTANTS` record."""
    period, limit = problem.period, problem.acceleration_limit
    c = sliding_gains(period, problem.substeps, _POSITION_DECAY, _SLIDING_DECAY)
    c.position_error = SQRT3 * problem.position_noise + SLACK
    c.velocity_error = SQRT3 * problem.velocity_noise + SLACK
    c.feedback_noise = c.position_gain * c.position_error + c.velocity_gain * c.velocity_error
    c.rounding = SQRT3 * FLOAT32_ROUNDING * limit + SLACK
    c.drift_time = period * (problem.substeps - 1) / (2 * problem.substeps)
    c.backup_steps = int(min(30 + 4 * problem.speed_limit / (limit * period), 2000))
    c.rest_radius = _rest_radius(SimpleNamespace(**vars(c), **vars(problem)), prior_belief(problem))

    # Safety needs a parked robot to keep `rest_radius` clear. To leave again, it must also fit a
    # fresh tube around its worst measurement, through one period of drift and full thrust.
    drift = period * (fresh_tube(c)[0] + 2.0 * c.lam * c.rest_radius)
    c.parking_gap = c.rest_radius + 2.0 * c.position_error + drift + SQRT3 * limit * period**2 / 8
    return problem.constants(TUBE_CONSTANTS, **vars(c))


def _rest_radius(c: Any, belief: Any) -> float:
    """Find a radius just above the least that a hovering robot can keep, whatever it has learnt.

    This only spares the backup from rolling on: each candidate's invariance is checked anyway.
    """
    belief.linear += belief.linear_width
    belief.quadratic += belief.quadratic_width
    radius = 0.0
    for _ in range(200):
        sliding = grow(c, belief, 0.0, belief.linear_width, 0.0, c.lam * radius, radius)[0]
        radius = 1.01 * sliding / c.lam
        if not radius < max(c.room):
            return max(c.room)
    return radius
