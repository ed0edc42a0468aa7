"""Run a kernel that releases the GIL on several threads.

These are Python's threads, not numba's: they survive a fork, may be used from any thread, and do
not spin while another process needs the core.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numba

_WORK_PER_THREAD = 200_000  # multiply-adds that repay the waking of a thread


def thread_count() -> int:
    """As numba is told: by NUMBA_NUM_THREADS or `numba.set_num_threads`."""
    if getattr(numba.np.ufunc.parallel, "_is_initialized", True):
        return int(numba.get_num_threads())
    return int(numba.config.NUMBA_NUM_THREADS)  # asking would start numba's own threads


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="structmdp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(task: Callable[[int, int], Any], items: int, work: float) -> list[Any]:
    """The results of `task(start, stop)` on slices that cover `range(items)`, in order."""
    threads = max(min(thread_count(), items, int(work // _WORK_PER_THREAD)), 1)
    if threads == 1:
        return [task(0, items)]
    cuts = [items * k // threads for k in range(threads + 1)]
    others = [_pool().submit(task, cuts[k], cuts[k + 1]) for k in range(1, threads)]
    try:
        return [task(0, cuts[1]), *(other.result() for other in others)]
    except BaseException:
        wait(others)  # on Ctrl-C too: they write into the caller's arrays
        raise
