"""A stand-in for CuPy that computes with NumPy, counts transfers, and refuses implicit ones.

It is stricter than CuPy, where `float(x)` and `if x:` quietly wait for the device. To let the
solvers use another function, add it to `FUNCTIONS`: a test looks each one up in the real CuPy.
"""

import functools
import operator
from types import SimpleNamespace

import numpy as np

from tests.support.cuda_host.kernel import LaunchError, build

# Each name with the keywords that it may be given. None returns a value to the host.
FUNCTIONS = {
    **dict.fromkeys(["empty", "eye", "ones", "zeros"], ()),
    **dict.fromkeys(["abs", "maximum", "minimum", "sqrt", "swapaxes", "where"], ()),
    **dict.fromkeys(["concatenate", "stack", "sum"], ("axis",)),
    **dict.fromkeys(["linalg.eigh", "linalg.inv"], ()),
    "ascontiguousarray": ("dtype",),
}
TRANSFERS = {"asarray": ("dtype", "order", "blocking"), "asnumpy": ()}
_CREATORS = ("empty", "eye", "ones", "zeros")


class HostTransferError(TypeError):
    """A value would cross between host and device without being asked to."""


class CUDARuntimeError(RuntimeError):
    pass


class CompileException(Exception):
    pass


def _unwrap(value):
    if isinstance(value, DeviceArray):
        return value._memory
    if isinstance(value, np.ndarray):
        raise HostTransferError("a NumPy array was mixed with device arrays")
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrap, value))
    return value


def _operand(value):
    if not isinstance(value, DeviceArray | int | float | np.number):
        raise HostTransferError(f"a host {type(value).__name__} was mixed with device arrays")
    return _unwrap(value)


def _refuse(self, *arguments, **keywords):
    raise HostTransferError("a device array was read without a download")


def _operators(function):
    return (
        lambda self, other: DeviceArray(function(self._memory, _operand(other))),
        lambda self, other: DeviceArray(function(_operand(other), self._memory)),
    )


class DeviceArray:
    """Reductions give arrays of no dimensions, as they do in CuPy."""

    def __init__(self, memory):
        self._memory = np.asarray(memory)

    __array_ufunc__ = None  # NumPy's operators defer to the reflected ones below
    __array__ = __array_function__ = __iter__ = _refuse
    __bool__ = __float__ = __int__ = __index__ = _refuse
    __add__, __radd__ = _operators(operator.add)
    __sub__, __rsub__ = _operators(operator.sub)
    __mul__, __rmul__ = _operators(operator.mul)
    __truediv__, __rtruediv__ = _operators(operator.truediv)
    __matmul__, __rmatmul__ = _operators(operator.matmul)
    __pow__, __rpow__ = _operators(operator.pow)
    __lt__, __gt__ = _operators(operator.lt)
    __le__, __ge__ = _operators(operator.le)
    __eq__, __ne__ = _operators(operator.eq)[0], _operators(operator.ne)[0]

    shape = property(lambda self: self._memory.shape)
    ndim = property(lambda self: self._memory.ndim)
    size = property(lambda self: self._memory.size)
    T = property(lambda self: DeviceArray(self._memory.T))

    def __neg__(self):
        return DeviceArray(-self._memory)

    def __len__(self):
        return len(self._memory)

    def __getitem__(self, key):
        return DeviceArray(self._memory[_basic(key)])

    def __setitem__(self, key, value):
        self._memory[_basic(key)] = _operand(value)

    def reshape(self, *shape):
        return DeviceArray(self._memory.reshape(*shape))


def _basic(key):
    for part in key if isinstance(key, tuple) else (key,):
        if not (part is None or part is ... or isinstance(part, int | slice)):
            raise HostTransferError("indexing by an array can upload it, or wait for a mask's size")
    return key


def _call(name, *arguments, **keywords):
    if unknown := set(keywords) - set(FUNCTIONS[name]):
        raise TypeError(f"{name} is not known to take {unknown} in CuPy")
    if name in ("concatenate", "stack"):
        if not all(isinstance(part, DeviceArray) for part in arguments[0]):
            raise HostTransferError(f"{name} joins device arrays only")
    elif name not in _CREATORS and not any(isinstance(part, DeviceArray) for part in arguments):
        raise HostTransferError(f"{name} was given no device array")
    result = operator.attrgetter(name)(np)(*_unwrap(arguments), **keywords)
    if name == "empty":
        result.fill(np.nan)
    return tuple(map(DeviceArray, result)) if isinstance(result, tuple) else DeviceArray(result)


class StrictCupy:
    """Put one in `sys.modules["cupy"]`. It has one working GPU until a test takes parts away.

    Attributes:
        uploads, downloads: The number of entries in each transfer so far.
        launches: The grid and the block of each launch so far.
    """

    def __init__(self):
        self.uploads, self.downloads, self.launches = [], [], []
        self.linalg = SimpleNamespace()
        for name in FUNCTIONS:
            owner = self.linalg if name.startswith("linalg.") else self
            setattr(owner, name.removeprefix("linalg."), functools.partial(_call, name))
        self.cuda = SimpleNamespace(
            runtime=SimpleNamespace(
                getDeviceCount=lambda: 1,
                driverGetVersion=lambda: 13000,
                CUDARuntimeError=CUDARuntimeError,
            ),
            compiler=SimpleNamespace(CompileException=CompileException),
            cublas=object(),
            cusolver=object(),
        )

    def asarray(self, array, dtype=None, order=None, *, blocking=False):
        self.uploads.append(array.size)
        return DeviceArray(np.array(array, dtype, order=order))

    def asnumpy(self, array):
        self.downloads.append(array.size)
        return _operand(array).copy()

    def RawKernel(self, code, name):
        return _RawKernel(code, name, self.launches)


class _RawKernel:
    def __init__(self, code, name, launches):
        self._code, self._name, self._launches = code, name, launches

    def compile(self):
        build(self._code, self._name)

    def __call__(self, grid, block, args):
        if not all(isinstance(part, tuple) for part in (grid, block, args)):
            raise LaunchError("CuPy takes the grid, the block and the arguments as tuples")
        self._launches.append((grid, block))
        build(self._code, self._name)(grid, block, _unwrap(args))
