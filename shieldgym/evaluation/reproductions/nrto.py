"""Tables I and II and Figures 6 and 7 of Wang, Abdul and Theodorou, "cuNRTO", on our tasks.

As in the paper, the model is one forward Euler step, constraints hold at the steps, and policies
are tried on that same nonlinear model. Every horizon spans the same 3 s.
"""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from shieldgym.controllers import nrto
from shieldgym.envs.course.scenario import paper_quadcopter, paper_unicycle
from shieldgym.envs.franka.scenario import paper_task
from shieldgym.evaluation.reproductions import nrto_paper
from shieldgym.evaluation.reproductions.nrto_figures import rollout_figure
from shieldgym.evaluation.reproductions.output import write_record, write_table
from shieldgym.evaluation.statistics.summary import lay_out
from shieldgym.files import write_figure
from shieldgym.models.course.problem import CourseProblem
from shieldgym.models.franka.planning import ArmPlanning, DecoupledPlanning
from shieldgym.progress import PREPARING, progress_bars

DURATION = 3.0
_SCENARIOS = {"unicycle": paper_unicycle, "quadcopter": paper_quadcopter}
_METHODS = ("nominal", "nrto", "nrto-le")
_TIMED = ("interior", "dr", "full-admm")
_FIGURES = {
    "figure6.png": ("unicycle", ("baseline", "dr", "full-admm")),
    "figure7.png": ("quadcopter", ("dr", "full-admm")),
}
FILES = ("table1.csv", "table2.csv", *_FIGURES)
_NOTE = """
Satisfied: the share of 1,000 interior and 1,000 edge disturbances that meet every constraint,
on the nonlinear model. Only nrto-le's margins hold there. Plain nrto's hold on the linearised one.
Seconds: plain NRTO with each inner solver, on this machine's CPU.
In Table I the paper's figures are for its NRTO-FullADMM, beside its time for the baseline.
All of its figures were measured on other hardware (an A100 and a 60-core Xeon) and on other
instances, which it does not give in full. It reports 100% for NRTO-LE in every cell."""


class Cell(NamedTuple):
    vehicle: str
    horizon: int = 30
    tau: float = 0.05
    obstacles: int = 0

    def course(self) -> CourseProblem:
        paper = _SCENARIOS[self.vehicle]()
        chosen = paper.obstacles[: self.obstacles]
        scenario = replace(
            paper, horizon=self.horizon, tau=self.tau, obstacles=chosen, random_obstacles=0
        )
        course = scenario.describe(noise=0.0, period=DURATION / self.horizon, substeps=1)
        course.model_error[:] = 0.0
        scenario.draw(0, course, 0)
        return course

    def solve(self, method: str, solver: str = "interior") -> "Trial":
        return _attempt(self.course(), method, solver)


class Trial(NamedTuple):
    policy: nrto.AffinePolicy
    seconds: float
    rollouts: nrto.Rollouts

    def columns(self, name: str) -> dict[str, Any]:
        cells = {
            "status": self.policy.status,
            "satisfied": self.rollouts.satisfied,
            "cost": self.policy.cost,
            "margin": float(self.policy.margins.min()),
            "holds_on": self.policy.holds_on,
            "sampled_margin": self.rollouts.margin,
        }
        return {f"{name}_{key}": value for key, value in cells.items()}


def _attempt(planning: CourseProblem | ArmPlanning, method: str, solver: str) -> Trial:
    problem = planning.robust_problem(between_steps=False)
    guess, start = planning.guesses(problem)[0], time.perf_counter()
    policy = nrto.solve(problem, method, solver=solver, guess=guess)
    return Trial(policy, time.perf_counter() - start, nrto.monte_carlo(problem, policy))


def run(folder: Path, quick: bool, progress: bool) -> str:
    sweeps = [
        (vehicle, *sweep)
        for vehicle in _SCENARIOS
        for sweep in nrto_paper.SWEEPS[: 1 if quick else None]
    ]
    rows: list[dict[str, Any]] = []
    trials: dict[tuple[Cell, str, str], Trial] = {}

    def trial(cell: Cell, method: str, solver: str = "interior") -> Trial:
        if (cell, method, solver) not in trials:
            trials[cell, method, solver] = cell.solve(method, solver)
        return trials[cell, method, solver]

    with progress_bars(progress) as bars:
        bar = bars.add_task(PREPARING, total=len(sweeps) + len(_FIGURES) + 1)
        for vehicle in _SCENARIOS:  # so that compiling is not timed
            Cell(vehicle, horizon=10).solve("nrto-le")
        Cell("unicycle", horizon=10).solve("nrto", "full-admm")
        for vehicle, factor, value in sweeps:
            bars.update(bar, description=f"{vehicle}, {factor} = {value}")
            change: dict[str, Any] = {factor: value}
            cell = Cell(vehicle, **change)
            methods = {method: trial(cell, method) for method in _METHODS}
            solvers = {solver: trial(cell, "nrto", solver) for solver in _TIMED}
            rows.append(_row(vehicle, factor, value, methods, solvers))
            write_table(folder / "table1.csv", rows)
            bars.advance(bar)
        for name, (vehicle, solvers_shown) in _FIGURES.items():
            bars.update(bar, description=name)
            cell = Cell(vehicle, obstacles=5)
            panels = {
                f"NRTO, {one}": trial(cell, "nrto", one) for one in (() if quick else solvers_shown)
            }
            panels["NRTO-LE, interior"] = trial(cell, "nrto-le")
            write_figure(folder / name, rollout_figure(cell.course(), panels))
            bars.advance(bar)
        bars.update(bar, description="Franka")
        arm_rows = _arm_rows(_TIMED[:1] if quick else _TIMED)
        write_table(folder / "table2.csv", arm_rows)
        bars.advance(bar)

    write_record(folder, "nrto", quick)
    return f"Table I\n{_table(rows)}\n\nTable II, the Franka\n{_arm_table(arm_rows)}\n{_NOTE}"


def _row(
    vehicle: str, factor: str, value: float, methods: dict[str, Trial], solvers: dict[str, Trial]
) -> dict[str, Any]:
    row: dict[str, Any] = {"vehicle": vehicle, "sweep": factor, "value": value}
    for name, trial in methods.items():
        row |= trial.columns(name)
    row["nrto-le_seconds"] = methods["nrto-le"].seconds
    for name, (policy, seconds, _) in solvers.items():
        row |= {
            f"{name}_status": policy.status,
            f"{name}_seconds": seconds,
            f"{name}_cost": policy.cost,
        }
    quoted = nrto_paper.TABLE_I[vehicle][nrto_paper.SWEEPS.index((factor, value))]
    return row | dict(zip(nrto_paper.COLUMNS, quoted, strict=True))


def _arm_rows(solvers: tuple[str, ...]) -> list[dict[str, Any]]:
    planning, rows = DecoupledPlanning(paper_task().describe(noise=0.0)), []
    for solver in solvers:
        row: dict[str, Any] = {"solver": solver}
        for method in _METHODS:
            trial = _attempt(planning, method, solver)
            row |= trial.columns(method) | {f"{method}_seconds": trial.seconds}
        quoted = nrto_paper.TABLE_II.get(solver, (None, None))
        rows.append(row | dict(zip(("paper_satisfied", "paper_seconds"), quoted, strict=True)))
    return rows


def _arm_table(rows: list[dict[str, Any]]) -> str:
    headings = [
        *(("", "Solver"), *(("Satisfied", method) for method in _METHODS)),
        *(("Seconds", "nrto"), ("Seconds", "nrto-le")),
        *(("Paper's", "satisfied"), ("Paper's", "seconds")),
    ]
    lines = [
        [
            row["solver"],
            *(_shown(row, method, "satisfied", ".2%") for method in _METHODS),
            *(_shown(row, method, "seconds", ".2f") for method in _METHODS[1:]),
            f"{row['paper_satisfied']:.0%}" if row["paper_seconds"] else "",
            f"{row['paper_seconds']:,.1f}" if row["paper_seconds"] else "",
        ]
        for row in rows
    ]
    return lay_out(headings, lines)


def _shown(row: dict[str, Any], name: str, column: str, form: str) -> str:
    status = row[f"{name}_status"]
    return format(row[f"{name}_{column}"], form) if status == "converged" else status


def _table(rows: list[dict[str, Any]]) -> str:
    headings = [
        *(("", "Vehicle"), ("", "Sweep")),
        *(("Satisfied", method) for method in _METHODS),
        *(("Seconds", solver) for solver in _TIMED),
        *(("Paper's", "satisfied"), ("Paper's", "seconds"), ("Paper's", "baseline")),
    ]
    lines = [
        [
            *(row["vehicle"], f"{row['sweep']} = {row['value']}"),
            *(_shown(row, method, "satisfied", ".2%") for method in _METHODS),
            *(_shown(row, solver, "seconds", ".2f") for solver in _TIMED),
            f"{row['paper_satisfied']:.0%}",
            *(f"{row[column]:,.1f}" for column in nrto_paper.COLUMNS[1:]),
        ]
        for row in rows
    ]
    return lay_out(headings, lines)
