"""Code from the disk cache does what freshly compiled code does, whatever befell the cache."""

import importlib
import os
import pkgutil
import subprocess
import sys
import threading
import time

import numba
import numpy as np
import pytest

import shieldgym
from shieldgym import compile_cache
from shieldgym.compile_cache import baked_digest
from shieldgym.jit import helper, kernel, routine

SOURCES = {
    "plain.py": "GAIN = 3.0\nOFFSET = 0.5\nDEFAULT = 7.0\n",
    "table.txt": "1.0 2.0",
    "parts.py": """
import numpy as np
import plain
from plain import GAIN
from shieldgym.jit import helper, routine

TABLE = np.loadtxt(__file__.replace("parts.py", "table.txt"))

@helper
def inner(x, shift=plain.DEFAULT):
    return GAIN * x + plain.OFFSET + TABLE[1] + shift

@routine
def outer(x):
    return inner(x) * 10.0
""",
    "main.py": """
import parts
from shieldgym.jit import kernel

def bind(step):
    return kernel(lambda x: step(x))

print(bind(parts.outer)(1.0))
""",
    "records.py": """
import sys
import numpy as np
from shieldgym.jit import kernel, record, routine

@routine
def total(one):
    result = 0.0
    for k in range(int(one.terms)):
        for value in one.values:
            result += np.sin(value + k) ** 2 + np.cos(value + k) ** 2
    return result

total_of = kernel(lambda records: total(records[0]))
for size in map(int, sys.argv[1:]):
    records = np.zeros(1, record(values=(float, size), terms=float))
    records["terms"] = 1
    print(round(total_of(records)))
""",
}


class Project:
    """A user's kernels in a folder, with a cache of their own."""

    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"
        for name, text in SOURCES.items():
            (folder / name).write_text(text)
        # Unoptimised, a small routine is called by its name, as the large ones of a tube are.
        self.variables = os.environ | {
            "NUMBA_CACHE_DIR": str(self.cache),
            "XDG_CACHE_HOME": str(folder / "home"),
            "NUMBA_OPT": "0",
            "PYTHONDONTWRITEBYTECODE": "1",
        }

    def start(self, script, *arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, self.folder / script, *arguments]
        return subprocess.Popen(command, env=self.variables, **pipes)

    def run(self, script="main.py", *arguments):
        process = self.start(script, *arguments)
        printed, notices = process.communicate()
        assert process.returncode == 0, notices
        return [float(word) for word in printed.split()], notices

    def edit(self, name, old, new):
        (self.folder / name).write_text((self.folder / name).read_text().replace(old, new))


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.mark.slow
def test_an_edit_to_anything_that_is_baked_in_compiles_again(project):
    assert project.run()[0] == [125.0]
    project.edit("parts.py", "@helper", "# Only the line numbers change.\n@helper")
    assert project.run() == ([125.0], "")
    for name, old, new, expected in [
        ("plain.py", "GAIN = 3.0", "GAIN = -3.0", 65.0),
        ("plain.py", "OFFSET = 0.5", "OFFSET = 1.5", 75.0),
        ("plain.py", "DEFAULT = 7.0", "DEFAULT = 8.0", 85.0),
        ("table.txt", "2.0", "4.0", 105.0),
        ("parts.py", "+ shift", "- shift", -55.0),
    ]:
        project.edit(name, old, new)
        assert project.run()[0] == [expected]


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[:2000] + bytes([x[2000] ^ 1]) + x[2001:]],
    ids=["emptied", "one bit"],
)
def test_a_damaged_entry_is_compiled_again_with_a_notice(project, damage):
    project.run()
    (entry,) = project.cache.rglob("*.nbc")
    entry.write_bytes(damage(entry.read_bytes()))
    result, notices = project.run()
    assert result == [125.0]
    assert "damaged" in notices
    assert project.run() == ([125.0], "")


@pytest.mark.slow
def test_without_a_writable_folder_it_compiles_and_says_so(project):
    for blocked in (project.cache, project.folder / "home"):  # permissions do not stop root
        blocked.touch()
    result, notices = project.run()
    assert result == [125.0]
    assert "Set NUMBA_CACHE_DIR" in notices


@pytest.mark.slow
def test_processes_that_start_together_on_a_cold_cache_keep_their_own_code(project):
    sizes = ["2", "3", "4", "3"]
    processes = [project.start("records.py", size) for size in sizes]
    assert [process.communicate()[0].strip() for process in processes] == sizes
    assert len(list(project.cache.rglob("*.nbc"))) == 3
    assert project.run("records.py", "4", "2", "3") == ([4, 2, 3], "")


def test_entries_that_went_unused_for_long_are_deleted(tmp_path):
    old, recent = tmp_path / "old.nbc", tmp_path / "recent.nbc"
    for path, days in ((old, 40), (recent, 20)):
        path.touch()
        os.utime(path, (time.time() - days * 86400,) * 2)
    compile_cache._write(tmp_path / "new.nbc", b"code")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new.nbc", "recent.nbc"]


def test_a_constant_that_changes_in_a_process_ends_the_trust_in_its_digest():
    table = np.ones(2)
    first = helper(lambda: table[0])
    assert baked_digest(first) == baked_digest(first) is not None
    for table[0] in (2.0, 1.0):  # the process may hold either version from now on
        assert baked_digest(first) is None
    lock = threading.Lock()
    assert baked_digest(lambda: lock) is None


def test_the_forests_search_depends_on_its_hold_gain(monkeypatch):
    from shieldgym.shields.forest import tube
    from shieldgym.shields.gatekeeper import search

    def digest():
        monkeypatch.setattr(compile_cache, "_digests_seen", {})  # as in a new process
        return baked_digest(search.compile_search(tube.ForestTube.functions).decide.py_func)

    before = digest()
    monkeypatch.setattr(tube, "HOLD_GAIN", -3.0)
    assert len({before, digest(), None}) == 3


def test_every_kernel_of_the_package_can_be_cached():
    names = [one.name for one in pkgutil.walk_packages(shieldgym.__path__, "shieldgym.")]
    modules = [importlib.import_module(name) for name in names if "__main__" not in name]
    kernels = {x.py_func for one in modules for x in vars(one).values() if hasattr(x, "py_func")}
    assert len(kernels) > 40
    assert [kernel for kernel in kernels if baked_digest(kernel) is None] == []


def test_a_users_numba_code_can_call_a_routine_that_a_kernel_has_specialised():
    @routine
    def stretched(x, unused, factor=2.0):
        for _ in range(100):
            x = np.sin(x) + factor
        return x

    ours = kernel(lambda x: stretched(x, 1.0) + stretched(-x, 2.0, factor=3.0))
    assert ours(0.5) == pytest.approx(stretched(0.5, 0) + stretched(-0.5, 0, 3.0))
    assert numba.njit(lambda x: stretched(x, 7.0, 4.0))(0.5) == pytest.approx(stretched(0.5, 0, 4))
