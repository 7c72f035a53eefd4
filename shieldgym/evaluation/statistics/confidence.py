"""Intervals and bounds, all at a confidence of 95%."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv

from shieldgym.arrays import Array

RISK = 0.05
RESAMPLES = 4000
_DRAWS_AT_ONCE = 2**17


def bootstrap_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """Return the percentile bootstrap's interval for a mean. The same values give the same one."""
    if len(values) < 2:
        return None
    (means,) = _resampled_means(np.sort(np.asarray(values, float)))
    low, high = np.quantile(means, [RISK / 2, 1 - RISK / 2]).tolist()
    return low, high


def ratio_interval(above: Array, below: Array) -> tuple[float, float] | None:
    """Return the same for a ratio of means, resampling the pairs of values together.

    A resample whose denominator is not positive bounds nothing, so it counts as lying beyond both
    ends. With too many of them, the ends are infinite.
    """
    if len(above) < 2:
        return None
    tops, bottoms = _resampled_means(above, below)
    ratios = np.sort(tops[bottoms > 0] / bottoms[bottoms > 0])
    tail = round(RESAMPLES * RISK / 2) - 1 - (RESAMPLES - len(ratios))
    return (-math.inf, math.inf) if tail < 0 else (ratios.item(tail), ratios.item(-1 - tail))


def _resampled_means(*samples: Array) -> Array:
    """Return a row of means for each sample, from the same draws."""
    generator, count = np.random.default_rng(0), len(samples[0])
    means = np.empty((len(samples), RESAMPLES))
    for part in np.array_split(means, min(RESAMPLES, 1 + RESAMPLES * count // _DRAWS_AT_ONCE), 1):
        draws = generator.integers(count, size=(part.shape[1], count))
        part[:] = [sample[draws].mean(axis=1) for sample in samples]
    return means


def upper_bound(events: int, trials: int, risk: float = RISK) -> float:
    """Return Clopper and Pearson's one-sided bound on a probability.

    At that probability, so few events have the chance `risk`. For none it is 1 − risk^(1/trials).
    """
    return 1.0 if events == trials else float(betaincinv(events + 1, trials - events, 1 - risk))


def exact_interval(events: int, trials: int) -> tuple[float, float]:
    """Return Clopper and Pearson's two-sided interval."""
    return 1 - upper_bound(trials - events, trials, RISK / 2), upper_bound(events, trials, RISK / 2)


def worst_tenth(values: Sequence[float]) -> float:
    """Return the mean of the lowest tenth of the values, their number rounded up."""
    return float(np.sort(values)[: math.ceil(len(values) / 10)].mean())
