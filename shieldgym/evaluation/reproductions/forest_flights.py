"""Flights along random trajectories in Forest-v0, and the residual model that is fitted to them."""

import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Array
from shieldgym.claims import claimed
from shieldgym.errors import InputError, check_integer
from shieldgym.factory.agents import make_agent
from shieldgym.factory.environments import make
from shieldgym.files import PathLike
from shieldgym.learners.fitting.gp import MAX_POINTS, fit_residual, import_gpytorch
from shieldgym.models.forest.problem import turned
from shieldgym.models.sparse_gp import ResidualModel
from shieldgym.progress import PREPARING, progress_bars

NAME, FLIGHTS = "Forest-v0", 24
_LENGTHS, _LEGS, _TURN, _CLIMB = (40.0, 60.0), (3.0, 8.0), 1.6, 0.5  # m, m, rad, m for each m
_INSET = 1.0  # of a waypoint from the room's sides, in metres
_DITHER, _DITHER_STEPS = 2.0, 8  # the most that is added to an action, and for how long
_MOST_STEPS = 900


class Log(NamedTuple):
    """What was measured on a flight. Velocities are in the heading frame at each step's end.

    Attributes:
        inputs: Each axis's velocity before a step, and its command. Shape (steps, 3, 2).
        residuals: Equation 5: (achieved − commanded velocity) / period. Shape (steps, 3).
        tracking_errors: The distance from the reference before each step.
    """

    inputs: Array
    residuals: Array
    tracking_errors: Array
    period: float

    def errors(self, model: ResidualModel | None) -> Array:
        """Return what is left of each residual, as a velocity."""
        return self.period * (self.residuals - (0.0 if model is None else model.mean(self.inputs)))


def joined(logs: Iterable[Log]) -> Log:
    *arrays, periods = zip(*logs, strict=True)
    inputs, residuals, errors = map(np.concatenate, arrays)
    return Log(inputs, residuals, errors, periods[0])


def rms(errors: Array) -> float:
    """Return the root mean square of the rows' lengths."""
    return float(np.sqrt(np.sum(errors**2) / len(errors)))


def refit(
    out: PathLike,
    *,
    flights: int = FLIGHTS,
    points: int = 20,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
    **keywords: Any,
) -> tuple[float, float]:
    """Collect flights, and save a model for gp-nmpc. `keywords` are the environment's.

    Return the RMSE in m/s of the nominal and of the augmented model, on two more flights.
    """
    check_integer("flights", flights, low=2, high=10_000)
    check_integer("points", points, low=2, high=MAX_POINTS)
    check_integer("seed", seed, low=0)
    if (path := Path(out)).is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'residual.npz'}.")
    import_gpytorch()
    envs = environments(**keywords)
    with claimed(path.parent, [path.name], overwrite):
        with progress_bars(progress) as bars:
            flown = training_flights(envs, range(seed, seed + flights))
            log = joined(bars.track(flown, total=flights, description=PREPARING))
            for _ in bars.track([None], description="Fitting"):
                model = fit_model(log, points=points, seed=seed)
        model.save(path)
    held_out = joined(fly_trajectory(env, seed + flights + k) for k, env in enumerate(envs))
    return rms(held_out.errors(None)), rms(held_out.errors(model))


def environments(**keywords: Any) -> tuple[Any, Any]:
    """Make the environment without its trees, and with them."""
    wooded: Any = make(NAME, identify=False, **keywords)
    counts = dict.fromkeys(("random_trees", "rows", "wings", "thickets"), 0)
    bare = dataclasses.replace(wooded.unwrapped.plant.scenario, trees=(), **counts)
    return make(NAME, identify=False, **{**keywords, "scenario": bare}), wooded


def training_flights(envs: tuple[Any, Any], seeds: Iterable[int]) -> Iterator[Log]:
    """Fly nmpc in turn among the trees, with dither in the open, plainly there, and with dither."""
    for k, seed in enumerate(seeds):
        yield fly_trajectory(envs[k % 4 == 0], seed, dither=k % 2 == 1)


def fit_model(log: Log, **options: Any) -> ResidualModel:
    """See `learners.fitting.gp.fit_gp` for the options."""
    return fit_residual(
        log.inputs, log.residuals, target="velocity", frame="heading", period=log.period, **options
    )


def fly_trajectory(
    env: Any, seed: int, agent: str = "nmpc", dither: bool = False, **options: Any
) -> Log:
    """Track 40 to 60 m of random legs in three dimensions.

    With `dither`, held noise is added to the actions, so that the log also covers commands that
    are far from the velocity.
    """
    problem, generator = env.unwrapped.problem, np.random.default_rng(seed)
    part = problem.observation_layout
    observation = env.reset(seed=seed)[0]
    waypoints, length = _waypoints(generator, observation[part["position"]], problem.room)
    pilot = make_agent(agent, env, waypoints=waypoints, **options)
    noise = generator.uniform(-1, 1, (_MOST_STEPS, 4))
    noise *= _DITHER * generator.random((_MOST_STEPS, 1)) ** 2
    inputs, achieved, errors = [], [], []
    for step in range(min(round(length / (pilot.speed * problem.period)), _MOST_STEPS)):
        action = (pilot.predict(observation)[0] + dither * noise[step // _DITHER_STEPS]).clip(-1, 1)
        errors.append(np.linalg.norm(observation[part["position"]] - pilot.flight().target))
        before = observation[part["velocity"]]
        observation, _, terminated, truncated, _ = env.step(action)
        velocity = turned(before, -observation[part["yaw"]][0])
        inputs.append(np.column_stack([velocity, problem.speed_limit * action[:3]]))
        achieved.append(observation[part["heading_velocity"]])
        if terminated or truncated:
            break
    rows = np.array(inputs)
    return Log(rows, (achieved - rows[..., 1]) / problem.period, np.array(errors), problem.period)


def _waypoints(generator: np.random.Generator, start: Array, room: Array) -> tuple[Array, float]:
    """Return a random walk that the room's sides reflect, and its length."""
    inner, places, length = np.asarray(room) - 2 * _INSET, [start], 0.0
    wanted, azimuth = generator.uniform(*_LENGTHS), generator.uniform(0, np.pi / 2)
    walker = start - _INSET
    while length < wanted:
        azimuth += generator.uniform(-_TURN, _TURN)
        leg = np.array([np.cos(azimuth), np.sin(azimuth), generator.uniform(-_CLIMB, _CLIMB)])
        walker = walker + generator.uniform(*_LEGS) * leg / np.linalg.norm(leg)
        places.append(_INSET + inner - np.abs(walker % np.maximum(2 * inner, 1e-9) - inner))
        length += np.linalg.norm(places[-1] - places[-2]) or wanted
    return np.array(places[1:]), length
