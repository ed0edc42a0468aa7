"""Each quantity's formulas in one region of the parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import sympy

from mdp_core.runtime.errors import InputError
from mdp_core.symbolic import Inequality, Poly
from mdp_core.symbolic.exponential_polynomials import CHARGE, LEVEL, THRESHOLD, collect
from mdp_core.symbolic.rational_functions import NoFormula, Ratio, RationalFunction
from mdp_core.symbolic.signs import UndecidedSign
from mdp_verify.formulas.case_splitting import Span, SpanFormula
from mdp_verify.formulas.foster_lyapunov import require_true_cost
from mdp_verify.formulas.optimal_threshold import optimal_threshold
from mdp_verify.formulas.poisson import Place, SymbolicPolicy, Values, Zone, evaluate
from mdp_verify.formulas.policy_iteration import cover
from mdp_verify.formulas.quasi_birth_death import ActionTuple, Phase, QuasiBirthDeath
from mdp_verify.formulas.second_opinion.printed import GAIN_ONLY
from mdp_verify.formulas.second_opinion.printed import THRESHOLD as SYMBOL
from mdp_verify.formulas.simplification import python, written
from mdp_verify.formulas.sums import LevelRange
from mdp_verify.formulas.threshold_policies import ThresholdPolicy, pins
from mdp_verify.formulas.whittle import (
    PolicyPath,
    Stage,
    drift,
    live_phases,
    policy_path,
    threshold_policy,
)

_MOST_LISTED = 12  # tuned: where the optimal threshold stays below this, each gets its own piece
_MOST_COUNTED = 2_000  # tuned: the same with no symbol, where one piece is left

Found = list[tuple[list[Inequality], list[SpanFormula]]]
"""Parts of a region: each one's conditions on the parameters, and its formulas."""


@dataclass
class Quantities:
    qbd: QuasiBirthDeath
    pair: (
        tuple[ActionTuple, ActionTuple] | None
    )  # the active action and the passive one, if there are two
    discount: Poly | None
    active_where: sympy.Basic | None = None  # the policy whose threshold's cost is asked for
    cap: str | None = None  # from which the levels are lumped
    policy: str = ""  # in words, the one that a threshold stands for, once that is known
    rising: bool = False  # the index is shown not to fall as the level grows, in any phase

    def __post_init__(self) -> None:
        self.region, self.field = self.qbd.region, self.qbd.field
        self.sign = -1 if self.qbd.trace.rewards else 1

    def index(self) -> Found:
        assert self.pair is not None
        qbd, (active, passive) = self.qbd, self.pair
        fees = qbd.fees() if live_phases(qbd) else {}
        for phase in fees:
            qbd.force(phase, passive)
        found = policy_path(qbd, self.pair)
        sign = 1 if found.upper == self.pair[0] else -1  # a charge for resting is a subsidy
        each: dict[Phase, list[SpanFormula]] = {}
        self.rising = sign > 0 and bool(found.general)
        for phase in qbd.phases:
            stages = [
                s for s in found.first + found.general if s.switching and s.switching.phase == phase
            ]
            listed = {}
            general = fees[phase][passive] - fees[phase][active] if phase in fees else None
            for _, _, high, place in stages:
                assert high is not None and place is not None
                if place.zone is Zone.FIXED:
                    listed[place.offset] = high * sign
                else:
                    general = self.field.at(high * sign, threshold=(1, 0, 0))
            self.rising &= list(listed) == sorted(listed)  # the stages' charges rise
            if general is not None and not listed:  # no threshold: one index for the whole phase
                own = (x for p, x in qbd.states(qbd.edge + 1) if p == phase)
                offering = (x for x in own if phase in fees or len(qbd.choices(phase, x)) > 1)
                listed = dict.fromkeys(offering, general)
            each[phase] = self._entries(qbd.variable, listed, general)
        if all(own == each[qbd.phases[0]] for own in each.values()):
            return [([], each[qbd.phases[0]])]
        pinned = (
            entry._replace(span=entry.span._replace(pins=pins(qbd, phase)))
            for phase, own in each.items()
            for entry in own
        )
        return [([], list(pinned))]

    def threshold_cost(self) -> Found:
        if self.active_where is not None:
            assert self.pair is not None
            policy = ThresholdPolicy(self.qbd, self.active_where, *self.pair)
            self.policy = str(policy)
            return self._costs(policy.values(), policy.values)
        qbd, upper, lower = self.qbd, *self._threshold_actions()
        live = live_phases(qbd)
        self._describe(upper, lower, optimal=False)
        values = evaluate(qbd, threshold_policy(dict.fromkeys(live, 0), upper, lower))
        require_true_cost(values, optimal=False)

        def at(threshold: int) -> Values:
            def choose(place: Place) -> ActionTuple:
                above = place.zone is Zone.HIGH or place.offset >= threshold
                return upper if above and place.phase in live else lower

            own = evaluate(qbd, SymbolicPolicy(choose, threshold))
            require_true_cost(own, optimal=False)
            return own

        return self._costs(values, at)

    def _costs(self, values: Values, at: Callable[[int], Values]) -> Found:
        listed = {t: at(t).gain * self.sign for t in range(self.qbd.floor, values.first)}
        general = self.field.at(values.gain * self.sign, threshold=(1, 0, 0))
        return [([], self._entries(SYMBOL, listed, general))]

    def threshold(self) -> Found:
        self._require_known_costs()
        self._threshold_actions()
        assert self.pair is not None
        self._pay_least()
        try:
            found = policy_path(self.qbd, self.pair)
        except NoFormula as error:
            try:
                return self._uncharged(self._threshold_of)
            except NoFormula as later:
                raise (later if self.qbd.folded else error) from None
        (lower,) = (action for action in self.pair if action != found.upper)
        self._describe(found.upper, lower, optimal=True)
        return list(self._optimal(found, self._threshold_of))

    def gain(self) -> Found:
        self._require_known_costs()
        if self.pair and live_phases(self.qbd):
            self._pay_least()
            try:
                return list(self._optimal(policy_path(self.qbd, self.pair), self._gain_of))
            except NoFormula:
                self.region.doubts.clear()
            try:
                return self._uncharged(self._gain_of)
            except NoFormula:
                if self.qbd.folded and self.region.has_symbols:
                    raise  # there would be a piece for each threshold
        return [
            (facts, [SpanFormula(Span(), written(self.region, gain * self.sign))])
            for facts, gain, _ in cover(self.qbd, self.discount)
        ]

    def _uncharged(self, quantity: Callable[[Stage, int | None], Ratio | None]) -> Found:
        """By comparing each threshold with its neighbours, where a charge does not move it."""
        self.region.doubts.clear()
        policy, path, always = optimal_threshold(self.qbd, *self._threshold_actions())
        found = list(self._optimal(path, quantity))
        self.policy = str(policy)
        if always is None:
            return found
        write = partial(written, self.region, names={THRESHOLD: SYMBOL})
        least, floor = (sympy.Min if self.sign > 0 else sympy.Max), self.qbd.floor
        gains = {
            stage.switching.offset: stage.values.gain for stage in path.first if stage.switching
        }
        general = path.general[0].values.gain

        def or_always(own: sympy.Expr) -> sympy.Expr:
            if quantity == self._gain_of:
                return least(write(always * self.sign), own, evaluate=False)
            gain = general
            if own.is_Integer:
                gain = gains.get(int(own), self.field.at(general, threshold=(0, 0, int(own))))
            return sympy.Piecewise(
                (own, write(self._essential(gain - always, floor + 1)) <= 0), (floor, True)
            )

        self.policy += f" {GAIN_ONLY}" * (quantity != self._gain_of)
        return [
            (facts, [entry._replace(formula=or_always(entry.formula)) for entry in entries])
            for facts, entries in found
        ]

    def _require_known_costs(self) -> None:
        for own in self.field.sums.values():
            raise NoFormula(
                f"Which policy is optimal depends on the values of {own.function}.",
                "Ask for the index or a threshold's cost, or give the function as a formula.",
            )

    def _threshold_actions(self) -> tuple[ActionTuple, ActionTuple]:
        if self.pair is None:
            raise InputError("A threshold lies between two actions. Name the active and passive.")
        if not live_phases(self.qbd):
            raise NoFormula(
                "There is no unbounded variable along which the action matters.",
                "Ask for the index or the gain; or, if a cap bounds the variable, declare it.",
            )
        upper, lower = sorted(self.pair, key=partial(drift, self.qbd))
        return upper, lower

    def _pay_least(self) -> None:
        assert self.pair is not None
        active, passive = self.pair
        for phase, fees in self.qbd.fees().items():
            dearer = self.region.condition(fees[active] - fees[passive])
            if (known := self.region.case.decides(dearer)) is None:
                raise UndecidedSign(dearer.poly, weak=True)
            self.qbd.force(phase, passive if known else active)

    def _describe(self, upper: ActionTuple, lower: ActionTuple, *, optimal: bool) -> None:
        """In the phases that have no threshold, an optimal policy may take either action."""
        qbd, live = self.qbd, live_phases(self.qbd)
        choosing = {p for p, x in qbd.states(qbd.edge + 1) if len(qbd.choices(p, x)) > 1}
        choosing |= qbd.forced.keys()
        choosing = {phase for phase in choosing if not qbd.is_negative(phase)}
        each = (sympy.And(*Span(pins(qbd, phase)).conditions(None)) for phase in live)
        among = sympy.true if choosing <= {*live} else sympy.Or(*each)
        above = sympy.Ge(sympy.Symbol(qbd.variable), sympy.Symbol(SYMBOL))
        rest = f"where {python(~above & among)}" if optimal and among != sympy.true else "elsewhere"
        self.policy = f"takes {upper[0]!r} where {python(above & among)}, and {lower[0]!r} {rest}."

    def _entries(
        self, variable: str | None, listed: dict[int, Ratio], general: Ratio | None
    ) -> list[SpanFormula]:
        """The general formula reaches down as far as it gives the listed values."""
        entries = []
        if general is not None:
            low = max(listed) + 1
            while low - 1 in listed and self._gives(general, low - 1, listed[low - 1]):
                low -= 1
                del listed[low]
            formula = written(
                self.region, general, {LEVEL: str(variable)}, LevelRange(low, self.cap)
            )
            entries.append(SpanFormula(Span((), variable, low), formula, cap=self.cap))
        for level in sorted(listed, reverse=True):
            formula, high = (
                written(self.region, listed[level], None, LevelRange(level, self.cap)),
                level,
            )
            if entries and entries[0].formula == formula and entries[0].span.low == level + 1:
                high = entries.pop(0).span.high  # type: ignore[assignment]
            entries.insert(0, SpanFormula(Span((), variable, level, high), formula, cap=self.cap))
        return entries

    def _gives(self, general: Ratio, level: int, value: Ratio) -> bool:
        put = partial(self.field.at, level=(0, 0, level), threshold=(0, 0, level))
        return (
            bool(self.region.fixed_sign(put(RationalFunction(general.below))))
            and put(general) == value
        )

    def _gain_of(self, stage: Stage, threshold: int | None) -> Ratio | None:
        return self.field.substitute(stage.values.gain, CHARGE, self.field.zero) * self.sign

    def _threshold_of(self, stage: Stage, threshold: int | None) -> Ratio | None:
        if stage.switching is None:
            return None
        return (
            self.field.generator(THRESHOLD) if threshold is None else self.field.number(threshold)
        )

    def _optimal(
        self, found: PolicyPath, quantity: Callable[[Stage, int | None], Ratio | None]
    ) -> Iterator[tuple[list[Inequality], list[SpanFormula]]]:
        """With no charge, the optimal stage is the one whose interval holds 0."""
        if len(found.general) != 1:
            raise NoFormula("The phases do not share one threshold.")
        region, field, (general,) = self.region, self.field, found.general
        assert general.high is not None
        of_threshold = quantity(general, None)
        assert of_threshold is not None
        rows = list(self._listed(found, quantity))
        start = general.values.first
        reach = _MOST_LISTED if region.has_symbols else _MOST_COUNTED
        for threshold in range(start, start + reach):
            put = partial(field.at, threshold=(0, 0, threshold))
            if region.shows(rows[-1][0]):
                break
            rows.append((put(general.high), put(of_threshold), threshold))
        if endless := not region.shows(rows[-1][0]):
            rows = [row for row in rows if row[2] < start]
            while (
                [row[2] for row in rows[-2:]] == [start - 2, start - 1]
                and self._gives(general.high, start - 2, rows[-2][0])
                and self._gives(general.high, start - 1, rows[-1][0])
                and self._gives(of_threshold, start - 1, rows[-1][1])
            ):
                rows, start = rows[:-1], start - 1
        before: list[Inequality] = []
        for k, (high, value, _) in enumerate(rows, 1):
            # The next stage is optimal wherever this one is; but a threshold that is given by a
            # condition leaves a tie to the stage before.
            if region.shows(-high) and not region.shows(high):
                tie = endless and k == len(rows) and not region.shows(-high, strict=True)
                if (
                    not tie
                    or self._endless(general.high, of_threshold, start).threshold is not None
                ):
                    continue
            yield [*before, region.condition(high)], [SpanFormula(Span(), written(region, value))]
            before = [region.condition(-high, strict=True)]
        if not endless:
            return
        if found.last is not None:
            assert found.last.low is not None
            never = quantity(found.last, None)
            formula = sympy.oo if never is None else written(region, never)
            yield [region.condition(-found.last.low)], [SpanFormula(Span(), formula)]
            before.append(region.condition(found.last.low, strict=True))
        if region.case.given(*before).possible:
            yield before, [self._endless(general.high, of_threshold, start)]

    def _listed(
        self, found: PolicyPath, quantity: Callable[[Stage, int | None], Ratio | None]
    ) -> Iterator[tuple[Ratio, Ratio, int]]:
        """Each first stage's upper charge, its quantity, and its threshold."""
        general, threshold = found.general[0].switching, self.qbd.floor
        assert general is not None
        for stage in found.first:
            assert stage.high is not None and stage.switching is not None
            if own := stage.switching.phase == general.phase:
                if stage.switching.offset < threshold:
                    raise NoFormula("The optimal policy is not always a threshold.")
                threshold = stage.switching.offset
            value = quantity(stage, threshold)
            assert value is not None
            yield stage.high, value, threshold
            threshold += own

    def _essential(self, ratio: Ratio, lowest: int) -> Ratio:
        """A polynomial with its sign, at every threshold from the lowest up."""
        sign = self.region.essential(self.field.at(ratio, threshold=(0, 1, lowest)))
        return self.field.at(sign, threshold=(0, 1, -lowest))

    def _endless(self, index: Ratio, value: Ratio, start: int) -> SpanFormula:
        """The threshold is the first level, from `start` up, whose index is not negative."""
        region, field = self.region, self.field
        write = partial(written, region, names={THRESHOLD: SYMBOL})
        poly = self._essential(index, start - 1).above
        parts = collect(poly * math.lcm(*(int(c.q) for c in poly.coeffs())), [THRESHOLD])
        if (
            all(field.is_fixed(RationalFunction(part)) for part in parts.values())
            and 1 <= max(parts)[0] <= 2
        ):
            c, b, a = (RationalFunction(parts.get((k,), field.zero.above)) for k in range(3))
            if region.sign(a or b) > 0:
                root = sympy.sqrt(write(b * b - a * c * 4)) + write(-b)
                root = root / write(a * 2) if a else write(-c / b)
                return SpanFormula(Span(), write(value), threshold=sympy.floor(root) + 1)
        before = write(field.at(index, threshold=(0, 1, -1)))
        where = sympy.And(sympy.Lt(before, 0), sympy.Ge(write(index), 0))
        return SpanFormula(Span((), SYMBOL, start), write(value), where)
