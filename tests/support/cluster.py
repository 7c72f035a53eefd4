"""A Dask cluster for tests."""

import contextlib
import subprocess
import sys
from pathlib import Path

from tests.support.comparisons import wait_for


@contextlib.contextmanager
def dask_cluster(tmp_path, variables=None, workers=2):
    """Yield the address of a real scheduler with workers on 127.0.0.1, and the processes."""
    import distributed

    record, processes = tmp_path / "scheduler.json", []

    def start(role, *flags):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--host", "127.0.0.1"]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command += ["--scheduler-file", str(record), *flags]
        processes.append(subprocess.Popen(command, cwd=Path(__file__).parents[2], env=variables))

    try:
        start("scheduler", "--port", "0")
        wait_for(record.exists)
        for _ in range(workers):
            start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", str(tmp_path))
        with distributed.Client(scheduler_file=record, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
            address = client.scheduler.address
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()
