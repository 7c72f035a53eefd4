"""Table I and Figures 2 and 3 of Naveed, Agrawal and Panagou, on this project's courses.

As in the paper, 100% is the cost of the first robust backup, which is planned for the whole prior.
"""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from shieldgym.evaluation.reproductions.dual_figures import Run, bounds_figure, paths_figure
from shieldgym.evaluation.reproductions.output import interval, write_record, write_table
from shieldgym.evaluation.statistics.summary import lay_out
from shieldgym.factory.agents import make_agent
from shieldgym.factory.environments import make
from shieldgym.files import write_figure
from shieldgym.progress import PREPARING, progress_bars

SEEDS = 20
CASES = {"1": "DragQuadrotor-v0", "2": "VectorDragQuadrotor-v0"}
PROPOSED, PASSIVE = "dual-gatekeeper", "max_candidates=0"
Methods = dict[str, tuple[str, dict[str, Any]]]
_BOTH: Methods = {PROPOSED: (PROPOSED, {}), PASSIVE: (PROPOSED, {"max_candidates": 0})}
_PUBLISHED = {"score": "width", "shrinkage": None, "refresh_every": None}
_PLAIN: Methods = {
    **_BOTH,
    "as published": (PROPOSED, _PUBLISHED | {"max_candidates": 3}),
    **{name: (name, {}) for name in ("tube-mpc", "adaptive-tube-mpc", "weighted-dual-mpc")},
}
COURSES: dict[str, Methods] = {
    "paper": {
        **_PLAIN,
        "constraints=none": (PROPOSED, _PUBLISHED | {"constraints": "none"}),
        "constraints=all": (PROPOSED, _PUBLISHED | {"constraints": "all"}),
        "all, two candidates": (PROPOSED, _PUBLISHED | {"constraints": "all", "max_candidates": 2}),
    },
    "long": _PLAIN,
    # The passive agents are tuned for this course, on other seeds.
    "shortcut": {
        **_BOTH,
        f"{PASSIVE}, tuned": (PROPOSED, {"max_candidates": 0, "refresh_every": 1}),
        "tube-mpc": ("tube-mpc", {"horizon": 30, "replan_every": 1}),
        "adaptive-tube-mpc": ("adaptive-tube-mpc", {"horizon": 60, "replan_every": 1}),
        "weighted-dual-mpc": ("weighted-dual-mpc", {"replan_every": 1}),
    },
}
_QUICK: dict[str, Methods] = {"paper": {name: _PLAIN[name] for name in (PROPOSED, "tube-mpc")}}
# Quoted from the paper's Table I: the cost, and the narrowing of each parameter, in percent.
_PAPER = {"1": ("82.5", "88.0", ""), "2": ("81.3", "34.0", "88.8")}
_SUFFIXES = {course: "" if course == "paper" else f"-{course}" for course in COURSES}
_TABLES = {course: f"table1{suffix}.csv" for course, suffix in _SUFFIXES.items()}
_FIGURES = {
    course: {
        f"figure{number}{_SUFFIXES[course]}.png": draw
        for number, draw in ((2, paths_figure), (3, bounds_figure))
    }
    for course in COURSES
}
FILES = (*_TABLES.values(), *(file for files in _FIGURES.values() for file in files))
_NOTE = """
Percentages, as means over {} seeds with their 95% intervals. Cost is what was flown, and planned is
the nominal cost that the budget of 110 bounds. 100 is the first robust backup. Narrowed is of the
agent's own set. Informative is the mean number of such commits. A method that did not always
arrive has no cost. "As published" and the rows of constraints have the paper's score, and replan
only at commits. The CSV files have each row's options. All courses are this project's designs. The
paper's rows are quoted: they are single runs, on courses and a tube that it gives only in part."""


def run(folder: Path, quick: bool, progress: bool) -> str:
    seeds, courses = (2, _QUICK) if quick else (SEEDS, COURSES)
    rows: dict[str, list[dict[str, Any]]] = {course: [] for course in courses}
    with progress_bars(progress) as bars:
        bar = bars.add_task(PREPARING, total=len(CASES) * seeds * sum(map(len, courses.values())))
        for seed, (course, methods) in itertools.product(range(seeds), courses.items()):
            shown = []
            for case, name in CASES.items():
                runs = {}
                for method, (agent, options) in methods.items():
                    bars.update(bar, description=f"{course}, case {case}, {method}")
                    runs[method] = fly(name, agent, options, seed, scenario=course)
                    bars.advance(bar)
                shown.append(runs[PROPOSED])
                for method, (_, options) in methods.items():
                    row = {"case": case, "method": method, "seed": seed}
                    row |= _measures(runs[method], _first_backup(runs[PROPOSED]))
                    row["options"] = " ".join(f"{key}={value}" for key, value in options.items())
                    rows[course].append(row)
                write_table(folder / _TABLES[course], rows[course])
            for file, draw in _FIGURES[course].items() if seed == 0 else ():
                write_figure(folder / file, draw(shown))
    write_record(folder, "dual-gatekeeper", quick)
    return _table(rows, courses) + "\n" + _NOTE.format(seeds)


def fly(name: str, agent_name: str, options: dict[str, Any], seed: int, **keywords: Any) -> Run:
    """Fly one unshielded episode, by default of the paper's scenario."""
    env: Any = make(name, identify=False, **{"scenario": "paper", **keywords})
    agent, plant = make_agent(agent_name, env, **options), env.unwrapped.plant
    observation, infos, ended = env.reset(seed=seed)[0], [], False
    path, bounds = [plant.plan_view_position(0)], []
    while not ended:
        action = agent.predict(observation)[0]
        bounds.append(agent.parameter_bounds())
        observation, _, terminated, truncated, info = env.step(action)
        infos.append(info)
        path.append(plant.plan_view_position(0))
        ended = terminated or truncated
    return Run(
        course=plant.plan_view(0),
        problem=plant.problem,
        truth=env.unwrapped.true_parameters,
        path=np.array(path),
        bounds=np.array(bounds),
        commits=agent.commits() if hasattr(agent, "commits") else [],
        cost=infos[-1]["mission_cost"],
        success=bool(infos[-1]["is_success"]),
        violations=int(sum(info["cost"] for info in infos)),
    )


def _first_backup(flown: Run) -> float:
    """Return the mission's cost by the first backup that reached the goal."""
    costs = (one.spent + one.backup_cost for one in flown.commits)
    return next(filter(math.isfinite, costs), math.nan)


def _measures(flown: Run, baseline: float) -> dict[str, Any]:
    first, last = np.ptp(flown.bounds[[0, -1]], axis=2)
    narrowed = [*(100 * (1 - last / first)), None]
    return {
        "cost": 100 * flown.cost / baseline,
        "planned": 100 * flown.commits[-1].planned_cost / baseline if flown.commits else None,
        "narrowed_1": narrowed[0],
        "narrowed_2": narrowed[1],
        "informative": sum(bool(one.chosen) for one in flown.commits) if flown.commits else None,
        "success": int(flown.success),
        "violations": flown.violations,
    }


def _interval(values: list[float | None]) -> str:
    return "" if values[0] is None else interval(np.array(values))


def _table(rows: dict[str, list[dict[str, Any]]], courses: dict[str, Methods]) -> str:
    headings = [("", "Course"), ("", "Case"), ("", "Method"), ("", "Cost"), ("", "Planned")]
    headings += [("Narrowed", "first"), ("Narrowed", "second")]
    headings += [("", "Informative"), ("", "Arrived"), ("", "Violations")]
    lines = [
        ["its own", case, "the paper's", cost, "", *narrowed, "", "", ""]
        for case, (cost, *narrowed) in _PAPER.items()
    ]
    for course, methods in courses.items():
        for labels in itertools.product([course], CASES, methods):
            group = [row for row in rows[course] if (row["case"], row["method"]) == labels[1:]]
            columns = {key: [row[key] for row in group] for key in group[0]}
            line = [
                _interval(columns[key]) for key in ("cost", "planned", "narrowed_1", "narrowed_2")
            ]
            line[0] = line[0] if all(columns["success"]) else ""
            line.append(_interval(columns["informative"]).partition(" ")[0])
            line += [f"{sum(columns['success'])}/{len(group)}", str(sum(columns["violations"]))]
            lines.append([*labels, *line])
    return lay_out(headings, lines)
