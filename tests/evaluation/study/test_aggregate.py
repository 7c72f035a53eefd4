import itertools

import numpy as np
import pytest
from scipy import stats

from shieldgym.evaluation.statistics import aggregate


def scipy_iqm(*strata, axis=-1):
    return stats.trim_mean(np.concatenate(strata, axis=axis), 0.25, axis=axis)


@pytest.mark.parametrize("count", range(1, 14))
def test_the_interquartile_mean_is_scipys_trimmed_mean(count):
    values = np.random.default_rng(count).standard_cauchy((count, 3))
    expected = stats.trim_mean(values, 0.25)
    assert aggregate.interquartile_mean(values) == pytest.approx(expected)
    assert aggregate.interquartile_mean(values.T, axis=1) == pytest.approx(expected)


def test_the_interval_is_scipys_bootstrap_within_each_task():
    generator = np.random.default_rng(1)
    strata = [generator.normal(mean, 0.2, 8) for mean in (0.0, 0.5, 0.6, 3.0)]
    options = {"method": "percentile", "n_resamples": 20_000, "random_state": generator}
    within = stats.bootstrap(strata, scipy_iqm, **options).confidence_interval
    pooled = stats.bootstrap([np.concatenate(strata)], scipy_iqm, **options).confidence_interval
    value, interval = aggregate.estimate(strata)
    assert value == pytest.approx(scipy_iqm(*strata))
    assert interval == pytest.approx(within, abs=0.005)
    assert pooled.high - pooled.low > 3 * np.ptp(interval)  # so the strata are being tested


def test_the_interval_is_that_of_every_possible_resample():
    strata = [[0.1, 0.4, 0.9], [0.2, 0.3, 1.7, 0.6]]
    resamples = itertools.product(*(itertools.product(one, repeat=len(one)) for one in strata))
    exact = [sum(sorted(first + second)[1:-1]) / 5 for first, second in resamples]
    low, high = aggregate.estimate(strata).interval
    assert np.quantile(exact, 0.02) <= low <= np.quantile(exact, 0.03)
    assert np.quantile(exact, 0.97) <= high <= np.quantile(exact, 0.98)


def test_a_profile_counts_scores_above_each_threshold_with_scipys_bands():
    generator, thresholds = np.random.default_rng(2), np.array([-9.0, 0.3, 0.5, 9.0])
    strata = [generator.uniform(0, 1, 20), np.append(generator.uniform(0, 1, 19), 0.5)]
    value, interval = aggregate.profile(strata, thresholds)
    for k, threshold in enumerate(thresholds):

        def share(*parts, axis=-1, threshold=threshold):
            return np.mean(np.concatenate(parts, axis=axis) > threshold, axis=axis)

        found = stats.bootstrap(strata, share, method="percentile", random_state=generator)
        assert value[k] == pytest.approx(share(*strata))
        assert interval[:, k] == pytest.approx(found.confidence_interval, abs=1.01 / 40)


def test_two_seeds_give_no_interval_and_a_gap_in_a_curve_stays_a_gap():
    assert aggregate.estimate([[1.0, 3.0], [1.0, 2.0, 3.0]]) == (2.0, None)
    value, interval = aggregate.estimate([[[np.nan, 1.0], *[[5.0, 1.0]] * 4]])
    assert np.isnan([value[0], *interval[:, 0]]).all()
    assert [value[1], *interval[:, 1]] == [1.0] * 3
