"""Learning curves are drawn without the spike of lucky episodes, and lose nothing else."""

import numpy as np
import pytest

from shieldgym.evaluation.report import charts
from shieldgym.evaluation.report.curves import learning_curve

ENVS, LIMIT = 64, 400


def old_record(chance, ticks=8000, seed=0, resumed=None, success=True):
    """Keep a record as releases did. An episode succeeds early by `chance`, or times out."""
    generator, endings = np.random.default_rng(seed), []
    for first, last in ((0, resumed), (resumed, ticks)) if resumed else ((0, ticks),):
        for _ in range(ENVS):
            tick = first
            while tick < last:
                won = generator.random() < chance(tick / ticks)
                tick += generator.integers(60, 300) if won else LIMIT
                endings += [(tick, won, 15 * won + generator.normal())] * int(tick <= last)
    endings = np.array(sorted(endings)).reshape(-1, 3)
    curve = {name: [] for name in ("steps", "return", "success", "violations", "interventions")}
    for tick in range(40, ticks + 1, 40):
        since = resumed if resumed and tick > resumed else 0
        recent = endings[(since < endings[:, 0]) & (endings[:, 0] <= tick)][-100:]
        _, share, mean = recent.mean(axis=0) if len(recent) else [None] * 3
        point = ENVS * tick, mean, share if success else None, 0, 0
        for series, value in zip(curve.values(), point, strict=True):
            series.append(value)
    return {"num_envs": ENVS, "episodes": len(endings), "keywords": {}, "curve": curve}


def hidden_ticks(record):
    curve, stored = learning_curve(record), np.array(record["curve"]["return"], float)
    kept = np.isfinite(curve["return"])
    np.testing.assert_equal(curve["return"][kept], stored[kept])
    assert np.isnan(curve["success"][~kept]).all()
    return (curve["steps"][~kept] / ENVS).tolist()


@pytest.mark.parametrize("success", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_an_old_curve_begins_at_the_time_limit(seed, success):
    record = old_record(lambda done: 0.1 + 2 * done, seed=seed, success=success)
    assert record["curve"]["return"][8] > 13
    assert hidden_ticks(record) == list(range(40, LIMIT, 40))


def test_the_spike_after_resuming_goes_too():
    record = old_record(lambda done: 0.3, resumed=4000)
    assert hidden_ticks(record) == [*range(40, LIMIT, 40), *range(4040, 4000 + LIMIT, 40)]


def test_a_run_that_only_saw_lucky_episodes_has_no_return():
    record = old_record(lambda done: 0.2, ticks=320)
    assert hidden_ticks(record) == list(range(40, 321, 40))
    texts = [x.get_text() for x in charts.learning_figure({"a": record}, ["a"]).axes[0].texts]
    assert texts == ["too few episodes ended"]


def test_a_real_rise_or_a_real_collapse_stays():
    rising = old_record(lambda done: 1)
    rising["curve"]["return"] = list(range(200))
    assert hidden_ticks(rising) == []
    collapsing = old_record(lambda done: done < 0.3)
    collapsing["keywords"]["max_episode_steps"] = LIMIT
    assert max(hidden_ticks(collapsing)) < LIMIT


def test_a_new_record_is_drawn_as_it_is_with_its_cost_and_multiplier():
    curve = {
        "steps": [100, 200, 300],
        "return": [None, 9.0, 1.0],
        "success": [None, 1.0, 0.1],
        "violations": [3, 7, 7],
        "interventions": [0, 0, 0],
        "cost": [3.0, 7.0, 7.0],
    }

    def drawn(*curves, **more):
        records = {str(k): {"curve": one, **more} for k, one in enumerate(curves)}
        figure = charts.learning_figure(records, list(records))
        return {x.get_title(): [line.get_ydata() for line in x.lines] for x in figure.axes}

    assert len(drawn(curve)) == 4
    panels = drawn(curve, curve | {"cost": [0.3, 0.5, 0.5], "multiplier": [0, 0.02, 0.01]})
    np.testing.assert_equal(panels["Return"][0], [np.nan, 9, 1])
    np.testing.assert_equal(panels["Cost so far"], [[3, 7, 7], [0.3, 0.5, 0.5]])
    np.testing.assert_equal(panels["Multiplier on the cost"], [[0, 0.02, 0.01]])
    assert drawn(curve, has_cost=False)["Violations so far"] == []
