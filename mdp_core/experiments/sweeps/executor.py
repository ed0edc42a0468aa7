"""Running independent tasks in this process, in local processes or on a Dask cluster."""

import logging
import os
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from mdp_core.experiments.sweeps.shipping import dumps, pack
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.limits import count_text, require_memory
from mdp_core.runtime.machine import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
_THREAD_VARIABLES = ("NUMBA", "OMP", "OPENBLAS", "MKL")
_WORKER_BYTES = 20 * 10**6  # measured: the least that an idle worker takes


class WorkerDied(RuntimeError):
    """A task took down each worker that ran it."""

    def __init__(self, text: str = "its worker died; it may have run out of memory") -> None:
        super().__init__(text)


@dataclass(frozen=True)
class Failure:
    """Stands in for the result of a task that raised."""

    error: BaseException


class Executor:
    """Where independent tasks run. Results never depend on the choice.

    `Executor()` runs them in this process. `Executor(workers=4)` spawns four processes, and
    `workers=None` one for each core. `Executor(scheduler=ADDRESS)` uses a Dask cluster.
    Functions may be closures. Use it in a `with` block, which stops what it started.
    """

    def __init__(self, workers: int | None = 1, *, scheduler: str | None = None) -> None:
        if workers is not None and workers < 1:
            raise InputError(f"workers is {workers}; it must be at least 1.")
        self.scheduler = scheduler
        self._workers = workers
        self._pool: Any = None
        self._client: Any = None

    @property
    def workers(self) -> int:
        """How many tasks can run at once."""
        if self.scheduler is not None:
            with self._cluster() as client:
                return max(1, sum(client.nthreads().values()))
        if self._workers is None:
            self._workers = _cores()
        return self._workers

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """The results in the order of `items`. Raises the error of the first item that fails."""
        results: list[Result] = []
        waiting: dict[int, Result | Failure] = {}
        for position, outcome in self.completed(function, items):
            waiting[position] = outcome
            while len(results) in waiting:
                result = waiting.pop(len(results))
                if isinstance(result, Failure):
                    raise result.error
                results.append(result)
        return results

    def completed(
        self, function: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[tuple[int, Result | Failure]]:
        """Yield each item's position and its result or `Failure`, as they finish."""
        items = list(items)
        if self.scheduler is None and self.workers == 1:
            for position, item in enumerate(items):
                yield position, _attempt(function, item)
            return
        packed = pack([function, *items])
        run = self._in_processes if self.scheduler is None else self._on_cluster
        for position, outcome in run(packed[0], packed[1:]):
            yield position, outcome if isinstance(outcome, Failure) else pickle.loads(outcome)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        if self._client is not None:
            self._client.close()
        self._pool = self._client = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _in_processes(self, function: bytes, items: list[bytes]) -> Iterator[tuple[int, Any]]:
        # A dying worker breaks every running task. Those run again alone, to find the culprit.
        waiting, suspects = deque(range(len(items))), deque[int]()
        running: dict[Future[bytes], int] = {}
        while waiting or suspects or running:
            alone = bool(suspects)
            queue = suspects if alone else waiting
            while queue and len(running) < (1 if alone else self.workers):
                running[self._submit(function, items[queue[0]])] = queue[0]
                queue.popleft()
            done, _ = wait(running, return_when=FIRST_COMPLETED)
            if any(isinstance(future.exception(), BrokenExecutor) for future in done):
                done, _ = wait(running)
                self.close()
            for future in done:
                position = running.pop(future)
                if not isinstance(future.exception(), BrokenExecutor):
                    yield position, future.result()
                elif alone:
                    yield position, Failure(WorkerDied())
                else:
                    suspects.append(position)

    def _submit(self, function: bytes, item: bytes) -> Future[bytes]:
        import loky

        if self._pool is None:
            what = f"Starting {count_text(self.workers)} workers"
            require_memory(_WORKER_BYTES * self.workers, what, "Use fewer")
            threads = str(max(1, _cores() // self.workers))
            names = [f"{prefix}_NUM_THREADS" for prefix in _THREAD_VARIABLES]
            env = {name: os.environ.get(name, threads) for name in names}
            self._pool = loky.ProcessPoolExecutor(self.workers, env=env, initializer=_ignore_ctrl_c)
        try:
            return self._pool.submit(_run_packed, function, item)
        except BrokenExecutor as error:
            future: Future[bytes] = Future()
            future.set_exception(error)
            return future

    def _connected(self) -> Any:
        if self._client is None:
            try:
                from distributed import Client
            except ImportError:
                raise InputError(
                    "A Dask scheduler needs the cluster extra: pip install '.[cluster]' in a clone."
                ) from None
            try:
                self._client = Client(self.scheduler, timeout=10, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"No Dask scheduler at {self.scheduler}: {error}") from None
        return self._client

    @contextmanager
    def _cluster(self) -> Iterator[Any]:
        """The client. If it loses its scheduler, say so, and connect afresh the next time."""
        client = self._connected()
        try:
            yield client
        except Exception as error:
            if client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            self._client = None
            log = logging.getLogger("distributed.client")
            was_disabled, log.disabled = log.disabled, True  # it logs giving up as a traceback
            with suppress(OSError):
                client.close()
            log.disabled = was_disabled
            raise InputError(
                f"The Dask scheduler at {self.scheduler} was lost, or cancelled the work. Restart "
                "it and run again; a sweep with --out or resume= keeps its finished points."
            ) from error

    def _on_cluster(self, function: bytes, items: list[bytes]) -> Iterator[tuple[int, Any]]:
        with self._cluster() as client:
            from distributed import KilledWorker, as_completed

            futures = client.map(_run_packed, [function] * len(items), items, pure=False)
            positions = {future.key: position for position, future in enumerate(futures)}
            try:
                for future in as_completed(futures, loop=client.loop):
                    try:
                        outcome = future.result()
                    except KilledWorker:
                        outcome = Failure(WorkerDied())
                    except ModuleNotFoundError as error:
                        raise InputError(f"Install structmdp on every worker: {error}.") from None
                    yield positions[future.key], outcome
            finally:
                if client.status == "running":
                    client.cancel(futures)


def _cores() -> int:
    import loky

    return min(int(loky.cpu_count()), usable_cores())  # loky sees only the topmost cgroup


def _ignore_ctrl_c() -> None:
    """The parent hears Ctrl-C, and stops its workers itself."""
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _attempt(function: Callable[[Item], Result], item: Item) -> Result | Failure:
    try:
        return function(item)
    except Exception as error:
        return Failure(error)


def _run_packed(function: bytes, item: bytes) -> bytes:
    outcome = _attempt(lambda packed: pickle.loads(function)(pickle.loads(packed)), item)
    try:
        packed = dumps(outcome)
        if isinstance(outcome, Failure):
            pickle.loads(packed)  # an exception with its own arguments may not load again
    except Exception as error:
        cause = outcome.error if isinstance(outcome, Failure) else error
        packed = dumps(Failure(RuntimeError(f"{type(cause).__name__}: {cause}")))
    return packed
