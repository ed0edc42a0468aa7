"""The processes of an MPI job: how they wait for each other, agree, and end."""

import atexit
import functools
import os
import pickle
import signal
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from mdp_core.base.errors import InputError
from mdp_core.base.jit import share_cores
from mdp_core.base.numbers import Vector

_Result = TypeVar("_Result")
_SPINS = 2000  # tuned: looks at a request before each further one is followed by a sleep
_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))


def ranks_of(given: Any) -> "Ranks":
    """`given` is True, for all ranks of the job, or an mpi4py communicator."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # the second if it finds no MPI library
        raise InputError(
            f"A solve across ranks needs mpi4py and an MPI library ({error!s:.120}). Install "
            "the extra `mpi`, and your cluster's MPI or the package `mpich`."
        ) from error
    communicator = MPI.COMM_WORLD if given is True else given
    if not isinstance(communicator, MPI.Intracomm):
        raise InputError(f"mpi is {given!r:.80}; give True, or an mpi4py communicator.")
    if (found := communicator.Get_attr(_key())) is None:
        communicator.Set_attr(_key(), found := Ranks(MPI, communicator))
    return found


@functools.cache
def _key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


class Ranks:
    """Every method is collective: all ranks call it, in the same order."""

    def __init__(self, mpi: Any, communicator: Any):
        self.mpi, self.comm = mpi, communicator.Dup()  # so that the user's messages stay apart
        self.rank, self.size = self.comm.rank, self.comm.size
        self.interrupted = False
        self._windows: list[tuple[Any, Any, weakref.ref[Any]]] = []
        node = self.comm.Split_type(mpi.COMM_TYPE_SHARED)
        self.on_node = node.size
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        share_cores(node.allgather(cores).count(cores))
        node.Free()
        atexit.register(self._end)

    def wait(self, *requests: Any) -> None:
        """MPI's own wait spins, which starves the ranks that share this one's core."""
        spins = 0
        while not self.mpi.Request.Testall(list(requests)):
            spins += 1
            time.sleep(1e-4) if spins > _SPINS else _give_way()

    def meet(self) -> None:
        self.wait(self.comm.Ibarrier())

    def _reduced(self, numbers: Any, operation: Any) -> Vector:
        found = np.array(numbers, dtype=np.float64)
        self.wait(self.comm.Iallreduce(self.mpi.IN_PLACE, found, operation))
        return found

    def greatest(self, *numbers: Any) -> list[float]:
        return self._reduced(numbers, self.mpi.MAX).tolist()

    def merged(self, numbers: Vector) -> Vector:
        """Each entry from the one rank where it is not 0: a sum that does not round."""
        return self._reduced(numbers, self.mpi.SUM)

    def each(self, value: Any) -> list[Any]:
        self.meet()
        return self.comm.allgather(value)

    def together(self, work: Callable[[], _Result]) -> _Result:
        """Work that uses no collective. If it fails on any rank, that error is raised on all."""
        failure = None
        try:
            result = work()
        except Exception as error:
            failure = error
        for rank, sent in enumerate(self.each(failure and _portable(failure))):
            if sent is not None:
                sent.add_note(f"On rank {rank}.")
                raise failure or sent
        return result

    def on_first(self, work: Callable[[], _Result]) -> _Result:
        """What rank 0 finds. Meanwhile the others answer its reads of their vectors."""
        self.meet()
        return self.comm.bcast(self.together(lambda: None if self.rank else work()))

    @contextmanager
    def in_step(self) -> Iterator[None]:
        """Note a signal to stop, and let the ranks act on it at the same point. A rank that fails
        alone would leave the others waiting, so it ends the job."""
        self.interrupted, before = False, {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                before[number] = signal.signal(
                    number, lambda *_: setattr(self, "interrupted", True)
                )
        try:
            yield
        except InputError:  # raised through `together`, so on all ranks
            raise
        except BaseException:
            if self.size > 1:
                sys.excepthook(*sys.exc_info())
                self.comm.Abort(1)
            raise
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def expose(self, values: np.ndarray, owner: Any) -> Any:
        """A window through which any rank reads `values`, for as long as one has its `owner`."""
        unused = np.all(self.each([alive() is None for *_, alive in self._windows]), axis=0)
        for k in reversed(np.flatnonzero(unused)):
            self._close(self._windows.pop(k)[0])
        window = self.mpi.Win.Create(values, values.itemsize, comm=self.comm)
        window.Lock_all(self.mpi.MODE_NOCHECK)
        self._windows.append((window, values, weakref.ref(owner)))
        return window

    @staticmethod
    def _close(window: Any) -> None:
        window.Unlock_all()
        window.Free()

    def _end(self) -> None:
        if self.mpi.Is_finalized():
            return
        if getattr(sys, "last_value", None) is not None and self.size > 1:  # an uncaught error
            self.comm.Abort(1)
        self.meet()
        for window, *_ in self._windows:
            self._close(window)


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))
