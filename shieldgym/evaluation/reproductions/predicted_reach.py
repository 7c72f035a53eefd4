"""The experiment of Zhang, Puthumanaillam, Vora and Ornik, and the same on drawn ground."""

from pathlib import Path
from typing import Any

import numpy as np

from shieldgym.controllers.predicted_reach import CERTAIN, IMPOSSIBLE, UNCERTAIN
from shieldgym.evaluation.reproductions.output import write_record, write_table
from shieldgym.evaluation.reproductions.terrain_figures import Run, graph_figure, ground_figure
from shieldgym.evaluation.statistics.summary import lay_out
from shieldgym.factory.agents import make_agent
from shieldgym.factory.environments import make
from shieldgym.files import write_figure
from shieldgym.progress import PREPARING, progress_bars

CASES: dict[str, dict[str, Any]] = {
    "paper": {"samples": 100, "weights": "constant", "gamma": 100, "caution": 0},
    "default": {},
}
"""Each scenario, with the agent's options: the paper's on its own field."""

_FIGURES = {"figure1.png": graph_figure, "figure2.png": ground_figure}
FILES = ("table.csv", *_FIGURES)
_KINDS = {"certain": CERTAIN, "impossible": IMPOSSIBLE, "uncertain": UNCERTAIN}
_NOTE = """
Edges are counted on arrival. Predicted ones leave a cell that was never identified. The paper gives
no figures to compare with, and its field, start and target here are reconstructions."""


def run(folder: Path, quick: bool, progress: bool) -> str:
    scenarios, runs = list(CASES)[: 1 if quick else None], []
    with progress_bars(progress) as bars:
        bar = bars.add_task(PREPARING, total=len(scenarios) + len(_FIGURES))
        for scenario in scenarios:
            runs.append(drive(scenario))
            bars.update(bar, advance=1, description="Driving and drawing")
        rows = [_row(one) for one in runs]
        write_table(folder / "table.csv", rows)
        write_record(folder, "predicted-reach", quick)
        for file, draw in _FIGURES.items():  # the last needs OpenGL
            write_figure(folder / file, draw(runs))
            bars.advance(bar)
    headings = [("", one) for one in ("Scenario", "Arrived", "Seconds", "Violations")]
    headings += [("Cells", "identified"), ("Cells", "unintended")]
    headings += [("Edges", kind) for kind in _KINDS] + [
        ("Predicted", kind) for kind in list(_KINDS)[:2]
    ]
    return lay_out(headings, [list(map(str, row.values())) for row in rows]) + "\n" + _NOTE


def drive(scenario: str) -> Run:
    """Run one unshielded episode."""
    env: Any = make("Terrain-v0", identify=False, scenario=scenario)
    agent, plant = (
        make_agent("predicted-reach", env, **CASES[scenario]),
        env.unwrapped.plant,
    )
    observation, ended, violations = env.reset(seed=0)[0], False, 0
    path = [plant.plan_view_position(0)]
    while not ended:
        observation, _, terminated, truncated, info = env.step(agent.predict(observation)[0])
        path.append(plant.plan_view_position(0))
        ended, violations = terminated or truncated, violations + int(info["cost"])
    return Run(scenario, plant, agent.navigator(), np.array(path), info["is_success"], violations)


def _row(driven: Run) -> dict[str, Any]:
    graph, crossings = driven.navigator.graph, driven.navigator.crossings
    edges = {name: graph.open & (graph.edges["kind"] == kind) for name, kind in _KINDS.items()}
    unseen = ~graph.identified[..., None]
    return {
        "scenario": driven.scenario,
        "success": int(driven.success),
        "seconds": round((len(driven.path) - 1) * driven.plant.problem.period, 2),
        "violations": driven.violations,
        "identified": len(graph.models),
        "unintended": sum(one.reached not in (one.target, None) for one in crossings),
        **{name: int(chosen.sum()) for name, chosen in edges.items()},
        **{f"predicted_{name}": int((edges[name] & unseen).sum()) for name in list(_KINDS)[:2]},
    }
