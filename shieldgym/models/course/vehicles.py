"""The unicycle and the quadcopter of Wang, Abdul and Theodorou, with the values of their Table III.

With one substep each model is the paper's forward Euler step. With more, it is MuJoCo's own step
but for rounding, which is what the environments plan with. docs/courses.md says where that holds.
"""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import Polynomial

from shieldgym.arrays import Array
from shieldgym.models.constants import GRAVITY
from shieldgym.models.symbolic.smooth import Smooth

KINDS = ("obstacle", "wall", "spin", "envelope")
"""The kinds of constraint on a course.

The last is the shields' own limits on speeds, angles and rates. To leave those is no violation.
"""
OBSTACLE, WALL, SPIN, ENVELOPE = range(len(KINDS))


class Vehicle(ABC):
    """A model whose first `dimensions` states are the position of a round robot.

    Attributes:
        layout: The slice of the state that each name covers.
        input_bounds: The inputs that the actions −1 and 1 stand for, shape (2, nu).
        rest_input: The input that keeps it still.
        envelope: Bounds on each state's magnitude that plans keep to, infinite where there is none.
        arrival: The same at the goal.
        limits: The same for the gatekeeper, with the envelope's speeds.
        constraint_names: The first of `KINDS`, as far as they apply to it.
        steering: How far each state and input may be steered from a plan, beyond its own tube.
            The plan's curvature bounds hold that far out.
    """

    dimensions: int
    radius: float
    layout: dict[str, slice]
    input_bounds: Array
    rest_input: Array
    input_weight: Array
    gain_weight: Array
    envelope: Array
    arrival: Array
    limits: Array
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    constraint_names: tuple[str, ...]
    steering: Array

    @property
    def states(self) -> int:
        return len(self.envelope)

    def to_input(self, actions: Array) -> Array:
        low, high = self.input_bounds
        return 0.5 * (high + low) + 0.5 * (high - low) * actions

    def to_action(self, inputs: Array) -> Array:
        low, high = self.input_bounds
        return (inputs - 0.5 * (high + low)) / (0.5 * (high - low))

    def dynamics(self, period: float, substeps: int) -> Smooth:
        return _dynamics(type(self), period, substeps)

    def keep_out(self, period: float, jump: float) -> tuple[float, float]:
        """Return the gap to keep from a surface at each step, and half the way to the next step.

        Between two steps the path keeps near a chord, which ends within one disturbance, `jump`,
        of the next state. If both ends of a chord of length ℓ are √(R² + ℓ²/4) from a point, all
        of it is R from that point.
        """
        length, sag = self.sweep(period)
        return self.radius + sag + jump, (length + jump) / 2

    @abstractmethod
    def step(self, state: Any, control: Any, period: float, substeps: int) -> Any:
        """Return the next state, in CasADi symbols."""

    @abstractmethod
    def backup_options(self, horizon: int) -> dict[str, Any]:
        """Return the keywords of its `System` that set the gatekeeper's backup."""

    @abstractmethod
    def sweep(self, period: float) -> tuple[float, float]:
        """Bound a step's length, and its path's distance from its chord, within the envelope."""

    @abstractmethod
    def guess(self, offset: Array, bulge: float, horizon: int, period: float) -> Array:
        """Return inputs that roughly move it by `offset`, along a curve that bulges to one side."""


@functools.lru_cache(maxsize=16)
def _dynamics(kind: type[Vehicle], period: float, substeps: int) -> Smooth:
    vehicle = kind()
    sizes = vehicle.states, len(vehicle.rest_input)
    return Smooth(lambda x, u: vehicle.step(x, u, period, substeps), sizes, "dynamics")


class Unicycle(Vehicle):
    """State (x, y, heading), input (speed, turn rate)."""

    dimensions, radius = 2, 0.15
    layout = {"position": slice(0, 2), "heading": slice(2, 3)}  # noqa: RUF012
    input_bounds = np.array([[-3.0, -1.5], [3.0, 1.5]])
    rest_input = np.zeros(2)
    input_weight, gain_weight = np.eye(2), 0.05 * np.eye(2)
    envelope = arrival = limits = np.full(3, np.inf)
    state_names, input_names = ("x", "y", "heading"), ("speed", "turn rate")
    constraint_names = KINDS[:SPIN]
    steering = np.array([10.0, 10.0, 0.3, 1.5, 1.5])

    def step(self, state: Any, control: Any, period: float, substeps: int) -> Any:
        for _ in range(substeps):
            rates = control[0] * ca.cos(state[2]), control[0] * ca.sin(state[2]), control[1]
            state = state + period / substeps * ca.vertcat(*rates)
        return state

    def backup_options(self, horizon: int) -> dict[str, Any]:
        """It stands still. No feedback at rest undoes a sideways push, so no set is invariant."""
        return {"horizon": horizon}

    def sweep(self, period: float) -> tuple[float, float]:
        speed, turn = self.input_bounds[1]
        return speed * period, speed * turn * period**2 / 8

    def guess(self, offset: Array, bulge: float, horizon: int, period: float) -> Array:
        share = np.linspace(0, 1, horizon + 1)
        side = offset[1] * share**2 * (3 - 2 * share) + bulge * np.sin(np.pi * share) ** 2
        moves = np.diff(offset[0] * share + 1j * side) / period
        headings = np.concatenate([[0.0], np.angle(moves[1:] + moves[:-1]), np.angle(moves[-1:])])
        return np.column_stack([np.abs(moves), np.diff(headings) / period])


class Quadcopter(Vehicle):
    """State (position, velocity, roll, pitch, yaw, body rates), input (thrust, body torques)."""

    mass, inertia = 1.0, (0.02, 0.02, 0.04)
    dimensions, radius = 3, 0.2
    layout = {  # noqa: RUF012
        "position": slice(0, 3),
        "velocity": slice(3, 6),
        "attitude": slice(6, 9),
        "body_rates": slice(9, 12),
    }
    input_bounds = np.array([[0.0, -0.5, -0.5, -0.5], [15.0, 0.5, 0.5, 0.5]])
    rest_input = np.array([mass * GRAVITY, 0.0, 0.0, 0.0])
    input_weight, gain_weight = np.diag([0.1, 100.0, 100.0, 100.0]), np.diag([0.02, 1.0, 1.0, 1.0])
    envelope = np.array([*[np.inf] * 3, 3.0, 2.0, 2.0, 0.6, 0.6, 0.6, 2.0, 2.0, 2.0])
    arrival = np.array([*[np.inf] * 3, 1.0, 1.0, 1.0, *[np.inf] * 6])
    limits = np.array([*envelope[:6], 0.7, 0.7, 1.0, 4.0, 4.0, 2.0])
    state_names = tuple(f"{a}{b}" for a in ("", "speed in ") for b in "xyz")
    state_names += tuple(f"{a}{b}" for b in ("", " rate") for a in ("roll", "pitch", "yaw"))
    input_names = ("thrust", "roll torque", "pitch torque", "yaw torque")
    constraint_names = KINDS
    steering = np.array([*[10.0] * 6, *[0.05] * 3, *[0.1] * 3, 2.0, 0.02, 0.02, 0.02])

    def step(self, state: Any, control: Any, period: float, substeps: int) -> Any:
        position, velocity, angles, rates = ca.vertsplit(state, 3)
        h, inertia = period / substeps, ca.DM(self.inertia)
        for _ in range(substeps):
            roll, pitch, yaw = ca.vertsplit(angles)
            forward, left = ca.cos(roll) * ca.sin(pitch), -ca.sin(roll)
            up = ca.vertcat(
                ca.cos(yaw) * forward - ca.sin(yaw) * left,
                ca.sin(yaw) * forward + ca.cos(yaw) * left,
                ca.cos(roll) * ca.cos(pitch),
            )
            new_velocity = velocity + h * (control[0] / self.mass * up - ca.DM([0, 0, GRAVITY]))
            new_rates = rates + h * (control[1:] - ca.cross(rates, inertia * rates)) / inertia
            if substeps == 1:
                position, angles = position + h * velocity, angles + h * _turning(angles, rates)
            else:  # MuJoCo moves with the new velocities, and turns exactly
                position, angles = position + h * new_velocity, _turned(angles, h * new_rates)
            velocity, rates = new_velocity, new_rates
        return ca.vertcat(position, velocity, angles, rates)

    def backup_options(self, horizon: int) -> dict[str, Any]:
        """LQR, soft enough that a gust hardly tilts it."""
        scales, strokes = np.repeat([1.5, 2.5, 0.6, 4.0], 3), np.array([5.3, 0.5, 0.5, 0.5])
        return {"state_weights": scales**-2.0, "input_weights": strokes**-2.0}

    def sweep(self, period: float) -> tuple[float, float]:
        push = self.input_bounds[1, 0] / self.mass + GRAVITY
        return period * (np.linalg.norm(self.envelope[3:6]) + push * period), push * period**2 / 8

    def guess(self, offset: Array, bulge: float, horizon: int, period: float) -> Array:
        """Follow a polynomial from rest to rest, whose fourth derivative sets the torques."""
        rise = Polynomial([0, 0, 0, 0, 35, -84, 70, -20])
        paths = [length * rise for length in offset]
        paths[1] += 0.4 * bulge * 256 * Polynomial([0, 1, -1]) ** 4
        share, duration = np.linspace(0, 1, horizon + 1), horizon * period
        x, y, z = (np.diff(path.deriv()(share)) / (duration * period) for path in paths)
        pitch, roll = (np.diff(path.deriv(3)(share)) / (duration**3 * period) for path in paths[:2])
        torques = np.column_stack([-roll, pitch, np.zeros(horizon)]) * self.inertia / GRAVITY
        return np.column_stack([self.mass * np.sqrt(x**2 + y**2 + (z + GRAVITY) ** 2), torques])


def _turning(angles: Any, rates: Any) -> Any:
    """Equation 51: the rates of roll, pitch and yaw."""
    sine, cosine = ca.sin(angles[0]), ca.cos(angles[0])
    across = sine * rates[1] + cosine * rates[2]
    return ca.vertcat(
        rates[0] + ca.tan(angles[1]) * across,
        cosine * rates[1] - sine * rates[2],
        across / ca.cos(angles[1]),
    )


def _turned(angles: Any, turn: Any) -> Any:
    """Turn exactly by a rotation vector in the body's frame, while the pitch stays below 90°.

    It finds each angle's change, which is small, so that interval bounds on it are tight.
    """
    sine, cosine = ca.sin(angles[0]), ca.cos(angles[0])
    x, y, z = turn[0], cosine * turn[1] - sine * turn[2], sine * turn[1] + cosine * turn[2]
    # Rodrigues' formula, in the frame without the roll. As series, sin(a)/a and (1 − cos a)/a²
    # are smooth at 0. They err by under 1e-13 while a ≤ 0.25.
    square = ca.sumsqr(turn)
    odd, even = (
        ca.polyval(ca.DM([(-1) ** k / math.factorial(2 * k + n) for k in range(4, -1, -1)]), square)
        for n in (1, 2)
    )
    xx, zz = 1 - even * (y**2 + z**2), 1 - even * (x**2 + y**2)
    xy, yx = even * x * y - odd * z, even * x * y + odd * z
    xz, zx = even * x * z + odd * y, even * x * z - odd * y
    zy = even * y * z + odd * x

    sine, cosine = ca.sin(angles[1]), ca.cos(angles[1])
    roll = ca.atan((cosine * zy - sine * xy) / (cosine * zz - sine * xz))
    yaw = ca.atan(yx / (cosine * xx + sine * zx))
    aside = yx * ca.tan(yaw / 2)
    return angles + ca.vertcat(roll, -ca.atan((zx + sine * aside) / (xx + cosine * aside)), yaw)
