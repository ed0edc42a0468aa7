"""Saving a result with its model, and loading it, whichever release wrote it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mdp_core.io.input_files import PathLike
from mdp_core.io.saved.archive import reading, write_archive
from mdp_core.io.saved.models import Packer, Unpacker
from mdp_core.io.saved.pomdp import HIDDEN_KINDS, packed_result, unpacked_result
from mdp_core.model import Model
from mdp_core.model.sources import Source, marked, source_of_result
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.estimate import Estimate, Later
from mdp_core.problem.stopping import Stop
from mdp_core.reductions.cost_offset import without_offset
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.json_type import Json
from mdp_core.solvers.criteria import KINDS
from mdp_core.solvers.results.constrained import ConstrainedSolution
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.exact import ExactEvaluation, ExactSolution
from mdp_core.solvers.results.pomdp_bounds import PomdpBounds
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.results.untruncated import Untruncated
from mdp_core.truncation import Truncation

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


def _packed(found: Estimate, packer: Packer) -> dict[str, Json]:
    vectors = {"h": found.h, "gains": found.gains, "h_errors": found.h_errors}
    later = found.later
    return {name: None if x is None else packer.array(x) for name, x in vectors.items()} | {
        "policy": None if found.policy is None else packer.table(found.policy),
        "bracket": [float(end) for end in found.bracket],
        "iterations": int(found.iterations),
        "stop": found.stop.name,
        "method": found.method,
        "level": float(found.offset),
        "later": later and [packer.array(later.h), packer.array(later.errors), later.offset],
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
        offset=packed["level"],
        later=later and Later(vector(later[0]), vector(later[1]), later[2]),
    )


def _from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    """It held average and discounted optima, with one bound on the error of all of h."""
    discount = header["discount"]
    criterion = {"name": "average" if discount is None else "discounted", "discount": discount}
    added = {"kind": "Solution", "criterion": criterion, "level": 0.0, "details": {}}
    return header | added | dict.fromkeys(("excess", "later", "h_errors"))


def load_solution(path: PathLike) -> Evaluation:
    """Read a result and its model, as this or an earlier release's `save_solution` wrote them.

    Nothing in the file is run. The model no longer knows the function that made it.
    """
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
