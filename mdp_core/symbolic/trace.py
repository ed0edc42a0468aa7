"""Run a family on symbols."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, IntEnum
from functools import partial
from itertools import islice, product
from random import Random
from typing import Any, NoReturn

from mdp_core.model.cuts import refusing_laws
from mdp_core.model.description import Description, Joint, describe
from mdp_core.model.family import Family
from mdp_core.model.looped_laws import LoopedLaw, longest_law
from mdp_core.model.stand_ins import Interval, law_in_place
from mdp_core.model.states import Action
from mdp_core.runtime import context
from mdp_core.runtime.deadline import OutOfTime, on_time, time_limited
from mdp_core.symbolic import state_set, whole_model
from mdp_core.symbolic.audit import Visit, audit
from mdp_core.symbolic.component import Component
from mdp_core.symbolic.decision_trees import Row, RowTree, leaves, names_in
from mdp_core.symbolic.draws import CHANCE, Draw
from mdp_core.symbolic.factored_audit import audit_tables
from mdp_core.symbolic.interrupts import interruptible
from mdp_core.symbolic.layout import Layout, flatten
from mdp_core.symbolic.logic import Case, Clause, Inequality, Logic
from mdp_core.symbolic.parameters import Setting
from mdp_core.symbolic.paths import (
    NeedsWhole,
    Raised,
    Scope,
    TraceError,
    UnlistedActions,
    UntracedLaw,
    current,
    explore,
)
from mdp_core.symbolic.polynomials import Point, Poly
from mdp_core.symbolic.symbols import Symbol, symbol

_VISITS = (150, 200, 260, 330, 700)  # tuned; they differ, so that only a true bound is met twice
_WITH_A_LAW = 0.2  # tuned: the share of those that is visited, since each has many outcomes
_PROBED = 12  # tuned: states in which to look for a loop over a removed cap
LEAST_SECONDS = 5.0  # that tracing is given under any time limit, since no verdict comes without it
RATE = "Lambda"  # the uniformisation rate's name, with underscores added until it is new


@dataclass(frozen=True, eq=False)
class Trace:
    """A family's equations, for all parameters that meet `assumptions`.

    The states are the whole points that meet `inside`: a convex set, which holds `starts` and
    which no move leaves. `rows` has a decision tree for each action, whose leaves are a `Row`, or
    None where the action is not available. An action is a tuple, with an entry for each component.
    In every row the weights are non-negative and sum to `total`, so that

        total × Q(x, action) = cost + Σ weight × V(next state).

    In continuous time the weights are rates, and `total` is the symbol named `rate`. With a `draw`,
    Q is the mean of the right side.
    """

    setting: Setting
    scope: Scope
    assumptions: tuple[Clause, ...]
    variables: tuple[str, ...]
    labels: Mapping[str, Sequence[Any]]  # the values of a variable that is numbered 0, 1, …
    members: Mapping[str, Sequence[IntEnum]]  # of the IntEnum that a variable holds
    owners: Mapping[str, int]  # each variable's component; empty if the model is not coupled
    inside: tuple[Inequality, ...]
    starts: tuple[Point, ...]
    rows: Mapping[tuple[Action, ...], RowTree]
    total: Poly
    rewards: bool
    rate: str | None
    least_rate: Poly | None  # the model is the same at every `rate` from this one up
    scale: Poly  # what cleared the denominators: `total`, unless time is continuous
    sample: Mapping[str, Any]  # of the parameters
    quantity: str | None = None  # the symbol for the only action, which is then a whole number
    least_quantities: tuple[Poly, ...] = ()  # in each state, one of these is available
    draw: str | None = None  # the symbol for a whole number from 0 up, of any law
    law: LoopedLaw | None = None  # the model's own, for which the draw stands

    @property
    def logic(self) -> Logic:
        return self.scope.assumed.logic

    @property
    def case(self) -> Case:
        """The assumptions, and that the variables are those of a state."""
        return self.scope.assumed.given(*self.inside)

    def outcomes(self, action: tuple[Action, ...]) -> Iterator[tuple[list[Inequality], Row]]:
        """The action's guarded outcomes. The guards do not overlap."""
        for case, row in leaves(self.rows[action], self.logic.case()):
            if row is not None:
                yield case.facts, row

    def explore(
        self, function: Callable[[dict[str, Any]], Any], case: Case, *, numbered: bool = False
    ) -> Any:
        """The decision tree of a function of the parameters and state variables, given by name.

        A variable with labels is given as its label, or an enum's name; or else `numbered`.
        """

        def run() -> Any:
            names = self.setting.symbolic()
            names |= {f"{name}_": names[name] for name in self.variables if name in names}
            for name in self.variables:
                x = symbol(Poly.of(name))
                names[name] = (
                    x if numbered or name not in self.labels else typed(self.labels[name][x])
                )
            return function(names)

        return explore(self.scope, case, run)


def typed(label: object) -> object:
    """A label as it is written in a property."""
    return label.name if isinstance(label, Enum) and not isinstance(label, str | int) else label


@interruptible()
def trace(
    family: Callable[..., object],
    assume: Sequence[str] = (),
    values: Mapping[str, object] | None = None,
    *,
    arm: int | None = None,
    related: bool = False,
    bounds: Sequence[tuple[Poly, bool]] | None = None,
    quantity: bool = False,
    shortest_law: float | None = None,
    time_limit: float = math.inf,
) -> Trace:
    """The family's guarded outcomes, with a symbol for each parameter that `assume` names.

    The other parameters have their `values`, or their defaults. Declared caps are removed unless
    `assume` names them. `arm` takes one component of a `Coupled` model alone. The set of states is
    a box if that will do; with `related`, it also bounds sums and differences of variables.
    `bounds` are tried in the place of those guesses: each is a polynomial, and whether it is
    strictly positive. With `quantity`, the action is a symbol within its range. With
    `shortest_law`, the longest law that the step loops over stays unknown, if scipy computes it or
    it has that many values; if that is 0, it must. What cannot be traced raises `TraceError`.
    """
    seconds = max(time_limit, LEAST_SECONDS)
    try:
        with time_limited(seconds):
            how = partial(_trace, bounds=bounds, quantity=quantity, shortest_law=shortest_law)
            with context.setting(refusing_laws, _refuse_law):
                found = _first_that_traces(Family.of(family), assume, values, arm, related, how)
            audit_tables(found.setting, found.sample)
            return found
    except OutOfTime:
        on_time()  # the caller's own limit is the caller's to report
        raise TraceError(
            f"The model was not traced within the time limit of {seconds:g} s. Raise the limit, or "
            "name fewer parameters in the assumptions."
        ) from None


def _refuse_law(why: str) -> NoReturn:
    """For the runs on numbers, which find the states and audit the trace."""
    raise UntracedLaw(f"The model cannot be traced: {why}.")


def _first_that_traces(
    family: Family[Any],
    assume: Sequence[str],
    values: Mapping[str, object] | None,
    arm: int | None,
    related: bool,
    how: Callable[[Setting, bool], Trace],
) -> Trace:
    first: TraceError | None = None
    # Fixed floats are read exactly, unless the family hands them to code that needs real floats.
    for exact, tight in product((True, False), dict.fromkeys((related, True))):
        whole: set[str] = set()
        taken: set[str] = set()
        try:
            while True:
                try:
                    setting = Setting(
                        family,
                        assume,
                        values or {},
                        arm=arm,
                        whole=whole,
                        state_names=taken,
                        exact=exact,
                    )
                    return how(setting, tight)
                except NeedsWhole as need:
                    whole |= need.names
                except _NameTaken as clash:
                    taken |= clash.names
        except TraceError as error:
            first = first or error
    assert first is not None
    raise first


class _NameTaken(Exception):
    """Parameters have the names of state variables: trace again, with underscores after them."""

    def __init__(self, names: set[str]):
        self.names = names


def _trace(
    setting: Setting,
    related: bool,
    bounds: Sequence[tuple[Poly, bool]] | None,
    quantity: bool,
    shortest_law: float | None,
) -> Trace:
    samples = _samples(setting)
    draw = None if shortest_law is None else _unknown_law(setting, samples[0], shortest_law)
    if draw:
        try:
            with context.setting(law_in_place, draw.in_place):
                return _traced(setting, samples, related, bounds, quantity, draw)
        except TraceError as error:
            if not draw.law.is_typed or not shortest_law or isinstance(error, UnlistedActions):
                raise
    return _traced(setting, samples, related, bounds, quantity, None)


def _unknown_law(setting: Setting, point: Mapping[str, object], shortest: float) -> Draw | None:
    with suppress(Exception):  # the trace itself meets this, and says where
        (own,), _, coupled = describe(setting.standing_in, setting.concrete(point))
        law = None if own.timed or coupled else longest_law(own)
        if law and (not law.is_typed or len(law.pairs) >= shortest):
            return Draw(_unused("draw", setting, dict(flatten(own.starts[0]))), law)
    return None


def _unused(name: str, setting: Setting, taken: Collection[str]) -> str:
    while name in {*taken, *setting.values, *setting.family.signature.parameters}:
        name += "_"
    return name


def _action_name(description: Description) -> str:
    """As the step function calls it."""
    with suppress(ValueError, TypeError, IndexError):
        name = [*inspect.signature(description.step).parameters][1]
        return name.strip("_") or "action"
    return "action"


def _traced(
    setting: Setting,
    samples: Sequence[Mapping[str, Any]],
    related: bool,
    bounds: Sequence[tuple[Poly, bool]] | None,
    quantity: bool,
    draw: Draw | None,
) -> Trace:
    form, visited = _instances(setting, samples, quantity, _WITH_A_LAW if draw else 1)
    if quantity and (form.coupled or form.components[0].timed):
        raise UnlistedActions(
            "An action is taken as a quantity only in one model, in discrete time."
        )
    layouts = [Layout([state for visit in own for state in visit.states]) for own in visited]
    names = [
        tuple(f"{name}_{k}" if form.coupled else name for name in layout.names)
        for k, layout in enumerate(layouts)
    ]
    variables = tuple(name for own in names for name in own)
    if clash := set(variables) & {name.partition("[")[0] for name in setting.symbols}:
        raise _NameTaken(clash)
    if clash := set(variables) & {*setting.removed, *setting.unknown}:
        raise TraceError(f"{min(clash)} names a parameter and a state variable. Rename one.")
    scope = setting.scope(variables)
    logic, drawn = scope.assumed.logic, [draw.name] if draw else []
    amount = _unused(_action_name(form.components[0]), setting, [*variables, *drawn])
    logic.whole.update([amount] * quantity, drawn)
    scope.assumed = scope.assumed.given(*(logic.inequality(Poly.of(name)) for name in drawn))
    chance = [logic.inequality(Poly.of(CHANCE), strict=True)] * bool(draw)

    def described(k: int) -> Description:
        found = setting.described(setting.symbolic())
        if found.form != form.form:
            current().refuse("the parameters decide what kind of model it is. Fix those that do")
        return found.components[k]

    sizes = [n for n, own in setting.symbols.items() if n in setting.whole or type(own) is int]
    components = []
    for k, layout in enumerate(layouts):
        component = Component(
            replace(scope, assumed=scope.assumed.given(*chance)),
            partial(described, k),
            layout,
            names[k],
            amount if quantity else None,
            draw,
        )
        instances = [(visit.point, visit.states) for visit in visited[k]]
        if bounds is None:
            guessed = state_set.guess(logic, names[k], layout, instances, sizes, related=related)
            component.trace(guessed)
            if lower := state_set.floors(component, visited[k][-1].states):
                component.trace([*component.inside, *lower])
        else:
            others = {*variables} - {*names[k]}
            component.trace([logic.inequality(*b) for b in bounds if others.isdisjoint(b[0].names)])
        component.scope = scope
        if draw and not any(draw.name in names_in(tree) for tree in component.rows.values()):
            raise TraceError("The law that the step loops over changes with the parameters.")
        audit(setting, component, k, visited[k])
        components.append(component)

    inside = tuple(bound for component in components for bound in component.inside)
    case = scope.assumed.given(*inside)
    rows = whole_model.joined(components, form.budgets, case, form.components[0].timed)
    rows, total = whole_model.without_denominators(rows, case, scope.assumed)
    assumptions, rate, least, scale = tuple(setting.clauses), None, None, total
    if form.components[0].timed:
        rate = RATE
        while rate in {*variables, *scope.parameters}:
            rate += "_"
        least, total = whole_model.fastest(rows, case, variables), Poly.of(rate)
        rows = whole_model.uniformised(rows, case, variables, total)
        enough = [logic.inequality(total - least)]
        if not scope.assumed.positive(least):
            enough.append(logic.inequality(total, strict=True))
        scope = Scope(scope.assumed.given(*enough), scope.parameters | {rate}, scope.removed)
        assumptions += tuple((fact,) for fact in enough)
    return Trace(
        setting,
        scope,
        assumptions,
        variables,
        {
            name: layout.labels[plain]
            for layout, own in zip(layouts, names, strict=True)
            for name, plain in zip(own, layout.names, strict=True)
            if plain in layout.labels
        },
        {
            name: layout.members[plain]
            for layout, own in zip(layouts, names, strict=True)
            for name, plain in zip(own, layout.names, strict=True)
            if layout.members.get(plain)
        },
        {name: k for k, own in enumerate(names) for name in own if form.coupled},
        inside,
        tuple(sum(starts, ()) for starts in product(*(c.starts for c in components))),
        rows,
        total,
        form.components[0].rewards,
        rate,
        least,
        scale,
        samples[-1],
        components[0].quantity,
        tuple(components[0].least),
        draw.name if draw else None,
        draw.law if draw else None,
    )


def _samples(setting: Setting) -> list[dict[str, Any]]:
    rng, assumed = Random(0), setting.scope().assumed
    samples = []
    for k in range(len(_VISITS)):
        sizes = {name: [2 + (k * (1 + j % 4) + j) % 5] for j, name in enumerate(setting.symbols)}
        first = {name: size for name, size in sizes.items() if name in setting.whole}
        if (point := setting.sample(assumed, rng, first, counting=True)) is None:
            raise TraceError(
                "No rational values of the parameters meet the assumptions. Loosen them."
            )
        samples.append(point)
    return samples


def _instances(
    setting: Setting, samples: Sequence[Mapping[str, Any]], quantity: bool, share: float
) -> tuple[Joint, list[list[Visit]]]:
    """The model's form, and for each component its states at samples of the parameters."""
    if setting.removed:
        _require_no_loop_over_caps(setting, samples[0], quantity)
    try:
        forms = [setting.described(setting.concrete(point)) for point in samples]
        _require_traceable(forms)
        visited = [
            [
                Visit(point, own, state_set.visit(own, int(share * most), quantity=quantity))
                for point, form, most in zip(samples, forms, _VISITS, strict=True)
                for own in [form.components[k]]
            ]
            for k in range(len(forms[0].components))
        ]
    except (TraceError, OutOfTime):
        raise
    except MemoryError as error:
        raise TraceError(
            "The model lists too much to be traced, as it does if it loops over a cap that is "
            "removed. Give that cap a value in an assumption, such as `cap == 10`."
        ) from error
    except Exception as error:
        raise TraceError(
            f"The model raises within the assumptions. {Raised(error)}. Assume what prevents that."
        ) from error
    return forms[0], visited


def _require_no_loop_over_caps(
    setting: Setting, point: Mapping[str, object], quantity: bool
) -> None:
    """With the caps as symbols: on the number that stands for no cap, such a loop would not end."""
    scope, listing = setting.scope(), "outcomes"

    def probe() -> None:
        nonlocal listing
        caps = {name: symbol(Poly.of(name)) for name in setting.removed}
        for description in setting.described(setting.concrete(point) | caps).components:
            states = description.starts
            for state in islice(states, _PROBED):  # the list grows
                if any(isinstance(x, Symbol) for _, x in flatten(state)):
                    return  # the trace itself refuses this, and says why
                listing = "actions"
                offered = description.choices(state)
                if quantity and isinstance(offered, Interval):
                    offered = [offered.start]
                offered = tuple(offered)
                listing = "outcomes"
                for action in offered:
                    outcomes = description.outcomes(state, action)
                    states += [to for weight, to, _ in outcomes if weight and to not in states]

    try:
        explore(scope, scope.assumed, probe)
    except UntracedLaw:
        raise
    except TraceError as error:
        kind = UnlistedActions if listing == "actions" else TraceError
        raise kind(f"The {listing} depend on a cap that is removed. {error}") from error


def _require_traceable(forms: Sequence[Joint]) -> None:
    form = forms[0]
    if any(other.form != form.form for other in forms):
        raise TraceError("The parameters decide what kind of model it is. Fix those that do.")
    if len(form.components) > whole_model.MOST_COMPONENTS:
        raise TraceError(
            f"The system has {len(form.components)} components, and at most "
            f"{whole_model.MOST_COMPONENTS} are traced together. Take one arm alone."
        )
    if len({part.rewards for part in form.components}) > 1:
        raise TraceError("Some components have costs and others rewards. Use one kind.")
