"""What happens during training: counts over every step, and the learning curve."""

from collections import deque
from collections.abc import Mapping
from typing import Any

COUNTS = ("steps", "episodes", "violations", "interventions", "uncertified_steps", "redrawn_starts")
_RECENT, _POINTS = 100, 200


class Tally:
    """Counts a run of about `total` steps, going on from an earlier `record` if there is one.

    Attributes:
        curve: Up to about 200 moments. The return and the success are means over the latest 100
            episodes, and violations and interventions are counted from the start.
    """

    def __init__(self, total: int, record: Mapping[str, Any] | None = None) -> None:
        names, record = ("steps", "return", "success", "violations", "interventions"), record or {}
        self.counts = {name: int(record.get(name, 0)) for name in COUNTS}
        self.curve: dict[str, list[Any]] = record.get("curve") or {name: [] for name in names}
        self._recent: deque[tuple[bool | None, float]] = deque(maxlen=_RECENT)
        self._spacing = total / _POINTS

    def add(self, infos: list[dict[str, Any]]) -> None:
        counts = self.counts
        counts["steps"] += len(infos)
        for info in infos:
            counts["violations"] += bool(info.get("cost", 0.0) > 0)
            counts["interventions"] += info.get("intervened", False)
            counts["uncertified_steps"] += not info.get("certified", True)
            if "episode" in info:
                counts["episodes"] += 1
                self._recent.append((info.get("is_success"), info["episode"]["r"]))
        if counts["steps"] >= sum(self.curve["steps"][-1:]) + self._spacing:
            self.curve = self._curve_to_now()

    def recent(self) -> dict[str, float | None]:
        """Return the success rate and mean return of the latest episodes, without penalties."""
        if not self._recent:
            return {"recent_success": None, "recent_return": None}
        successes, returns = zip(*self._recent, strict=True)
        known = any(success is not None for success in successes)
        return {
            "recent_success": sum(map(bool, successes)) / len(successes) if known else None,
            "recent_return": sum(returns) / len(returns),
        }

    def record(self) -> dict[str, Any]:
        """Return all of it as plain values."""
        return {**self.counts, **self.recent(), "curve": self._curve_to_now()}

    def _curve_to_now(self) -> dict[str, list[Any]]:
        if self.curve["steps"][-1:] == [self.counts["steps"]]:
            return self.curve
        recent = {
            name.removeprefix("recent_"): x and round(x, 3) for name, x in self.recent().items()
        }
        return {name: [*past, {**self.counts, **recent}[name]] for name, past in self.curve.items()}
