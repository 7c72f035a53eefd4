"""A table that a spreadsheet or an editor has saved is read rightly, or refused with the cause."""

import csv
import io
import json
import re
import shutil
from dataclasses import replace

import pytest

import shieldgym
from shieldgym.errors import InputError
from shieldgym.evaluation.comparison import episode_table
from tests.support.comparisons import STORED


@pytest.fixture(params=["1", "2", "3", "2 unfinished", "3 unfinished"])
def folder(request, tmp_path):
    shutil.copytree(STORED / f"results-{request.param[0]}", tmp_path, dirs_exist_ok=True)
    if "unfinished" in request.param:
        unfinish(tmp_path)
    return tmp_path


def unfinish(folder):
    run = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(run | {"rows": None, "complete": False}))


def resave(folder, cells=None, delimiter=",", end="\n", encoding="utf-8", last=True, flip=False):
    """`cells` gives a function for each column that changes, or for "*", which is all."""
    header, *rows = csv.reader((folder / "episodes.csv").read_text().splitlines())
    for column, change in (cells or {}).items():
        for row in rows:
            row[:] = [
                change(x) if column in (name, "*") else x
                for name, x in zip(header, row, strict=True)
            ]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end)
    writer.writerows([header, *rows[:: -1 if flip else 1]])
    content = text.getvalue() if last else text.getvalue().removesuffix(end)
    (folder / "episodes.csv").write_bytes(content.encode(encoding))


def commas(cell):
    return cell.replace(".", ",")


@pytest.mark.parametrize(
    "how",
    [
        {"end": "\r"},
        {"end": "\r\n", "last": False, "encoding": "utf-8-sig"},
        {"last": False},
        {"last": False, "delimiter": ";", "cells": {"*": commas}},
        {"delimiter": "\t", "encoding": "utf-16"},
        {"flip": True},
        {"cells": {"success": {"0": "FALSE", "1": "TRUE"}.get}},
        {"cells": {"steps": lambda x: f"{int(x):.2E}"}},
        {"cells": {"disturbance_scale": lambda x: float(x) + 1e-10}},
    ],
)
def test_another_spelling_gives_the_same_results(folder, how):
    expected = shieldgym.load_results(folder)
    resave(folder, **how)
    if (traces := folder / "traces.jsonl").exists():
        text = traces.read_text().strip().replace("\n", how.get("end", "\n"))
        traces.write_bytes(text.encode(how.get("encoding", "utf-8")))
    assert shieldgym.load_results(folder) == expected


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"cells": {"agent": str.upper}}, "its agent and shield is"),
        ({"cells": {"shield": lambda x: "1.00E-03"}}, "'1.00E-03'"),
        ({"cells": {"env": str.lower}}, "its env is"),
        ({"cells": {"seed": lambda x: "1.23457E+11"}}, "its seed is 123457000000"),
        ({"cells": {"steps": lambda x: "1.000"}, "delimiter": ";"}, "steps is '1.000'"),
        ({"cells": {"return": lambda x: "1,59638E+16"}, "delimiter": ";"}, "for thousands"),
        ({"cells": {"return": lambda x: "1,596"}}, "return is '1,596'"),
        ({"cells": {"success": lambda x: "20"}}, "not 0 or 1"),
    ],
)
def test_a_retyped_cell_is_named(folder, how, message):
    resave(folder, **how)
    with pytest.raises(InputError, match=rf"episodes\.csv.*{re.escape(message)}"):
        shieldgym.load_results(folder)


def test_a_row_that_was_cut_anywhere_is_never_misread(tmp_path):
    unfinish(shutil.copytree(STORED / "results-2", tmp_path, dirs_exist_ok=True))
    first, second, *_ = shieldgym.load_results(tmp_path).episodes
    second = replace(second, failure="agent: café")
    (tmp_path / "failures.log").write_text(f"{second.case}\nTraceback\n")
    whole, row = episode_table.table([first], False), episode_table.lines([second], False).encode()
    for cut in range(len(row)):
        (tmp_path / "episodes.csv").write_bytes(whole.encode() + row[:cut])
        assert shieldgym.load_results(tmp_path).episodes == [first]
