"""The command line on narrow encodings, closed pipes and full disks."""

import contextlib
import io
import os
import sys

import pytest

import shieldgym
from shieldgym import cli

PAGES = [[], *([name] for name in cli._COMMANDS), *(["fit", name] for name in cli._FITS)]


def run(words):
    try:
        return cli.main(words)
    except SystemExit as stop:
        return stop.code


def printed(words, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream):
        status = run(words)
    stream.seek(0)
    return status, stream.read()


def test_the_version_is_told():
    assert printed(["--version"], "ascii") == (0, f"shieldgym {shieldgym.__version__}\n")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
@pytest.mark.parametrize("page", PAGES, ids=" ".join)
def test_help_is_legible_in_a_narrow_encoding(page, encoding):
    status, text = printed([*page, "--help"], encoding)
    assert (status, "usage" in text, "\\" in text) == (0, True, False)


def test_what_an_encoding_lacks_is_spelt_out():
    status, text = printed(["reproduce", "−2τé中"], "cp1252")
    assert (status, r"'-2taué\u4e2d'" in text) == (2, True)


@pytest.mark.parametrize("fit", ["drag", "residual", "disturbance"])
@pytest.mark.parametrize("flag", ["--hold-out 1.5", "--frame up", "--time-unit days"])
def test_a_refused_flag_is_worded_without_the_parsers_names(fit, flag, tmp_path):
    words = ["fit", fit, "log.csv", "--out", str(tmp_path / "a.npz"), *flag.split()]
    status, text = printed(words, "utf-8")
    assert (status, flag.split()[1] in text, "tyro" in text) == (2, True, False)


@pytest.mark.parametrize(("words", "status"), [(["list"], 0), (["-h"], 0), (["reproduce", "x"], 2)])
def test_a_closed_pipe_changes_no_outcome(words, status):
    reader, writer = os.pipe()
    os.close(reader)
    with (
        open(writer, "w", buffering=1, encoding="utf-8") as pipe,
        contextlib.redirect_stdout(pipe),
        contextlib.redirect_stderr(pipe),
    ):
        assert run(words) == status


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_output_that_is_lost_to_a_full_disk_is_an_error(capsys):
    with open("/dev/full", "w") as full, contextlib.redirect_stdout(full):
        assert run(["list"]) == 2
    assert "Cannot write the output" in capsys.readouterr().err
