"""What each commit leaves for a user to read."""

import math
from dataclasses import dataclass, field

from shieldgym.arrays import Array

CHOSEN, OUTSCORED, OVER_BUDGET = "chosen", "outscored", "over budget"
NO_SOLUTION, NO_GAIN = "no solution", "no predicted gain"
NOT_WORTH_IT = "not worth its cost"


@dataclass
class Candidate:
    """The informative member of a pair. Figures that were not reached are None.

    Attributes:
        duration: Until it rejoins the backup or, for a dash, turns to the goal. In seconds.
        verdict: "chosen", or why not.
        path: Its nominal positions.
        extra_cost: What it costs beyond the backup: equation 34.
        predicted_widths: Bounds on each parameter's width after it: equation 56.
        score: What candidates are ranked by: `saving` less `extra_cost`, or equation 32.
        saving: The cost that its predicted set would save, beyond what passive learning saves.
        dash: Whether it leaves the route and then has a backup of its own, and does not rejoin.
    """

    duration: float
    verdict: str
    path: Array | None = None
    extra_cost: float | None = None
    predicted_widths: Array | None = None
    score: float | None = None
    saving: float | None = None
    dash: bool = False

    def __str__(self) -> str:
        parts = [f"{self.duration:g} s{' dash' if self.dash else ''}: {self.verdict}"]
        if self.extra_cost is not None:
            parts.append(f"extra cost {self.extra_cost:.2f}")
        if self.saving is not None:
            parts.append(f"saving {self.saving:.2f}")
        if self.predicted_widths is not None:
            parts.append(f"predicted widths {_show(self.predicted_widths)}")
        if self.score is not None:
            parts.append(f"score {self.score:.3g}")
        return ", ".join(parts)


@dataclass
class Commit:
    """One planning cycle. Costs are those of nominal trajectories.

    Attributes:
        time: Since the episode began, in seconds.
        backup: "new", or why the old one was kept.
        backup_path: Its nominal positions, and `backup_cost`, its cost to the goal.
        spent: The cost of what has been flown.
        budget: Infinite until a backup has reached the goal.
        widths: Each parameter's width at this time.
        realised_widths: The same at the next commit or, for the last, at the latest step.
        duration: Until the next commit. For the last, until the next is due.
        seconds: The time that planning took, without the refreshes.
        refreshes: How often a cheaper start was put on the backup before the next commit.
    """

    time: float
    backup: str
    backup_path: Array
    backup_cost: float
    spent: float
    budget: float
    widths: Array
    realised_widths: Array
    candidates: list[Candidate] = field(default_factory=list)
    duration: float = 0.0
    seconds: float = 0.0
    refreshes: int = 0

    @property
    def chosen(self) -> Candidate | None:
        """The informative candidate that was committed. None is the conservative one."""
        return next((one for one in self.candidates if one.verdict == CHOSEN), None)

    @property
    def planned_cost(self) -> float:
        """The whole mission's cost, if this commitment is flown to the goal."""
        return self.spent + self.backup_cost + ((self.chosen and self.chosen.extra_cost) or 0.0)

    @property
    def budget_left(self) -> float:
        return self.budget if math.isinf(self.budget) else self.budget - self.planned_cost

    def __str__(self) -> str:
        kind = "informative" if self.chosen else "conservative"
        head = (
            f"At {self.time:g} s: {kind} for {self.duration:g} s. Backup: {self.backup}, cost "
            f"{self.backup_cost:.2f}. Budget left {self.budget_left:.2f} of {self.budget:.2f}. "
            f"Widths {_show(self.widths)}, then {_show(self.realised_widths)}."
        )
        return "\n  ".join([head, *map(str, self.candidates)])


def _show(widths: Array) -> str:
    return " × ".join(f"{width:.3f}" for width in widths)
