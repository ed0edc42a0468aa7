"""Certificates as plain data: written from a search, and read from a file."""

from __future__ import annotations

import gzip
import json
import os
import zlib
from collections import namedtuple
from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from mdp_core.runtime.errors import InputError
from mdp_core.runtime.limits import limits
from mdp_core.symbolic import Trace
from mdp_verify.proofs.certificate_format import Certificate, ModelData
from mdp_verify.proofs.checker import FORMAT, VERSION, Invalid
from mdp_verify.proofs.conjectures import Conjecture, fields_of, labels_of
from mdp_verify.proofs.goals import Route
from mdp_verify.proofs.houdini import Shown
from mdp_verify.proofs.lemmas import Lemma, Terms, shifted
from mdp_verify.proofs.operators import tree_data

_BLOCK = 2**20  # bytes read at a time, since `read(n)` sets n aside before it starts
NOT_STORED = {"not stored": "the family's own value"}


def model_data(found: Trace) -> ModelData:
    setting = found.setting
    symbols = [*setting.symbols, *filter(None, [found.rate])]
    data: ModelData = {
        "symbols": {name: "whole" if name in setting.whole else "real" for name in symbols},
        "functions": {
            name: {"shapes": list(f.shapes), "least": f.least, "formula": f.formula}
            for name, f in found.logic.functions.items()
        },
        "assumptions": [" or ".join(map(str, clause)) for clause in found.assumptions],
        "fixed": {name: stored(value) for name, value in setting.fixed.items()},
        "removed caps": list(setting.removed),
        "arm": setting.arm,
        "variables": list(found.variables),
        "labels": {name: [*map(str, own)] for name, own in found.labels.items()},
        "states": [*map(str, found.inside)],
        "starts": [[*map(str, start)] for start in found.starts],
        "rewards": bool(found.rewards),
        "rate": found.rate,
        "total": str(found.total),
        "actions": [
            {"action": list(label), "rows": tree_data(rows)}
            for label, rows in zip(labels_of(found), found.rows.values(), strict=True)
        ],
    }
    for entry, fields in zip(data["actions"], fields_of(found), strict=True):
        if any(fields):
            entry["fields"] = fields
    if found.quantity:
        data |= {
            "quantity": found.quantity,
            "least quantities": [*map(str, found.least_quantities)],
        }
    if found.draw and found.law:
        data |= {"draw": found.draw, "law": f"{found.law.pairs[0][0]} to {found.law.pairs[-1][0]}"}
    return data


def stored(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = [*map(stored, value)]
        return NOT_STORED if NOT_STORED in items else items
    if isinstance(value, dict) and all(type(key) is str for key in value):
        own = {key: stored(item) for key, item in value.items()}
        return NOT_STORED if NOT_STORED in own.values() else {"dict": own}
    if isinstance(value, dict):
        pairs = stored([*value.items()])
        return NOT_STORED if pairs == NOT_STORED else {"items": pairs}
    if isinstance(value, Fraction) or (isinstance(value, float) and not np.isfinite(value)):
        return {type(value).__name__: str(value)}
    return value if value is None or type(value) in (bool, int, float, str) else NOT_STORED


def restored(value: object) -> Any:
    match value:
        case list():
            return [*map(restored, value)]
        case {"dict": own}:
            return {key: restored(item) for key, item in own.items()}
        case {"items": own}:
            return {_key(restored(key)): restored(item) for key, item in own}
        case {"Fraction": text}:
            return Fraction(text)
        case {"float": text}:
            return float(text)
    return value


def _key(value: object) -> Hashable:
    return tuple(map(_key, value)) if isinstance(value, list) else value


def container_of(value: object) -> dict[str, object] | None:
    """What `stored` forgets: the kind of each list, tuple or array. It holds no entries."""
    if isinstance(value, dict) and (keys := stored([*value])) != NOT_STORED:
        return {"kind": "dict", "keys": keys, "of": [*map(container_of, value.values())]}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        kind = (
            "list" if isinstance(value, list) else "tuple" if isinstance(value, tuple) else "array"
        )
        fields = {"keys": [*value._fields]} if hasattr(value, "_fields") else {}
        return {"kind": kind, **fields, "of": [*map(container_of, value)]}
    return None


def contained(container: Any, value: Any) -> Any:
    """A restored value in its own kind of container. With no value, each entry is None."""
    if container is None:
        return value
    kind, keys, inner = container["kind"], container.get("keys"), container["of"]
    given = [None] * len(inner) if value is None else value.values() if kind == "dict" else value
    entries = [contained(*pair) for pair in zip(inner, given, strict=True)]
    if kind == "dict":
        return dict(zip(map(_key, restored(keys)), entries, strict=True))
    if keys is not None:
        return namedtuple("Given", keys, rename=True)(*entries)
    return {"list": list, "tuple": tuple, "array": np.array}[kind](entries)  # type: ignore[operator]


def _terms(found: Trace, terms: Terms) -> list[object]:
    return [[str(c), [*map(str, shifted(found.variables, offset))]] for c, offset in terms]


def lemma_data(found: Trace, lemma: Lemma) -> dict[str, Any]:
    terms, where = _terms(found, lemma.terms), [*map(str, lemma.where)]
    data = {"terms": terms, "constant": str(lemma.constant), "where": where}
    return data | ({"after": True} if lemma.after else {})


def property_data(found: Trace, stated: Conjecture) -> dict[str, Any]:
    data: dict[str, Any] = {
        "name": stated.kind.name,
        "along": list(stated.along),
        "direction": stated.direction,
        "where": [*map(str, stated.where)],
    }
    if stated.inequality:
        own = lemma_data(found, stated.inequality)
        data |= {"terms": own["terms"], "constant": own["constant"], "at": own["where"]}
    elif stated.constant is not None:
        data["constant"] = str(stated.constant)
    elif stated.up_to is not None:
        data["up to"] = stated.up_to
    elif stated.kind.about != "value":
        data["component"] = stated.component
    data |= {"actions": list(stated.actions)} if stated.actions else {}
    return data | ({"order": [*map(list, stated.order)]} if stated.order else {})


def theorem_data(found: Trace, stated: Conjecture, route: Route | None) -> dict[str, Any]:
    """All but its proofs."""
    data: dict[str, Any] = {"property": property_data(found, stated)}
    data |= {"ties": route.ties} if route and route.ties else {}
    return data | ({"order": [*map(list, route.order)]} if route and route.order else {})


def certificate_of(
    found: Trace,
    kept: Mapping[Lemma, Shown],
    shown: Sequence[tuple[Conjecture, Route, list[object]]],
) -> Certificate:
    """With just the lemmas that these theorems rest on, the simplest first."""

    def lemmas_in(node: object) -> list[Lemma]:
        if isinstance(node, dict | list):
            items = node.values() if isinstance(node, dict) else node
            return [lemma for item in items for lemma in lemmas_in(item)]
        return [node] if isinstance(node, Lemma) else []

    used = list(dict.fromkeys(lemmas_in([trees for _, _, trees in shown])))
    for lemma in used:  # the list grows
        used += [other for other in kept[lemma].used if other not in used]
    used.sort(key=lambda lemma: lemma.size)

    def numbered(node: object) -> object:
        if isinstance(node, dict):
            return {key: numbered(item) for key, item in node.items()}
        if isinstance(node, list):
            return [*map(numbered, node)]
        return used.index(node) if isinstance(node, Lemma) else node

    setting = found.setting
    containers = {
        name: own
        for name, value in setting.values.items()
        if (own := container_of(value)) and value is not setting.family.defaults.get(name)
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        **({"containers": containers} if containers else {}),
        "model": model_data(found),
        "lemmas": [
            lemma_data(found, lemma)
            | {
                "differences": [
                    {"along": list(u), "of": _terms(found, g)} for u, g in lemma.differences
                ]
            }
            | {"proof": numbered(kept[lemma].tree)}
            for lemma in used
        ],
        "theorems": [
            theorem_data(found, stated, route) | {"proofs": numbered(trees)}
            for stated, route, trees in shown
        ],
    }


def read_certificate(path: str | os.PathLike[str]) -> Any:
    """A file that cannot be opened is bad input. One that is not JSON is an invalid certificate."""
    try:
        with Path(path).open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            source, data = gzip.GzipFile(fileobj=file) if zipped else file, bytearray()
            while block := source.read(_BLOCK):
                data += block
                limits.require("file_bytes", len(data), f"{path}")
        return json.loads(data)
    except InputError:
        raise
    except (ValueError, EOFError, RecursionError, zlib.error, gzip.BadGzipFile) as error:
        raise Invalid(f"It is not JSON: {error}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
