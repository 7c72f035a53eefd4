"""Two real flights from Ullah and Baca's NanoBench. docs/fitting.md says how to get them."""

import os
from pathlib import Path

import numpy as np
import pytest

from shieldgym.evaluation.fitting import fit_drag, fit_residual

BESIDE = Path(__file__).resolve().parents[3] / "shared" / "data" / "nanobench"
FOLDER = Path(os.environ.get("SHIELDGYM_NANOBENCH", BESIDE))
CIRCLE, EIGHT = FOLDER / "circle_fast.csv", FOLDER / "figure8_fast.csv"
LEAST_SQUARES = np.array([[0.410, 0.420], [0.404, 0.406]])  # each flight's drag on x and y

pytestmark = [
    pytest.mark.skipif(
        not (CIRCLE.is_file() and EIGHT.is_file()),
        reason="The NanoBench flights are absent. Set SHIELDGYM_NANOBENCH to their folder.",
    ),
    pytest.mark.parametrize(
        ("train", "test"), [(CIRCLE, EIGHT), (EIGHT, CIRCLE)], ids=["circle", "figure eight"]
    ),
]


@pytest.mark.slow
def test_the_residual_removes_70_percent_on_the_other_flight(train, test):
    scores = fit_residual(train, test=test, where="pz > 0.3").scores
    assert scores["horizontal_before"] == pytest.approx(0.295, abs=0.01)
    assert min(scores["x_removed"], scores["y_removed"], scores["horizontal_removed"]) >= 0.7


def test_the_drag_set_narrows_around_both_flights_least_squares(train, test):
    low, high = fit_drag(train, test=test, where="pz > 0.3").model.bounds.T
    assert ((low <= LEAST_SQUARES) & (high >= LEAST_SQUARES)).all()
    assert (high - low < 0.15 * 2.0).all()
