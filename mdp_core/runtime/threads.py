"""Run a kernel that releases the GIL on several threads.

These are Python's threads, not numba's: they survive a fork, may be used from any thread, and do
not spin while another process needs the core.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, TypeVar

from mdp_core.runtime.jit import most_threads, thread_count

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")
_WORK_PER_THREAD = 200_000  # multiply-adds that repay the waking of a thread
_TURNS = 16  # tuned: the most pieces for each thread


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(most_threads(), thread_name_prefix="structmdp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(task: Callable[[int, int], _Result], items: int, work: float) -> list[_Result]:
    """The results of `task(start, stop)` on slices that cover `range(items)`, in order."""
    most = min(items, int(work // _WORK_PER_THREAD))
    if most < 2 or (threads := min(thread_count(), most)) == 1:
        return [task(0, items)]
    cuts = [items * k // threads for k in range(threads + 1)]
    others = [_pool().submit(task, cuts[k], cuts[k + 1]) for k in range(1, threads)]
    try:
        return [task(0, cuts[1]), *(other.result() for other in others)]
    except BaseException:
        wait(others)  # on Ctrl-C too: they write into the caller's arrays
        raise


def in_turns(task: Callable[[int, int, int], _Result], items: int, work: float) -> list[_Result]:
    """The results of `task(owner, start, stop)` on pieces of `range(items)`, in no set order.

    A thread takes the next piece when it is free, so a slow core holds up no other. No two threads
    have the same `owner`.
    """
    most = min(items, int(work // _WORK_PER_THREAD))
    if most <= 2 or most <= thread_count():
        return in_parallel(lambda start, stop: task(start, start, stop), items, work)
    count = min(most, _TURNS * thread_count())
    pieces = iter([(items * k // count, items * (k + 1) // count) for k in range(count)])
    taken = in_parallel(lambda owner, _: [task(owner, *piece) for piece in pieces], items, work)
    return [result for own in taken for result in own]


@functools.cache
def _blas() -> "ThreadpoolController":
    """Finding the loaded libraries takes milliseconds. NumPy's, which is the one used, is there."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_blas_lock, _blas_limit, _blas_users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For SciPy's Krylov solvers. The BLAS's sums depend on its number of threads, which also wait
    for one another on a busy machine.

    The limit is the whole process's, so the first thread in sets it and the last one out lifts it.
    """
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_blas().limit(limits=1))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()
