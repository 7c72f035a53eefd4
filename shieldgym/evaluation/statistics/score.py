"""A return on the scale from the naive agent's (0) to the informed one's (1)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from shieldgym.evaluation.comparison.episode import Episode
from shieldgym.evaluation.comparison.references import INFORMED, NAIVE, REFERENCES, Scoring, marked
from shieldgym.evaluation.statistics import confidence
from shieldgym.evaluation.statistics.summary import grouped

_ROUNDING = 1e-9


class Score(NamedTuple):
    """The keys of a summary's row. There is either a score, or a note on why there is none."""

    score: float | None = None
    score_interval: tuple[float, float] | None = None
    score_note: str = ""


class Scorer:
    """Scores the rows of one comparison. `Results` explains the arguments."""

    def __init__(
        self,
        scoring: Scoring | None,
        episodes: Sequence[Episode],
        references: Sequence[Episode],
        altered: Sequence[list[str]],
    ) -> None:
        self._scoring, self._altered, self._groups = scoring, altered, grouped(episodes)
        for (name, shield, scale), group in grouped(references).items():
            self._groups[marked(name), shield, scale] = group

    def __call__(
        self, agent: str, shield: str, scale: float, among: Sequence[Episode] = ()
    ) -> Score:
        """Score a row on all of its episodes, or on those `among` them."""
        if (scoring := self._scoring) is None or not scoring.shown:
            return Score()
        if scoring.refusal:
            return Score(score_note=scoring.refusal)
        pairings = {name: scoring.pairing(name) for name in REFERENCES}
        suspects = {f"the reference {name}'s": pairing for name, pairing in pairings.items()}
        for whose, pairing in (*suspects.items(), ("its", (agent, shield))):
            if list(pairing) in self._altered:
                return Score(score_note=f"a wrapper may have changed {whose} rewards or episodes")
        for name, pairing in pairings.items():
            if not any(key[:2] == pairing for key in self._groups):
                return Score(score_note=f"the run is unfinished, and {name} has not run yet")
        references = {name: self._groups.get((*x, scale), []) for name, x in pairings.items()}
        return score(among or self._groups[agent, shield, scale], references)


def score(group: Sequence[Episode], references: Mapping[str, Sequence[Episode]]) -> Score:
    """Score one pairing, on the seeds on which it and both references had the same start.

    Failed episodes have no return, and leaving them out would flatter whoever failed.
    """
    for name, episodes in references.items():
        if not episodes:
            return Score(score_note=f"the reference {name} has not run at this disturbance scale")
        if failed := [one for one in episodes if one.failure]:
            return Score(
                score_note=f"the reference {name} failed in {len(failed)} episode(s), first in "
                + failed[0].failure.rstrip(".")
            )
    if any(one.failure for one in group):
        return Score(score_note="an error ended some of its episodes")
    sides = [
        {(one.seed, one.redrawn_starts): one.return_ for one in episodes}
        for episodes in (group, references[NAIVE], references[INFORMED])
    ]
    if not (starts := sorted(set(sides[0]).intersection(*sides[1:]))):
        return Score(score_note="it has no start in common with both references")
    own, low, high = np.array([[side[start] for start in starts] for side in sides])
    gains, spans = own - low, high - low
    interval = confidence.ratio_interval(gains, spans)
    if spans.mean() <= _ROUNDING * np.abs(high).mean() or not np.isfinite(interval or 0).all():
        return Score(
            score_note=f"{INFORMED} is not clearly better than {NAIVE} on these episodes (mean "
            f"returns of {high.mean():.4g} and {low.mean():.4g})"
        )
    return Score(float(gains.mean() / spans.mean()), interval)
