"""Tables 2 and 3 and Figures 3, 5 and 6 of Kulathunga, Hamed and Klimchik."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shieldgym.evaluation.reproductions import forest_flights as flights
from shieldgym.evaluation.reproductions import residual_figures as figures
from shieldgym.evaluation.reproductions.forest_flights import NAME, Log, joined, rms
from shieldgym.evaluation.reproductions.output import write_record, write_table
from shieldgym.evaluation.statistics.summary import lay_out
from shieldgym.factory.agents import make_agent
from shieldgym.factory.environments import make
from shieldgym.files import write_figure
from shieldgym.learners.fitting.gp import fit_gp, import_gpytorch
from shieldgym.models.sparse_gp import ResidualModel
from shieldgym.progress import PREPARING, progress_bars

_POINTS, _TEST_SEED = 20, 1000
_TABLES = ("table2.csv", "table3.csv", "figure6.csv")
FILES = (*_TABLES, "figure3.png", "figure5.png", "figure6.png")
# Quoted from the paper: the proposed approach, cluster selection and the nominal model.
_TABLE_2 = {"without": (0.0849, 0.1043, 0.2116), "with": (0.1972, 0.2419, 0.3314)}
# Likewise, by horizon and range: success, ms a step, and the mean, longest and shortest distance.
_TABLE_3 = {(10, 4): (0.9, 30, 84.89, 124.90, 81.78), (15, 6): (1.0, 40, 85.41, 115.89, 79.54)}
_COLUMNS_3 = ("success", "step_ms", "mean_m", "longest_m", "shortest_m")
_NOTE = """
The paper's figures are quoted, and are for its own vehicle, forest and computer. Our GP knows each
axis's velocity and command. "Command only" has one input, like the paper's figures. "Linear fit"
has both inputs, and "No change" takes the velocity to stay as it is."""


class Size(NamedTuple):
    """How many training flights, test trajectories and crossings, and which inducing points."""

    training: int
    testing: int
    crossings: int
    points: tuple[int, ...]


_FULL, _QUICK = Size(flights.FLIGHTS, 20, 10, (3, 5, 10, 20, 30, 50)), Size(2, 1, 1, (5, 20))


class Crossing(NamedTuple):
    """One episode. It is a success only without a violation."""

    success: bool
    margin: float
    distance: float
    tracking_error: float
    seconds: list[float]


def run(folder: Path, quick: bool, progress: bool) -> str:
    import_gpytorch()
    size = _QUICK if quick else _FULL
    envs = flights.environments()
    with progress_bars(progress) as bars:
        flown = flights.training_flights(envs, range(size.training))
        logs = list(bars.track(flown, total=size.training, description=PREPARING))
        log, calm = joined(logs), joined(logs[::2])  # dither would only mislead a single input
        models = {
            count: flights.fit_model(log, points=count)
            for count in bars.track(size.points, description="Fitting")
        }
        model, cluster = models[_POINTS], flights.fit_model(log, points=_POINTS, method="cluster")
        simple = [fit_gp(calm.inputs[:, k, 1:], calm.residuals[:, k], _POINTS) for k in range(3)]
        lines = [np.linalg.lstsq(_affine(log)[:, k], log.residuals[:, k])[0] for k in range(3)]
        seeds, table2, tests = range(_TEST_SEED, _TEST_SEED + size.testing), [], []
        for case, env in bars.track(list(zip(_TABLE_2, envs, strict=True)), description="Tracking"):
            tests.append([flights.fly_trajectory(env, seed) for seed in seeds])
            closed = joined(flights.fly_trajectory(env, x, "gp-nmpc", model=model) for x in seeds)
            table2 += _rows_2(case, joined(tests[-1]), closed, model, cluster, (simple, lines))
        rows = bars.track(_rows_3(model, size.crossings), total=6, description="Crossing forests")
        table3 = list(rows)
        costs = [
            _cost(count, models[count], joined(tests[0]))
            for count in bars.track(size.points, description="Timing")
        ]
    for name, table in zip(_TABLES, (table2, table3, costs), strict=True):
        write_table(folder / name, table)
    write_record(folder, "residual-gp", quick)
    write_figure(folder / "figure3.png", figures.posterior_figure(log, model, calm, simple))
    write_figure(folder / "figure5.png", figures.residual_figure(tests[0][0], log, model, cluster))
    write_figure(folder / "figure6.png", figures.cost_figure(costs))
    return _text(table2, table3)


def cross(env: Any, agent: Any, seed: int, steps: int | None = None) -> Crossing:
    """Run nmpc or gp-nmpc for an episode, and time each of its decisions."""
    observation, ended, margin = env.reset(seed=seed)[0], False, np.inf
    seconds: list[float] = []
    errors, position = [], env.unwrapped.observation_layout["position"]
    while not ended and len(seconds) != steps:
        start = time.process_time()
        action = agent.predict(observation)[0]
        seconds.append(time.process_time() - start)
        errors.append(observation[position] - agent.flight().target)
        observation, _, terminated, truncated, info = env.step(action)
        ended, margin = terminated or truncated, min(margin, info["margin"])
    success = bool(info["is_success"] and margin >= 0)
    # The first decision builds the solver.
    return Crossing(success, margin, info["mission_cost"], rms(np.array(errors)), seconds[1:])


def _rows_2(
    case: str, test: Log, closed: Log, model: ResidualModel, cluster: ResidualModel, rivals: Any
) -> list[dict[str, Any]]:
    velocities, commands = np.moveaxis(test.inputs, 2, 0)
    misses, (simple, lines) = test.errors(None), rivals
    guesses = np.column_stack([one.mean(commands[:, [k]]) for k, one in enumerate(simple)])
    more = {
        "command_only": rms(misses - test.period * guesses),
        "linear": rms(misses - test.period * np.einsum("ikj,kj->ik", _affine(test), lines)),
        "no_change": rms(misses + commands - velocities),
        "nmpc_tracking_m": rms(test.tracking_errors),
        "gp_nmpc_tracking_m": rms(closed.tracking_errors),
    }
    ours = [rms(test.errors(one)) for one in (model, cluster, None)]
    return [
        {
            "obstacles": case,
            "source": source,
            **dict(zip(("proposed", "cluster", "nominal"), values, strict=True)),
            "share": values[0] / values[2],
            **extra,
        }
        for source, values, extra in (
            ("paper", _TABLE_2[case], dict.fromkeys(more)),
            ("ours", ours, more),
        )
    ]


def _affine(log: Log) -> Any:
    return np.pad(log.inputs, ((0, 0), (0, 0), (0, 1)), constant_values=1.0)


def _rows_3(model: ResidualModel, count: int) -> Iterator[dict[str, Any]]:
    for (horizon, reach), quoted in _TABLE_3.items():
        env = make(NAME, identify=False, scenario={"base": "paper", "sensing_radius": reach})
        sources: dict[str, Any] = {"paper": None, "gp-nmpc": {"model": model}, "nmpc": {}}
        for source, options in sources.items():
            values: tuple[Any, ...] = quoted
            if options is not None:
                agent = make_agent(source, env, horizon=horizon, **options)
                runs = [cross(env, agent, _TEST_SEED + k) for k in range(count)]
                ways = [one.distance for one in runs if one.success] or [np.nan]
                step = 1e3 * np.concatenate([one.seconds for one in runs]).mean()
                share = np.mean([one.success for one in runs])
                values = share, step, np.mean(ways), max(ways), min(ways)
            cells = dict(zip(_COLUMNS_3, map(float, values), strict=True))
            yield {"horizon": horizon, "range_m": reach, "source": source, **cells}


def _cost(count: int, model: ResidualModel, test: Log) -> dict[str, Any]:
    env = make(NAME, identify=False, scenario="paper")
    row = {"points": count, "rmse": rms(test.errors(model))}
    for solver in ("sqp", "ipopt"):
        agent = make_agent("gp-nmpc", env, model=model, solver=solver)
        row[f"{solver}_ms"] = 1e3 * float(np.mean(cross(env, agent, _TEST_SEED, 150).seconds))
    return row


def _text(table2: list[dict[str, Any]], table3: list[dict[str, Any]]) -> str:
    headings = [("", "Obstacles"), ("", ""), *(("RMSE", one) for one in ("sparse GP", "cluster"))]
    headings += [("RMSE", "nominal"), ("GP over", "nominal"), ("Command", "only")]
    headings += [("Linear", "fit"), ("No", "change")]
    headings += [("Tracking (m)", "nmpc"), ("Tracking (m)", "gp-nmpc")]
    rows = [
        [x if isinstance(x, str) else "" if x is None else f"{x:.4f}" for x in row.values()]
        for row in table2
    ]
    first = lay_out(headings, rows)
    headings = [("Horizon,", "range"), ("", ""), ("Success", "fraction"), ("Step", "(ms)")]
    headings += [("Distance (m)", one) for one in ("mean", "longest", "shortest")]
    rows = [
        [f"{row['horizon']}, {row['range_m']} m", row["source"]]
        + [f"{row[name]:.2f}" for name in _COLUMNS_3]
        for row in table3
    ]
    return (
        f"Table 2. Velocity error (m/s) on held-out trajectories\n{first}\n\n"
        f"Table 3. Crossing one forest\n{lay_out(headings, rows)}\n{_NOTE}"
    )
