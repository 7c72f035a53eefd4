"""A stand-in for CuPy that runs kernels on the host, and counts launches, transfers and memory.

Its arrays can only be given to a kernel or downloaded, so no other work can reach the device
uncounted. A test looks up everything that it offers in the real CuPy.
"""

from types import SimpleNamespace

import numpy as np

from tests.support.cuda_host.kernel import LaunchError, build


class CUDARuntimeError(RuntimeError):
    pass


class CompileException(Exception):
    pass


class DeviceArray:
    def __init__(self, memory):
        self._memory = memory

    def __array__(self, *arguments, **keywords):
        raise TypeError("a device array was read without a download")


class StrictCupy:
    """Put one in `sys.modules["cupy"]`. It has one working GPU until a test takes parts away.

    Attributes:
        log: Each "upload", "empty" and "download" so far with its number of entries, and each
            "launch" with its number of blocks.
        backwards: Whether blocks, warps and lanes take their turns in reverse.
    """

    def __init__(self):
        self.log, self.backwards = [], False
        self.cuda = SimpleNamespace(
            runtime=SimpleNamespace(
                getDeviceCount=lambda: 1,
                driverGetVersion=lambda: 13000,
                CUDARuntimeError=CUDARuntimeError,
            ),
            compiler=SimpleNamespace(CompileException=CompileException),
        )

    def asarray(self, a, *, blocking=False):
        self.log.append(("upload", a.size))
        return DeviceArray(a.copy())

    def empty(self, shape):
        self.log.append(("empty", shape))
        return DeviceArray(np.full(shape, np.nan))

    def asnumpy(self, a):
        self.log.append(("download", a._memory.size))
        return a._memory.copy()

    def RawKernel(self, code, name):
        def launch(grid, block, args):
            if not all(isinstance(part, tuple) for part in (grid, block, args)):
                raise LaunchError("CuPy takes the grid, the block and the arguments as tuples")
            if any(isinstance(one, np.ndarray) for one in args):
                raise LaunchError("a kernel was given the host's memory")
            self.log.append(("launch", *grid))
            arguments = [getattr(one, "_memory", one) for one in args]
            build(code, name)(grid, block, arguments, self.backwards)

        launch.compile = lambda: build(code, name)
        return launch
