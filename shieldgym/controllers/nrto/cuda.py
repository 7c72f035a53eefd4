"""The splitting solvers' arrays on an NVIDIA GPU, through CuPy.

This has not been run on a GPU. docs/gpu.md lists what is tested without one.
"""

from importlib import metadata, resources
from typing import Any

import numpy as np

from shieldgym.arrays import Array
from shieldgym.controllers.nrto.backend import Backend
from shieldgym.errors import DeviceError, InputError, MissingExtraError, import_extra

KERNEL_NAME = "project_cones"
KERNEL_SOURCE = resources.files(__package__).joinpath(f"{KERNEL_NAME}.cu").read_text("ascii")
_LANES, _CONES_PER_BLOCK = 32, 4
_INSTALL = 'In your clone of shieldgym, run: pip install ".[{}]"'
_INSTEAD = 'run in your clone: pip uninstall cupy-cuda13x, and then pip install ".[gpu-cuda12]"'


class CudaBackend(Backend):
    """CuPy's current device, in double precision.

    Raises:
        MissingExtraError: CuPy is not installed.
        DeviceError: The driver, the GPU or a CUDA library is missing.
    """

    def __init__(self) -> None:
        try:
            self.xp = import_extra("cupy", _extra())
        except MissingExtraError as error:
            other = "" if _has_cuda12() else f". If your driver stops at CUDA 12, {_INSTEAD}"
            raise MissingExtraError(f"{error}{other}") from error
        _check_device(self.xp.cuda.runtime)
        _check_libraries(self.xp.cuda)
        self._kernel = self.xp.RawKernel(KERNEL_SOURCE, KERNEL_NAME)
        try:
            self._kernel.compile()
        except (self.xp.cuda.compiler.CompileException, RuntimeError) as error:
            older = "" if _has_cuda12() else f". For compute capability below 7.5, {_INSTEAD}"
            raise DeviceError(
                f'device="cuda" could not compile its kernel with NVRTC ({error}). '
                f"It needs the CUDA libraries. {_INSTALL.format(_extra())}{older}"
            ) from error

    def upload(self, array: Array) -> Any:
        return self.xp.asarray(array, dtype=np.float64, order="C", blocking=True)

    def download(self, array: Any) -> Array:
        return self.xp.asnumpy(array)

    def project(self, heights: Any, vectors: Any, caps: Any) -> tuple[Any, Any]:
        if vectors.ndim != 2 or not heights.shape == caps.shape == vectors.shape[:1]:
            raise InputError(
                "heights, vectors and caps must have shapes (m,), (m, n) and (m,), "
                f"not {heights.shape}, {vectors.shape} and {caps.shape}."
            )
        # A raw kernel sees only addresses, so it would misread a view or another type in silence.
        given = [self.xp.ascontiguousarray(a, dtype=np.float64) for a in (heights, vectors, caps)]
        count, width = vectors.shape
        new_heights, new_vectors = self.xp.empty(count), self.xp.empty((count, width))
        if count:  # CUDA refuses an empty grid
            self._kernel(
                ((count + _CONES_PER_BLOCK - 1) // _CONES_PER_BLOCK,),
                (_CONES_PER_BLOCK * _LANES,),
                (*given, new_heights, new_vectors, np.int64(count), np.int64(width)),
            )
        return new_heights, new_vectors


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


def _check_libraries(cuda: Any) -> None:
    """CuPy loads these on first use, which would be in the middle of a solve."""
    for module, name in (("cublas", "cuBLAS"), ("cusolver", "cuSOLVER")):
        try:
            getattr(cuda, module)
        except ImportError as error:
            raise DeviceError(
                f'device="cuda" needs {name}, which could not be loaded. '
                + _INSTALL.format(_extra())
            ) from error
