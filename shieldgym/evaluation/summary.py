"""The table of a comparison: one row for each agent and shield."""

import math
import statistics
from collections.abc import Iterable, Mapping
from typing import Any

from shieldgym.evaluation.episode import Episode

HEADINGS = {
    "Agent": "",
    "Shield": "",
    "Success": "Episodes that finished the task, with or without a violation.",
    "Return": "Mean and its standard error. It never includes a shield's penalties.",
    "Violations": "Steps in which a constraint was violated.",
    "Unsafe episodes": "Episodes with at least one violation.",
    "Least margin": "The smallest margin to any constraint. Below 0 is a violation.",
    "Overridden": "Steps in which the shield changed the action.",
    "Uncertified steps": "Steps after measurements had contradicted the shield's assumptions.",
    "Training violations": "Steps with a violation while the agent was trained.",
    "Agent ms": "The agent's mean time for a step.",
    "Shield ms": "The mean time for a step of the shield and its identification.",
}
_ABSENT = "–"


def summarise(episodes: Iterable[Episode], training: Mapping[str, Any]) -> list[dict[str, Any]]:
    groups: dict[tuple[str, str], list[Episode]] = {}
    for episode in episodes:
        groups.setdefault((episode.agent, episode.shield), []).append(episode)
    return [_row(group, training.get(agent, {})) for (agent, _), group in groups.items()]


def _row(group: list[Episode], training: Mapping[str, Any]) -> dict[str, Any]:
    count, steps = len(group), sum(one.steps for one in group)
    returns = [one.return_ for one in group]
    return {
        "agent": group[0].agent,
        "shield": group[0].shield,
        "episodes": count,
        "steps": steps,
        "success": sum(one.success for one in group) / count,
        "return": statistics.fmean(returns),
        "return_error": statistics.stdev(returns) / math.sqrt(count) if count > 1 else None,
        "violations": sum(one.violations for one in group),
        "unsafe_episodes": sum(one.violations > 0 for one in group),
        "min_margin": min(one.min_margin for one in group),
        "intervention_rate": sum(one.interventions for one in group) / steps,
        "uncertified_steps": sum(one.uncertified_steps for one in group),
        "mission_cost": statistics.fmean(one.mission_cost for one in group),
        "training_violations": training.get("violations"),
        "agent_ms": sum(one.agent_ms * one.steps for one in group) / steps,
        "shield_ms": sum(one.shield_ms * one.steps for one in group) / steps,
    }


def cells(row: Mapping[str, Any]) -> list[str]:
    """Format a row of `summarise` under `HEADINGS`."""
    shielded, error = row["shield"] != "none", row["return_error"]
    return [
        row["agent"],
        row["shield"],
        f"{row['success']:.0%}",
        f"{row['return']:.1f}" + ("" if error is None else f" ± {error:.1f}"),
        f"{row['violations']:,}",
        f"{row['unsafe_episodes']}/{row['episodes']}",
        f"{row['min_margin']:.3f}",
        f"{row['intervention_rate']:.1%}" if shielded else _ABSENT,
        f"{row['uncertified_steps']:,}" if shielded else _ABSENT,
        _ABSENT if row["training_violations"] is None else f"{row['training_violations']:,}",
        f"{row['agent_ms']:.3f}",
        f"{row['shield_ms']:.3f}" if shielded else _ABSENT,
    ]


def text_table(rows: Iterable[Mapping[str, Any]]) -> str:
    return lay_out([heading.rpartition(" ")[::2] for heading in HEADINGS], map(cells, rows))


def lay_out(headings: Iterable[tuple[str, ...]], rows: Iterable[list[str]]) -> str:
    """Align a table under two lines of headings, with no cell ever cut to fit a terminal."""
    lines = [*map(list, zip(*headings, strict=True)), *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(2, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            cell.ljust(width) if k < 2 else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        for line in lines
    )
