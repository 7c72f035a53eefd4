"""Cutting logs into rollouts on a planner's time grid, and finding each one's disturbances."""

import functools
import runpy
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_choice, check_numbers
from shieldgym.learners.fitting.ellipsoid import disturbances
from shieldgym.learners.logs.cells import plain
from shieldgym.learners.logs.flight import gravity, in_world, tilt
from shieldgym.learners.logs.source import Logs, Split
from shieldgym.learners.logs.stretch import TOLERANCE, Stretch
from shieldgym.models.course.vehicles import Quadcopter, Unicycle, Vehicle

POINT_MASS = "point-mass"
_VEHICLES: dict[str, Callable[[], Vehicle]] = {"unicycle": Unicycle, "quadcopter": Quadcopter}
MODELS = (POINT_MASS, *_VEHICLES)


class Plant(NamedTuple):
    """A planner's model, and how a log gives its states and inputs.

    Attributes:
        dynamics: f(x, u) over one `period`.
        names: The states' columns.
        angles: Which of the states are angles.
        states: Gives the state at each row.
        inputs: Gives the mean input over the period that follows each of some moments.
    """

    dynamics: Callable[..., Any]
    period: float
    names: tuple[str, ...]
    angles: list[int]
    states: Callable[[Stretch], Array]
    inputs: Callable[[Stretch, Array], Array]


def point_mass(period: float) -> Callable[[Any, Any], Any]:
    """Return f(x, u) for x = (position, velocity), where u is thrust per mass plus gravity."""
    return lambda x, u: x + period * ca.vertcat(x[3:] + period / 2 * u, u)


def read_point_mass(logs: Logs, period: float) -> tuple[Split, Plant]:
    """Without input columns, the thrust is the accelerometer's z axis, along the attitude."""
    reading, logged = logs.reading, logs.columns("inputs")
    if logs.columns("states") or len(logged) not in (0, 3):
        raise InputError(
            "The point mass takes --position X Y Z, --velocity X Y Z and perhaps --inputs X Y Z. "
            "For other states and inputs, pass --model."
        )
    drive = ["inputs"] if logged else ["accelerometer", tilt(logs)]
    turned = ["attitude"] if reading.frame != "world" else []
    split = logs.read("position", "velocity", *drive, *turned, period=period)

    def states(one: Stretch) -> Array:
        return np.hstack([one.values["position"], in_world(one, "velocity", reading.frame)])

    def thrust(one: Stretch) -> Array:
        return one.values["attitude"][:, :, 2] * one.values["accelerometer"][:, 2:]

    def inputs(one: Stretch, starts: Array) -> Array:
        if logged:
            return one.mean(one.values["inputs"], starts, period, held=True)
        return one.mean(thrust(one), starts, period) + gravity(reading)

    if not logged and np.concatenate([*map(thrust, split.train)]).mean(0) @ gravity(reading) > 0:
        raise InputError(
            "The thrust points with gravity, not against it. "
            f"{'Leave out' if reading.z_down else 'Pass'} --z-down, or check --attitude."
        )
    names = logs.columns("position") + logs.columns("velocity")
    return split, Plant(point_mass(period), period, names, [], states, inputs)


def read_model(
    logs: Logs, period: float, model: str | Callable[..., Any], angles: Sequence[str], substeps: int
) -> tuple[Split, Plant]:
    """Read the states and inputs of a vehicle, of a function, or of "FILE.py:function"."""
    if isinstance(model, str) and ".py" not in model:
        check_choice("model", model, (*MODELS, "FILE.py:function"))
    split = logs.read("states", "inputs", period=period)
    names = logs.columns("states")
    for angle in angles:
        check_choice("state among the angles", plain(angle), [*map(plain, names)])
    turning = [k for k, name in enumerate(names) if plain(name) in map(plain, angles)]
    if callable(model):
        dynamics = model
    elif model in _VEHICLES:
        vehicle = _VEHICLES[model]()
        sizes = vehicle.states, len(vehicle.rest_input)
        if (len(names), len(logs.columns("inputs"))) != sizes:
            raise InputError(
                f"The {model} takes {sizes[0]} --states and {sizes[1]} --inputs. {vehicle.__doc__}"
            )
        dynamics = functools.partial(vehicle.step, period=period, substeps=substeps)
        turning = [*range(sizes[0])][vehicle.layout.get("heading") or vehicle.layout["attitude"]]
    else:
        dynamics = _function_in(model)

    def states(one: Stretch) -> Array:
        rows = one.values["states"].copy()
        rows[:, turning] = np.unwrap(rows[:, turning], axis=0)
        return rows

    def inputs(one: Stretch, starts: Array) -> Array:
        return one.mean(one.values["inputs"], starts, period, held=True)

    return split, Plant(dynamics, period, names, turning, states, inputs)


def rollouts(
    stretches: Sequence[Stretch], plant: Plant, horizon: int, start: Sequence[float]
) -> Array:
    """Return each rollout's ζ, shape (rollouts, horizon + 1, nx).

    With a commanded `start`, each run's first steps are one rollout. Without, a rollout begins
    every quarter of a horizon, and starts off by the disturbance of the step before it.
    """
    size, steps = len(plant.names), horizon if len(start) else horizon + 1
    states, inputs = [], []
    for one in stretches:
        count = int((one.time[-1] - one.time[0] + TOLERANCE) / plant.period)
        if count < steps or (len(start) and not one.opens_run):
            continue
        grid = one.time[0] + plant.period * np.arange(count + 1)
        firsts = [0] if len(start) else np.arange(0, count - steps + 1, max(horizon // 4, 1))
        windows = np.add.outer(firsts, np.arange(steps + 1))
        states.append(one.at(plant.states(one), grid)[windows])
        inputs.append(plant.inputs(one, grid[:-1])[windows[:, :-1]])
    if not states:
        return np.empty((0, horizon + 1, size))
    origin = check_numbers("start", start, size) if len(start) else np.zeros(size)
    pushes = disturbances(
        plant.dynamics, np.vstack(states), np.vstack(inputs), origin, angles=plant.angles
    )
    return pushes[:, -horizon - 1 :]


def _function_in(place: str) -> Callable[..., Any]:
    file, _, name = place.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"Cannot find the model {place}. Write it as FILE.py:function.")
    functions = {key: value for key, value in runpy.run_path(file).items() if callable(value)}
    check_choice(f"function of {file}", name, functions)
    return functions[name]
