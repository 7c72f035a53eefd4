"""The gatekeeper's tube on unknown ground. docs/terrain-bounds.md derives it.

A node is a disc that holds the measured position, and the model from its anchor:

    ẋ = velocity + gain (u − input) ± (error + gain_error |u − input| + L × distance travelled).

Nominal steps run without feedback. The backup holds still wherever the robot is then measured.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.jit import helper, routine
from shieldgym.models.actions import admissible
from shieldgym.models.terrain import problem as terrain
from shieldgym.models.terrain.problem import SQRT2, TerrainProblem
from shieldgym.shields.gatekeeper.tube import Tube, TubeFunctions, note_break, noted_break

NODE = record(
    position=(float, 2),
    radius=float,
    origin=(float, 2),  # the anchor's measured position
    travel=float,  # the most that the true path has been from the anchor's true position
    input=(float, 2),
    velocity=(float, 2),
    error=(float, 2),
    gain=(float, (2, 2)),
    gain_error=(float, (2, 2)),
    holding=bool,
    refuge=(float, 2),  # the last place that was certified with a `cushion` of input to spare
    cushion=float,
    hold_point=(float, 2),
    hold_size=float,  # the measured position stays within this of `hold_point`, on each axis
    broken=np.int64,
)
_CONSTANTS = terrain.constants_with(cushion=float)
_CUSHION = (6.0, 0.12)  # in errors of a measured velocity, and at most as a share of the input
_THIN_CUSHION = 0.7  # after a start with little to spare: this share of the most there has been
_HESITATION = 0.3  # where the ground ahead may be too steep, advise this much less of the motion


@helper
def _solve(node: Record, x: float, y: float) -> tuple[float, float]:
    """Return gain⁻¹ (x, y)."""
    gain = node.gain
    determinant = gain[0, 0] * gain[1, 1] - gain[0, 1] * gain[1, 0]
    return (gain[1, 1] * x - gain[0, 1] * y) / determinant, (
        gain[0, 0] * y - gain[1, 0] * x
    ) / determinant


@helper
def _input_for(node: Record, x: float, y: float) -> tuple[float, float]:
    """Return the input with which the model moves at (x, y)."""
    u, v = _solve(node, x - node.velocity[0], y - node.velocity[1])
    return node.input[0] + u, node.input[1] + v


@helper
def _error(node: Record, axis: int, u: float, v: float) -> float:
    """Bound the model's error at the anchor, under the input (u, v)."""
    return (
        node.error[axis]
        + node.gain_error[axis, 0] * abs(u - node.input[0])
        + node.gain_error[axis, 1] * abs(v - node.input[1])
    )


@helper
def _within(bounds: Array, pad: Array, growth: float) -> tuple[float, float]:
    """Return the middle and the half-width of what two bounds share, or NaN if that is nothing."""
    low = pad[0] - growth if bounds[0] < pad[0] - growth else bounds[0]
    high = pad[1] + growth if bounds[1] > pad[1] + growth else bounds[1]
    return 0.5 * (low + high), 0.5 * (high - low) if low <= high else math.nan


@routine
def anchor(c: Record, layout: Record, measurement: Record, known: Record, node: Record) -> None:
    x, y, noise = measurement.position[0], measurement.position[1], SQRT2 * c.position_noise
    if measurement.step > 0:
        _shelter(c, node, x, y)
    from_pad = math.hypot(x - layout.start[0], y - layout.start[1]) + noise
    node.radius, node.travel, node.holding, node.hold_size = 0.0, 0.0, False, 0.0
    node.broken = -1
    for i in range(2):
        node.position[i] = node.origin[i] = node.hold_point[i] = measurement.position[i]
        node.input[i] = 0.0
        node.velocity[i], node.error[i] = _within(
            known.bounds[3 * i], layout.pad[3 * i], c.drift_lipschitz * from_pad
        )
        for j in range(2):
            node.gain[i, j], node.gain_error[i, j] = _within(
                known.bounds[3 * i + 1 + j], layout.pad[3 * i + 1 + j], c.gain_lipschitz * from_pad
            )
    # The model may also be written about the last input. Take the form that is surer of holding.
    u, v = _input_for(node, 0.0, 0.0)
    about_zero = about_last = 0.0
    for i in range(2):
        about_zero += _error(node, i, u, v)
        about_last += 0.5 * (known.velocity[i, 1] - known.velocity[i, 0])
        about_last += node.gain_error[i, 0] * abs(u - known.input[0])
        about_last += node.gain_error[i, 1] * abs(v - known.input[1])
    if about_last < about_zero:
        for i in range(2):
            node.input[i] = known.input[i]
            node.velocity[i] = 0.5 * (known.velocity[i, 0] + known.velocity[i, 1])
            node.error[i] = 0.5 * (known.velocity[i, 1] - known.velocity[i, 0])
    if measurement.step == 0:
        node.cushion = 0.0
        _shelter(c, node, x, y)


@helper
def _shelter(c: Record, node: Record, x: float, y: float) -> None:
    """Move the refuge here, if the node has its cushion."""
    reserve = _hold(c, node)[1]
    if reserve >= node.cushion:
        node.refuge[0], node.refuge[1] = x, y
        node.cushion = min(c.cushion, max(node.cushion, _THIN_CUSHION * reserve))


@helper
def _advance(c: Record, node: Record, action: Array) -> None:
    """Move a node one step under an action."""
    u, v = c.input_limit * admissible(action[0]), c.input_limit * admissible(action[1])
    for i in range(2):
        change = node.gain[i, 0] * (u - node.input[0]) + node.gain[i, 1] * (v - node.input[1])
        node.position[i] += c.period * (node.velocity[i] + change)
    node.radius += c.period * math.hypot(
        _error(node, 0, u, v) + c.velocity_error, _error(node, 1, u, v) + c.velocity_error
    )
    away = math.hypot(node.position[0] - node.origin[0], node.position[1] - node.origin[1])
    slack = SQRT2 * c.position_noise + c.wobble
    growth = SQRT2 * c.period * c.lipschitz  # of the radius, for each metre of travel
    reach = (away + node.radius + slack) / (1.0 - growth) if growth < 1.0 else math.nan
    if not reach <= node.travel:
        node.travel = reach
    node.radius += growth * node.travel


@helper
def _hold(c: Record, node: Record) -> tuple[float, float]:
    """Return how far holding lets the robot stray on each axis, and the input that is left over."""
    u, v = _input_for(node, 0.0, 0.0)
    first, second = _solve(node, 1.0, 0.0), _solve(node, 0.0, 1.0)
    per_error = (abs(first[0]) + abs(second[0]), abs(first[1]) + abs(second[1]))
    distance = node.travel + SQRT2 * c.position_noise + c.wobble
    error = 0.0
    for i in range(2):
        rounding = c.input_rounding * (
            abs(node.gain[i, 0])
            + abs(node.gain[i, 1])
            + node.gain_error[i, 0]
            + node.gain_error[i, 1]
        )
        fixed = _error(node, i, u, v) + c.lipschitz * distance + c.velocity_error + rounding
        fed_back = node.gain_error[i, 0] * per_error[0] + node.gain_error[i, 1] * per_error[1]
        left = 1.0 - fed_back - SQRT2 * c.lipschitz * c.period
        if not (left > 0.0 and fixed >= 0.0):
            return math.nan, math.nan
        error = max(error, fixed / left)
    needed = max(abs(u) + error * per_error[0], abs(v) + error * per_error[1])
    return c.period * error, c.input_limit - needed


@helper
def _advise(advice: Array, x: float, y: float) -> None:
    if x * x + y * y > advice[0] ** 2 + advice[1] ** 2:
        advice[0], advice[1] = x, y


@helper
def _advise_away(
    c: Record, node: Record, shortfall: float, x: float, y: float, advice: Array
) -> None:
    """Advise the least change of action that moves a step's end `shortfall` along (x, y)."""
    u, v = node.gain[0, 0] * x + node.gain[1, 0] * y, node.gain[0, 1] * x + node.gain[1, 1] * y
    scale = shortfall / (c.period * c.input_limit * (u * u + v * v))
    _advise(advice, scale * u, scale * v)


@routine
def follow(
    c: Record, layout: Record, node: Record, action: Array, advice: Array, thorough: bool
) -> bool:
    x, y, radius = node.position[0], node.position[1], node.radius
    _advance(c, node, action)
    safe = True
    for k in range(c.crater_count + 4):
        clearance, away_x, away_y = terrain.hazard(c, layout, k, x, y)
        gained = away_x * (node.position[0] - x) + away_y * (node.position[1] - y)
        spare = clearance + gained - node.radius - c.wobble
        if not (spare > 0.0 and clearance - radius > c.wobble):
            note_break(node, terrain.hazard_kind(c, k))
            if not thorough:
                return False
            safe = False
            _advise_away(c, node, max(-spare, 0.0), away_x, away_y, advice)
    return safe


@routine
def back_up(c: Record, layout: Record, node: Record, advice: Array, thorough: bool) -> bool:
    size, reserve = _hold(c, node)
    x, y = node.position[0], node.position[1]
    safe = reserve >= 0.0
    if thorough and not safe:
        u, v = _solve(node, node.origin[0] - x, node.origin[1] - y)
        scale = _HESITATION / (c.period * c.input_limit)
        _advise(advice, scale * u, scale * v)
    # Safety does not need the leash. Without it, a robot that is driven at a slope ends where no
    # step in any direction is certain to stay on ground that it can hold.
    back_x, back_y = node.refuge[0] - x, node.refuge[1] - y
    strayed, leash = math.hypot(back_x, back_y), node.cushion / (2.0 * c.lipschitz)
    if safe and reserve < node.cushion and strayed > leash:
        safe = False
        _advise_away(c, node, strayed - leash, back_x / strayed, back_y / strayed, advice)
    if not safe:
        note_break(node, terrain.STEEP_GROUND)
    for k in range(c.crater_count + 4):
        if not (safe or thorough):
            break
        clearance, away_x, away_y = terrain.hazard(c, layout, k, x, y)
        spare = clearance - node.radius - SQRT2 * size - c.wobble
        if not spare > 0.0:
            note_break(node, terrain.hazard_kind(c, k))
            safe = False
            _advise_away(c, node, -spare, away_x, away_y, advice)
    return safe


@routine
def track(
    c: Record, node: Record, action: Array, on_backup: bool, measurement: Record, out: Array
) -> None:
    if not on_backup:
        _advance(c, node, action)
        out[0], out[1] = admissible(action[0]), admissible(action[1])
        return
    place = measurement.position
    if not node.holding:
        node.holding, node.hold_size = True, _hold(c, node)[0]
        node.hold_point[0], node.hold_point[1] = place[0], place[1]
        node.radius += SQRT2 * node.hold_size
    u, v = _input_for(
        node, (node.hold_point[0] - place[0]) / c.period, (node.hold_point[1] - place[1]) / c.period
    )
    out[0], out[1] = admissible(u / c.input_limit), admissible(v / c.input_limit)


@helper
def contains(c: Record, layout: Record, node: Record, measurement: Record) -> bool:
    x, y, noise = measurement.position[0], measurement.position[1], c.position_noise
    for k in range(c.crater_count + 4):
        clearance, away_x, away_y = terrain.hazard(c, layout, k, x, y)
        if clearance < 0.0:
            best_x, best_y = x + math.copysign(noise, away_x), y + math.copysign(noise, away_y)
            if terrain.hazard(c, layout, k, best_x, best_y)[0] < 0.0:
                return False
    if node.holding:
        return max(abs(x - node.hold_point[0]), abs(y - node.hold_point[1])) <= node.hold_size
    return math.hypot(x - node.position[0], y - node.position[1]) <= node.radius


class TerrainTube(Tube):
    """See `shields.gatekeeper.tube.Tube`."""

    functions = TubeFunctions(anchor, follow, back_up, track, contains, broken=noted_break)
    node_dtype = NODE
    measurement_dtype = terrain.MEASUREMENT

    def __init__(self, problem: TerrainProblem) -> None:
        error = problem.velocity_error + problem.lipschitz * problem.wobble
        cushion = min(_CUSHION[0] * error, _CUSHION[1] * problem.input_limit)
        self.constants = problem.constants(_CONSTANTS, cushion=cushion)
        self.layouts = problem.layouts

    def within_limits(self, measurements: Array) -> Array:
        return np.isfinite(measurements["position"]).all(axis=1)

    def explain_refusal(self, index: int, measurement: Record) -> str:
        c, layout = self.constants.view(np.recarray)[0], self.layouts.view(np.recarray)[index]
        known = np.rec.array([(layout.pad, 0.0, layout.pad[::3])], dtype=terrain.LOCAL_SET)[0]
        node = np.zeros(1, NODE).view(np.recarray)[0]
        with np.errstate(all="ignore"):
            anchor(c, layout, np.array([measurement]).view(np.recarray)[0], known, node)
            size, reserve = _hold(c, node)
            effort = np.abs(_input_for(node, 0.0, 0.0)).max() / c.input_limit
        place = np.round(layout.start, 3).tolist()
        if effort > 1.0:
            return (
                f"The robot cannot be held at {place}: standing still against the drift there "
                f"takes about {effort:.0%} of the input limit. Start on gentler ground."
            )
        if math.isnan(reserve):
            return (
                f"The robot cannot be held at {place}: the ground may change too much within one "
                "step. Lower period, pad_accuracy or sensor_noise, or smooth the ground."
            )
        if reserve < 0.0:
            return (
                f"The robot cannot be held at {place}: standing still takes about {effort:.0%} of "
                f"the input limit, and up to {1 - reserve / c.input_limit:.0%} within the bounds "
                "on the ground, the disturbance and the noise. Start on gentler ground, or lower "
                "pad_accuracy, disturbance_bound or sensor_noise."
            )
        return (
            f"Holding still at {place} needs {SQRT2 * size + c.wobble:.3g} m clear of every crater "
            "and edge. Move the start, or lower sensor_noise."
        )
