"""The figures of a comparison, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import stats

import shieldgym
from shieldgym.errors import InputError
from shieldgym.evaluation.comparison.episode import Episode
from shieldgym.evaluation.statistics import confidence, summary
from tests.support.comparisons import ROOM, compare, untimed


def episodes(returns, agent="a", **fields):
    return [
        Episode(ROOM, agent, "none", seed, return_=value, steps=10, **fields)
        for seed, value in enumerate(returns)
    ]


@pytest.mark.parametrize(("events", "trials"), [(0, 1), (0, 100), (3, 20), (19, 20), (20, 20)])
def test_exact_bounds_match_the_binomial_test(events, trials):
    one_sided = stats.binomtest(events, trials, alternative="less").proportion_ci()
    assert confidence.upper_bound(events, trials) == pytest.approx(one_sided.high)
    two_sided = stats.binomtest(events, trials).proportion_ci()
    assert confidence.exact_interval(events, trials) == pytest.approx(tuple(two_sided))


def test_a_clean_record_still_has_a_bound_and_a_failure_raises_it():
    clean = episodes(range(100))
    assert summary.summarise(clean, {})[0]["unsafe_bound"] == pytest.approx(1 - 0.05**0.01)
    failed = clean[1:] + episodes([0], failure="agent: KeyError")
    assert summary.summarise(failed, {})[0]["unsafe_bound"] == confidence.upper_bound(1, 100)


def test_the_bootstrap_agrees_with_scipy_whatever_the_order():
    values = np.random.default_rng(1).exponential(size=60)
    expected = stats.bootstrap([values], np.mean, method="percentile", random_state=0)
    found = confidence.bootstrap_interval(values)
    assert found == pytest.approx(tuple(expected.confidence_interval), abs=0.02)
    assert found == confidence.bootstrap_interval(values[::-1])
    assert confidence.bootstrap_interval([1.0]) is None


@pytest.mark.parametrize(("count", "expected"), [(1, 0), (10, 0), (11, 0.5), (30, 1), (100, 4.5)])
def test_the_worst_tenth_rounds_its_count_up(count, expected):
    assert summary.summarise(episodes(range(count)[::-1]), {})[0]["worst_tenth"] == expected


def test_pairing_finds_a_gap_that_separate_intervals_hide():
    generator = np.random.default_rng(0)
    layouts = generator.normal(0, 10, 50)
    ours, theirs = episodes(layouts + generator.normal(1, 0.2, 50)), episodes(layouts, "b")
    first, second = summary.summarise(ours + theirs, {})
    assert first["return_interval"][0] < second["return_interval"][1]
    found = summary.difference(ours, theirs[:4:-1])
    assert found["episodes"] == 45
    assert 0.85 < found["return_interval"][0] < found["return"] < found["return_interval"][1] < 1.15


def test_chatter_is_that_of_the_executed_actions():
    class Shaker:
        sign = 1

        def predict(self, observation, episode_start, **keywords):
            self.sign = 1 if episode_start[0] else -self.sign
            return np.array([0.0, 0.0, 5.0 * self.sign]), None

    bare, shielded = compare([Shaker()], episodes=1, max_episode_steps=20).episodes
    assert bare.chatter == 2.0
    env, actions = shieldgym.make(ROOM, "gatekeeper"), []
    env.reset(seed=0)
    for k in range(20):
        actions.append(env.step([0, 0, (-1) ** k])[4]["executed_action"])
    jumps = np.linalg.norm(np.diff(actions, axis=0), axis=1)
    assert shielded.chatter == pytest.approx(jumps.mean(), rel=1e-5)


def test_a_sweep_shows_where_the_guarantee_ends():
    keywords = {"disturbance": "adversarial", "episodes": 3, "max_episode_steps": 150}
    results = compare("reckless", sweep=[0.5, 60], **keywords)
    rows = {(row["shield"], row["disturbance_scale"]): row for row in results.sweep()}
    assert rows["none", 0.5]["unsafe_episodes"] == 3
    for scale in (0.5, 1):
        assert rows["gatekeeper", scale]["violations"] == 0
        assert rows["gatekeeper", scale]["uncertified_steps"] == 0
    assert rows["gatekeeper", 60]["violations"] > 0
    assert results.summary() == [rows["none", 1], rows["gatekeeper", 1]]
    assert [cells[-2:] for cells in results.tables()[2].cells] == [["–", "never"], ["×1", "×1"]]
    alone = compare("reckless", disturbance_scale=60, **keywords)
    assert [one for one in untimed(results) if one.disturbance_scale == 60] == untimed(alone)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sweep": 2}, "sweep must be a list"),
        ({"sweep": [-1]}, "Each scale of sweep"),
        ({"sweep": [2], "disturbance": "none"}, "cannot be"),
        ({"jobs": 0}, "jobs must be"),
        ({"jobs": 2, "scheduler": "scheduler.json"}, "not both"),
        ({"resume": True}, "resume needs the folder"),
    ],
)
def test_bad_options_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        compare("naive", **keywords)


def test_differences_are_against_the_baseline_and_against_no_shield():
    results = compare(["naive", "reckless"], max_episode_steps=100)
    keys = ("agent", "shield", "other_agent", "other_shield")
    assert [tuple(row[key] for key in keys) for row in results.differences("reckless")] == [
        ("naive", "none", "reckless", "none"),
        ("naive", "gatekeeper", "reckless", "gatekeeper"),
        ("naive", "gatekeeper", "naive", "none"),
        ("reckless", "gatekeeper", "reckless", "none"),
    ]
    assert results.difference(("reckless", "gatekeeper"), ("reckless", "none"))["unsafe"] == -1
    with pytest.raises(InputError, match="Did you mean 'naive'"):
        results.difference(("nave", "none"), ("naive", "none"))
