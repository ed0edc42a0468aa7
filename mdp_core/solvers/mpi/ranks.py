"""The processes of an MPI job: how they wait for each other, agree, and end."""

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

from mdp_core.runtime.errors import InputError
from mdp_core.runtime.jit import share_cores
from mdp_core.runtime.numbers import Vector

_Result = TypeVar("_Result")
_SPINS = 2000  # tuned: looks at a request before each further one is followed by a sleep
_MOST_WINDOWS = 256  # each takes a context, of which MPICH has 2048
_FAILED = 32_749  # the tag by which a rank says so, before it has a communicator of ours
_ALL: list["Ranks"] = []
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


def _until(is_done: Callable[[], bool]) -> None:
    """MPI's own wait spins, which starves the ranks that share this one's core."""
    spins = 0
    while not is_done():
        spins += 1
        time.sleep(1e-4) if spins > _SPINS else _give_way()


def _abort(communicator: Any, why: str) -> None:
    print(f"Error: {why}", file=sys.__stderr__, flush=True)
    communicator.Abort(1)


def _duplicate(mpi: Any, communicator: Any) -> Any:
    """So that the user's messages stay apart."""
    duplicate, request = communicator.Idup()
    members = communicator.group.Translate_ranks(None, mpi.COMM_WORLD.group)

    def is_done() -> bool:
        for member in members if mpi.COMM_WORLD.Iprobe(tag=_FAILED) else ():
            if mpi.COMM_WORLD.Iprobe(member, _FAILED):
                _abort(communicator, f"rank {member} failed before the solve.")
        return bool(request.Test())

    _until(is_done)
    return duplicate


def leave() -> None:
    """At exit: answer the others' reads until they end too, but leave none waiting in a solve."""
    from mpi4py import MPI

    if MPI.Is_finalized() or not MPI.Is_initialized():
        return
    if getattr(sys, "last_value", None) is not None:  # an uncaught error
        for ranks in _ALL:
            if ranks.size > 1:
                ranks.comm.Abort(1)
        # The others may be at work of their own, and are stopped only if they come to a solve.
        for other in set(range(MPI.COMM_WORLD.size)) - {MPI.COMM_WORLD.rank}:
            MPI.COMM_WORLD.Isend(b"", other, _FAILED).Free()
    meetings = [ranks.meeting(is_leaving=True) for ranks in _ALL]
    _until(lambda: all([has_met() for has_met in meetings]))  # noqa: C419, as each must be asked
    for ranks in reversed(_ALL):
        ranks.close_windows()


class Ranks:
    """Every method is collective: all ranks call it, in the same order."""

    def __init__(self, mpi: Any, communicator: object):
        self.mpi, self.comm = mpi, _duplicate(mpi, communicator)
        self.rank, self.size = self.comm.rank, self.comm.size
        self.interrupted = False
        self._shared: BaseException | None = None  # the last error that all ranks raised
        self._windows: list[tuple[Any, Any, weakref.ref[Any]]] = []
        node = self.comm.Split_type(mpi.COMM_TYPE_SHARED)
        self.on_node = node.size
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        share_cores(node.allgather(cores).count(cores))
        node.Free()
        _ALL.append(self)

    def wait(self, *requests: Any) -> None:
        _until(lambda: self.mpi.Request.Testall(list(requests)))

    def meeting(self, *, is_leaving: bool) -> Callable[[], bool]:
        """Start a barrier, and return its test. It ends the job if only some ranks are leaving."""
        leaving = np.array([is_leaving], dtype=np.int64)
        request = self.comm.Iallreduce(self.mpi.IN_PLACE, leaving, self.mpi.SUM)

        def has_met() -> bool:
            if (met := bool(request.Test())) and is_leaving and leaving[0] < self.size:
                _abort(self.comm, f"rank {self.rank} has ended, and others wait for it in a solve.")
            while met and leaving[0] and not is_leaving:  # for that rank to say so
                time.sleep(1)
            return met

        return has_met

    def meet(self) -> None:
        _until(self.meeting(is_leaving=False))

    def _reduced(self, numbers: object, operation: Any) -> Vector:
        found = np.array(numbers, dtype=np.float64)
        self.wait(self.comm.Iallreduce(self.mpi.IN_PLACE, found, operation))
        return found

    def greatest(self, *numbers: Any) -> list[float]:
        return self._reduced(numbers, self.mpi.MAX).tolist()

    def merged(self, numbers: Vector) -> Vector:
        """Each entry from the one rank where it is not 0: a sum that does not round."""
        return self._reduced(numbers, self.mpi.SUM)

    def each(self, value: object) -> list[Any]:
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
                self._shared = failure or sent
                raise self._shared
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
        except BaseException as error:
            if self.size > 1 and not (error is self._shared and isinstance(error, InputError)):
                sys.excepthook(*sys.exc_info())
                self.comm.Abort(1)
            raise
        finally:
            self._shared = None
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

    @property
    def has_many_windows(self) -> bool:
        return len(self._windows) > _MOST_WINDOWS

    @staticmethod
    def _close(window: Any) -> None:
        window.Unlock_all()
        window.Free()

    def close_windows(self) -> None:
        for window, *_ in self._windows:
            self._close(window)


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))
