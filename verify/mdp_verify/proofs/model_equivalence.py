"""Whether a certificate is about a family: trace that again, and compare the equations."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from mdp_core.model import Family
from mdp_core.runtime.errors import InputError
from mdp_core.symbolic import Poly, Trace, trace
from mdp_core.symbolic.polynomials import called
from mdp_verify.proofs.certificate_format import Certificate, ModelData
from mdp_verify.proofs.certificates import (
    NOT_STORED,
    contained,
    container_of,
    model_data,
    restored,
    stored,
)
from mdp_verify.proofs.checker import Checker, Invalid
from mdp_verify.proofs.checker.arithmetic import ONE, Case, P, names_rate, opposite
from mdp_verify.proofs.statements import Words, shown

_BY_MEANING = (
    "assumptions",
    "states",
    "actions",
    "least quantities",
)  # two traces may write these in different ways


def retraced(certificate: Certificate, family: Family[Any], values: Mapping[str, object]) -> Trace:
    """Trace the family as a valid certificate says that it was, and require the same equations."""
    model, first = certificate["model"], ""
    try:
        assume, own = _as_traced(model, certificate.get("containers", {}), family)
        for way in _ways(certificate):
            way |= {"quantity": "quantity" in model, "shortest_law": 0 if "draw" in model else None}
            found = trace(family, assume, own | dict(values), arm=model["arm"], **way)
            if not (differing := _differing(certificate, model_data(found))):
                return found
            first = first or differing
    except InputError as error:
        if not first:
            raise Invalid(f"It is not about {family.name}. {error}") from error
    except (LookupError, TypeError, AttributeError, ArithmeticError, ValueError) as error:
        raise Invalid(
            f"It does not say how it was traced ({type(error).__name__}: {error})."
        ) from error
    raise Invalid(f"It is about another model than {family.name}. {first}")


def _ways(certificate: Certificate) -> Iterator[dict[str, Any]]:
    """To find the states. The guesses depend on samples, so its own bounds are tried as well."""
    yield {}
    checker = Checker(certificate)
    facts = (checker.fact(text, checker.names) for text in checker.model["states"])
    yield {"bounds": [(_poly_of(checker, poly), strict) for poly, strict in facts]}


def _poly_of(checker: Checker, poly: P) -> Poly:
    """The checker has its own names for calls."""
    calls = {
        name: called(checker.calls[name][0], _poly_of(checker, checker.calls[name][1]))
        for name in poly.atoms & checker.calls.keys()
    }
    return Poly(dict(poly)).substitute(calls)


def _as_traced(
    model: ModelData, containers: dict[str, Any], family: Family[Any]
) -> tuple[list[str], dict[str, Any]]:
    """The assumptions and the values."""
    assume = [name for name in model["symbols"] if name != model["rate"]]
    assume += [text for text in model["assumptions"] if not names_rate(text, model["rate"])]
    kinds = [(name.partition("[")[0], kind) for name, kind in model["symbols"].items()]
    assume += [f"whole({name})" for name, _ in kinds if (name, "real") not in kinds]
    for name, function in model["functions"].items():
        assume += [f"{shape}({name})" for shape in function["shapes"] if not function["formula"]]
    for name in set(model["variables"]) & set(family.signature.parameters):
        assume = [re.sub(rf"\b{name}_\b", name, text) for text in assume]
    own = {
        name: restored(value)
        for name, value in model["fixed"].items()
        if value != NOT_STORED
        and (name not in family.defaults or stored(family.defaults[name]) != value)
    }
    own = _lists(model["symbols"], family.defaults) | own
    for name, container in containers.items():
        fixed, default = model["fixed"].get(name), family.defaults.get(name)
        if fixed == NOT_STORED:
            continue
        if container == container_of(default) and fixed in (None, stored(default)):
            own.pop(name, None)  # the default itself, which may be of a class with methods
        else:
            own[name] = contained(container, restored(fixed))
    return assume, own


def _differing(certificate: Certificate, traced: Mapping[str, Any]) -> str | None:
    """The first difference, in words."""
    model = certificate["model"]
    unstored = {n: x for n, x in model["fixed"].items() if x == NOT_STORED and n in traced["fixed"]}
    ours, theirs = (
        {key: own.get(key) for key in (*traced, "quantity", "draw") if key not in _BY_MEANING}
        | {"fixed": own["fixed"] | unstored, "actions": [a["action"] for a in own["actions"]]}
        for own in (model, traced)
    )
    if any("fields" in own for own in model["actions"]):
        ours["fields"], theirs["fields"] = (
            [a.get("fields") for a in x["actions"]] for x in (model, traced)
        )
    for key in (key for key in ours if ours[key] != theirs[key]):
        a, b = ours[key], theirs[key]
        if isinstance(a, dict) and isinstance(b, dict):
            name = next(
                name for name in a | b if name not in a or name not in b or a[name] != b[name]
            )
            key, a, b = f"{key} {name}", a.get(name, "missing"), b.get(name, "missing")
        return f"They differ in the {key}: {_both(shown(a), shown(b))}."
    if all(traced.get(key) == model.get(key) for key in _BY_MEANING):
        return None
    checker, words = Checker(certificate), Words(model)
    for key in ("assumptions", "states"):  # the trace says nothing beyond its own
        for text in (text for text in traced[key] if not names_rate(text, model["rate"])):
            broken = [opposite(checker.fact(part, checker.names)) for part in text.split(" or ")]
            if not checker.impossible((*checker.states, *broken)):
                return f"The {key} differ: only the family has {words.conditions([text])}."
    for a, (tree, other) in enumerate(zip(checker.trees, traced["actions"], strict=True)):
        for guard, row in checker.rows(tree, checker.states) if tree != other["rows"] else ():
            for case, own in checker.rows(other["rows"], guard):
                if not (row == own or checker.impossible(case) or _same(checker, case, row, own)):
                    return f"Under {words.action(a)}{_rows_differ(checker, words, case, row, own)}."
    return None


def _both(ours: str, theirs: str) -> str:
    return f"{ours} in the certificate, and {theirs} in the family"


def _rows_differ(checker: Checker, words: Words, case: Case, row: Any, other: Any) -> str:
    place = ""
    if value := checker.example(case):
        state = words.labels.point([str(value(checker.names[x])) for x in checker.variables])
        place = f", as at {', '.join(map('{}={}'.format, checker.variables, state))}"
    if row is None or other is None:
        return (
            f"{place}, the action is {_both(*('offered' if x else 'absent' for x in (row, other)))}"
        )
    if _same(checker, case, row | {"cost": "0"}, other | {"cost": "0"}):
        rewards = checker.model["rewards"]
        costs = (Poly(dict(checker.read(x["cost"], checker.names))) for x in (row, other))
        texts = (str(-cost if rewards else cost) for cost in costs)
        if checker.calls:  # the checker has its own names for them
            texts = (f"-({x['cost']})" if rewards else x["cost"] for x in (row, other))
        return f"{place}, the {'reward' if rewards else 'cost'} is {_both(*map(words.math, texts))}"
    moves = (
        " and ".join(f"{weight} to ({words.point(to)})" for weight, to in x["moves"])
        for x in (row, other)
    )
    return f"{place}, the moves are {_both(*moves)}"


def _same(checker: Checker, case: Case, row: Any, other: Any) -> bool:
    return None not in (row, other) and checker.is_sum(case, row, [(ONE, other, checker.names)])


def _lists(symbols: Iterable[str], defaults: Mapping[str, object]) -> dict[str, object]:
    """The lists whose entries were symbols, if they had another shape than the default."""

    def shape(paths: list[list[int]]) -> object:
        if paths == [[]]:
            return None
        return [shape([p[1:] for p in paths if p[0] == k]) for k in sorted({p[0] for p in paths})]

    def blank(value: object) -> object:
        return [*map(blank, value)] if isinstance(value, list | tuple | np.ndarray) else None

    def has_keys(value: object) -> bool:
        return isinstance(value, dict) or (
            isinstance(value, list | tuple) and any(map(has_keys, value))
        )

    places: dict[str, list[list[int]]] = {}
    for name in symbols:
        if match := re.fullmatch(r"(\w+)((?:\[\d+\])*)", name):
            places.setdefault(match[1], []).append([*map(int, re.findall(r"\d+", match[2]))])
    shapes = {name: shape(paths) for name, paths in places.items()}
    listed = (name for name in shapes if not has_keys(defaults.get(name)))
    return {name: shapes[name] for name in listed if shapes[name] != blank(defaults.get(name))}
