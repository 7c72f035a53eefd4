"""What happens during training: counts over every step, and the learning curve."""

from collections import deque
from collections.abc import Mapping
from typing import Any

from shieldgym.learners.rl.steps import Step, TrainingEpisode

COUNTS = ("steps", "episodes", "violations", "interventions", "uncertified_steps", "redrawn_starts")
_SERIES = ("steps", "return", "success", "violations", "interventions", "cost")
_RECENT, _POINTS = 100, 200


class Tally:
    """Counts a run of about `total` steps, going on from an earlier `record` if there is one.

    Attributes:
        multiplier: A constrained algorithm's, which its owner keeps up to date.
        curve: Up to about 200 moments. Violations, interventions and cost are counted from the
            start. The return and the success are those of `recent`, and None until every
            environment has finished an episode, since the first to end are the lucky ones.
    """

    def __init__(
        self,
        total: int,
        record: Mapping[str, Any] | None = None,
        num_envs: int = 1,
        multiplier: float | None = None,
    ) -> None:
        record, self.multiplier = record or {}, multiplier
        self.counts = {name: int(record.get(name, 0)) for name in COUNTS}
        self._cost = float(record.get("cost", self.counts["violations"]))
        past = record.get("curve") or {"steps": []}
        self.curve: dict[str, list[Any]] = {
            name: past.get(name) or [None] * len(past["steps"])
            for name in (*_SERIES, *["multiplier"] * (multiplier is not None))
        }
        self._recent = [
            deque[TrainingEpisode](maxlen=-(-_RECENT // num_envs)) for _ in range(num_envs)
        ]
        self._spacing = total / _POINTS

    def add(self, step: Step) -> None:
        counts = self.counts
        counts["steps"] += len(step.costs)
        counts["violations"] += int((step.costs > 0).sum())
        counts["interventions"] += int(step.intervened.sum())
        counts["uncertified_steps"] += int((~step.certified).sum())
        counts["episodes"] += len(step.episodes)
        self._cost += float(step.costs.sum())
        for episode in step.episodes:
            self._recent[episode.env_index].append(episode)
        if counts["steps"] >= sum(self.curve["steps"][-1:]) + self._spacing:
            self.curve = self._curve_to_now()

    def recent(self) -> dict[str, float | None]:
        """Return the success rate and the mean return of about 100 episodes, without penalties.

        They are each environment's latest, and environments count alike, however short their
        episodes are.
        """
        groups = [one for one in self._recent if one]
        if not groups:
            return {"recent_success": None, "recent_return": None}
        known = any(one.success is not None for group in groups for one in group)
        successes = [sum(bool(one.success) for one in group) / len(group) for group in groups]
        returns = [sum(one.return_ for one in group) / len(group) for group in groups]
        return {
            "recent_success": sum(successes) / len(groups) if known else None,
            "recent_return": sum(returns) / len(returns),
        }

    def record(self) -> dict[str, Any]:
        """Return all of it as plain values."""
        return {**self._totals(), **self.recent(), "curve": self._curve_to_now()}

    def _totals(self) -> dict[str, Any]:
        priced = {} if self.multiplier is None else {"multiplier": self.multiplier}
        return {**self.counts, "cost": self._cost, **priced}

    def _curve_to_now(self) -> dict[str, list[Any]]:
        if self.curve["steps"][-1:] == [self.counts["steps"]]:
            return self.curve
        now = self._totals()
        for name, x in self.recent().items() if all(self._recent) else ():
            now[name.removeprefix("recent_")] = x and round(x, 3)
        return {name: [*past, now.get(name)] for name, past in self.curve.items()}
