"""Intervals and bounds, all at a confidence of 95%."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv

RISK = 0.05
RESAMPLES = 4000
_DRAWS_AT_ONCE = 2**17


def bootstrap_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """Return the percentile bootstrap's interval for a mean. The same values give the same one."""
    sample, count = np.sort(np.asarray(values, float)), len(values)
    if count < 2:
        return None
    generator, means = np.random.default_rng(0), np.empty(RESAMPLES)
    for part in np.array_split(means, min(RESAMPLES, 1 + RESAMPLES * count // _DRAWS_AT_ONCE)):
        part[:] = sample[generator.integers(count, size=(len(part), count))].mean(axis=1)
    low, high = np.quantile(means, [RISK / 2, 1 - RISK / 2]).tolist()
    return low, high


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
