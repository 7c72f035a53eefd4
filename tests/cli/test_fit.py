import inspect
import os
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from shieldgym.cli import fit as commands
from shieldgym.cli import main
from shieldgym.evaluation import fitting
from shieldgym.models.robust.ellipsoid import Ellipsoid
from shieldgym.models.sparse_gp import ResidualModel
from tests.support.flight_logs import cells, commanded, flight, text, write


@pytest.fixture(autouse=True)
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "log.csv", flight())
    write(tmp_path / "commands.csv", commanded(60))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "load"),
    [
        (
            "residual --points 4 --method cluster",
            lambda path: ResidualModel.load(path).axes[0].weights,
        ),
        ("drag --outliers 0.02", lambda path: fitting.DragSet.load(path).bounds),
        ("disturbance --horizon 4", lambda path: Ellipsoid.load(path).s),
    ],
    ids=["residual", "drag", "disturbance"],
)
def test_an_untidy_log_gives_the_clean_ones_file_with_a_score_and_a_plot(command, load, capsys):
    untidy = text(cells(flight()), ";").replace(".", ",").upper().replace("\n", "\r\n\r\n")
    Path("untidy.csv").write_bytes(f"Flight 1\r\n{untidy}".encode("utf-16"))
    name, *flags = command.split()
    for log in ("log", "untidy"):
        assert (
            main(["fit", name, f"{log}.csv", *flags, "--where", "t > 1", "--out", f"a/{log}"]) == 0
        )
        assert "rows, held out" in capsys.readouterr().out
    np.testing.assert_array_equal(load("a/log"), load("a/untidy"))
    assert imread("a/log.png").std() > 0.05


@pytest.mark.parametrize("name", ["residual", "drag", "disturbance"])
def test_the_flags_and_the_keywords_have_the_same_defaults(name):
    flags, keywords = (
        {k: one.default for k, one in inspect.signature(function).parameters.items()}
        for function in (getattr(commands, name), getattr(fitting, f"fit_{name}"))
    )
    assert flags | {"out": None, "reading": inspect.Parameter.empty} == keywords


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("drag", "Name at least one log"),
        ("drag absent.csv", "Cannot read absent.csv"),
        ("drag log.csv --velocity a b c", "Its columns are: t, px"),
        ("drag log.csv --outliers 5", "outliers is a share"),
        ("drag log.csv --prior 1 0", "prior must be a lower and a higher"),
        ("drag log.csv --prior 1 2", "Least squares gives a drag of 0.3"),
        ("drag log.csv --law cubic", "linear, quadratic"),
        ("drag log.csv --inputs px", "--inputs takes X Y Z"),
        ("drag log.csv --where t<0.3", "samples to score on, and this needs 10"),
        ("drag commands.csv", "the yaw alone does not give it"),
        ("residual log.csv --target velocity", "Pass --command X Y Z"),
        ("residual log.csv --model-frame world", "are for --target velocity"),
        ("residual log.csv --points 1", "points must be"),
        ("residual commands.csv --period 0.01", "or a longer --period"),
        ("disturbance log.csv --horizon 500", "0 rollouts of 500 steps"),
        ("disturbance log.csv --z-down", "Leave out --z-down"),
        ("disturbance log.csv --model bicycle", "point-mass, unicycle, quadcopter"),
        ("disturbance log.csv --model unicycle --states px --inputs vx", "takes 3 --states"),
        ("disturbance log.csv --start 0 0", "start must be a list of 6"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, message, capsys):
    assert main(["fit", *arguments.split(), "--out", "model"]) == 2
    assert message in capsys.readouterr().err
    assert sorted(os.listdir()) == ["commands.csv", "log.csv"]


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("old.json", "already holds old.png"),
        ("log.csv --overwrite", "is one of the logs"),
        ("old.png --overwrite", "cannot hold the model"),
    ],
)
def test_no_file_is_destroyed(out, message, capsys):
    Path("old.png").write_text("a picture")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(f"fit drag log.csv --out {out}".split()) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
