"""Checkpoints: one solve's h, in one file, whatever number of ranks wrote it or reads it."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mdp_core.io.input_files import PathLike
from mdp_core.io.saved.archive import reading, write_archive
from mdp_core.model.kinds import ModelLike
from mdp_core.problem import built, require_options, with_stated_discount
from mdp_core.problem.options import CRITERION_OPTIONS
from mdp_core.problem.stopping import Progress
from mdp_core.runtime.atomic import is_disk_full
from mdp_core.runtime.errors import InputError, warn
from mdp_core.runtime.numbers import Vector
from mdp_core.solvers.criteria import canonicalise
from mdp_core.solvers.driver import at_chosen_caps
from mdp_core.solvers.mpi.ranks import ranks_of
from mdp_core.solvers.mpi.vectors import PIECE
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.solve import solve

_WRITING_SHARE = 0.1  # of the time, at most, where a checkpoint is slow to write


class _Stored:
    """A checkpoint's h, read piece by piece."""

    def __init__(self, path: PathLike, n_states: int):
        self.path, self.shape = path, (n_states,)

    def pieces(self) -> Iterator[np.ndarray]:
        with (
            reading(self.path, "checkpoint", whole=False) as (_, arrays),
            arrays.zip.open("h.npy") as member,
        ):
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            if shape != self.shape or dtype.kind != "f":
                raise InputError("its values do not fit the model")
            for start in range(0, shape[0], PIECE):
                count = min(PIECE, shape[0] - start)
                yield np.frombuffer(member.read(count * dtype.itemsize), dtype, count).astype(float)


def solve_with_checkpoint(
    model: ModelLike,
    path: PathLike,
    *,
    every: float = 30,
    keep: bool = False,
    progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Solution:
    """`solve`, keeping its values in `path` every so many seconds, and resuming from that file.

    The file is removed once the solve converges. With `keep` it is left, with the last values, to
    be removed when the result is safe. A full disk gives a warning, and the solve goes on.
    """
    asked = {name: options[name] for name in CRITERION_OPTIONS if name in options}
    stages = {"horizon": len(model)} if isinstance(model, list | tuple) else {}
    require_options(options | stages | {"checkpoint": path})
    model = at_chosen_caps(model, asked) if options.get("check_caps", True) else built(model)[0]
    finite, criterion = canonicalise(model, **with_stated_discount(model, asked))
    discount = criterion.discount
    problem = {"model": finite.fingerprint, "discount": discount and float(discount)}
    once: Any = ranks_of(options["mpi"]).on_first if options.get("mpi") else lambda work: work()

    def is_there() -> bool:
        if not Path(path).exists():
            return False
        with reading(path, "checkpoint", whole=False) as (header, _):
            matches = header["problem"] == problem
        if "states" not in header and finite.clock and finite.clock.discount:
            # The first release rounded such costs differently in their last bit. The discount
            # tells these models apart too, and a wrong h could only slow the solve.
            matches = header["problem"]["discount"] == problem["discount"]
        if not matches:
            raise InputError(
                f"{path} is the checkpoint of another model or discount. "
                "Delete it, or choose another name."
            )
        return True

    if once(is_there):
        if options.get("mpi"):
            options["start"] = _Stored(path, finite.n_states)
        else:
            with reading(path, "checkpoint") as (_, arrays):
                options["start"] = arrays["h"]
    due = 0.0  # at once, so that a bad path shows before the work and not after it
    warned = False

    def write(h: Vector) -> None:
        nonlocal warned
        header = {"problem": problem, "states": finite.n_states}
        try:
            write_archive(path, "checkpoint", header, {"h": h})
        except InputError as error:
            if not (due or is_disk_full(error)):
                raise
            if not warned:
                warn(f"{error} The solve goes on, but could not resume from here.", UserWarning)
            warned = True

    def write_if_due(h: Vector) -> None:
        nonlocal due
        if (began := time.monotonic()) >= due:
            write(h)
            now = time.monotonic()
            due = now + (every and max(every, (now - began) / _WRITING_SHARE))

    def report(state: Progress) -> None:
        once(lambda: write_if_due(state.h))
        if progress is not None:
            progress(state)

    solution = solve(model, progress=report, **options)
    is_done = solution.converged and not keep
    once(lambda: Path(path).unlink(missing_ok=True) if is_done else write(solution.h))
    return solution
