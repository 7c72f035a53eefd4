"""Where a batch is solved: on the CPU's cores, or with its inner iterations on a GPU."""

from typing import Protocol

from shieldgym.controllers.nrto import helpers
from shieldgym.controllers.nrto.policy import AffinePolicy
from shieldgym.controllers.nrto.task import SOLVERS, Task, one_blas_thread
from shieldgym.errors import InputError, check_choice, check_integer

DEVICES = ("cpu", "cuda")
_ON_DEVICE = ("full-admm", "dr")


class Backend(Protocol):
    solver: str

    def solve(self, tasks: list[Task]) -> list[AffinePolicy]: ...


class Cores:
    """Each process takes the next problem whenever it has finished one."""

    def __init__(self, solver: str, jobs: int | None) -> None:
        self.solver, self._jobs = solver, jobs

    def solve(self, tasks: list[Task]) -> list[AffinePolicy]:
        if len(tasks) < 2 or (jobs := self._jobs or helpers.default_jobs()) == 1:
            return [task.solve() for task in tasks]
        with one_blas_thread():
            return helpers.share(Task.solve, tasks, jobs)


def backend_for(device: str, solver: str | None = None, jobs: int | None = None) -> Backend:
    """Check the three choices, and that the device can be used."""
    check_choice("device", device, DEVICES)
    solver = solver or ("interior" if device == "cpu" else _ON_DEVICE[0])
    check_choice("solver", solver, SOLVERS)
    jobs = None if jobs is None else check_integer("jobs", jobs, low=1)
    if device == "cpu":
        return Cores(solver, jobs)
    if solver not in _ON_DEVICE:
        raise InputError(f"{solver} runs on the CPU only. On a GPU, use: {', '.join(_ON_DEVICE)}.")
    from shieldgym.controllers.nrto.lockstep import Lockstep

    return Lockstep(solver, jobs)
