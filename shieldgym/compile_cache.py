"""The disk cache of compiled kernels.

Numba's own cache notices edits to a kernel's file only, and its index can pair a signature with
another process's code. Here each entry is one file, named by a digest of everything that went into
it: the kernel, each function that it reaches, and each constant that they read. Processes that
write the same name therefore write the same code, and nothing needs a lock.
"""

import contextlib
import enum
import functools
import hashlib
import inspect
import logging
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import ir
from numba.core import compiler, serialize
from numba.core.caching import NullCache
from numba.core.dispatcher import Dispatcher
from numba.extending import _Intrinsic
from numba.misc.appdirs import AppDirs

_UNUSED_SECONDS = 30 * 24 * 3600  # after which an entry is deleted
_CHECKSUM_SIZE = hashlib.sha256().digest_size
_NO_EFFECT_ON_CODE = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")

compile_options: dict[Callable[..., Any], str] = {}
"""The plain functions that kernels may call, each with the options that it is compiled with."""

_digests_seen: dict[Callable[..., Any], set[str]] = {}


class KernelCache(NullCache):
    """Takes the place of a Numba dispatcher's cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._digest: str | None = None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled result, or None to have Numba compile it."""
        context.refresh()
        self._digest = baked_digest(self._function)
        if self._digest is None:
            _say_once(
                f"shieldgym compiles {self._function.__name__} without its cache, because a value "
                "that it reads has changed in this process, or cannot be recorded."
            )
            return None
        # Symbols are global to a process, so kernels that differ must differ in name too.
        self._function.__qualname__ = f"{self._function.__name__}_{self._digest[:16]}"
        name = self._file_name(signature, context.codegen())
        for content in entries(name):
            found = compiler.CompileResult._rebuild(context, *pickle.loads(content))
            if found.signature.args == tuple(signature):
                return found
        _say_once(
            "shieldgym is compiling for first use. That can take a minute, and is then cached."
        )
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._digest is None or result.library.has_dynamic_globals:
            return
        add_entry(self._file_name(signature, result.codegen), serialize.dumps(result._reduce()))

    def _file_name(self, signature: Any, codegen: Any) -> str:
        parts = self._digest, [str(one) for one in signature]
        return f"{self._function.__name__.strip('<>')}-{machine_digest(parts, codegen)}.nbc"


def machine_digest(source: object, codegen: Any) -> str:
    """Digest what is compiled, by its `repr`, with the compiler and the processor."""
    return _hash((source, codegen.magic_tuple(), _toolchain()))[:32]


def baked_digest(kernel: Callable[..., Any]) -> str | None:
    """Digest the code and the constants that compiling a function would bake in.

    Return None if that cannot be trusted: when a constant cannot be read, or has been reassigned
    in this process, which may then still hold a helper that was compiled with the other value.
    """
    reached, digests, trusted = [kernel], [], True
    for function in reached:  # which grows
        walk = _Walk(function)
        try:
            digest = _hash(walk.description())
        except (pickle.PickleError, TypeError, AttributeError, ValueError, OSError):
            return None
        seen = _digests_seen.setdefault(function, set())
        seen.add(digest)
        trusted &= len(seen) == 1
        reached += [one for one in dict.fromkeys(walk.callees) if one not in reached]
        digests.append((digest, [reached.index(one) for one in walk.callees]))
    return _hash(digests) if trusted else None


class _Walk:
    """Describes one function in plain values, and collects the functions that it names."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._names = sorted(
            {name for code in nested_codes(function.__code__) for name in code.co_names}
        )
        self._modules: list[ModuleType] = []
        self.callees: list[Callable[..., Any]] = []

    def description(self) -> object:
        function = self._function
        parts = (
            function.__code__,
            function.__defaults__,
            list((function.__kwdefaults__ or {}).items()),
            [cell.cell_contents for cell in function.__closure__ or ()],
            self._named_in(function.__globals__),
        )
        return function.__module__, compile_options.get(function), self._describe(parts)

    def _named_in(self, namespace: dict[str, Any]) -> list[tuple[str, Any]]:
        return [(name, namespace[name]) for name in self._names if name in namespace]

    def _describe(self, value: Any) -> object:
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return value
        if isinstance(value, tuple | list):
            return self._describe(type(value)), [self._describe(one) for one in value]
        if isinstance(value, frozenset):
            return sorted(repr(self._describe(one)) for one in value)
        if isinstance(value, np.ndarray | np.generic):
            return repr(value.dtype), value.shape, value.strides, value.tobytes()
        if isinstance(value, np.dtype | ir.Type):
            return repr(value)
        if isinstance(value, CodeType):
            layout = value.co_qualname, value.co_argcount, value.co_varnames, value.co_names
            return layout, value.co_code, self._describe(value.co_consts)
        if isinstance(value, ModuleType):
            if value in self._modules or _is_toolchain(value.__name__):
                return value.__name__
            self._modules.append(value)
            return value.__name__, self._describe(self._named_in(vars(value)))
        if isinstance(value, enum.Enum):
            return value.name, self._describe(value.value)
        if isinstance(value, type):
            members = list(value) if issubclass(value, enum.Enum) else []
            fields = [vars(value).get("_fields"), *vars(value).get("_field_defaults", {}).items()]
            return value.__module__, value.__qualname__, [*map(self._describe, members + fields)]
        return self._describe_callable(value)

    def _describe_callable(self, value: Any) -> object:
        if isinstance(value, Dispatcher):
            self.callees.append(value.py_func)
            return repr(sorted(value.targetoptions.items()))
        if isinstance(value, _Intrinsic):
            self.callees.append(value._defn)
            return "intrinsic"
        if isinstance(value, FunctionType) and not _is_toolchain(value.__module__):
            self.callees.append(value)
            # Any other function stands for an overload, which is usually written beside it.
            return value in compile_options or Path(inspect.getfile(value)).read_bytes()
        return pickle.dumps(value, protocol=5)


def nested_codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_codes(constant)


def _is_toolchain(module: str) -> bool:
    """Say whether `_toolchain` accounts for a module, by its package's version."""
    package = module.partition(".")[0]
    return package in ("numba", "numpy", "llvmlite") or package in sys.stdlib_module_names


@functools.cache
def _toolchain() -> str:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    settings = sorted(
        pair
        for pair in os.environ.items()
        if pair[0].startswith("NUMBA_") and pair[0] not in _NO_EFFECT_ON_CODE
    )
    names = "jit.py", "linking.py", "compile_cache.py"
    ours = [Path(__file__).with_name(name).read_bytes() for name in names]
    return _hash((versions, settings, int(numba.config.OPT), numba.config.BOUNDSCHECK, ours))


def _hash(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()


def _folders() -> list[Path]:
    """Entries are read from either folder, and written to the first that allows it."""
    first = Path(numba.config.CACHE_DIR or Path(__file__).with_name("__pycache__"))
    return [
        first / "shieldgym-kernels",
        Path(AppDirs("shieldgym", False).user_cache_dir, "kernels"),
    ]


def entries(name: str) -> Iterator[bytes]:
    """Yield the content of each undamaged entry of this name."""
    for path in (folder / name for folder in _folders()):
        try:
            stored = path.read_bytes()
        except OSError:
            continue
        checksum, content = stored[:_CHECKSUM_SIZE], stored[_CHECKSUM_SIZE:]
        if checksum != _checksum(path, content):
            _say_once(
                f"shieldgym found damaged compiled code in {path.parent}, and compiles it again."
            )
            continue
        with contextlib.suppress(OSError):
            path.touch()
        yield content


def add_entry(name: str, content: bytes) -> None:
    """Store an entry, or say once that no folder can be written."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            return _write(folder / name, content)
    _say_once(
        f"shieldgym cannot write its compiled code to {' or '.join(map(str, _folders()))}, so "
        "each run compiles it again. Set NUMBA_CACHE_DIR to a folder that it can write to."
    )


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_suffix(f".{uuid.uuid4().hex}.nbc")
    try:
        scratch.write_bytes(_checksum(path, content) + content)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    _delete_unused(path.parent)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@functools.cache
def _delete_unused(folder: Path) -> None:
    for path in (*folder.glob("*.nbc"), *folder.glob("*.arrays")):
        with contextlib.suppress(OSError):
            if time.time() - path.stat().st_mtime > _UNUSED_SECONDS:
                path.unlink()


@functools.cache
def _say_once(notice: str) -> None:
    logging.getLogger("shieldgym").warning(notice)
