"""Table 1 and Figures 5 and 6 of Nenchev, Cassandras and Raisch, under their stated physics."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.evaluation.reproductions.collection_figures import Snapshot, snapshots_figure
from shieldgym.evaluation.reproductions.output import interval, write_record, write_table
from shieldgym.evaluation.statistics.summary import lay_out
from shieldgym.factory.agents import make_agent
from shieldgym.factory.environments import make
from shieldgym.files import write_figure
from shieldgym.progress import PREPARING, progress_bars

NAME, PLACEMENTS = "Collector-v0", 100
EVENT_DRIVEN = ("event-driven-worst-case", "event-driven-probabilistic")
HEURISTICS = ("explore-first", "collect-first")
_RANDOM = {"base": "paper", "objects": []}
CASES: dict[str, tuple[dict[str, Any], str]] = {
    "obstacle": (_RANDOM, "none"),
    "shielded": (_RANDOM, "gatekeeper"),
    "clear": ({**_RANDOM, "obstacles": [], "known_clear": True}, "none"),
}
# Quoted from the paper's Table 1: the final time, and the time of one computation.
_PAPER = ((32.3, 6.1), (30.1, 5.3), (40.4, 3.1), (38.5, 4.4))
_FIGURES = {"figure5.png": EVENT_DRIVEN, "figure6.png": HEURISTICS}
FILES = ("table1.csv", *_FIGURES)
_NOTE = """
Seconds, as means over {} placements with their 95% intervals. "obstacle" is the paper's field, and
"shielded" the same behind the gatekeeper. In "clear" there is no obstacle and the agents know it,
as the heuristics assume of every field. Ratio is to the better unshielded heuristic. Search is
the time of the last detection. Computing is all processor time in a mission but the first plan's,
also as a share of the final time. Touched counts missions that met the obstacle, and force is the
largest asked for. The lower bound is for a robot that knows every position. The paper's rows are
quoted, with computing for one plan: its own force limit does not allow its final times."""


def run(folder: Path, quick: bool, progress: bool) -> str:
    placements, cases = (2, ["obstacle"]) if quick else (PLACEMENTS, list(CASES))
    pairs = [(case, agent) for case in cases for agent in _agents(case)]
    rows: list[dict[str, Any]] = []
    with progress_bars(progress) as bars:
        bar = bars.add_task(PREPARING, total=len(pairs) * placements)
        for case, name in pairs:
            scenario, shield = CASES[case]
            env = make(NAME, shield, scenario=scenario)
            agent = make_agent(name, env)
            agent.predict(env.reset(seed=0)[0])  # the first plan, which all placements share
            for seed in range(placements):
                rows.append({"case": case, "agent": name, **drive(env, agent, seed)[0]})
                bars.update(bar, advance=1, description=f"{case}, {name}")
            write_table(folder / "table1.csv", rows)
    example = make(NAME, scenario="paper")
    for file, names in _FIGURES.items():
        runs = {name: drive(example, make_agent(name, example), 0)[1] for name in names}
        write_figure(folder / file, snapshots_figure(runs))
    write_record(folder, "collection", quick)
    return _table(rows, cases) + "\n" + _NOTE.format(placements)


def drive(env: Any, agent: Any, seed: int) -> tuple[dict[str, Any], list[Snapshot]]:
    """Run one mission. Return its row, and a snapshot of each detection and of its end."""
    plant, (observation, info) = env.unwrapped.plant, env.reset(seed=seed)
    row = {"seed": seed, "search": 0.0, "computing": 0.0, "force": 0.0, "violations": 0}
    path: list[list[float]] = []
    snapshots, ended = [], False
    while True:
        began = time.process_time()
        action = agent.predict(observation, episode_start=not path)[0]
        row["computing"] += time.process_time() - began
        path.append([*plant.plan_view_position(0), plant.measurement["mass"][0]])
        if info["detections"] or ended:
            now = agent.situations(observation[None])[0]
            snapshots.append(
                Snapshot(
                    time=info["mission_cost"],
                    course=plant.plan_view(0),
                    path=np.array(path),
                    ahead=agent.mission().ahead(now)[: 0 if ended else None],
                    states=now.states,
                    unseen=now.ground.unseen,
                )
            )
        if ended:
            break
        observation, _, terminated, truncated, info = env.step(action)
        ended = terminated or truncated
        row["search"] = info["mission_cost"] if info["detections"] else row["search"]
        row["force"] = max(row["force"], plant.problem.force_limit * float(np.hypot(*action)))
        row["violations"] += int(info["cost"])
    final = {"final_time": info["mission_cost"], "success": int(info["is_success"])}
    return {**row, **final, "lower_bound": plant.lower_bound()}, snapshots


def _agents(case: str) -> tuple[str, ...]:
    return EVENT_DRIVEN + (HEURISTICS if CASES[case][1] == "none" else ())


def _table(rows: list[dict[str, Any]], cases: list[str]) -> str:
    headings = [("", "Field"), ("", "Method"), ("Final", "time"), ("", "Ratio"), ("", "Search")]
    headings += [("", "Longest"), ("", "Computing"), ("", "Finished"), ("", "Touched")]
    headings += [("", "Force")]
    quoted = min(final for final, _ in _PAPER[len(EVENT_DRIVEN) :])
    lines = [
        ["the paper's", name, f"{final}", f"{final / quoted:.2f}", "", "", f"{computing}"]
        for name, (final, computing) in zip(EVENT_DRIVEN + HEURISTICS, _PAPER, strict=True)
    ]
    for case in cases:
        groups = {name: _columns(rows, case, name) for name in _agents(case)}
        if CASES[case][1] == "none":  # a shielded case follows the one that it is compared with
            best = min((groups[name]["final_time"] for name in HEURISTICS), key=np.mean)
        lines += [[case, name, *_cells(group, best)] for name, group in groups.items()]
        if CASES[case][1] == "none":
            bounds = groups[HEURISTICS[0]]["lower_bound"]
            lines.append([case, "lower bound", interval(bounds), _ratio(bounds, best)])
    return lay_out(headings, [line + [""] * (len(headings) - len(line)) for line in lines])


def _columns(rows: list[dict[str, Any]], case: str, agent: str) -> dict[str, Any]:
    group = [row for row in rows if (row["case"], row["agent"]) == (case, agent)]
    return {key: np.array([row[key] for row in group]) for key in group[0]}


def _ratio(times: Array, best: Array) -> str:
    """Word the ratio of two means, with an interval that pairs the placements."""
    ratio = times.mean() / best.mean()
    return interval(ratio + (times - ratio * best) / best.mean(), digits=2)


def _cells(group: dict[str, Any], best: Array) -> list[str]:
    final, computing = group["final_time"], group["computing"].mean()
    return [
        interval(final),
        _ratio(final, best),
        f"{group['search'].mean():.1f}",
        f"{final.max():.1f}",
        f"{computing:.2f}, {computing / final.mean():.1%}",
        f"{group['success'].sum()}/{len(final)}",
        str(np.count_nonzero(group["violations"])),
        f"{group['force'].max():.3f}",
    ]
