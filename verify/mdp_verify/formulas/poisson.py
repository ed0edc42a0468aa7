"""The Poisson equation: a policy's gain and relative values, with its threshold as a symbol.

Below the threshold and above it the equations are recurrences with constant coefficients. So each
part is a sum of polynomials times powers, whose coefficients solve a linear system. An unknown
function f in the costs adds its values, and z ** n × Σ f(k) / z ** k for each root z: summed
over the levels below n, or above the threshold over those from n up.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from mdp_core.runtime.deadline import on_time
from mdp_core.symbolic.exponential_polynomials import CHARGE, LEVEL, Line, collect
from mdp_core.symbolic.rational_functions import NoFormula, Ratio, RationalFunction
from mdp_verify.formulas.quasi_birth_death import ActionTuple, Choice, Phase, QuasiBirthDeath

Form = dict[Hashable, Ratio]
"""A linear form: each unknown's coefficient, and under None the constant."""
_GAIN = "gain"
_MARGINS = (0, 2)  # tuned: levels below the threshold that may be off the formula


class Zone(Enum):
    FIXED = (0, 0)  # the level is the offset
    NEAR = (0, 1)  # the threshold plus the offset
    LOW = (1, 0)  # any level well below the threshold, plus the offset
    HIGH = (1, 0, "high")  # any level well above it, plus the offset


class Place(NamedTuple):
    phase: Phase
    zone: Zone
    offset: int = 0

    @property
    def line(self) -> Line:
        return self.zone.value[0], self.zone.value[1], self.offset


@dataclass(frozen=True)
class SymbolicPolicy:
    """`choose` is the same at all levels from `edge` up; with no `edge` there is a threshold."""

    choose: Callable[[Place], ActionTuple]
    edge: int | None


def evaluate(
    qbd: QuasiBirthDeath, policy: SymbolicPolicy, charged: ActionTuple | None = None
) -> Values:
    """The solution of the policy's equations, with a symbolic charge on the action `charged`."""
    for margin in _MARGINS if policy.edge is None else (0,):
        values = Values(qbd, policy, charged, margin)
        if values.solve():
            return values
    raise NoFormula(
        "Some policy's cost has no closed form with rational bases, as in a discounted queue; or "
        "its average cost depends on the start, if no discount is given."
    )


class Values:
    """`places` covers every state, for every threshold from `first` up."""

    def __init__(
        self, qbd: QuasiBirthDeath, policy: SymbolicPolicy, charged: ActionTuple | None, margin: int
    ):
        self.qbd, self.policy, self.charged, self.margin = qbd, policy, charged, margin
        self.field, self.region = qbd.field, qbd.region
        self.symbolic = policy.edge is None
        self.edge = max(qbd.edge, policy.edge or qbd.edge)
        self.inner = self.edge + qbd.down + self.symbolic  # where the fixed places end
        self.first = self.inner + margin + qbd.up + 1
        self.places = [Place(p, Zone.FIXED, level) for p, level in qbd.states(self.inner)]
        zones = [(Zone.HIGH, 0)]
        if self.symbolic:
            near = range(-margin - qbd.up, qbd.down + 1)
            zones += [(Zone.LOW, 0), *((Zone.NEAR, offset) for offset in near)]
        self.places += [Place(p, *zone) for zone in zones for p in qbd.tail]
        self._bases = {zone: self._basis(zone) for zone, _ in zones[:2]}
        self._solution: Form = {}
        self._solved: dict[Hashable, Form] = {}
        high = self._bases[Zone.HIGH]
        self._fast = {(Zone.HIGH, p, k) for p in qbd.tail for k in range(len(high)) if high[k][1]}
        self._values: dict[Place, Ratio] = {}
        self.unique = True

    @property
    def gain(self) -> Ratio:
        """The average cost; with a discount, the total from the start."""
        if self.qbd.discount is None:
            return self._determined({_GAIN: self.field.one})
        if len(self.qbd.starts) != 1:
            raise NoFormula("The model has several initial states.", "Give it one.")
        start = self.qbd.starts[0]
        return self._determined(self._unknowns(Place(start.phase, Zone.FIXED, start.level)))

    def _determined(self, form: Form) -> Ratio:
        """Its value, which may not depend on an unknown that the equations leave free."""
        total: Form = {}
        for unknown, coefficient in form.items():
            _add(total, self._solved.get(unknown, {unknown: self.field.one}), coefficient)
        if total.keys() - {None} - self._fast:
            raise NoFormula("The equations of a policy do not determine its cost.")
        return total.get(None, self.field.zero)

    def at(self, place: Place) -> Ratio:
        if place not in self._values:
            terms = self._unknowns(place).items()
            zero = self.field.zero
            self._values[place] = sum((self._solution.get(u, zero) * c for u, c in terms), zero)
        return self._values[place]

    def choices(self, place: Place) -> dict[ActionTuple, Choice]:
        return self.qbd.choices(place.phase, place.offset if place.zone is Zone.FIXED else None)

    def action(self, place: Place) -> ActionTuple:
        offered = self.choices(place)
        return wanted if (wanted := self.policy.choose(place)) in offered else next(iter(offered))

    def excess(self, place: Place, action: ActionTuple) -> Ratio:
        """What the action costs beyond the policy's own, here."""
        result, weights = self._equation(place, action)
        if self.qbd.discount is None:
            result -= self.qbd.unit * self._solution.get(_GAIN, self.field.zero)
        return sum((self.at(target) * weight for target, weight in weights), result)

    def alternatives(self) -> Iterator[tuple[Place, Ratio]]:
        for place in self.places:
            for action in self.choices(place):
                if action != self.action(place):
                    yield place, self.excess(place, action)

    def from_zero(self, ratio: Ratio, zone: Zone = Zone.NEAR) -> Ratio:
        """In new variables that range over 0, 1, … as the old ones range over the zone."""
        if zone is Zone.LOW:
            return self.field.at(ratio, (1, 0, self.inner), (1, 1, self.first))
        above = (1, 1, self.first + self.qbd.down + 1) if self.symbolic else (1, 0, self.inner)
        return self.field.at(ratio, above, (0, 1, self.first))

    def solve(self) -> bool:
        equations = [] if self.qbd.discount is not None else [self._unknowns(self.places[0])]
        for place in sorted(self.places, key=lambda place: not place.line[0]):
            equations += self._identities(self._form(place))
        # Where the equations leave a choice, the values that grow least are the true ones.
        if (solved := _eliminate(equations, self._fast)) is None:
            return False
        self._solved = solved
        self._solution = {u: form.get(None, self.field.zero) for u, form in solved.items()}
        unknowns = {unknown for place in self.places for unknown in self._unknowns(place)}
        self.unique = unknowns <= solved.keys() and all(f.keys() <= {None} for f in solved.values())
        return not any(self.excess(place, self.action(place)) for place in self.places)

    def require_finite(self) -> None:
        """An identity between rational functions holds wherever none of them has a pole."""
        for below in dict.fromkeys(
            RationalFunction(value.below) for value in self._solution.values()
        ):
            self.region.require_nonzero(self.from_zero(below), "the relative values are finite")

    def _equation(
        self, place: Place, action: ActionTuple
    ) -> tuple[Ratio, list[tuple[Place, Ratio]]]:
        field, qbd, choice = self.field, self.qbd, self.choices(place)[action]
        cost, weights, leaving = field.at(choice.cost, place.line), [], field.zero
        if action == self.charged:
            cost += qbd.unit * field.generator(CHARGE)
        for move in choice.moves:
            weight = field.at(move.weight, place.line)
            target = Place(move.phase, Zone.FIXED, move.level)
            if move.relative:
                target = Place(move.phase, place.zone, place.offset + move.level)
            weights.append((target, weight if qbd.discount is None else weight * qbd.discount))
            leaving += weight
        return cost, [*weights, (place, -leaving)]

    def _form(self, place: Place) -> Form:
        cost, weights = self._equation(place, self.action(place))
        form: Form = {None: cost}
        if self.qbd.discount is None:
            form[_GAIN] = -self.qbd.unit
        for target, weight in weights:
            _add(form, self._unknowns(target), weight)
        return form

    def _unknowns(self, place: Place) -> Form:
        zone = place.zone
        if zone is Zone.FIXED and place.offset >= self.edge:
            zone = Zone.LOW if self.symbolic else Zone.HIGH
        elif zone is Zone.NEAR and not -self.margin <= place.offset <= 0:
            zone = Zone.LOW if place.offset < 0 else Zone.HIGH
        if zone not in self._bases:
            return {place: self.field.one}
        return {
            (zone, place.phase, k): self.field.at(function, place.line)
            for k, (function, _) in enumerate(self._bases[zone])
        }

    def _identities(self, form: Form) -> list[Form]:
        """An equation that holds at every level gives one for each function of the level."""
        found: dict[Hashable, Form] = defaultdict(dict)
        for unknown, coefficient in form.items():
            for term in self.field.terms(coefficient):
                found[term.power, term.degree][unknown] = term.coefficient
        return list(found.values())

    def _basis(self, zone: Zone) -> list[tuple[Ratio, bool]]:
        """The functions of the level to combine, and whether each outgrows the costs."""
        field = self.field
        places = [Place(phase, zone) for phase in self.qbd.tail]
        rows = {place.phase: self.choices(place)[self.action(place)] for place in places}
        counts = {field.one: 1}
        for row in rows.values():
            for given in (row.cost, *(move.weight for move in row.moves)):
                for term in field.terms(field.in_sums(given)[0]):
                    counts[term.power] = max(counts.get(term.power, 0), term.degree + 1)
        # Above the threshold, the recurrence's own solutions grow too fast to be a policy's values.
        extra = dict.fromkeys(counts, 1)
        if zone is Zone.LOW:
            roots = self._inverse_roots(rows).items()
            extra = {field.at(self.region.power(r) ** -1): times for r, times in roots}
        return [(own, False) for own in self._sums(rows, zone)] + [
            (field.generator(LEVEL) ** degree * power, degree >= counts.get(power, 0))
            for power in counts | extra
            for degree in range(counts.get(power, 0) + extra.get(power, 0))
        ]

    def _sums(self, rows: dict[Phase, Choice], zone: Zone) -> Iterator[Ratio]:
        field, region = self.field, self.region
        used = [own for row in rows.values() for own in field.in_sums(row.cost)[1]]
        for function in field.monotone:
            lines = (own.line for own in used if own.function == function)
            if not (offsets := [line[2] for line in lines if line and line[LEVEL]]):
                continue
            for k in range(min(0, *offsets), max(0, *offsets) + self.qbd.up * len(rows)):
                yield field.sum(function, None, (1, 0, k))
            for r in (r for r in self._inverse_roots(rows) if region.sign(r) > 0):
                own = field.sum(function, r, (1, 0, 0))
                if zone is Zone.HIGH and region.sign(1 - r) > 0:
                    own -= field.sum(function, r, None)
                yield own / field.power(r)

    def _inverse_roots(self, rows: dict[Phase, Choice]) -> dict[Ratio, int]:
        """1 / z for each rational root z of the characteristic polynomial, and how often."""
        field, z, discount = self.field, self.field.generator(LEVEL), self.qbd.discount
        matrix: list[Form] = []
        for phase, row in rows.items():
            matrix.append({})
            for move in row.moves:
                _add(matrix[-1], {phase: move.weight}, -field.one)
                if move.relative:
                    scale = z**move.level * (1 if discount is None else discount)
                    _add(matrix[-1], {move.phase: move.weight}, scale)
        determinant = field.one
        while matrix:
            if not (first := matrix.pop()):
                return {}
            column, pivot = next(iter(first.items()))
            determinant *= pivot
            for other in matrix:
                if column in other:
                    _add(other, first, -other[column] / pivot)
        modes = {}
        for factor, times in determinant.factors()[1]:
            parts = collect(factor.above, [LEVEL])
            if (
                times > 0
                and parts.keys() == {(0,), (1,)}
                and not field.varies(inverse := -RationalFunction(parts[1,], parts[0,]), LEVEL)
            ):
                modes[inverse] = times
        return modes


def _add(form: Form, other: Form, times: Ratio) -> None:
    for unknown, coefficient in other.items():
        term = coefficient * times
        if total := form[unknown] + term if unknown in form else term:
            form[unknown] = total
        else:
            form.pop(unknown, None)


def _eliminate(equations: list[Form], last: Collection[Hashable]) -> dict[Hashable, Form] | None:
    """Each unknown in terms of those that stay free, which are the `last` if they can be."""
    solved: dict[Hashable, Form] = {}
    for equation in equations:
        on_time()
        form = {u: c for u, c in equation.items() if c}
        for unknown in [u for u in form if u in solved]:
            _add(form, solved[unknown], form.pop(unknown))
        if not (unknowns := [u for u in form if u is not None]):
            if form:
                return None
            continue
        pivot = min(unknowns, key=lambda u: (u in last, u == _GAIN, form[u].size))
        scale = -(form.pop(pivot) ** -1)
        form = {u: c * scale for u, c in form.items()}
        for other in solved.values():
            if pivot in other:
                _add(other, form, other.pop(pivot))
        solved[pivot] = form
    return solved
