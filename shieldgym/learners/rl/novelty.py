"""A bonus for new ground, which draws a policy out of dead ends early in training."""

from collections.abc import Mapping

import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.learners.rl.tuning import Tuning

_SIDE, _FADED = 64, 0.8  # cells after which the map repeats, and the share of a run that it lasts


class Novelty:
    """Pays once for each cell of the plane that an episode's observed position enters."""

    def __init__(self, tuning: Tuning, layout: Mapping[str, slice], count: int) -> None:
        part = layout.get("position", slice(0, 0))
        if part.stop - part.start < 2:
            raise InputError(
                "novelty_bonus needs an observation with a part named position, which begins with "
                "x and y. Set novelty_bonus=0."
            )
        self._tuning, self._place = tuning, slice(part.start, part.start + 2)
        self._seen = np.zeros((count, _SIDE, _SIDE), bool)

    def bonuses(self, observations: Array, ended: Array, progress: float) -> Array:
        """Return the bonus for having been at these observations, and forget the episodes ended."""
        x, y = (observations[:, self._place] // self._tuning.novelty_cell).astype(int).T % _SIDE
        cells = np.arange(len(x)), x, y
        new = ~self._seen[cells]
        self._seen[cells], self._seen[ended] = True, False
        return self._tuning.novelty_bonus * max(0.0, 1 - progress / _FADED) * new
