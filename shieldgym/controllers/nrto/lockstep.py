"""A batch on a GPU, in rounds.

The host prepares each problem's next subproblem, on all its cores, and the device then solves them
together. A problem that has finished leaves the batch.
"""

from itertools import islice
from typing import Any

from shieldgym.arrays import Array
from shieldgym.controllers.nrto import helpers, packing
from shieldgym.controllers.nrto.cuda import Device
from shieldgym.controllers.nrto.policy import AffinePolicy
from shieldgym.controllers.nrto.subproblem import Answer
from shieldgym.controllers.nrto.task import Task, inner_solver, one_blas_thread

_HOST_SECONDS = 0.05  # about what the host spends on one problem of the arm's size


class Lockstep:
    def __init__(self, solver: str, jobs: int | None) -> None:
        self.solver, self._jobs, self._device = solver, jobs, Device(solver)

    def solve(self, tasks: list[Task]) -> list[AffinePolicy]:
        with one_blas_thread():
            try:
                return self._solve(tasks, min(self._jobs or helpers.default_jobs(), len(tasks)))
            except helpers.HelperError:  # its searches are lost, and an error belongs here
                pass
            return self._solve(tasks, 1)

    def _solve(self, tasks: list[Task], jobs: int) -> list[AffinePolicy]:
        with helpers.Crew() as crew:
            others = crew.hire(jobs - 1, done=_HOST_SECONDS * len(tasks))
            count = 1 + len(others)
            for k, helper in enumerate(others, start=1):
                helper.send(_begin, tasks[k::count])
            own = Share(tasks[::count])
            shares = [own.packed, *(helper.receive() for helper in others)]
            while any(shares):
                results = iter(self._device.run([one for share in shares for one in share]))
                parts = [list(islice(results, len(share))) for share in shares]
                for helper, part in zip(others, parts[1:], strict=True):
                    helper.send(_advance, part)
                shares = [own.advance(parts[0]), *(helper.receive() for helper in others)]
            for helper in others:
                helper.send(_end)
            policies = [own.policies, *(helper.receive() for helper in others)]
        return [policies[k % count][k // count] for k in range(len(tasks))]


class Share:
    """The searches that one process runs.

    Attributes:
        packed: The subproblem that each unfinished search waits for, ready for the device.
        policies: The results so far, by the place of their task.
    """

    def __init__(self, tasks: list[Task]) -> None:
        self.policies: dict[int, AffinePolicy] = {}
        self._searches = [task.search() for task in tasks]
        self._solvers: list[Any] = [inner_solver(task.solver) for task in tasks]
        self._resume(dict.fromkeys(range(len(tasks))))

    def advance(self, results: list[Array]) -> list[Array]:
        """Take the device's result for each of `packed`, and return the next ones."""
        self._resume(
            {
                k: self._solvers[k].end(cones, data, packing.unpack(result, start))
                for (k, cones, data, start), result in zip(self._waiting, results, strict=True)
            }
        )
        return self.packed

    def _resume(self, answers: dict[int, Answer | Any]) -> None:
        self._waiting: list[tuple[Any, ...]] = []
        self.packed: list[Array] = []
        for k, answer in answers.items():
            try:
                cones = self._searches[k].send(answer)
            except StopIteration as end:
                self.policies[k] = end.value
                continue
            data, start = self._solvers[k].begin(cones)
            self._waiting.append((k, cones, data, start))
            self.packed.append(packing.pack(self._solvers[k], data, start))


_held: list[Share] = []  # in a helper, its share of the running batch


def _begin(tasks: list[Task]) -> list[Array]:
    _held[:] = [Share(tasks)]
    return _held[0].packed


def _advance(results: list[Array]) -> list[Array]:
    return _held[0].advance(results)


def _end() -> dict[int, AffinePolicy]:
    return _held.pop().policies
