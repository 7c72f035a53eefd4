from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shieldgym.errors import InputError
from shieldgym.evaluation.fitting import fit_residual
from shieldgym.learners.logs.flight import command_samples
from shieldgym.learners.logs.reading import Reading
from shieldgym.learners.logs.source import Logs
from shieldgym.models.sparse_gp import ResidualModel
from tests.support.flight_logs import BIAS, DRAG, LAGS, columns, commanded, flight, vectors, write


def true_residual(inputs):
    return np.exp(-0.1 / LAGS) * (inputs[..., 0] - inputs[..., 1]) / 0.1


def turned(log, pattern, sign, ahead=0.0):
    turn = Rotation.from_rotvec(np.outer(sign * log["yaw"] + ahead, [0, 0, 1]))
    return log | columns(pattern, turn.apply(vectors(log, pattern)))


def _unevenly_thinned():
    log = commanded(rows_per_step=10)
    kept = (np.arange(3000) % 10 == 0) | (np.random.default_rng(0).random(3000) < 0.4)
    return {name: rows[kept] for name, rows in log.items()} | {"t": 1.7e9 + log["t"][kept]}


def _north_east_down():
    log = commanded()
    return {name: -rows if name[-1] in "yzw" else rows for name, rows in log.items()}


@pytest.mark.parametrize(
    ("log", "command_frame", "reading"),
    [
        (commanded(), "heading", {}),
        (_unevenly_thinned(), "heading", {}),
        (turned(commanded(), "v{}", -1), "heading", {"frame": "heading"}),
        (turned(commanded(), "cmd_v{}", 1, ahead=0.08), "world", {}),
        (_north_east_down(), "heading", {"z_down": True}),
    ],
    ids=["at 10 Hz", "uneven", "heading velocity", "world commands", "z down"],
)
def test_each_kind_of_log_gives_one_exact_sample_a_command(log, command_frame, reading, tmp_path):
    logs = Logs(write(tmp_path / "log.csv", log), Reading(hold_out=0, **reading))
    _, (inputs, outputs), _ = command_samples(logs, 0.1, command_frame, "heading")
    np.testing.assert_allclose(inputs[..., 1], vectors(commanded(), "cmd_v{}")[:-1], atol=1e-4)
    np.testing.assert_allclose(outputs, true_residual(inputs), atol=1e-3)


@pytest.mark.slow
def test_commands_give_a_saved_model_of_the_true_lags(tmp_path):
    path = write(tmp_path / "log.csv", commanded())
    fit = fit_residual(path, tmp_path / "lags.npz", command_frame="heading", points=8)
    model = ResidualModel.load(tmp_path / "lags.npz")
    assert (model.target, model.frame, model.period) == ("velocity", "heading", 0.1)
    inputs = np.random.default_rng(1).uniform(-0.6, 0.6, (50, 3, 2))
    np.testing.assert_allclose(model.mean(inputs), true_residual(inputs), atol=0.1)
    assert fit.scores["horizontal_removed"] > 0.98


@pytest.mark.slow
def test_scored_inputs_beyond_the_fitted_ones_are_reported(tmp_path):
    log = commanded(41)
    train = write(tmp_path / "a.csv", log)
    log["cmd_vz"][:10] = 5.0
    test = write(tmp_path / "b.csv", log)
    fit = fit_residual(train, test=test, points=3, method="cluster")
    assert fit.scores["extrapolated"] == 0.25
    assert "25.0% of those samples lie beyond" in fit.report


@pytest.mark.slow
def test_without_commands_the_model_is_the_true_drag(tmp_path):
    train, test = (
        write(tmp_path / "a.csv", flight(step=0.1)),
        write(tmp_path / "b.csv", flight(seed=1)),
    )
    fit = fit_residual(train, test=test, points=6)
    assert (fit.model.target, fit.model.frame) == ("force", "body")
    speeds = np.linspace(-1, 1, 9)[:, None] * [1, 1]
    np.testing.assert_allclose(fit.model.mean(speeds[..., None]), BIAS - DRAG * speeds, atol=0.01)
    felt = vectors(flight(seed=1), "acc_{}")[:, :2]
    assert fit.scores["horizontal_before"] == pytest.approx(np.sqrt(np.mean(felt**2)))
    assert fit.scores["horizontal_after"] == pytest.approx(0.03 / np.sqrt(3), rel=0.15)


def test_an_archive_whose_entry_seems_encrypted_is_called_damaged(tmp_path):
    content = bytearray((Path(__file__).parents[1] / "data" / "residual-1.npz").read_bytes())
    content[content.index(b"PK\x01\x02") + 8] ^= 1
    (tmp_path / "model.npz").write_bytes(content)
    with pytest.raises(InputError, match="is damaged"):
        ResidualModel.load(tmp_path / "model.npz")
