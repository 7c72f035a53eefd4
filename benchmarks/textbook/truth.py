"""The true viable sets: the states from which some controller is safe for ever, whatever happens.

Nothing here comes from shieldgym. Each function takes states, one to a column, and returns which
are viable for certain and which may be. What lies between is the method's error.
"""

import functools

import numpy as np
from scipy.ndimage import map_coordinates

from benchmarks.textbook import plants
from benchmarks.textbook.plants import corners, wrapped

_ROUNDING = 1e-9


def _bracket(margin):
    return margin >= _ROUNDING, margin >= -_ROUNDING


def double_integrator(states, share):
    """Exact: the distance to stop, summed over the steps of full braking against the push."""
    position, speed = states
    loss = 0.05 * (1 - share)
    steps = np.ceil(np.abs(speed) / loss)
    stop = position + 0.05 * np.sign(speed) * steps * (np.abs(speed) - loss * (steps - 1) / 2)
    return _bracket(1 - np.maximum(np.abs(position), np.abs(stop)))


def cruise(states):
    """Exact: the gap is monotone in both accelerations, so both cars brake as hard as they can."""
    least = states[0]
    for _ in range(51):  # we stand by then
        states = plants.cruise(states, [-6], [-3])
        least = np.minimum(least, states[0])
    return _bracket(least - 2)


def tank(states):
    """Exact: pump for a day against the push. With the pump off, the level always falls."""
    least = np.minimum(states[0] - 1, 5 - states[0])
    for _ in range(96):
        level, hour = plants.tank(states, [1], [-0.002])
        states, least = (np.minimum(level, 4.996), hour), np.minimum(least, level - 1)
    return _bracket(least)


def _swing(angle, spin, torque, gravity):
    spin = spin + (1.5 * gravity * np.sin(angle) + 3 * torque) / 20
    return angle + spin / 20, spin


def _survives(states, torque, gravity):
    """The motion is monotone within ±π/2, so full torque is the best defence of either side."""
    safe = (np.abs(states[0]) <= 1.5) & (np.abs(states[1]) <= 6)
    for angle, spin in (states, -states):
        turned = np.zeros_like(safe)
        for _ in range(60):
            angle, spin = _swing(angle, spin, -torque, gravity)
            turned |= (angle < -1.5) | (spin < -6)
            safe &= turned | ((angle <= 1.5) & (spin <= 6))
    return safe


def wide_pendulum(states):
    """Gravity is constant, and one step reveals it. So a state must be viable under each value.

    That is enough if one first torque serves them all. The inner set leaves 0.001 of the torque
    for the disturbance and the noise.
    """
    gravities = range(6, 15, 2)
    maybe = np.all([_survives(states, 2, one) for one in gravities], axis=0)
    firsts, surely = np.linspace(-2, 2, 5)[:, None], np.zeros_like(maybe)
    nexts = {one: np.array(_swing(*states[:, maybe], firsts, one)) for one in gravities}
    surely[maybe] = np.all([_survives(x, 1.999, one) for one, x in nexts.items()], 0).any(axis=0)
    return surely, maybe


def solve(advance, margin, axes, inputs, signals, sweeps):
    """Return V, the least margin along the best play, by dynamic programming on a grid.

    V(x) = min(margin(x), max over inputs of min over signals of V(x⁺)), with V linear between the
    nodes and constant beyond them. `axes` has each coordinate's least, greatest and node count.
    """

    def indices(points):
        pairs = zip(points, axes, strict=True)
        return np.array([(x - low) / (high - low) * (n - 1) for x, (low, high, n) in pairs])

    def look_up(where):
        return map_coordinates(values, where, order=1, mode="nearest")

    nodes = np.array(np.meshgrid(*(np.linspace(*axis) for axis in axes), indexing="ij"))
    nexts = [[indices(advance(nodes, u, d)).astype("f4") for d in signals] for u in inputs]
    values = margin(nodes)
    for _ in range(sweeps):
        best = np.max([np.min([look_up(one) for one in row], axis=0) for row in nexts], axis=0)
        values = np.minimum(values, best)
    return lambda points: look_up(indices(points))


def _within(value, points, error):
    """Bracket a solved set, whose edge may be off by `error` in each coordinate."""
    found = [value(points + shift[:, None]) >= 0 for shift in corners((-e, e) for e in error).T]
    return np.all(found, axis=0), np.any(found, axis=0)


def _polar(states):
    """The fence and the box of winds both repeat with each quarter turn."""
    x, y, heading, speed = states
    bearing = np.arctan2(y, x)
    return np.array([np.hypot(x, y), bearing % (np.pi / 2), wrapped(heading - bearing), speed])


@functools.cache
def fixed_wing_value(fineness=1):
    def advance(nodes, inputs, wind):
        radius, bearing, heading, speed = nodes
        state = radius * np.cos(bearing), radius * np.sin(bearing), heading + bearing, speed
        *rest, speed = plants.fixed_wing(state, inputs, wind)
        return _polar([*rest, speed.clip(12, 20)])

    spans = (136, 208, 12), (0, np.pi / 2, 8), (-np.pi, np.pi, 126), (12, 20, 10)
    axes = [(low, high, round(fineness * cells) + 1) for low, high, cells in spans]
    inputs, winds = corners([(-2, 2), (-0.5, 0.5)]).T, corners([(-1, 1)] * 2).T
    return solve(advance, lambda nodes: 200 - nodes[0], axes, inputs, winds, sweeps=22)


def fixed_wing(states):
    """The outer set is by dynamic programming in radius, bearing, heading and speed, plus 0.1 m.

    The inner one brakes and turns until it heads inward, with room for all that the wind can add.
    """
    inside, surely = (np.hypot(*states[:2]) <= 200) & (np.abs(states[3] - 16) <= 4), False
    for turn in (-0.5, 0.5):
        (x, y, heading, speed), safe = states, inside.copy()
        for drift in 0.2 * np.arange(1, 23):
            x, y, heading, speed = plants.fixed_wing((x, y, heading, speed), [-2, turn], [0, 0])
            speed = speed.clip(12)
            safe &= np.hypot(np.abs(x) + drift, np.abs(y) + drift) <= 200
        surely |= safe
    return surely, inside & (fixed_wing_value()(_polar(states)) >= -0.1)


@functools.cache
def reactor_value(fineness=1):
    def advance(nodes, inputs, feed):
        with np.errstate(all="ignore"):
            return np.nan_to_num(plants.reactor(nodes, inputs, feed), nan=1e3).clip(0, 1e3)

    def margin(nodes):
        return (35 - np.abs(nodes[1] - 335)).clip(-2, 2)

    axes = (0, 1.1, round(220 * fineness) + 1), (298, 372, round(370 * fineness) + 1)
    feeds = corners([(-0.05, 0.05), (-5, 5)]).T
    return solve(advance, margin, axes, [[280], [300]], feeds, sweeps=100)


def reactor(states):
    """Dynamic programming."""
    return _within(reactor_value(), states, [0.001, 0.1])


@functools.cache
def pendulum_value(fineness=1):
    def advance(nodes, torque, _):
        angle, spin = _swing(*nodes, torque, 10)
        return wrapped(angle), spin

    def margin(nodes):
        return np.minimum(np.abs(wrapped(nodes[0] - 1)) - 0.2, 6 - np.abs(nodes[1])).clip(-0.1, 0.1)

    axes = (-np.pi, np.pi, round(600 * fineness) + 1), (-6.2, 6.2, round(600 * fineness) + 1)
    return solve(advance, margin, axes, [-2, 0, 2], [None], sweeps=80)


def pendulum(states):
    """Dynamic programming."""
    return _within(pendulum_value(), np.array([wrapped(states[0]), states[1]]), [0.005, 0.02])
