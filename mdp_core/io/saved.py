"""Saved solutions and checkpoints: NumPy archives with a JSON header, and no pickle."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mdp_core.io.input_files import PathLike, readable
from mdp_core.io.packing import Packer, Unpacker
from mdp_core.io.packing_beliefs import HIDDEN_KINDS, packed_result, unpacked_result
from mdp_core.model import Model, limits, require_memory
from mdp_core.model.sources import Source, marked, source_of_result
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.stopping import Estimate, Later, Stop
from mdp_core.reductions.cost_offset import without_offset
from mdp_core.runtime.atomic import atomic_write
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.solvers.criteria import KINDS
from mdp_core.solvers.results.constrained import ConstrainedSolution
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.exact import ExactEvaluation, ExactSolution
from mdp_core.solvers.results.pomdp_bounds import PomdpBounds
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.results.untruncated import Untruncated
from mdp_core.truncation import Truncation

_VERSIONS = {"solution": 3, "checkpoint": 1}
SAVED_SUFFIX = ".npz"
_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Evaluation,
        Solution,
        ExactEvaluation,
        ExactSolution,
        ConstrainedSolution,
        *HIDDEN_KINDS,
    )
}


def save_solution(solution: Evaluation, path: PathLike) -> None:
    """Write a result of any kind and its model to an `.npz` file, which `load_solution` reads."""
    if Path(path).suffix.lower() != SAVED_SUFFIX:
        raise InputError(f"Cannot save a solution as {path}: name it {SAVED_SUFFIX}.")
    kind = next((own for own in type(solution).__mro__ if own in _KINDS.values()), None)
    if kind is None:
        raise InputError(f"{solution!r:.80} is not the result of solve or evaluate.")
    packer, criterion, excess = Packer(), solution.criterion, solution.excess
    header = {
        "model": packer.model(solution.model),
        "kind": kind.__name__,
        "criterion": {"name": criterion.name} | criterion.packed(packer),
        **_packed(solution.estimate, packer),
        "excess": excess and _packed(excess.estimate, packer),
        "details": solution.packed(packer),
        "seconds": solution.seconds,
        "unseen": solution.pomdp_bounds,
        "hidden": packed_result(solution, packer) if isinstance(solution, HIDDEN_KINDS) else None,
        "beyond": solution.untruncated and solution.untruncated[:2],
        "source": source_of_result(solution),
        "truncation": (effect := vars(solution).get("truncation")) and effect.packed(),
    }
    write_archive(path, "solution", header | {"records": list(packer.records)}, packer.arrays)


def _packed(found: Estimate, packer: Packer) -> dict[str, Any]:
    vectors = {"h": found.h, "gains": found.gains, "h_errors": found.h_errors}
    later = found.later
    return {name: None if x is None else packer.array(x) for name, x in vectors.items()} | {
        "policy": None if found.policy is None else packer.table(found.policy),
        "bracket": [float(end) for end in found.bracket],
        "iterations": int(found.iterations),
        "stop": found.stop.name,
        "method": found.method,
        "level": float(found.level),
        "later": later and [packer.array(later.h), packer.array(later.errors), later.level],
    }


def _unpacked(packed: dict[str, Any], unpacker: Unpacker, model: Model) -> Estimate:
    def vector(name: Any) -> Any:
        return name and unpacker.vector(name, model)

    policy, later = packed["policy"] and unpacker.table(packed["policy"]), packed["later"]
    if policy is not None:
        unpacker.require_table(policy, model)
    return Estimate(
        unpacker.vector(packed["h"], model),
        policy,
        Bracket(*packed["bracket"]),
        packed["iterations"],
        Stop[packed["stop"]],
        packed["method"],
        vector(packed["gains"]),
        vector(packed["h_errors"]),
        level=packed["level"],
        later=later and Later(vector(later[0]), vector(later[1]), later[2]),
    )


def _from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    """It held average and discounted optima, with one bound on the error of all of h."""
    discount = header["discount"]
    criterion = {"name": "average" if discount is None else "discounted", "discount": discount}
    added = {"kind": "Solution", "criterion": criterion, "level": 0.0, "details": {}}
    return header | added | dict.fromkeys(("excess", "later", "h_errors"))


def load_solution(path: PathLike) -> Any:
    """Read what `save_solution` wrote. The model no longer knows the function that made it."""
    with reading(path, "solution") as (header, arrays):
        header = _from_version_1(header) if header["version"] == 1 else header
        unpacker, kind = Unpacker(arrays, header["records"]), _KINDS[header["kind"]]
        source = header.get("source")
        model = marked(unpacker.model(header["model"]), source and Source.of(*source))
        criterion = KINDS[header["criterion"]["name"]].unpacked(
            header["criterion"], unpacker, model
        )
        found = _unpacked(header, unpacker, model)
        if header.get("h_error") is not None:
            found = replace(found, h_errors=np.full(model.n_states, float(header["h_error"])))
        details = kind.unpacked(header["details"], unpacker, model)
        if header.get("hidden"):
            details |= unpacked_result(header["hidden"], unpacker, model.flatten(), criterion)
        result = kind(model, criterion, found, header["seconds"], **details)
        result.untruncated = header.get("beyond") and Untruncated(*header["beyond"])
        result.pomdp_bounds = header.get("unseen") and PomdpBounds(*header["unseen"])
        if header.get("truncation"):
            result.truncation = Truncation.unpacked(header["truncation"])
        if header["excess"]:
            less = _unpacked(header["excess"], unpacker, model)
            result.excess = kind(without_offset(model)[0], criterion, less)
        return result


def write_archive(
    path: PathLike, kind: str, header: dict[str, Any], arrays: Mapping[str, Any]
) -> None:
    """An array that comes in `pieces()` is written so, and never held whole."""
    text = json.dumps(
        {"structmdp": kind, "version": _VERSIONS[kind]} | header, separators=(",", ":")
    )
    members: Any = {"header": np.frombuffer(text.encode(), dtype=np.uint8), **arrays}
    with atomic_write(path, "wb") as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if not hasattr(array, "pieces"):
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
                    continue
                layout = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(member, layout)
                for piece in array.pieces():
                    member.write(piece.data)


@contextmanager
def reading(
    path: PathLike, kind: str, *, whole: bool = True
) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yield the header and arrays. Whatever goes wrong with them is reported as a bad file."""
    file = readable(path)
    fault = f"{file} is not a structmdp {kind}, or is damaged"
    version = newest = _VERSIONS[kind]
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist() if whole else [archive.getinfo("header.npy")]
            size = sum(member.file_size for member in members)
        limits.require("file_bytes", size, f"{file}, unpacked,")
        require_memory(size, f"Reading {file}")
        with np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["structmdp"] != kind:
                raise InputError(f"it holds a {header['structmdp']}")
            if (version := header["version"]) in range(1, newest + 1):
                yield header, arrays
    except TooLargeError:
        raise
    except Exception as error:
        raise InputError(f"{fault} ({error}).") from error
    if version not in range(1, newest + 1):
        raise InputError(
            f"{file} has format version {version}, and this release reads up to {newest}. "
            "Upgrade structmdp."
        )
