"""The splitting solvers on an NVIDIA GPU. CuPy holds the memory, and launches `splitting.cu`.

This has not been run on a GPU. docs/gpu.md lists what is tested without one.
"""

from importlib import metadata, resources
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nrto import packing
from shieldgym.errors import DeviceError, MissingExtraError, import_extra

KERNEL_SOURCE = resources.files(__package__).joinpath("splitting.cu").read_text("ascii")
THREADS = 256
ITERATIONS_PER_LAUNCH = 500
"""A launch cannot be interrupted, and a GPU that also drives a screen ends one that takes long."""

_RUNNING, _MISFIT = 0.0, -1.0
_LARGEST = 2**31 - 2**16  # the kernel counts within one subproblem in 32 bits
_INSTALL = 'In your clone of shieldgym, run: pip install ".[{}]"'
_INSTEAD = 'run in your clone: pip uninstall cupy-cuda13x, and then pip install ".[gpu-cuda12]"'


class Device:
    """One solver's kernel on CuPy's current device, in double precision.

    Raises:
        MissingExtraError: CuPy is not installed.
        DeviceError: The driver, the GPU or NVRTC is missing.
    """

    def __init__(self, solver: str) -> None:
        try:
            self.cupy = import_extra("cupy", _extra())
        except MissingExtraError as error:
            other = "" if _has_cuda12() else f". If your driver stops at CUDA 12, {_INSTEAD}"
            raise MissingExtraError(f"{error}{other}") from error
        _check_device(self.cupy.cuda.runtime)
        self._kernel = self.cupy.RawKernel(KERNEL_SOURCE, solver.replace("-", "_"))
        try:
            self._kernel.compile()
        except (self.cupy.cuda.compiler.CompileException, RuntimeError) as error:
            older = "" if _has_cuda12() else f". For compute capability below 7.5, {_INSTEAD}"
            raise DeviceError(
                f'device="cuda" could not compile its kernel with NVRTC ({error}). '
                f"It needs the CUDA libraries. {_INSTALL.format(_extra())}{older}"
            ) from error

    def run(self, packed: list[Array]) -> list[Array]:
        """Solve one or more packed subproblems, and return their packed results.

        However many there are, that takes one upload, one launch for each look at their statuses,
        and one download at the end.
        """
        cupy, count = self.cupy, len(packed)
        sizes = np.array([packing.sizes(one) for one in packed])
        if sizes.max() > _LARGEST:
            raise DeviceError(
                f'A subproblem needs {sizes.max() / 2**27:.0f} GiB, and device="cuda" allows 16 '
                'for one. Use device="cpu", or shorten the horizon.'
            )
        ends = sizes.cumsum(axis=0)
        offsets = (ends - sizes + [3 * count, 0, 0]).astype(float)
        try:
            given = cupy.asarray(np.concatenate([offsets.ravel(), *packed]), blocking=True)
            results, work, statuses = (cupy.empty(int(size)) for size in (*ends[-1, 1:], count))
        except MemoryError as error:
            raise DeviceError(
                f"These {count:,} problems need {ends[-1].sum() / 2**27:.2g} GiB at once, which "
                f'is not free ({error}). Solve fewer at a time, or use device="cpu".'
            ) from error
        launches, seen = 0, np.full(count, _RUNNING)
        while (seen == _RUNNING).any():
            counts = np.int64(launches), np.int64(ITERATIONS_PER_LAUNCH)
            self._kernel((count,), (THREADS,), (given, results, work, statuses, *counts))
            launches, seen = launches + 1, cupy.asnumpy(statuses)
        if (seen == _MISFIT).any():
            raise DeviceError("splitting.cu and packing.py disagree on the size of a subproblem.")
        return np.split(cupy.asnumpy(results), ends[:-1, 1])


def _has_cuda12() -> bool:
    """CuPy's builds overwrite each other, so advice must keep to the one that is installed."""
    return any(True for _ in metadata.distributions(name="cupy-cuda12x"))


def _extra() -> str:
    return "gpu-cuda12" if _has_cuda12() else "gpu"


def _check_device(runtime: Any) -> None:
    try:
        if runtime.getDeviceCount() > 0:
            return
        reason = "CUDA counts no devices"
    except runtime.CUDARuntimeError as error:
        reason = str(error)
    # CUDA reports an absent driver as an insufficient one, and only the version tells them apart.
    version, advice = runtime.driverGetVersion(), ""
    if not version:
        missing = "an NVIDIA GPU and its driver, and no driver is installed"
    elif "InsufficientDriver" in reason:
        newest = f"{version // 1000}.{version % 1000 // 10}"
        missing = f"a newer NVIDIA driver: this one stops at CUDA {newest}, too old for this CuPy"
        if version // 1000 == 12 and not _has_cuda12():
            advice = f" To keep this driver, {_INSTEAD}"
    else:
        missing = f"an NVIDIA GPU, and the driver offers none ({reason})"
    raise DeviceError(
        f'device="cuda" needs {missing}. Use device="cpu" to solve without one.{advice}'
    )
