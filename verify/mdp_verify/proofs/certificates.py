"""Certificates as plain data: written from a search, saved, and held against a model."""

from __future__ import annotations

import gzip
import json
import os
import re
import zlib
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from mdp_core.base.errors import InputError
from mdp_core.base.limits import limits
from mdp_core.model import Family
from mdp_core.tracing import Fork, Trace, trace
from mdp_verify.proofs.checker import FORMAT, VERSION, Invalid, check
from mdp_verify.proofs.conjectures import Conjecture, Route, labels_of
from mdp_verify.proofs.induction import Shown
from mdp_verify.proofs.lemmas import Lemma, Terms, shifted
from mdp_verify.proofs.results import Certificate, Proof
from mdp_verify.proofs.statements import Words, call_text

_BLOCK = 2**20  # bytes read at a time, since `read(n)` sets n aside before it starts
_OWN = {"not stored": "the family's own value"}


def model_data(found: Trace) -> dict[str, Any]:
    def tree(node: Any) -> Any:
        if isinstance(node, Fork):
            return {"if": str(node.test), "then": tree(node.then), "else": tree(node.otherwise)}
        return node and {
            "cost": str(node.cost),
            "moves": [[str(weight), [*map(str, target)]] for weight, target in node.moves],
        }

    setting = found.setting
    symbols = [*setting.symbols, *filter(None, [found.rate])]
    return {
        "symbols": {name: "whole" if name in setting.whole else "real" for name in symbols},
        "functions": {
            name: {"shapes": list(f.shapes), "least": f.least, "formula": f.formula}
            for name, f in found.logic.functions.items()
        },
        "assumptions": [" or ".join(map(str, clause)) for clause in found.assumptions],
        "fixed": {name: _stored(value) for name, value in setting.fixed.items()},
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
            {"action": list(label), "rows": tree(rows)}
            for label, rows in zip(labels_of(found), found.rows.values(), strict=True)
        ],
    }


def _stored(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = [*map(_stored, value)]
        return _OWN if _OWN in items else items
    if isinstance(value, dict) and all(type(key) is str for key in value):
        own = {key: _stored(item) for key, item in value.items()}
        return _OWN if _OWN in own.values() else {"dict": own}
    if isinstance(value, Fraction) or (isinstance(value, float) and not np.isfinite(value)):
        return {type(value).__name__: str(value)}
    return value if value is None or type(value) in (bool, int, float, str) else _OWN


def _restored(value: Any) -> Any:
    match value:
        case list():
            return [*map(_restored, value)]
        case {"dict": own}:
            return {key: _restored(item) for key, item in own.items()}
        case {"Fraction": text}:
            return Fraction(text)
        case {"float": text}:
            return float(text)
    return value


def _terms(found: Trace, terms: Terms) -> list[Any]:
    return [[str(c), [*map(str, shifted(found.variables, offset))]] for c, offset in terms]


def lemma_data(found: Trace, lemma: Lemma) -> dict[str, Any]:
    terms, where = _terms(found, lemma.terms), [*map(str, lemma.where)]
    return {"terms": terms, "constant": str(lemma.constant), "where": where}


def property_data(found: Trace, stated: Conjecture) -> dict[str, Any]:
    data: dict[str, Any] = {
        "name": stated.name,
        "along": list(stated.along),
        "direction": stated.direction,
        "where": [*map(str, stated.where)],
    }
    if stated.inequality:
        own = lemma_data(found, stated.inequality)
        data |= {"terms": own["terms"], "constant": own["constant"], "at": own["where"]}
    elif not stated.name.endswith("_value"):
        data["component"] = stated.component
    data |= {"actions": list(stated.actions)} if stated.actions else {}
    return data | ({"order": [*map(list, stated.order)]} if stated.order else {})


def certificate_of(
    found: Trace, kept: Mapping[Lemma, Shown], shown: Sequence[tuple[Conjecture, Route, list[Any]]]
) -> Certificate:
    """With just the lemmas that these theorems rest on, the simplest first."""

    def lemmas_in(node: Any) -> list[Lemma]:
        if isinstance(node, dict | list):
            items = node.values() if isinstance(node, dict) else node
            return [lemma for item in items for lemma in lemmas_in(item)]
        return [node] if isinstance(node, Lemma) else []

    used = list(dict.fromkeys(lemmas_in([trees for _, _, trees in shown])))
    for lemma in used:  # the list grows
        used += [other for other in kept[lemma].used if other not in used]
    used.sort(key=lambda lemma: lemma.size)

    def numbered(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: numbered(item) for key, item in node.items()}
        if isinstance(node, list):
            return [*map(numbered, node)]
        return used.index(node) if isinstance(node, Lemma) else node

    return {
        "format": FORMAT,
        "version": VERSION,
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
            {"property": property_data(found, stated)}
            | ({"ties": route.ties} if route.ties else {})
            | ({"order": [*map(list, route.order)]} if route.order else {})
            | {"proofs": numbered(trees)}
            for stated, route, trees in shown
        ],
    }


def accepted(certificate: Certificate) -> list[Proof]:
    """Run the checker. This is the only place where an outcome is given a theorem."""
    theorems, model = check(certificate), certificate["model"]
    words = Words(model)
    try:
        return [
            Proof(call_text(t.property, model), words.property(t.property), t) for t in theorems
        ]
    except (LookupError, TypeError, AttributeError) as error:
        raise Invalid(f"A property has an entry that is malformed: {error}.") from None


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


def retraced(certificate: Certificate, family: Family[Any], values: Mapping[str, Any]) -> Trace:
    """Trace the family as the certificate says that it was, and require the same equations."""
    model = certificate["model"]
    try:
        assume = [name for name in model["symbols"] if name != model["rate"]]
        assume += [
            text
            for text in model["assumptions"]
            if not (model["rate"] and re.search(rf"\b{re.escape(model['rate'])}\b", text))
        ]
        kinds = [(name.partition("[")[0], kind) for name, kind in model["symbols"].items()]
        assume += [f"whole({name})" for name, _ in kinds if (name, "real") not in kinds]
        for name, function in model["functions"].items():
            assume += [
                f"{shape}({name})" for shape in function["shapes"] if not function["formula"]
            ]
        for name in set(model["variables"]) & set(family.signature.parameters):
            assume = [re.sub(rf"\b{name}_\b", name, text) for text in assume]
        own = {
            name: _restored(value)
            for name, value in model["fixed"].items()
            if value != _OWN
            and (name not in family.defaults or _stored(family.defaults[name]) != value)
        }
        own = _lists(model["symbols"], family.defaults) | own | dict(values)
        for related in (False, True):
            found = trace(family, assume, own, arm=model["arm"], related=related)
            data = model_data(found)
            if not (
                differing := [
                    key for key in data if key != "assumptions" and data[key] != model[key]
                ]
            ):
                break
        else:
            raise Invalid(
                f"It is about another model: the {differing[0]} differ from {family.name}'s."
            )
    except InputError as error:
        raise Invalid(f"It is not about {family.name}. {error}") from error
    except (LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise Invalid(
            f"It does not say how it was traced ({type(error).__name__}: {error})."
        ) from error
    return found


def _lists(symbols: Sequence[str], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The lists whose entries were symbols, if they had another shape than the default."""

    def shape(paths: list[list[int]]) -> Any:
        if paths == [[]]:
            return None
        return [shape([p[1:] for p in paths if p[0] == k]) for k in sorted({p[0] for p in paths})]

    def blank(value: Any) -> Any:
        return [*map(blank, value)] if isinstance(value, list | tuple | np.ndarray) else None

    places: dict[str, list[list[int]]] = {}
    for name in symbols:
        if match := re.fullmatch(r"(\w+)((?:\[\d+\])*)", name):
            places.setdefault(match[1], []).append([*map(int, re.findall(r"\d+", match[2]))])
    shapes = {name: shape(paths) for name, paths in places.items()}
    return {name: own for name, own in shapes.items() if own != blank(defaults.get(name))}
