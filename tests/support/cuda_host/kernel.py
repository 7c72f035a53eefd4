"""Compile CUDA source with g++, and launch it on emulated blocks of threads."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HARNESS = Path(__file__).with_name("block.cpp")
FENCE = 4096  # entries on each side of an array
POISON = np.uint64(0x7FF4_0000_0000_0001)  # a signalling NaN, which any arithmetic alters


class LaunchError(Exception):
    """The launch would fail on a GPU, or do something undefined."""


@functools.cache
def build(source, name):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cu").write_text(source)
        target = f"{folder}/kernel.so"
        flags = ["-std=c++17", "-O1", "-shared", "-fPIC"]
        command = ["g++", *flags, f"-DKERNEL={name}", "-I", folder, HARNESS, "-o", target]
        result = subprocess.run(command, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return HostKernel(ctypes.CDLL(target))


class HostKernel:
    """Takes NumPy arrays. Reading just outside one gives NaN, and writing there is an error."""

    def __init__(self, library):
        library.signature.restype = library.launch.restype = ctypes.c_char_p
        library.launch.argtypes = [ctypes.c_uint, ctypes.c_uint, ctypes.c_void_p, ctypes.c_bool]
        self._launch, self.signature = library.launch, library.signature().decode()

    def __call__(self, grid, block, arguments, backwards=False):
        (blocks,), (threads,) = grid, block
        values, fenced = [], []
        for code, argument in zip(self.signature, arguments, strict=True):
            if code == "q" and type(argument) is np.int64:
                values.append(ctypes.c_longlong(argument))
            elif code in "rw" and isinstance(argument, np.ndarray) and argument.dtype == np.float64:
                if not argument.flags.c_contiguous:
                    raise LaunchError("a raw kernel ignores strides")
                memory = np.full(argument.size + 2 * FENCE, POISON)
                inside = memory[FENCE:-FENCE].view(np.float64).reshape(argument.shape)
                inside[...] = argument
                values.append(ctypes.c_void_p(memory.ctypes.data + 8 * FENCE))
                fenced.append((code, argument, memory, inside))
            else:
                raise LaunchError(f"the wrong type for parameter {len(values)}")
        addresses = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        if error := self._launch(blocks, threads, addresses, backwards):
            raise LaunchError(error.decode())
        for code, argument, memory, inside in fenced:
            if (memory[:FENCE] != POISON).any() or (memory[-FENCE:] != POISON).any():
                raise LaunchError("a write outside an array")
            if code == "w":
                argument[...] = inside
