"""Keeping MuJoCo's threaded batches usable in a forked child, which inherits none of the threads.

There, a call would wait for those threads for ever, and so would the batch's destructor. The child
therefore never frees such a batch, and moves its state to a new one before it steps or resets.
"""

import ctypes
import os
import weakref
from typing import Any

import mujoco
from mujoco.batch import Batch

_threaded: weakref.WeakSet[Any] = weakref.WeakSet()
_inherited: weakref.WeakSet[Any] = weakref.WeakSet()


def open_batch(owner: Any, model: mujoco.MjModel, count: int, threads: int) -> Batch:
    """Return a `batch` for an owner whose `__setstate__` opens a new one, as for a copy."""
    batch = Batch(model, count, threads)
    if threads > 1:
        _threaded.add(owner)
    return batch


def reopen_inherited() -> None:
    while _inherited:
        owner = _inherited.pop()
        owner.__setstate__(owner.__getstate__())


def _abandon_batches() -> None:
    while _threaded:
        _inherited.add(owner := _threaded.pop())
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(owner.batch))  # not even freed at exit


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_batches)
