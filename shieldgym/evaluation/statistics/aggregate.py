"""Statistics over training seeds.

They follow Agarwal et al., "Deep Reinforcement Learning at the Edge of the Statistical Precipice".
A stratum holds one task's results, with a row for each training seed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from shieldgym.arrays import Array
from shieldgym.evaluation.statistics.confidence import RISK

FEWEST_SEEDS = 3
"""With two, a bootstrap interval is only the span between them, which misses half the time."""
RESAMPLES, BAND_RESAMPLES = 20_000, 2_000
_VALUES_AT_ONCE = 2**20


class Estimate(NamedTuple):
    """A statistic, and the two ends of its 95% interval if there are enough seeds for one."""

    value: Array
    interval: Array | None


def interquartile_mean(values: Array, axis: int = 0) -> Array:
    """Drop the lowest and the highest quarter, each rounded down, and average the rest."""
    ordered = np.sort(np.moveaxis(values, axis, 0), axis=0)
    cut = len(ordered) // 4
    return np.where(np.isnan(ordered[-1]), np.nan, ordered[cut : len(ordered) - cut].mean(axis=0))


def estimate(
    strata: Sequence[npt.ArrayLike], statistic: Callable[..., Array] = interquartile_mean
) -> Estimate:
    """Apply a statistic to all strata's rows, with its stratified percentile bootstrap interval.

    Each resample draws seeds with replacement within each stratum, so every task keeps its weight.
    A row is a number, or the points of a curve, which then get an interval each.
    """
    parts = [np.asarray(stratum, float) for stratum in strata]
    pooled = np.concatenate(parts)
    value = statistic(pooled, axis=0)
    if min(map(len, parts)) < FEWEST_SEEDS:
        return Estimate(value, None)
    generator, count = np.random.default_rng(0), RESAMPLES if pooled.ndim == 1 else BAND_RESAMPLES
    draws = [generator.integers(len(part), size=(count, len(part))) for part in parts]
    step, found = max(1, _VALUES_AT_ONCE // pooled.size), []
    for first in range(0, count, step):
        drawn = [part[rows[first : first + step]] for part, rows in zip(parts, draws, strict=True)]
        found.append(statistic(np.concatenate(drawn, axis=1), axis=1))
    return Estimate(value, np.quantile(np.concatenate(found), [RISK / 2, 1 - RISK / 2], axis=0))


def profile(strata: Sequence[Sequence[npt.ArrayLike]], thresholds: Array) -> Estimate:
    """Return the share of results above each threshold. A seed has one result, or many."""
    shares = [
        [(np.reshape(results, (-1, 1)) > thresholds).mean(axis=0) for results in stratum]
        for stratum in strata
    ]
    return estimate(shares, np.mean)
