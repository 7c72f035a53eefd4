"""Reading a training record's curve, without the false spike that older records begin with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from shieldgym.arrays import Array

_MEANS, _TOTALS = ("return", "success"), ("violations", "interventions", "cost", "multiplier")
_LONGEST = 20  # mean episodes, which a time limit is taken not to exceed if the record names none
_CLIFF = 0.1  # of a curve's whole range


def learning_curve(record: Mapping[str, Any]) -> dict[str, Array]:
    """Return each series with a value for each of its `steps`, and NaN where none is known.

    A point without a cost is from a release that averaged whichever episodes had ended. Until the
    time limit cuts the others short, those are the lucky ones, so such points are left out.
    """
    steps = np.array(record["curve"]["steps"], float)
    curve = {"steps": steps}
    for key in (*_MEANS, *_TOTALS):
        given = np.array(record["curve"].get(key) or [], float)  # None becomes NaN
        curve[key] = np.append(np.full(len(steps), np.nan), given)[len(given) :]
    lucky = np.isnan(curve["cost"]) & _lucky(curve, record)
    for key in _MEANS:
        curve[key][lucky] = np.nan
    if not record.get("has_cost", True):
        curve["violations"][:] = curve["cost"][:] = np.nan
    return curve


def _lucky(curve: Mapping[str, Array], record: Mapping[str, Any]) -> Array:
    """Mark the points before the cliff, at which all the stuck environments time out together."""
    steps, count = curve["steps"], record.get("num_envs", 1)
    if (episodes := record.get("episodes", count)) < count:  # so some never finished one
        return np.ones(len(steps), bool)
    lucky, known = np.zeros(len(steps), bool), np.isfinite(curve["return"])
    limit = record.get("keywords", {}).get("max_episode_steps") or -1
    if limit < 0:
        limit = _LONGEST * steps.max(initial=0) / max(episodes, 1)
    # A resumed run began its episodes afresh, which shows as a gap and may bring a second spike.
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False))
    began = 0.0
    for first, end in edges.reshape(-1, 2):
        last = min(end, np.searchsorted(steps, began + count * limit) + 1)
        falls = np.fmax(*(_falls(curve[key], first, last) for key in _MEANS))
        if len(falls) and falls.max() > _CLIFF:
            lucky[first : first + 1 + falls.argmax()] = True
        began = steps[min(end, len(steps) - 1)]
    return lucky


def _falls(values: Array, first: int, last: int) -> Array:
    """Say how far each point lies below all from `first` up to it, as a share of the range."""
    part, known = values[first:last], values[np.isfinite(values)]
    falls = np.minimum.accumulate(part)[:-1] - part[1:]
    span = np.ptp(known) if len(known) else 0.0
    return np.nan_to_num(falls / span) if span else np.zeros(len(falls))
