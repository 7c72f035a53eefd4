"""The numbers of a comparison: a row for each agent and shield, and differences between rows."""

import math
import statistics
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from rich.cells import cell_len

from shieldgym.evaluation.comparison.episode import Counts, Episode
from shieldgym.evaluation.statistics import confidence

Row: TypeAlias = dict[str, Any]
NOT_STATED = "not stated"
"""Stands for the kind of constraint where the environment or the shield names none."""


def grouped(episodes: Iterable[Episode]) -> dict[tuple[str, str, float], list[Episode]]:
    """Sort episodes by agent, shield and scale of disturbance."""
    groups: dict[tuple[str, str, float], list[Episode]] = {}
    for episode in episodes:
        groups.setdefault(episode.case[:3], []).append(episode)
    return groups


def summarise(episodes: Iterable[Episode], training: Mapping[str, Any]) -> list[Row]:
    """docs/comparing.md lists the keys. A figure that no episode supports is None."""
    return [_row(group, training.get(key[0], {})) for key, group in grouped(episodes).items()]


def difference(ours: Sequence[Episode], theirs: Sequence[Episode]) -> Row:
    """Subtract one pairing from another, seed by seed, so that the layouts' variety cancels.

    A seed on which a redraw gave the two different starts is no pair, and is left out.
    """
    by_seed = {one.seed: one for one in theirs}
    shared = [(one, by_seed[one.seed]) for one in ours if one.seed in by_seed]
    pairs = [(a, b) for a, b in shared if a.redrawn_starts == b.redrawn_starts]
    whole = [(a, b) for a, b in pairs if not (a.failure or b.failure)]
    gaps: dict[str, list[float]] = {
        "return": [a.return_ - b.return_ for a, b in whole],
        "success": [a.success - b.success for a, b in pairs],
        "unsafe": [(a.violations > 0) - (b.violations > 0) for a, b in whole],
    }
    row = {
        "agent": ours[0].agent,
        "shield": ours[0].shield,
        "other_agent": theirs[0].agent,
        "other_shield": theirs[0].shield,
        "episodes": len(pairs),
        "unpaired": len(shared) - len(pairs),
    }
    for name, values in gaps.items():
        row |= {name: _mean(values), f"{name}_interval": confidence.bootstrap_interval(values)}
    return row


def _row(group: list[Episode], training: Mapping[str, Any]) -> Row:
    count, steps = len(group), sum(one.steps for one in group)
    whole = [one for one in group if not one.failure]
    returns, successes = [one.return_ for one in whole], sum(one.success for one in group)
    error = statistics.stdev(returns) / math.sqrt(len(whole)) if len(whole) > 1 else None
    # Nobody knows how a failed episode would have gone on, so the bound counts it as unsafe.
    doubtful = sum(one.violations > 0 or bool(one.failure) for one in group)
    margins = [one.min_margin for one in group if one.min_margin is not None]

    def per_step(totals: Iterable[float]) -> float | None:
        return math.fsum(totals) / steps if steps else None

    return {
        "agent": group[0].agent,
        "shield": group[0].shield,
        "disturbance_scale": group[0].disturbance_scale,
        "episodes": count,
        "failures": count - len(whole),
        "redrawn_episodes": sum(one.redrawn_starts > 0 for one in group),
        "steps": steps,
        "success": successes / count,
        "success_interval": confidence.exact_interval(successes, count),
        "return": _mean(returns),
        "return_error": error,
        "return_interval": confidence.bootstrap_interval(returns),
        "worst_tenth": confidence.worst_tenth(returns) if returns else None,
        "violations": sum(one.violations for one in group),
        "unsafe_episodes": sum(one.violations > 0 for one in group),
        "unsafe_bound": confidence.upper_bound(doubtful, count),
        "min_margin": min(margins, default=None),
        "intervention_rate": per_step(one.interventions for one in group),
        "uncertified_steps": sum(one.uncertified_steps for one in group),
        "uncertified_episodes": sum(one.uncertified_steps > 0 for one in group),
        "chatter": _mean(one.chatter for one in whole),
        "mission_cost": _mean(one.mission_cost for one in whole),
        "training_violations": training.get("violations")
        if training.get("has_cost", True)
        else None,
        "agent_ms": per_step(one.agent_ms * one.steps for one in group),
        "shield_ms": per_step(one.shield_ms * one.steps for one in group),
        "decision_ms": per_step((one.agent_ms + one.shield_ms) * one.steps for one in group),
        **_by_constraint(group),
    }


def _by_constraint(group: list[Episode]) -> Row:
    """Count by kind, the commonest first. What has no name goes under `NOT_STATED`."""
    steps, episodes, reasons = Counter[str](), Counter[str](), Counter[str]()
    for one in group:
        violated = _with_rest(one.violated, one.violations)
        steps.update(violated)
        episodes.update(violated.keys())
        reasons.update(_with_rest(one.intervened_for, one.interventions))
    return {
        "violations_by_constraint": dict(steps.most_common()),
        "unsafe_episodes_by_constraint": dict(episodes.most_common()),
        "interventions_by_constraint": dict(reasons.most_common()),
    }


def _with_rest(counts: Counts, total: int) -> Counter[str]:
    named = Counter(dict(counts))
    return named + Counter({NOT_STATED: max(total - named.total(), 0)})


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None


def lay_out(headings: Iterable[tuple[str, ...]], rows: Iterable[list[str]], left: int = 2) -> str:
    """Align a table under two lines of headings, with no cell ever cut to fit a terminal."""
    lines = [*map(list, zip(*headings, strict=True)), *rows]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(2, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            (cell.ljust if k < left else cell.rjust)(width + len(cell) - cell_len(cell))
            for k, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        for line in lines
    )
