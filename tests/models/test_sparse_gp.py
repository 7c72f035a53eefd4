"""The sparse process against closed forms, and its file."""

import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from shieldgym.errors import InputError, MissingExtraError
from shieldgym.learners.fitting.gp import fit_gp, fit_residual, posterior
from shieldgym.models.robust.ellipsoid import Ellipsoid
from shieldgym.models.sparse_gp import ResidualModel, SparseGP

STORED = Path(__file__).parents[1] / "data" / "residual-1.npz"


def truth(x):
    return 3 + np.sin(2 * x[:, 0]) - 0.02 * x[:, 1]


def data(count, seed):
    generator = np.random.default_rng(seed)
    x = generator.uniform([-2, 100], [2, 200], (count, 2))
    return x, truth(x) + generator.normal(0, 0.1, count)


@pytest.fixture(scope="module")
def fitted():
    return fit_gp(*data(600, 0), points=16)


def kernel(a, b):
    return 1.7 * np.exp(-0.5 * ((a - b.T) / 0.6) ** 2)


@pytest.mark.parametrize("count", [5, 12])
def test_the_posterior_is_the_papers_and_exact_when_every_row_is_a_point(count):
    x, new = np.linspace(-3, 3, 12)[:, None], np.linspace(-4, 4, 9)[:, None]
    y, places = np.sin(x[:, 0]), np.linspace(-3, 3, count)[:, None]
    gp = SparseGP(
        places, *posterior(x, y, places, np.array([0.6]), 1.7, 0.04), [0.6], 1.7**0.5, 0, 0.2
    )
    if count == 12:
        gain = kernel(new, x) @ np.linalg.inv(kernel(x, x) + 0.04 * np.eye(12))
        mean, variance = gain @ y, 1.7 - np.diag(gain @ kernel(x, new))
    else:
        mm, mn, star = kernel(places, places), kernel(places, x), kernel(new, places)
        inner = np.linalg.inv(mm + mn @ mn.T / 0.04)
        mean = star @ inner @ mn @ y / 0.04
        variance = 1.7 - np.diag(star @ (np.linalg.inv(mm) - inner) @ star.T)
    assert_allclose(gp.mean(new), mean, atol=1e-5)
    assert_allclose(gp.deviation(new) ** 2, variance, atol=1e-5)


def test_it_learns_the_function_and_the_noise_and_beats_cluster_selection(fitted):
    x, _ = data(300, 1)
    errors = fitted.mean(x) - truth(x)
    cluster = fit_gp(*data(600, 0), points=16, method="cluster")
    assert errors.std() < 0.03 < np.std(cluster.mean(x) - truth(x))
    assert fitted.noise == pytest.approx(0.1, rel=0.15)
    assert np.mean(np.abs(errors) < 3 * fitted.deviation(x)) > 0.95
    assert fitted.deviation([[9, 150]]) > 20 * fitted.deviation([[0, 150]])
    rows = set(map(tuple, data(600, 0)[0].round(6)))
    assert set(map(tuple, cluster.points.round(6))) <= rows
    assert not set(map(tuple, fitted.points.round(6))) & rows


def test_casadi_has_the_same_mean_and_its_gradient(fitted):
    symbol, point = ca.SX.sym("x", 2), np.array([0.3, 140.0])
    mean = fitted.casadi_mean(symbol)
    value, gradient = ca.Function("f", [symbol], [mean, ca.gradient(mean, symbol)])(point)
    steps = 1e-3 * np.eye(2)
    assert float(value) == pytest.approx(fitted.mean([point])[0], abs=1e-7)
    assert_allclose(
        gradient.full().ravel(),
        (fitted.mean(point + steps) - fitted.mean(point - steps)) / 2e-3,
        atol=1e-4,
    )


@pytest.mark.slow
def test_a_saved_model_loads_and_runs_without_torch(fitted, tmp_path):
    ResidualModel((fitted, fitted), "velocity", "heading", 0.1).save(tmp_path / "model.npz")
    program = f"""
import sys
sys.modules["torch"] = sys.modules["gpytorch"] = None
import casadi
from shieldgym.models.sparse_gp import ResidualModel
model = ResidualModel.load({str(tmp_path / "model.npz")!r})
print(float(model.casadi_mean(casadi.DM([[0.3, 140], [0, 0]]))[0]), model.period)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert_allclose(np.array(result.stdout.split(), float), [*fitted.mean([[0.3, 140]]), 0.1])


def test_a_version_1_file_still_opens():
    model = ResidualModel.load(STORED)
    assert (model.target, model.frame, model.period) == ("force", "body", None)
    assert_allclose(model.mean([[[1.0], [-0.5]]]), [[-0.4, 0.2]], atol=0.01)


def test_fitting_is_repeatable_and_takes_constant_columns():
    inputs = np.stack([np.linspace(0, 1, 50), np.ones(50)], axis=1)[:, None]
    first, second = (
        fit_residual(
            inputs, np.full((50, 1), 2.0), target="velocity", frame="world", period=1, points=4
        )
        for _ in range(2)
    )
    assert_equal(first.axes[0].points, second.axes[0].points)
    assert_allclose(first.mean(inputs), 2.0)


def test_bad_input_is_refused(tmp_path, monkeypatch):
    x, y = data(30, 0)
    with pytest.raises(InputError, match="there are 30"):
        fit_gp(x, y, points=40)
    with pytest.raises(InputError, match="outputs holds NaN"):
        fit_gp(x, y * np.nan)
    (tmp_path / "cut.npz").write_bytes(STORED.read_bytes()[:900])
    with pytest.raises(InputError, match="damaged"):
        ResidualModel.load(tmp_path / "cut.npz")
    Ellipsoid(None, np.eye(2)[None], 1.0).save(tmp_path / "other.npz")
    with pytest.raises(InputError, match="not a residual model"):
        ResidualModel.load(tmp_path / "other.npz")
    monkeypatch.setitem(sys.modules, "gpytorch", None)
    with pytest.raises(MissingExtraError, match=r"\[gp\]"):
        fit_gp(x, y)
