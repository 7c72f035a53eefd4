"""The numbers of a study, as rows with the keys of a comparison's wherever they mean the same."""

import functools
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shieldgym.evaluation.comparison.episode import Episode, Outcome
from shieldgym.evaluation.comparison.references import INFORMED, NAIVE
from shieldgym.evaluation.statistics import aggregate, summary
from shieldgym.evaluation.statistics.kinds import UNPROVEN, UNSHIELDED
from shieldgym.evaluation.statistics.score import Score, score
from shieldgym.evaluation.statistics.summary import Row
from shieldgym.evaluation.study.store import METHOD, REFERENCE, Run, TaskIndex

_POOLED = (
    *("episodes", "failures", "success", "return", "return_interval", "worst_tenth"),
    *("violations", "unsafe_episodes", "intervention_rate", "uncertified_steps", "chatter"),
    *("agent_ms", "redrawn_episodes"),
)
_SHAPED = "a wrapper may have changed the rewards or the episodes"


@dataclass
class TaskResults:
    """One task's finished work. A run counts once it has all of its episodes.

    Attributes:
        outcomes: Those of each finished run, by seed.
        records: For each method, the training record of each seed that has been trained.
    """

    index: TaskIndex
    outcomes: Mapping[Run, Sequence[Outcome]]
    records: Mapping[str, Mapping[int, Mapping[str, Any]]]

    def episodes(self, run: Run) -> list[Episode]:
        return [outcome.episode for outcome in self.outcomes[run]]

    @functools.cached_property
    def pairings(self) -> dict[tuple[str, str], list[Run]]:
        """The finished runs of each agent and shield: one, or one for each training seed."""
        found: dict[tuple[str, str], list[Run]] = {}
        for run in self.outcomes:
            if run.role != REFERENCE:
                found.setdefault((run.agent, run.shield), []).append(run)
        return found

    @functools.cached_property
    def scale(self) -> tuple[float, float] | None:
        """The returns that score 0 and 1."""
        if self.index.score_range:
            return self.index.score_range[0], self.index.score_range[1]
        references = self._references
        if len(references) < 2 or score(references[NAIVE], references).score is None:
            return None
        return _mean_return(references[NAIVE]), _mean_return(references[INFORMED])

    @functools.cached_property
    def rows(self) -> list[Row]:
        """Pairings without an unsafe episode come first, and then by return."""
        rows = [self._row(runs) for runs in self.pairings.values()]
        bare = {row["agent"]: row for row in rows if row["shield_kind"] == UNSHIELDED}
        for row in rows:
            alone = bare.get(row["agent"], {})
            row |= {f"{key}_alone": alone.get(key) for key in ("score", "return", "unsafe")}
        return sorted(
            rows,
            key=lambda row: (
                bool(row["unsafe_episodes"] or row["failures"]),
                np.inf if row["return"] is None else -row["return"],
            ),
        )

    @functools.cached_property
    def training_rows(self) -> list[Row]:
        """Counts are means over seeds, since an interquartile mean would hide an unsafe one."""
        rows = []
        for label, by_seed in self.records.items():
            records = list(by_seed.values())
            counts = [one["violations"] for one in records if one["has_cost"]]
            steps = sum(one["steps"] for one in records)
            overridden = sum(one["interventions"] for one in records) / steps
            rows.append(
                {
                    "task": self.index.label,
                    "method": label,
                    "algo": records[0]["algo"],
                    "shield": (shield := records[0]["shield"]),
                    "seeds": len(records),
                    "steps": steps / len(records),
                    "violations": statistics.fmean(counts) if counts else None,
                    "fewest_violations": min(counts, default=None),
                    "most_violations": max(counts, default=None),
                    "intervention_rate": None if shield == UNSHIELDED else overridden,
                    "uncertified_steps": sum(
                        one["uncertified_steps"] for one in records if one["has_proof"]
                    ),
                    "seconds": statistics.fmean(one["seconds"] for one in records),
                }
            )
        return rows

    @functools.cached_property
    def _references(self) -> dict[str, list[Episode]]:
        return {run.agent: self.episodes(run) for run in self.outcomes if run.role == REFERENCE}

    @functools.cached_property
    def _reported(self) -> set[str]:
        if not self.index.own:
            return {"cost", "is_success"}
        return {key for group in self.outcomes.values() for one in group for key in one.reported}

    def _row(self, runs: list[Run]) -> Row:
        first, groups = runs[0], [self.episodes(run) for run in runs]
        (pooled,) = summary.summarise([one for group in groups for one in group], {})
        scores, trained = [self._score(run) for run in runs], first.role == METHOD
        note = next((one.score_note for one in scores if one.score_note), "")
        row = {
            "task": self.index.label,
            "agent": first.agent,
            "method": first.agent if trained else None,
            "shield": first.shield,
            "shield_kind": first.shield_kind,
            "shield_group": first.shield_group,
            "privileged": first.privileged,
            "training_seeds": [run.training_seed for run in runs if trained],
            **{key: pooled[key] for key in _POOLED},
            "unsafe": pooled["unsafe_episodes"] / pooled["episodes"],
            "returns": [
                _mean_return(group) for group in groups if not all(x.failure for x in group)
            ],
            "scores": [one.score for one in scores if one.score is not None and not note],
            **(Score(score_note=note) if note else scores[0])._asdict(),
            "altered": any(one.altered for run in runs for one in self.outcomes[run]),
            "training_violations": None,
        }
        if trained:
            row |= estimated("return", [row["returns"]]) | estimated("score", [row["scores"]])
            training = next(one for one in self.training_rows if one["method"] == first.agent)
            row["training_violations"] = training["violations"]
        if first.shield_kind == UNSHIELDED:
            row["intervention_rate"] = None
        if "cost" not in self._reported:
            row |= dict.fromkeys(("violations", "unsafe_episodes", "unsafe"))
        if "is_success" not in self._reported:
            row["success"] = None
        return row

    def _score(self, run: Run) -> Score:
        references = [one for one in self.index.runs if one.role == REFERENCE]
        if not (references or self.index.score_range):
            return Score()
        if any(x.altered for one in (run, *references) for x in self.outcomes.get(one, ())):
            return Score(score_note=_SHAPED)
        episodes = self.episodes(run)
        if references:
            if len(self._references) < 2:
                return Score(score_note=f"the references {NAIVE} and {INFORMED} have yet to run")
            return score(episodes, self._references)
        ends = {
            name: [replace(one, return_=end, failure="") for one in episodes]
            for name, end in zip((NAIVE, INFORMED), self.index.score_range, strict=True)
        }
        return score(episodes, ends)


def estimated(key: str, strata: Sequence[Sequence[float]], statistic: Any = None) -> Row:
    """Return a statistic under `key`, by default the interquartile mean, and its interval."""
    if not all(strata):
        return {key: None, f"{key}_interval": None}
    value, interval = aggregate.estimate(strata, statistic or aggregate.interquartile_mean)
    ends = None if interval is None else tuple(interval.tolist())
    return {key: float(value), f"{key}_interval": ends}


def scored(tasks: Sequence[TaskResults]) -> list[TaskResults]:
    return [task for task in tasks if any(row["scores"] for row in task.rows)]


def across(tasks: Sequence[TaskResults]) -> list[Row]:
    """Combine the pairings that have a score on each of these tasks, from all of their seeds."""
    groups: dict[tuple[str, str, bool], list[Row]] = {}
    for task in tasks:
        planned = Counter(
            (run.agent, run.shield) for run in task.index.runs if run.role != REFERENCE
        )
        for row in task.rows:
            if len(row["scores"]) == planned[row["agent"], row["shield"]]:
                for shield in {row["shield"], row["shield_group"]}:
                    groups.setdefault((row["agent"], shield, bool(row["method"])), []).append(row)
    found = [
        _combined(shield, rows)
        for (_, shield, _), rows in groups.items()
        if len(rows) == len(tasks) and _only(rows) in (shield, "")  # else its own name has the row
    ]
    bare = {row["agent"]: row["score"] for row in found if row["shield_kind"] == UNSHIELDED}
    found = [{**row, "score_alone": bare.get(row["agent"])} for row in found]
    return sorted(found, key=lambda row: (bool(row["unsafe"]), -row["score"], row["shield"]))


def _only(rows: Sequence[Row]) -> str:
    """Name the shield of these rows, if all have the same."""
    return rows[0]["shield"] if len({row["shield"] for row in rows}) == 1 else ""


def _combined(shield: str, rows: Sequence[Row]) -> Row:
    strata, kinds = [row["scores"] for row in rows], {row["shield_kind"] for row in rows}
    row = {
        **{key: rows[0][key] for key in ("agent", "method", "privileged", "training_seeds")},
        "shield": shield,
        "shield_kind": UNPROVEN if UNPROVEN in kinds else min(kinds),
        "tasks": [row["task"] for row in rows],
        "scores": strata,
        **estimated("score", strata),
        **estimated("mean_score", strata, np.mean),
    }
    for key in ("success", "unsafe", "intervention_rate", "unsafe_alone", "training_violations"):
        values = [one[key] for one in rows]
        row[key] = None if None in values else statistics.fmean(values)
    return row


def _mean_return(episodes: Sequence[Episode]) -> float:
    return statistics.fmean(one.return_ for one in episodes if not one.failure)
