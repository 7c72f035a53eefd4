"""What NRTO's agents and shields need to know about an environment's episodes."""

from typing import Any, Protocol

from shieldgym import registry
from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.problem import Problem
from shieldgym.models.robust.problem import RobustProblem


class Planning(Protocol):
    """Built from a `Problem`, which names it in `parts`.

    Attributes:
        horizon: The steps of a plan.
        tracking_room: How many metres NRTO-LE keeps clear, where a faster loop tracks the plan.
        goal_size: The goal's half-width.
        axes: How many of the state's leading entries are the position.
        start: The nominal start states, shape (num_envs, nx).
        rest_input: The input that keeps the system still.
        steering: See `shields.robust_policy.certificate.Certificate`.
        budget_scales: ζ_k uses up at least ‖ζ_k / budget_scales[k]‖² of the ellipsoid, whose whole
            is 1.
    """

    @property
    def horizon(self) -> int: ...
    @property
    def tracking_room(self) -> float: ...
    @property
    def goal_size(self) -> float: ...
    @property
    def axes(self) -> int: ...
    @property
    def start(self) -> Array: ...
    @property
    def rest_input(self) -> Array: ...
    @property
    def steering(self) -> Array: ...
    @property
    def budget_scales(self) -> Array: ...

    def key(self, index: int) -> tuple[Any, ...]:
        """Return everything that the plan for one environment's episode depends on."""

    def robust_problem(self, index: int = 0, room_to_steer: float = 0.0) -> RobustProblem: ...

    def guesses(self, problem: RobustProblem, index: int = 0) -> list[Array]:
        """Return inputs for the optimiser to start from."""

    def states(self, measurements: Array) -> Array: ...

    def stray(self, errors: Array) -> Array:
        """Bound, in metres, how far the body is moved by each row of errors in the position."""

    def residuals(self, before: Array, actions: Array, after: Array) -> Array:
        """Estimate each step's disturbance from two measured states."""

    def to_input(self, actions: Array) -> Array: ...

    def actions_for(self, inputs: Array) -> Array:
        """Return the actions, clipped and rounded as the plant will, that give these inputs."""


def planning_for(problem: Problem) -> Planning:
    if problem.parts.planning is None:
        names = [name for name, one in registry.ENVIRONMENTS.items() if "nrto" in one.shields]
        raise InputError(
            f"NRTO needs a task with a fixed time and an ellipsoid of disturbances, which "
            f"{type(problem).__name__} is not. Use {', '.join(names)}."
        )
    return problem.require(problem.parts.planning, "NRTO")(problem)
