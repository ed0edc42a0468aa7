"""From a family to a `Formula`: trace it, derive in each region, and gather the pieces."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import sympy

from mdp_core.bandits.whittle import passive_action
from mdp_core.base.errors import InputError
from mdp_core.model import Family
from mdp_core.tracing import Case, Poly, Trace, TraceError, trace
from mdp_core.tracing.parameters import CONTRADICTS, Setting
from mdp_core.tracing.symbols import is_number, rational
from mdp_core.tracing.whole_model import Divides
from mdp_verify.formulas.algebra import NoFormula
from mdp_verify.formulas.cases import Entry, Part, Span, joined, split
from mdp_verify.formulas.ladder import Action, Ladder
from mdp_verify.formulas.quantities import SYMBOL, Question
from mdp_verify.formulas.results import Formula, Gap, Piece, spread
from mdp_verify.formulas.settling import Derived
from mdp_verify.formulas.signs import UNKNOWN_KIND, Region
from mdp_verify.formulas.writing import conditions, python


def derive(
    family: Family[Any],
    of: str,
    assume: Sequence[str],
    values: Mapping[str, Any],
    *,
    arm: int | None,
    discount: Any,
    active: Hashable | None,
    passive: Hashable | None,
    time_limit: float,
) -> Formula:
    deadline = time.monotonic() + time_limit
    traces = list(_traces(lambda more: trace(family, [*assume, *more], values, arm=arm), []))
    traced = traces[0][1]
    pair = _pair(traced, of, active, passive)
    names, case, factor = _parameters(traced, discount)
    if len(traces) > 1:
        whole = Setting(family, assume, values, arm=arm, state_names=traced.variables)
        case = _parameters(replace(traced, scope=whole.scope()), discount)[1]
    if of != "index" and SYMBOL in {*names, *traced.variables}:
        raise InputError(f"The model has a symbol named {SYMBOL}, which formulas use. Rename it.")
    notes: list[str] = []

    def work(own: Trace, region: Region) -> list[Part]:
        if pair is not None:
            own = replace(own, rows={action: own.rows[action] for action in pair})
        found = getattr(Question(Ladder(own, region, factor), pair, factor, notes), of)()
        doubts = tuple(dict.fromkeys(region.doubts))
        possible = (part for part in found if region.case.given(*part[0]).possible)
        return [Part(facts, entries, doubts) for facts, entries in possible]

    parts = []
    for sides, own in traces:
        within = _parameters(own, discount)[1]
        given = [own.logic.inequality(*side) for side in sides]
        for facts, found in split(within, names, partial(work, own), deadline):
            if isinstance(found, NoFormula):
                parts.append(Part(given + facts, reason=str(found)))
            else:
                parts += [replace(part, facts=given + facts + part.facts) for part in found]
    if all(part.reason.startswith(UNKNOWN_KIND) for part in parts):
        parts = [Part([], reason=parts[0].reason)]
    shown = joined(case, names, parts, deadline)
    region = Region(case, names)
    pieces = tuple(_pieces(region, [part for part in shown if not part.reason]))
    gaps = tuple(
        Gap(_either(region, list(alike)), reason)
        for reason, alike in groupby(
            sorted((p for p in shown if p.reason), key=lambda p: p.reason), lambda p: p.reason
        )
    )
    doubts = tuple(dict.fromkeys(doubt for part in parts for doubt in part.doubts))
    subject = _subject(traced, of, pair, discount)
    if of == "index" and pieces and not doubts:
        notes.append("The arm is indexable.")
    if of != "threshold_cost" and any(e.where != sympy.true for p in parts for e in p.entries):
        notes.append(f"`{SYMBOL}` is the one whole number that meets its piece's condition.")
    known = spread(traced.setting.fixed) | {n: sympy.Symbol(n) for n in (*names, *traced.variables)}
    if of != "index":
        known[SYMBOL] = sympy.Symbol(SYMBOL)
    return Formula(
        of,
        "none" if not pieces else "fitted" if doubts else "proved",
        pieces,
        gaps,
        (*map(python, conditions(region, case.facts)), *_clauses(region)),
        doubts,
        f"{subject[0].upper()}{subject[1:]}{' with no cap' * bool(traced.setting.removed)}.",
        tuple(dict.fromkeys(notes)),
        Derived(case, names, shown, known, subject, pieces, time_limit).settle,
    )


def _traces(
    make: Callable[[list[str]], Trace], sides: list[tuple[Poly, bool]]
) -> Iterator[tuple[list[tuple[Poly, bool]], Trace]]:
    """One trace; or one for each sign of what the model divides by, with that sign."""
    try:
        yield sides, make([f"{poly} {'>' if strict else '>='} 0" for poly, strict in sides])
    except Divides as error:
        if any(error.by in (poly, -poly) for poly, _ in sides):
            raise
        by = error.by
        found: list[tuple[list[tuple[Poly, bool]], Trace]] = []
        for side in ([(by, True)], [(-by, True)], [(by, False), (-by, False)]):
            try:
                found += _traces(make, sides + side)
            except TraceError as own:
                if CONTRADICTS not in str(own):
                    raise
        yield from found


def _parameters(traced: Trace, discount: Any) -> tuple[list[str], Case, Poly | None]:
    """The symbols, what is assumed of them, and the discount. The uniformisation rate is none."""
    names, logic = list(traced.setting.symbols), traced.logic
    case = logic.case(f for f in traced.scope.assumed.facts if traced.rate not in f.body.names)
    if discount is None:
        return names, case, None
    if traced.rate:
        raise InputError("In continuous time, formulas are for the average cost. Give no discount.")
    if not isinstance(discount, str):
        if not (is_number(discount) and 0 <= discount < 1):
            raise InputError(f"The discount is {discount!r}; give a number in [0, 1), or a name.")
        return names, case, Poly.of(rational(discount))
    if not discount.isidentifier() or discount in {
        *traced.setting.values,
        *names,
        *traced.variables,
    }:
        raise InputError(
            f"{discount!r} cannot name the discount. Give a new name, such as 'gamma'."
        )
    factor = Poly.of(discount)
    inside = (logic.inequality(side, strict=True) for side in (factor, -factor + 1))
    return [*names, discount], case.given(*inside), factor


def _pair(
    traced: Trace, of: str, active: Hashable | None, passive: Hashable | None
) -> tuple[Action, Action] | None:
    """The active and the passive action, chosen as `whittle_indices` chooses them."""
    if traced.owners:
        if of != "gain":
            raise InputError("The model has several components. Take one arm, as in --arm 0.")
        return None
    actions = [action for (action,) in traced.rows]
    if of == "gain" and len(actions) != 2:
        return None
    active, passive = (_action(actions, given) for given in (active, passive))
    passive = passive_action(actions, passive, active)
    others = [action for action in actions if action != passive and active in (None, action)]
    if len(others) != 1:
        raise InputError(
            f"The formula weighs two actions, but the model has {actions}. Name the active one."
        )
    return (others[0],), (passive,)


def _action(actions: list[Any], given: Any) -> Any:
    """The action given, or the one that prints as it on a command line."""
    fitting = [action for action in actions if given in (action, str(action))]
    if given is not None and not fitting:
        raise InputError(f"There is no action {given!r}. There are: {actions}.")
    return fitting[0] if fitting else None


def _subject(traced: Trace, of: str, pair: tuple[Action, Action] | None, discount: Any) -> str:
    kind = "reward" if traced.rewards else "cost"
    cost = f"average {kind}" if discount is None else f"discounted {kind} from the start"
    if of == "index":
        assert pair is not None
        return f"the {'discounted ' * (discount is not None)}Whittle index of {pair[0][0]!r}"
    subjects = {
        "gain": f"the optimal {cost}",
        "threshold_cost": f"the {cost} of a threshold policy",
    }
    return subjects.get(of, "the optimal threshold")


def _clauses(region: Region) -> list[str]:
    return [
        f"({python(sympy.Or(*(conditions(region, [fact])[0] for fact in clause)))})"
        for clause in region.case.logic.clauses
    ]


def _either(region: Region, parts: list[Part]) -> Any:
    return sympy.Or(*(sympy.And(*conditions(region, part.facts)) for part in parts))


def _pieces(region: Region, parts: list[Part]) -> list[Piece]:
    """One for each formula. Conditions that every state meets are left out."""
    spans = [entry.span for part in parts for entry in part.entries]
    floor = min((span.low for span in spans), default=0)
    owners: dict[Entry, list[Part]] = {}
    for part in parts:
        for entry in part.entries:
            owners.setdefault(entry, []).append(part)
    places: dict[tuple[Any, Any], list[Any]] = {}
    for entry, own in owners.items():
        everywhere = len(own) == len(parts) > 1 and _covers(region, own)
        states = entry.span.conditions(None if entry.where != sympy.true else floor)
        where = sympy.And(everywhere or _either(region, own), entry.where, *states)
        places.setdefault((entry.formula, entry.threshold), []).append(where)
    pieces = []
    for (formula, threshold), wheres in places.items():
        text = python(formula)
        if threshold is not None:
            closed = python(threshold)
            text = closed if formula.is_Symbol else f"{text}, with {SYMBOL} = {closed}"
        whole = Entry(Span(), formula, threshold=threshold).whole
        pieces.append(Piece(sympy.Or(*wheres), whole, text))
    return pieces


def _covers(region: Region, parts: list[Part]) -> bool:
    logic = region.case.logic
    outside = [tuple(map(logic.negation, part.facts)) for part in parts]
    return not replace(logic, clauses=[*logic.clauses, *outside]).case(region.case.facts).possible
