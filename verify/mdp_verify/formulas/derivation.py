"""From a family to a `Formula`: trace it, derive in each region, and gather the pieces."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from itertools import groupby
from typing import Any

import sympy

from mdp_core.bandits.indices.whittle import passive_action
from mdp_core.model import Family
from mdp_core.model.states import Action
from mdp_core.runtime.deadline import OutOfTime, seconds_left, time_limited
from mdp_core.runtime.errors import InputError, withdrawn
from mdp_core.runtime.numbers import Number
from mdp_core.symbolic import Case, Poly, Trace, TraceError, trace
from mdp_core.symbolic.interrupts import interruptible
from mdp_core.symbolic.parameters import CONTRADICTS, Setting
from mdp_core.symbolic.rational_functions import NoFormula
from mdp_core.symbolic.signs import UNKNOWN_KIND, ParameterRegion
from mdp_core.symbolic.symbols import is_number, rational
from mdp_core.symbolic.whole_model import Divides
from mdp_verify.formulas.case_splitting import (
    TIME_RAN_OUT,
    ParameterCase,
    Span,
    SpanFormula,
    joined,
    split,
)
from mdp_verify.formulas.equality import DerivedFormula, unsettled
from mdp_verify.formulas.lumping import unlumped
from mdp_verify.formulas.quantities import Quantities
from mdp_verify.formulas.quasi_birth_death import ActionTuple, QuasiBirthDeath
from mdp_verify.formulas.results import Formula, FormulaScope, Gap, Piece, spread
from mdp_verify.formulas.second_opinion.cross_check import FormulaSubject, second_opinion
from mdp_verify.formulas.second_opinion.examples import examples
from mdp_verify.formulas.second_opinion.printed import RISES, THRESHOLD, Point, Range, plain
from mdp_verify.formulas.simplification import conditions, python, written
from mdp_verify.formulas.sums import index_name
from mdp_verify.formulas.typed_formulas import typed

_TRACING_SECONDS = 5.0  # allowed whatever the limit, so that a faulty model is always told so
_FINISHING_SECONDS = 2.0  # the same, to print and check what was derived in time
_DERIVING_SHARE = 0.8  # tuned: of the limit; the rest is for that
_ROUND = [Fraction(x) for x in ("3/4", "1/2", "1/4", "7/8", "1/8", "3/2", 2, 3, 6, 12, -1)]


@interruptible()
def derive(
    family: Family[Any],
    of: str,
    assume: Sequence[str],
    values: Mapping[str, object],
    *,
    arm: int | None,
    discount: Number | str | None,
    active: Hashable | None,
    passive: Hashable | None,
    policy: str | None,
    time_limit: float,
) -> Formula:
    end = time.monotonic() + time_limit
    found = Formula(
        of, None, (), (), FormulaScope(), (), f"The {of.replace('_', ' ')}.", (), unsettled
    )
    try:
        with time_limited(max(time_limit, _TRACING_SECONDS)):
            traces = list(
                _traces(lambda more: trace(family, [*assume, *more], values, arm=arm), [])
            )
            traced = traces[0][1]
            if len(traces) > 1:
                whole = Setting(family, assume, values, arm=arm, state_names=traced.variables)
                traced = replace(traced, scope=whole.scope())
            work = _Derivation(of, traced, _pair(traced, of, active, passive), discount, policy)
            found = work.heading()
        with time_limited(_DERIVING_SHARE * (end - time.monotonic())):
            parts = [part for sides, own in traces for part in work.parts(sides, own)]
        with time_limited(max(end - time.monotonic(), _FINISHING_SECONDS)):
            return work.checked(found, parts, time_limit)
    except OutOfTime:
        return _refused(found, str(TIME_RAN_OUT))
    except NoFormula as error:  # the assumptions themselves cannot be written
        return _refused(found, str(error))


def _refused(found: Formula, reason: str) -> Formula:
    return replace(found, gaps=(Gap(sympy.true, reason),))


@dataclass
class _Derivation:
    of: str
    traced: Trace
    pair: tuple[ActionTuple, ActionTuple] | None
    discount: Number | str | None
    policy: str | None  # where the active action is taken, if the user says
    ranges: list[dict[str, tuple[int, int | None]]] = field(default_factory=list)  # by region

    def __post_init__(self) -> None:
        self.names, self.case, self.factor = _parameters(self.traced, self.discount)
        self.cap: str | None = None  # from which the levels are lumped, if a trace shows that
        self.bottomless = False
        if self.of != "index" and THRESHOLD in {*self.names, *self.traced.variables}:
            raise InputError(
                f"The model has a symbol named {THRESHOLD}, which formulas use. Rename it."
            )
        self.active_where = None if self.policy is None else _condition(self.policy, self.traced)
        self.region = ParameterRegion(self.case, self.names)
        self.subject = _subject(self.traced, self.of, self.pair, self.discount)

    def heading(self) -> Formula:
        """What is asked, with no answer yet."""
        setting, logic = self.traced.setting, self.case.logic
        assumed = [
            *(
                sympy.Function(shape)(sympy.Symbol(name))
                for name, shapes in setting.unknown.items()
                for shape in shapes
            ),
            *conditions(self.region, self.case.facts),
            *(sympy.Or(*(conditions(self.region, [f])[0] for f in own)) for own in logic.clauses),
            *(
                sympy.Contains(sympy.Symbol(n), sympy.Integers)
                for n in self.names
                if n in logic.whole
            ),
        ]
        fixed = {name: getattr(own, "__name__", own) for name, own in setting.fixed.items()}
        if is_number(self.discount):
            fixed = fixed | {"discount_" if "discount" in fixed else "discount": self.discount}
        statement = (
            f"{self.subject[0].upper()}{self.subject[1:]}{' with no cap' * bool(setting.removed)}."
        )
        return Formula(
            self.of,
            None,
            (),
            (),
            FormulaScope(tuple(assumed), fixed, unknown=setting.unknown),
            (),
            statement,
            (),
            unsettled,
        )

    def parts(self, sides: list[tuple[Poly, bool]], own: Trace) -> Iterator[ParameterCase]:
        """Those of one trace, which holds where these polynomials are not negative."""
        within = _parameters(own, self.discount)[1]
        given = [own.logic.inequality(*side) for side in sides]
        # A policy of the user's may tell apart the levels that a cap would lump.
        lumpable = self.of in ("index", "threshold_cost") and self.policy is None
        lumped = unlumped(own) if lumpable else None
        own, cap = lumped or (own, None)
        self.cap = self.cap or cap
        for facts, found in split(within, self.names, partial(self._in_region, own, cap)):
            if isinstance(found, NoFormula):
                yield ParameterCase(given + facts, reason=str(found))
            else:
                yield from (replace(part, facts=given + facts + part.facts) for part in found)

    def _in_region(
        self, own: Trace, cap: str | None, region: ParameterRegion
    ) -> list[ParameterCase]:
        question = Quantities(
            QuasiBirthDeath(own, region, self.factor, self.pair),
            self.pair,
            self.factor,
            self.active_where,
            cap,
        )
        found = getattr(question, self.of)()
        self.ranges.append(question.qbd.ranges)
        self.bottomless |= question.qbd.folded
        doubts = tuple(dict.fromkeys(region.doubts))
        possible = (part for part in found if region.case.given(*part[0]).possible)
        series = () if cap else self._series(region, question.qbd.floor)
        rising = question.qbd.variable if question.rising else None
        return [
            ParameterCase(facts, entries, doubts, "", question.policy, series, rising)
            for facts, entries in possible
        ]

    def _series(self, region: ParameterRegion, floor: int) -> tuple[sympy.Basic, ...]:
        k = index_name({*self.names, *self.traced.variables, *self.traced.setting.unknown})
        return tuple(
            sympy.Sum(written(region, base) ** k * sympy.Function(f)(k), (k, floor + 1, sympy.oo))
            for f, base, _ in dict.fromkeys(region.series)
            if base
        )

    def checked(self, heading: Formula, parts: list[ParameterCase], time_limit: float) -> Formula:
        """The formula, if the second opinion lets it stand."""
        if all(part.reason.startswith(UNKNOWN_KIND) for part in parts):
            return _refused(heading, parts[0].reason)
        shown = parts
        with suppress(OutOfTime), time_limited(seconds_left() / 2):
            shown = joined(self.case, self.names, parts)
        found = self._gathered(heading, parts, shown)
        if not found.pieces:
            return found
        setting, starts = self.traced.setting, self._starts(shown)
        discount = self.discount
        discount = discount if isinstance(discount, str | None) else rational(discount)
        asked = FormulaSubject(
            setting.family,
            setting.values,
            setting.removed,
            setting.arm,
            discount,
            self.pair or (),
            self.bottomless,
        )
        opinion = second_opinion(found.printed, asked, starts)
        if opinion.disagreement:
            return _refused(heading, withdrawn(opinion.disagreement))
        unproved = [
            f"a numerical solve agrees{_place(where)}, since {why}"
            for where, why in opinion.untried
        ]
        remarks = [
            f"A numerical solve did not confirm the formula{_place(where)}: {why}."
            for where, why in opinion.uncontradicted
        ]
        symbols = [*self.names, *(self.traced.variables if self.of == "index" else [THRESHOLD])]
        known = spread(setting.fixed) | {name: sympy.Symbol(name) for name in symbols}
        x = sympy.Dummy()
        known |= {name: sympy.Lambda(x, sympy.Function(name)(x)) for name in setting.unknown}
        derived = DerivedFormula(
            self.case, self.names, shown, known, self.subject, starts, remarks, time_limit
        )
        return replace(
            found,
            evidence="fitted" if unproved else found.evidence,
            unproved=(*found.unproved, *unproved),
            notes=(*found.notes, *remarks),
            settler=derived.settle,
        )

    def _gathered(
        self, heading: Formula, parts: list[ParameterCase], shown: list[ParameterCase]
    ) -> Formula:
        missing = sorted((part for part in shown if part.reason), key=lambda part: part.reason)
        gaps = tuple(
            Gap(_either(self.region, list(alike)), reason)
            for reason, alike in groupby(missing, lambda part: part.reason)
        )
        if not (pieces := tuple(_pieces(self.region, [p for p in shown if not p.reason]))):
            return replace(heading, gaps=gaps)
        doubts = tuple(dict.fromkeys(doubt for part in parts for doubt in part.doubts))
        notes = [*self._policies(parts), *self._on_actions()]
        if self.of == "index" and not doubts:
            notes.append(_indexability(gaps))
            rising = {part.rising for part in parts}
            notes += [RISES.format(*rising)] if len(rising) == 1 and all(rising) else []
        if any(entry.where != sympy.true for part in parts for entry in part.entries):
            notes.append(f"`{THRESHOLD}` is the one whole number that meets its piece's condition.")
        series = tuple(dict.fromkeys(own for part in parts for own in part.series))
        both = " and ".join(repr(u[0]) for u in self.pair or () if self.of == "index")
        return replace(
            heading,
            evidence="fitted" if doubts else "proved",
            pieces=pieces,
            gaps=gaps,
            scope=replace(
                heading.scope, ranges=tuple(self._ranges()), offering=both, series=series
            ),
            unproved=doubts,
            notes=tuple(notes),
        )

    def _policies(self, parts: list[ParameterCase]) -> list[str]:
        """What the threshold stands for; with the parameters, where that depends on them."""
        policies = [*dict.fromkeys(part.policy for part in parts if part.policy)]
        if len(policies) < 2:
            return [f"The policy {policy}" for policy in policies]
        wide = joined(
            self.case, self.names, [ParameterCase(p.facts, reason=p.policy) for p in parts]
        )
        places = (_either(self.region, [p for p in wide if p.reason == own]) for own in policies)
        return [
            f"Where {python(at)}: the policy {own}"
            for at, own in zip(places, policies, strict=True)
        ]

    def _on_actions(self) -> Iterator[str]:
        if self.pair is None:
            return
        active, passive = (repr(action[0]) for action in self.pair)
        if others := [repr(action[0]) for action in self.traced.rows if action not in self.pair]:
            yield (
                f"Left out wherever {active} or {passive} is offered, and forced elsewhere: "
                f"{', '.join(others)}."
            )
        if self.of == "index" and self.traced.rewards:
            yield f"The index is a charge that is taken from the reward of {active}."

    def _ranges(self) -> Iterator[Range]:
        for name in self.traced.variables:
            lows, highs = zip(*(own[name] for own in self.ranges), strict=True)
            if self.of == "threshold_cost" and None in highs:
                yield Range(THRESHOLD, min(lows), cap=self.cap)
            elif self.of == "index":
                labels = tuple(map(plain, self.traced.labels.get(name, ())))
                high, cap = (None, self.cap) if None in highs else (max(highs), None)
                yield Range(name, min(lows), high, labels, cap)

    def _starts(self, parts: list[ParameterCase]) -> list[Point]:
        """A point of each part, for the second opinion to start from."""
        whole = [x for x in _ROUND if x.denominator == 1]
        wishes = {name: whole if name in self.case.logic.whole else _ROUND for name in self.names}
        found = (self.case.given(*part.facts).sample(wishes) for part in parts)
        unknown = self.traced.setting.unknown
        tried = [*zip(*map(examples, unknown.values()), strict=False)] if unknown else [()]
        return [
            point | dict(zip(unknown, own, strict=True))
            for point in found
            if point is not None
            for own in tried
        ]


def _condition(policy: str, traced: Trace) -> sympy.Basic:
    names = {name: sympy.Symbol(name) for name in (*traced.variables, THRESHOLD)}
    found, needs = typed(policy, names)
    if needs or isinstance(found, sympy.Expr) or names[THRESHOLD] not in found.free_symbols:
        raise InputError(
            f"The policy is {policy!r}. Give a condition on the state and `{THRESHOLD}`, such as "
            f"'{traced.variables[0]} >= {THRESHOLD}', with no division."
        )
    return found


def _place(where: str) -> str:
    return f" where {where}" * (where != "True")


def _indexability(gaps: Sequence[Gap]) -> str:
    return "Where a piece holds, the arm is indexable." if gaps else "The arm is indexable."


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


def _parameters(
    traced: Trace, discount: Number | str | None
) -> tuple[list[str], Case, Poly | None]:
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
) -> tuple[ActionTuple, ActionTuple] | None:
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


def _action(actions: list[Action], given: Action) -> Action:
    """The action given, or the one that prints as it on a command line."""
    fitting = [action for action in actions if given in (action, str(action))]
    if given is not None and not fitting:
        raise InputError(f"There is no action {given!r}. There are: {actions}.")
    return fitting[0] if fitting else None


def _subject(
    traced: Trace,
    of: str,
    pair: tuple[ActionTuple, ActionTuple] | None,
    discount: Number | str | None,
) -> str:
    kind = "reward" if traced.rewards else "cost"
    cost = f"average {kind}" if discount is None else f"discounted {kind} from the start"
    kind_of_index = f"{'discounted ' * (discount is not None)}Whittle index"
    subject = {
        "index": f"the {kind_of_index} of {pair and pair[0][0]!r}",
        "gain": f"the optimal {cost}",
        "threshold_cost": f"the {cost} of a threshold policy",
        "threshold": f"an optimal threshold for the {cost.removesuffix(' from the start')}",
    }[of]
    arm = traced.setting.arm
    subject += f" in arm {arm}" * (arm is not None)
    return subject + f" at the discount {discount}" * isinstance(discount, str)


def _either(region: ParameterRegion, parts: list[ParameterCase]) -> sympy.Basic:
    return sympy.Or(*(sympy.And(*conditions(region, part.facts)) for part in parts))


def _pieces(region: ParameterRegion, parts: list[ParameterCase]) -> list[Piece]:
    """One for each formula. Conditions that every state meets are left out."""
    spans = [entry.span for part in parts for entry in part.entries]
    floor = min((span.low for span in spans), default=0)
    owners: dict[SpanFormula, list[ParameterCase]] = {}
    for part in parts:
        for entry in part.entries:
            owners.setdefault(entry, []).append(part)
    places: dict[tuple[Any, Any], list[Any]] = {}
    for entry, own in owners.items():
        everywhere = len(own) == len(parts) > 1 and _covers(region, own)
        states = entry.span.conditions(None if entry.span.variable == THRESHOLD else floor)
        where = sympy.And(everywhere or _either(region, own), entry.where, *states)
        places.setdefault((entry.formula, entry.threshold), []).append(where)
    pieces = []
    for (formula, threshold), wheres in places.items():
        text = python(formula)
        if threshold is not None:
            closed = python(threshold)
            text = closed if formula.is_Symbol else f"{text}, with {THRESHOLD} = {closed}"
        whole = SpanFormula(Span(), formula, threshold=threshold).whole
        pieces.append(Piece(sympy.Or(*wheres), whole, text))
    return pieces


def _covers(region: ParameterRegion, parts: list[ParameterCase]) -> bool:
    logic = region.case.logic
    outside = [tuple(map(logic.negation, part.facts)) for part in parts]
    return not replace(logic, clauses=[*logic.clauses, *outside]).case(region.case.facts).possible
