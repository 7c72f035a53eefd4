"""episode-constraints.jsonl: each episode's violations and interventions by kind of constraint."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from shieldgym.evaluation.comparison.episode import Case, Counts, Episode


def lines(episodes: Iterable[Episode]) -> str:
    """Give a line to each episode that has anything to count."""
    return "".join(
        json.dumps(
            one.case._asdict()
            | {"violations": dict(one.violated), "interventions": dict(one.intervened_for)}
        )
        + "\n"
        for one in episodes
        if one.violated or one.intervened_for
    )


def attach(record: Any, episodes: dict[Case, Episode], running: bool) -> None:
    """Put a line's counts in its episode. While `running`, its row may be still to come."""
    case = Case(*(record[key] for key in Case._fields))
    if (episode := episodes.get(case)) is None:
        if running:
            return
        raise ValueError(f"episodes.csv has no row for {case}")
    violated = _counts(record["violations"], episode.violations)
    reasons = _counts(record["interventions"], episode.interventions)
    if sum(count for _, count in reasons) > episode.interventions:
        raise ValueError("it has more interventions than its row in episodes.csv")
    episodes[case] = replace(episode, violated=violated, intervened_for=reasons)


def _counts(given: Any, most: int) -> Counts:
    if not isinstance(given, Mapping):
        raise TypeError(f"{given!r:.80} is not a count for each constraint")
    for name, count in given.items():
        if type(count) is not int or not 0 < count <= most:
            raise ValueError(f"{name} has {count!r:.80} steps, and its row in episodes.csv {most}")
    return tuple(sorted(given.items()))
