"""How a shielded agent does alone: without a shield, from the same starts."""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from shieldgym.evaluation.comparison.episode import Episode
from shieldgym.evaluation.statistics.score import Scorer

NOT_ASKED = "compare again in a new folder, with none among the shields"
OBSERVES = "it observes the shield's state"
UNFINISHED = "the run is unfinished"


class Reliance(NamedTuple):
    """The keys of a summary's row. The note says why figures are missing, or what they omit."""

    unshielded_episodes: int = 0
    unshielded_score: float | None = None
    unshielded_return: float | None = None
    unshielded_unsafe: float | None = None
    unshielded_note: str = ""


def reliance(shielded: Sequence[Episode], alone: Sequence[Episode], scorer: Scorer) -> Reliance:
    """Sum up those of an agent's unshielded episodes that began as a shielded one did."""
    starts = {(one.seed, one.redrawn_starts) for one in shielded}
    same = [one for one in alone if (one.seed, one.redrawn_starts) in starts]
    if not same:
        return Reliance(unshielded_note="no episode had the same start with and without the shield")
    returns, notes = [one.return_ for one in same if not one.failure], []
    if len(same) < len(shielded):
        notes.append(f"only {len(same)} of {len(shielded)} episodes also ran from the same start")
    if failed := len(same) - len(returns):
        notes.append(f"an error ended {failed} episode(s), which count as unsafe")
    return Reliance(
        len(same),
        scorer(*same[0].case[:3], same).score,
        fmean(returns) if returns else None,
        fmean(one.violations > 0 or bool(one.failure) for one in same),
        ", and ".join(notes),
    )
