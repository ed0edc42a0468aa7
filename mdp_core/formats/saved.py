"""Saved solutions and checkpoints: NumPy archives with a JSON header, and no pickle."""

import json
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mdp_core.base.atomic import atomic_write
from mdp_core.base.errors import InputError, TooLargeError
from mdp_core.formats.packing import Packer, Unpacker, require, within
from mdp_core.formats.text import PathLike, readable
from mdp_core.methods.stopping import Estimate, Progress, Stop
from mdp_core.model import MDP, Coupled, Model, limits, require_memory
from mdp_core.operators.bracket import Bracket
from mdp_core.solvers import Solution, solve

VERSION = 1
SAVED_SUFFIX = ".npz"


def save_solution(solution: Solution, path: PathLike) -> None:
    """Write a solution and its model to an `.npz` file, which `load_solution` reads."""
    if Path(path).suffix.lower() != SAVED_SUFFIX:
        raise InputError(f"Cannot save a solution as {path}: name it {SAVED_SUFFIX}.")
    is_stationary = isinstance(solution, Solution) and not hasattr(solution, "horizon")
    if not is_stationary or solution.is_average != (solution.discount is None):
        raise InputError(
            "Only average and discounted optima can be saved with their model. "
            "Write this one's table to a .csv file."
        )
    packer, estimate = Packer(), solution.estimate
    header = {
        "model": packer.model(solution.model),
        "discount": None if solution.discount is None else float(solution.discount),
        "h": packer.array(estimate.h),
        "policy": packer.array(estimate.policy),
        "gains": None if estimate.gains is None else packer.array(estimate.gains),
        "bracket": [float(end) for end in estimate.bracket],
        "h_error": solution.h_error,
        "h_errors": None if estimate.h_errors is None else packer.array(estimate.h_errors),
        "iterations": int(estimate.iterations),
        "stop": estimate.stop.name,
        "method": estimate.method,
        "seconds": solution.seconds,
    }
    _write(path, "solution", header | {"records": list(packer.records)}, packer.arrays)


def load_solution(path: PathLike) -> Solution:
    """Read what `save_solution` wrote. The model no longer knows the function that made it."""
    with _reading(path, "solution") as (header, arrays):
        unpacker = Unpacker(arrays, header["records"])
        model = unpacker.model(header["model"])
        h, policy = arrays[header["h"]], arrays[header["policy"]]
        gains = header["gains"] and arrays[header["gains"]]
        require(h.shape == policy.shape == (model.n_states,) and within(policy, model.n_actions))
        require(gains is None or gains.shape == h.shape)
        errors = None if header["h_error"] is None else np.full(h.shape, float(header["h_error"]))
        if header.get("h_errors"):
            errors = arrays[header["h_errors"]]
            require(errors.shape == h.shape)
        bracket, stop = Bracket(*header["bracket"]), Stop[header["stop"]]
        estimate = Estimate(
            h,
            policy,
            bracket,
            header["iterations"],
            stop,
            header["method"],
            gains,
            errors,
        )
        return Solution(model, header["discount"], estimate, header["seconds"])


def solve_with_checkpoint(
    model: Model,
    path: PathLike,
    *,
    every: float = 30,
    progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Solution:
    """`solve`, keeping its values in `path` every so many seconds, and resuming from that file.

    The file is removed once the solve converges.
    """
    if options.get("horizon") is not None or not isinstance(model, MDP | Coupled):
        raise InputError("A checkpoint needs one finite model, and no horizon.")
    discount = options.get("discount")
    problem = {"model": model.fingerprint, "discount": discount and float(discount)}
    if Path(path).exists():
        with _reading(path, "checkpoint") as (header, arrays):
            matches, options["start"] = header["problem"] == problem, arrays["h"]
        if not matches:
            raise InputError(
                f"{path} is the checkpoint of another model or discount. "
                "Delete it, or choose another name."
            )
    due = 0.0  # at once, so that a bad path shows before the work and not after it

    def keep(h: np.ndarray) -> None:
        _write(path, "checkpoint", {"problem": problem}, {"h": h})

    def report(state: Progress) -> None:
        nonlocal due
        if time.monotonic() >= due:
            keep(state.h)
            due = time.monotonic() + every
        if progress is not None:
            progress(state)

    solution = solve(model, progress=report, **options)
    if solution.converged:
        Path(path).unlink(missing_ok=True)
    else:
        keep(solution.h)
    return solution


def _write(path: PathLike, kind: str, header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    text = json.dumps({"structmdp": kind, "version": VERSION} | header, separators=(",", ":"))
    members: Any = {"header": np.frombuffer(text.encode(), dtype=np.uint8), **arrays}
    with atomic_write(path, "wb") as file:
        np.savez(file, **members)


@contextmanager
def _reading(path: PathLike, kind: str) -> Iterator[tuple[dict[str, Any], Mapping[str, Any]]]:
    """Yield the header and arrays. Whatever goes wrong with them is reported as a bad file."""
    file = readable(path)
    fault = f"{file} is not a structmdp {kind}, or is damaged"
    version = VERSION
    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.require("file_bytes", size, f"{file}, unpacked,")
        require_memory(size, f"Reading {file}")
        with np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["structmdp"] != kind:
                raise InputError(f"it holds a {header['structmdp']}")
            if (version := header["version"]) == VERSION:
                yield header, arrays
    except TooLargeError:
        raise
    except Exception as error:
        raise InputError(f"{fault} ({error}).") from error
    if version != VERSION:
        raise InputError(
            f"{file} has format version {version}, and this release reads {VERSION}. "
            "Upgrade structmdp."
        )
