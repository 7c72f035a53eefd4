"""Workers end with a run that is killed, also where an orphan keeps its parent's id."""

import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.support.comparisons import wait_for

PROGRAM = """
import os, sys
from shieldgym.evaluation.workers.processes import ProcessPool

pool = ProcessPool(b"", 1)
pool.submit(0, []).exception()
parent = os.getpid()

def as_on_windows():
    os.getppid = lambda: parent
    return os.getpid()

print(pool._executors[0].submit(as_on_windows).result(), flush=True)
sys.stdin.read()
"""


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_a_worker_ends_with_its_killed_parent():
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    command, root = [sys.executable, "-c", PROGRAM], Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stderr=subprocess.DEVNULL, **pipes) as run:
        worker = psutil.Process(int(run.stdout.readline()))
        assert not has_ended(worker)
        run.kill()
    try:
        wait_for(lambda: has_ended(worker), 30)
    finally:
        if not has_ended(worker):
            worker.kill()
