"""Whichever write fails, the same command goes on; and no command destroys what is not its own."""

import builtins
import errno
import itertools
import os
import subprocess
import sys
import types
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

import shieldgym
from shieldgym import registry
from shieldgym.claims import claimed
from shieldgym.errors import InputError
from shieldgym.evaluation.fitting import fit_drag
from shieldgym.evaluation.report import page
from shieldgym.evaluation.reproductions.output import write_record, write_table
from shieldgym.evaluation.training import loop as training
from tests.support.comparisons import ROOM, STORED, compare, untimed
from tests.support.flight_logs import cells, flight, text


class Disk:
    """Lets `room` writes, renames and syncs under a folder pass, and fails all after, halfway."""

    def __init__(self, patch, folder, room):
        self.room, self.filled = room, False
        real_open, write_bytes, replace, fsync = open, Path.write_bytes, Path.replace, os.fsync

        def opening(path, mode="r", *rest, **keywords):
            if mode == "ab" and Path(path).is_relative_to(folder):
                self.use(lambda: write_bytes(path, self.torn(path)))
            return real_open(path, mode, *rest, **keywords)

        def writing(path, content):
            self.use(lambda: write_bytes(path, content[: len(content) // 2]))
            return write_bytes(path, content)

        patch.setattr(builtins, "open", opening)
        patch.setattr(Path, "write_bytes", writing)
        patch.setattr(Path, "replace", lambda *paths: self.use() or replace(*paths))
        patch.setattr(os, "fsync", lambda file: self.use() or fsync(file))

    def torn(self, path):
        return (path.read_bytes() if path.exists() else b"") + b"Cas"

    def use(self, halfway=lambda: None):
        self.room -= 1
        if self.room < 0:
            self.filled = True
            halfway()
            raise OSError(errno.ENOSPC, "No space left on device")


def train(out, **keywords):
    small = {"steps": 20, "num_envs": 8, "tuning": {"rollout": 8, "epochs": 1, "width": 4}}
    return shieldgym.train(ROOM, "ppo", None, out=out, progress=False, **small | keywords)


def trained(out):
    record = train(out).training
    assert shieldgym.load_policy(out).training == record
    return record["complete"]


def compared(out):
    results = compare("naive", "none", out=out, max_episode_steps=2)
    assert shieldgym.load_results(out) == results
    return untimed(results), results.traces


def saved(out):
    shieldgym.load_results(STORED / "results-2").save(out)
    return shieldgym.load_results(out)


def fitted(out):
    fit_drag(out.parent / "log.csv", out / "drag.json")
    return (out / "drag.json").read_text()


def reproduced(out):
    return shieldgym.reproduce("toy", out)


def toy_paper(folder, quick, progress):
    for rows in ([{"x": 1}], [{"x": 1}, {"x": 2}]):
        write_table(folder / "table.csv", rows)
    write_record(folder, "toy", quick)


COMMANDS = [trained, compared, saved, fitted, reproduced]


@pytest.fixture(autouse=True)
def quick_commands(monkeypatch, tmp_path):
    ticks = itertools.count()  # so that a checkpoint is due halfway through the rollout
    monkeypatch.setattr(training, "time", types.SimpleNamespace(perf_counter=ticks.__next__))
    monkeypatch.setattr(training, "CHECKPOINT_SECONDS", 4)
    monkeypatch.setattr(page, "render_report", lambda *arguments: "A report")
    monkeypatch.setattr(Figure, "savefig", lambda self, file, **keywords: file.write(b"A plot"))
    monkeypatch.setattr("shieldgym.evaluation.fitting.drag.drag_figure", lambda *_: Figure())
    paper = types.SimpleNamespace(FILES=["table.csv"], run=toy_paper)
    monkeypatch.setitem(sys.modules, "toy_paper", paper)
    monkeypatch.setitem(registry.PAPERS, "toy", "toy_paper")
    (tmp_path / "log.csv").write_text(text(cells(flight(60))))


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_the_same_command_goes_on_whichever_write_failed(command, tmp_path, monkeypatch):
    expected = command(tmp_path / "whole")
    for room in itertools.count():
        out = tmp_path / str(room)
        with monkeypatch.context() as patch:
            disk = Disk(patch, out, room)
            try:
                command(out)
            except InputError as error:
                message = str(error)
        if not disk.filled:
            break
        assert "No space left" in message
        assert command(out) == expected
        assert names(out) == names(tmp_path / "whole")
    assert room >= 6


def test_a_leftover_that_was_changed_since_is_not_replaced(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space"):  # noqa: PT012
        Disk(patch, tmp_path, 3)
        reproduced(tmp_path)
    with pytest.raises(InputError, match=r"already holds table\.csv"):
        shieldgym.reproduce("toy", tmp_path, quick=True)
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(InputError, match=r"already holds table\.csv"):
        reproduced(tmp_path)


@pytest.mark.parametrize(
    ("command", "first"),
    [
        *zip(
            COMMANDS, ["checkpoint.pt", "run.json", "run.json", "drag.png", "run.json"], strict=True
        ),
        (lambda out: shieldgym.render(ROOM, "naive", None, out=out / "a.gif"), "a.gif"),
    ],
)
def test_a_second_run_is_refused(command, first, tmp_path):
    out = tmp_path / "out"
    with claimed(out, [first], False), pytest.raises(InputError, match="Another run is writing"):
        command(out)
    assert names(out) == []


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork here.")
def test_a_killed_run_blocks_nothing_even_if_its_forked_child_lives(tmp_path):
    program = f"""
import os, sys
from shieldgym.claims import claimed, scratch_for
with claimed({str(tmp_path / "out")!r}, ["run.json"], False) as folder:
    scratch_for(folder / "run.json").write_text("half")
    if os.fork():
        os.kill(os.getpid(), 9)
    print(flush=True)
    sys.stdin.read()
    os._exit(0)"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as process:
        process.stdout.readline()
        assert process.wait() == -9
        reproduced(tmp_path / "out")
    assert names(tmp_path / "out") == ["run.json", "table.csv"]


@pytest.mark.slow
def test_overwriting_deletes_only_what_shieldgym_wrote(tmp_path):
    logs = tmp_path / "tensorboard"
    train(tmp_path, steps=128)
    (ours,) = logs.iterdir()
    for folder in (logs, logs / "other"):
        with SummaryWriter(folder) as writer:
            writer.add_scalar("safety/violations", 1)
    (tmp_path / "failures.log").write_text("mine")
    mine = {path for path in tmp_path.rglob("*") if path != ours}
    train(tmp_path, seed=1, overwrite=True)
    compare("naive", "none", out=tmp_path, max_episode_steps=2, overwrite=True)
    assert mine < set(tmp_path.rglob("*"))
    assert not ours.exists()
