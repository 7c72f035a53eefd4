"""Sharing a kernel's loop over environments among threads. Kernels release the GIL."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

MIN_SHARE = 128
"""With fewer environments for each, waking a thread costs more than it saves."""


def run_shares(kernel: Callable[..., int], threads: int, *arguments: Any) -> list[int]:
    """Call `kernel(share, threads, *arguments)` for each share, one of them on this thread."""
    pool = _pool(os.getpid())
    others = [pool.submit(kernel, share, threads, *arguments) for share in range(1, threads)]
    return [kernel(0, threads, *arguments), *(other.result() for other in others)]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keep one pool for each process, because a forked child inherits none of its threads."""
    return ThreadPoolExecutor(os.cpu_count(), "shieldgym")
