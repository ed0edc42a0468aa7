"""Run a kernel that releases the GIL on several threads.

These are Python's threads, not numba's: they survive a fork, may be used from any thread, and do
not spin while another process needs the core.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from mdp_core.base.jit import most_threads, thread_count

_WORK_PER_THREAD = 200_000  # multiply-adds that repay the waking of a thread


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(most_threads(), thread_name_prefix="structmdp")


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
