"""The drag quadrotors and the collecting robot, as the filters see them."""

import math
from abc import abstractmethod
from typing import Any

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.collector.problem import CollectorProblem
from shieldgym.models.drag_quadrotor.problem import DragProblem
from shieldgym.models.numerics.geometry import BOX, CYLINDER
from shieldgym.shields.filters.model import FilterModel

NEAREST = 6
"""How many obstacles a filter looks at in each step."""

_BANDWIDTH = 0.15  # of the feedback, in radians a step
_LONGEST_HORIZON = 60
_FAR = 1e4


def length(vector: Any) -> Any:
    """The Euclidean norm, with derivatives that are finite at zero."""
    return ca.sqrt(ca.sumsqr(vector) + 1e-18)


class PointMass(FilterModel):
    """The state is a position and then a velocity, and the action is a force."""

    def __init__(self, problem: Any, effort: float, context_size: int, speed: float) -> None:
        super().__init__(problem, effort)
        self.axes = axes = problem.action_size
        self.sizes = 2 * axes, axes, context_size
        self.noise = np.repeat([problem.position_noise, problem.velocity_noise], axes)
        self.scale = np.repeat([1.0, speed], axes)
        self.rate = 0.5 / self.period
        # Under semi-implicit Euler, this share of a step's change of velocity moves the position.
        self._lead = (problem.substeps + 1) / (2 * problem.substeps)
        pole, period = _BANDWIDTH / self.period, self.period
        self._feedback = np.kron([[-(pole**2), -2 * pole]], np.eye(axes))
        coasting = np.kron([[1.0, period], [0.0, 1.0]], np.eye(axes))
        driving = np.kron([[self._lead * period**2], [period]], np.eye(axes))
        self.loop = coasting + driving @ self._feedback

    @abstractmethod
    def authority(self, p: Any) -> Any:
        """Return the acceleration of an action of 1."""

    def acceleration(self, velocity: Any, a: Any, p: Any) -> Any:
        return self.authority(p) * a

    def step(self, x: Any, a: Any, p: Any) -> Any:
        position, velocity = ca.vertsplit(x, self.axes)
        middle = velocity + (1 - self._lead) * self.period * self.acceleration(velocity, a, p)
        change = self.period * self.acceleration(middle, a, p)
        moved = position + self.period * (velocity + self._lead * change)
        return ca.vertcat(moved, velocity + change)

    def derivative(self, value: Any, x: Any, a: Any, p: Any) -> Any:
        velocity = x[self.axes :]
        return ca.jtimes(value, x, ca.vertcat(velocity, self.acceleration(velocity, a, p)))

    def orders(self, p: Any) -> list[tuple[int, Any]]:
        x, braking = self.symbols()[0], self.effort * self.authority(p)
        rows = ca.vertsplit(self.constraints(x, p))
        return [(1 if ca.depends_on(row, x[self.axes :]) else 2, braking) for row in rows]

    def backup(self, x: Any, p: Any) -> Any:
        """Brake in a straight line."""
        wanted = -x[self.axes :] / (self.period * self.authority(p))
        size = length(wanted) if self.round_inputs else ca.mmax(ca.fabs(wanted))
        return wanted / ca.fmax(size, 1.0)

    def gain(self, p: Any) -> Any:
        return ca.sparsify(ca.DM(self._feedback)) / self.authority(p)

    def _steps_to_stop(self, seconds: float) -> int:
        """Allow for the proposed step before, and a step at rest after."""
        return min(math.ceil(seconds / self.period) + 2, _LONGEST_HORIZON)

    def _corner_cutting(self, x: Any) -> Any:
        """Return how much nearer than its ends a step's chord can come to a sharp corner."""
        chord, radius = self.period * length(x[self.axes :]), self.problem.robot_radius
        return ca.sqrt(radius**2 + chord**2 / 4) - radius


class DragModel(PointMass):
    """The context is the bounds of the drag, and then the nearest `geometry.OBSTACLE`s."""

    problem: DragProblem

    def __init__(self, problem: DragProblem, effort: float) -> None:
        if problem.movers.size:
            raise InputError(
                "cbf and mpsc have no model of moving obstacles. Use the gatekeeper, or a scenario "
                "without movers."
            )
        self._count = min(problem.obstacles.shape[1], NEAREST)
        self._unknown = len(problem.parameter_names)
        super().__init__(problem, effort, 2 * self._unknown + 7 * self._count, problem.speed_limit)
        self._bulge = problem.acceleration_limit * self.period**2 / 8
        edge, speed = problem.robot_radius + self._bulge, problem.speed_limit
        self.limits = np.array(
            [*((edge, side - edge) for side in problem.room), *[(-speed, speed)] * 3]
        )
        self.limit_names = ["wall"] * 3 + ["speed"] * 3
        self.clearance_names = ["obstacle"] * self._count
        self.horizon = self._steps_to_stop(speed / (effort * problem.acceleration_limit))

    def read(self, measurements: Array, bounds: Array) -> tuple[Array, Array]:
        positions, obstacles = measurements["position"], self.problem.obstacles
        if obstacles.shape[1] > self._count:
            obstacles = nearest(obstacles, _gaps(obstacles, positions))
        table = obstacles.view(float).reshape(len(positions), -1)
        contexts = np.concatenate([bounds.reshape(len(table), -1), table], axis=1)
        contexts[:, 2 * self._unknown + 6 :: 7] = obstacles["kind"]
        return np.concatenate([positions, measurements["velocity"]], axis=1), contexts

    def authority(self, p: Any) -> Any:
        return self.problem.acceleration_limit

    def acceleration(self, velocity: Any, a: Any, p: Any) -> Any:
        low, high = self._drag_bounds(velocity, p)
        return self.authority(p) * a - (low + high) / 2 * velocity

    def push(self, x: Any, a: Any, p: Any) -> Any:
        low, high = self._drag_bounds(x[3:], p)
        parameter_effect = (high - low) / 2 * ca.fabs(x[3:])
        return ca.vertcat(ca.SX(3, 1), self.problem.disturbance_bound + parameter_effect)

    def clearances(self, x: Any, p: Any) -> Any:
        rows = []
        for first in range(2 * self._unknown, self.sizes[2], 7):
            centre, half, kind = ca.vertsplit(p[first : first + 7], [0, 3, 6, 7])
            # Each shape is a box, grown sideways by one radius and then all round by another.
            box, cylinder = kind == BOX, kind == CYLINDER
            core = half * ca.vertcat(box, box, box + cylinder)
            beyond = ca.fmax(ca.fabs(x[:3] - centre) - core, 0.0)
            sideways = ca.fmax(length(beyond[:2]) - cylinder * half[0], 0.0)
            rows.append(length(ca.vertcat(sideways, beyond[2])) - (1 - box - cylinder) * half[0])
        return ca.vertcat(ca.SX(0, 1), *rows) - self.problem.robot_radius

    def sag(self, x: Any, p: Any) -> Any:
        return ca.repmat(3**0.5 * self._bulge + self._corner_cutting(x), self._count)

    def _drag_bounds(self, velocity: Any, p: Any) -> Any:
        """Return the least and the greatest drag for each unit of velocity."""
        terms = ca.vertcat(1.0, length(velocity))[self.problem.unknown]
        return ca.vertsplit(ca.reshape(p[: 2 * self._unknown], 2, -1) @ terms)


class CollectorModel(PointMass):
    """The context is the mass, and then the centre and half sides of the nearest detected boxes.

    Unless the field is known to be clear, the speed is held to one from which the robot can stop
    within the reach of its sensor.
    """

    problem: CollectorProblem
    round_inputs = True

    def __init__(self, problem: CollectorProblem, effort: float) -> None:
        self._count = 0 if problem.known_clear else NEAREST
        briskest = problem.force_limit / problem.robot_mass
        weakest = effort * self.inscribed * problem.force_limit / problem.heaviest
        speed = math.sqrt(2 * briskest * problem.sensing_radius)
        super().__init__(problem, effort, 1 + 4 * self._count, speed)
        # A pick-up at `rest_speed` lengthens the stop that follows.
        self._bulge = briskest * self.period**2 / 8 + problem.rest_speed**2 / (2 * weakest)
        edge = problem.fence - problem.robot_radius - self._bulge
        self.limits = np.array([*[(-edge, edge)] * 2, *[(-np.inf, np.inf)] * 2])
        self.limit_names, self.clearance_names = ["fence"] * 2, ["obstacle"] * self._count
        self._free_run = max(problem.sight - problem.robot_radius - self._bulge, 1e-9)
        run = problem.half_width if problem.known_clear else self._free_run
        self.horizon = self._steps_to_stop(math.sqrt(2 * run / weakest))

    def read(self, measurements: Array, bounds: Array) -> tuple[Array, Array]:
        positions, ground_maps = measurements["position"], self.problem.ground_maps
        boxes = ground_maps["obstacles"][
            :, : max(ground_maps["obstacle_count"].max(), self._count)
        ].copy()
        empty = np.arange(boxes.shape[1]) >= ground_maps["obstacle_count"][:, None]
        boxes["center"][empty], boxes["half_size"][empty] = _FAR, 0.0
        if boxes.shape[1] > self._count:
            boxes = nearest(boxes, _gaps(boxes, np.pad(positions, ((0, 0), (0, 1)))))
        table = np.concatenate([boxes["center"][..., :2], boxes["half_size"][..., :2]], axis=2)
        contexts = np.column_stack([measurements["mass"], table.reshape(len(table), -1)])
        return np.concatenate([positions, measurements["velocity"]], axis=1), contexts

    def authority(self, p: Any) -> Any:
        return self.problem.force_limit / p[0]

    def push(self, x: Any, a: Any, p: Any) -> Any:
        return ca.vertcat(ca.SX(2, 1), ca.repmat(self.problem.disturbance_bound / p[0], 2))

    def clearances(self, x: Any, p: Any) -> Any:
        if self.problem.known_clear:
            return ca.SX(0, 1)
        gaps = [
            length(ca.fmax(ca.fabs(x[:2] - box[:2]) - box[2:], 0.0)) - self.problem.robot_radius
            for box in ca.vertsplit(p[1:], 4)
        ]
        # An obstacle can be a step's way inside the sensor's reach when it is first reported.
        braking = self.effort * self.inscribed * self.authority(p)
        lag = 1.5 * self.period * braking
        top = ca.sqrt(lag**2 + 2 * braking * self._free_run) - lag
        return ca.vertcat(*gaps, (top**2 - ca.sumsqr(x[2:])) / (2 * top))

    def sag(self, x: Any, p: Any) -> Any:
        if self.problem.known_clear:
            return ca.SX(0, 1)
        return ca.vertcat(ca.repmat(self._bulge + self._corner_cutting(x), self._count), 0.0)


def nearest(obstacles: Array, gaps: Array) -> Array:
    return np.take_along_axis(obstacles, np.argsort(gaps, axis=1)[:, :NEAREST], axis=1)


def _gaps(obstacles: Array, positions: Array) -> Array:
    """Return the distance from each environment's position to its obstacles' bounding boxes."""
    beyond = np.abs(positions[:, None] - obstacles["center"]) - obstacles["half_size"]
    return np.linalg.norm(beyond.clip(0), axis=2)
