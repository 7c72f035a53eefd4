"""The agents nmpc and gp-nmpc: one flight for each environment."""

import functools
import math
import os
import warnings
from pathlib import Path

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.controllers.agent import Agent
from shieldgym.controllers.nmpc.flight import Flight, Settings
from shieldgym.controllers.nmpc.solvers import SOLVERS, Shape
from shieldgym.errors import (
    InputError,
    UnreachableWarning,
    check_array,
    check_choice,
    check_integer,
    check_number,
)
from shieldgym.files import PathLike
from shieldgym.models.forest.problem import ForestProblem
from shieldgym.models.sparse_gp import ResidualModel

SHIPPED_MODEL = Path(__file__).with_name("residual.npz")
_DIAGONAL_MODEL = SHIPPED_MODEL.with_name("residual-diagonal.npz")
_MOST_CLEARANCE = 1.0  # half of the narrowest room


class NMPC(Agent):
    """Tracks a reference that it pushes out of the trees, as if commands were achieved at once.

    Args:
        horizon: Steps in a plan.
        speed: The reference's cruising speed, in m/s.
        margin: The gap that a plan keeps between the vehicle and every surface, in metres.
        regenerate: Make a new reference when the vehicle is 2 m off or stuck, or sees a wall.
        waypoints: Places to pass on the way to the goal, shape (n, 3).
        solver: "sqp", "fatrop", or the paper's "ipopt".
        model: A `ResidualModel` of the velocity or its file, to augment the dynamics with.
        diagonal: Face 45° off the way, so that `speed` holds both forwards and sideways and the
            vehicle is √2 times as fast. None does so if the scenario has a `time_limit`.
    """

    problem: ForestProblem

    def __init__(
        self,
        problem: ForestProblem,
        horizon: int = 15,
        speed: float = 1.2,
        margin: float = 0.4,
        regenerate: bool = True,
        waypoints: npt.ArrayLike | None = None,
        solver: str = "sqp",
        model: ResidualModel | PathLike | None = None,
        *,
        diagonal: bool | None = None,
    ) -> None:
        super().__init__(problem)
        check_choice("solver", solver, SOLVERS)
        if regenerate not in (True, False):
            raise InputError(f"regenerate must be True or False, not {regenerate!r}.")
        if diagonal not in (True, False, None):
            raise InputError(f"diagonal must be True, False or None, not {diagonal!r}.")
        if check_number("speed", speed, low=0.05) > problem.speed_limit:
            raise InputError(f"speed must be at most {problem.speed_limit:g} m/s, not {speed}.")
        clearance = problem.robot_radius + check_number("margin", margin, low=0)
        if clearance > _MOST_CLEARANCE:
            most = _MOST_CLEARANCE - problem.robot_radius
            raise InputError(f"margin must be at most {most:g} m, not {margin}.")
        horizon = check_integer("horizon", horizon, low=2, high=100)
        diagonal = problem.time_limit is not None if diagonal is None else bool(diagonal)
        shape = Shape(horizon, problem.period, self._residual(model, diagonal), solver)
        self.speed = speed * math.sqrt(2) if diagonal else speed
        places = self._places(waypoints)
        self._settings = Settings(shape, self.speed, clearance, regenerate, places, diagonal)
        self._flights: dict[int, Flight] = {}
        self._episodes = np.full(problem.num_envs, -1)

    def flight(self, index: int = 0) -> Flight:
        """Return an environment's flight, which has the episode's map, reference and plan."""
        check_integer("index", index, low=0, high=self.problem.num_envs - 1)
        if index not in self._flights:
            raise InputError("There is no episode yet. Call predict() first.")
        return self._flights[index]

    def act(self, observations: Array, starts: Array) -> Array:
        problem = self.problem
        self._check_goal(observations, problem.goal)
        positions, yaws, velocities = (
            self._read(observations, name).copy() for name in ("position", "yaw", "velocity")
        )
        starts, self._episodes = (
            starts | (self._episodes != problem.episode),
            problem.episode.copy(),
        )
        commands = np.empty((len(observations), problem.action_size))
        for i, observation in enumerate(observations):
            if starts[i]:
                self._flights[i] = Flight(problem, self._settings, positions[i], problem.goal[i])
            flight, trees = self._flights[i], problem.sensed_trees(observation)
            was_blocked = flight.blocked
            commands[i] = flight.act(positions[i], yaws[i, 0], velocities[i], trees)
            if flight.blocked and not was_blocked:
                warnings.warn(
                    "The planner sees no way on that keeps its margin from every surface. A "
                    "smaller margin may find one.",
                    UnreachableWarning,
                    stacklevel=3,
                )
        return commands / problem.command_limits

    def _places(self, waypoints: npt.ArrayLike | None) -> Array:
        if waypoints is None:
            return np.zeros((0, 3))
        places, room = check_array("waypoints", waypoints, (None, 3)), self.problem.room
        for number, place in enumerate(places, start=1):
            if not ((place > 0) & (place < room)).all():
                raise InputError(
                    f"Waypoint {number}, {place.tolist()}, is outside the room {list(room)}."
                )
        return places

    def _residual(
        self, model: ResidualModel | PathLike | None, diagonal: bool
    ) -> ResidualModel | None:
        if model is None:
            return None
        if isinstance(model, str | os.PathLike):
            model = _shipped(diagonal) if model == SHIPPED_MODEL else ResidualModel.load(model)
        if not isinstance(model, ResidualModel):
            raise InputError(f"model must be a ResidualModel or its file, not {model!r}.")
        period = self.problem.period
        if not (
            (model.target, len(model.axes)) == ("velocity", 3)
            and model.frame != "body"
            and np.isclose(model.period or 0.0, period)
        ):
            raise InputError(
                f"The planner needs a velocity model of 3 axes in the heading or the world frame, "
                f"with a period of {period:g} s. This is a {model.target} model of "
                f"{len(model.axes)} in the {model.frame} frame, with a period of {model.period}."
            )
        return model


class GPNMPC(NMPC):
    """`NMPC` with a learned residual. The default `model` was fitted to this vehicle.

    That one has seen little fast sideways flight, so with `diagonal` a second takes its place.
    """

    __init__ = functools.partialmethod(NMPC.__init__, model=SHIPPED_MODEL)


@functools.cache
def _shipped(diagonal: bool) -> ResidualModel:
    """One object, so that agents share the solver that is built for it."""
    return ResidualModel.load(_DIAGONAL_MODEL if diagonal else SHIPPED_MODEL)
