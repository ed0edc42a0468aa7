"""From a family and some conjectures to outcomes: refute, or else search, and then check."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from random import Random
from typing import Any

from mdp_core.model import Family
from mdp_core.runtime.deadline import OutOfTime, on_time, time_limited
from mdp_core.runtime.errors import InputError
from mdp_core.symbolic import Case, Trace, TraceError, trace
from mdp_core.symbolic.paths import UnlistedActions
from mdp_core.symbolic.polynomials import Coefficient
from mdp_core.symbolic.trace import LEAST_SECONDS
from mdp_verify.proofs import discovered
from mdp_verify.proofs.candidates import Candidates
from mdp_verify.proofs.case_analysis import Stuck
from mdp_verify.proofs.certificate_format import Certificate
from mdp_verify.proofs.certificates import (
    certificate_of,
    lemma_data,
    model_data,
)
from mdp_verify.proofs.checker.arithmetic import BEST, STEPS
from mdp_verify.proofs.conjectures import Conjecture, names_orders, read_conjecture
from mdp_verify.proofs.counterexamples import counterexample, failures
from mdp_verify.proofs.goals import as_lemmas, goal_of, of_a_field, routes
from mdp_verify.proofs.houdini import Houdini
from mdp_verify.proofs.instances import Instance
from mdp_verify.proofs.lemmas import Lemma, shifted, strides
from mdp_verify.proofs.report import Outcome, Shown, report
from mdp_verify.proofs.results import Proofs
from mdp_verify.proofs.stages import StagedStep, stages_of
from mdp_verify.proofs.statements import Words, listed
from mdp_verify.proofs.typed_inequalities import read_region
from mdp_verify.proofs.vacuity import Vacuity, Vacuous
from mdp_verify.verdict import Counterexample

# Tuned: (instances, states, horizon). The first sift the lemmas; the others hunt for a failure.
_FIRST, _LATER = (6, 600, 30), (24, 1_500, 150)
_LONG_LAW = 9  # tuned: values, from which it is quicker to prove a theorem for any law
Tracer = Callable[..., Trace]


def prove_family(
    family: Family[Any],
    assume: Sequence[str],
    properties: Sequence[str],
    lemmas: Sequence[str],
    where: str | None,
    values: Mapping[str, object],
    arm: int | None,
    time_limit: float,
    progress: Callable[[float], None] | None = None,
    kind: type[Prover] | None = None,
) -> Proofs:
    retrace = partial(trace, family, assume, values, arm=arm)
    traced = _traced(partial(retrace, time_limit=time_limit), properties)
    expected: dict[Conjecture, bool] = {}
    try:
        with time_limited(seconds := max(time_limit, LEAST_SECONDS)):
            prover = (kind or Prover)(traced, lemmas, time_limit)
            wanted = [read_conjecture(traced, text, where) for text in properties]
            if not properties:
                region = read_region(traced, where, traced.case) if where else ()
                found = discovered.conjectures(traced, prover.instances[0].point)
                expected = {replace(own, where=region): holds for own, holds in found}
                wanted = list(expected)
    except OutOfTime:
        on_time()  # the caller's own limit is the caller's to report
        raise InputError(
            f"The time limit of {seconds:g} s passed before the search began, while the properties "
            "were read and instances were solved. Raise it"
            f"{'' if properties else ', or name the properties'}."
        ) from None
    doubted = {own for own, holds in expected.items() if not holds}
    others = [_with_more_bounds, _in_stages, _with_its_own_law]
    if any(map(prover.skips_states, wanted)):
        box, tight = prover, _made(prover, wanted, partial(_with_more_bounds, prover, retrace))
        if tight and strides(tight.trace) != strides(box.trace):
            prover, others[0] = tight, lambda *_: box
    outcomes = prover.settle_all(wanted, doubted, progress)
    settled = [
        (own, outcome)
        for own, outcome in zip(wanted, outcomes, strict=True)
        if own not in doubted or isinstance(outcome, tuple)
    ]
    wanted, outcomes = [own for own, _ in settled], [outcome for _, outcome in settled]
    for other in others:
        if any(isinstance(own, str) for own in outcomes):
            prover, outcomes = _again(prover, partial(other, prover, retrace), wanted, outcomes)
    return report(prover, wanted, outcomes, properties, where)


def _traced(retrace: Tracer, properties: Sequence[str]) -> Trace:
    """The actions are listed if they can be, unless a property is about the quantity ordered."""
    retrace = partial(retrace, shortest_law=_LONG_LAW)
    try:
        return retrace(quantity=any(map(names_orders, properties)))
    except UnlistedActions as error:
        try:
            return retrace(quantity=True)
        except UnlistedActions:
            raise error from None


def _with_more_bounds(prover: Prover, retrace: Tracer) -> Prover | None:
    """A box may hold states that are never reached, and in which a property fails."""
    old = prover.trace
    new = retrace(related=True, quantity=bool(old.quantity), shortest_law=0 if old.draw else None)
    return None if all(map(old.case.implies, new.inside)) else prover.on(new)


def _in_stages(prover: Prover, retrace: Tracer) -> Prover | None:
    """Listed actions may be orders too."""
    old = prover.trace
    if type(prover) is not Prover or old.quantity or old.variables[1:] or len(old.rows) < 3:
        return None
    return (stages := stages_of(old)) and prover.on(old).staged(stages)


def _with_its_own_law(prover: Prover, retrace: Tracer) -> Prover | None:
    """What fails under some law may hold under the model's."""
    old = prover.trace
    return prover.on(retrace(quantity=bool(old.quantity))) if old.law and old.law.is_typed else None


def _made(
    prover: Prover, open_: Iterable[Conjecture], make: Callable[[], Prover | None]
) -> Prover | None:
    with suppress(TraceError, OutOfTime), time_limited(max(map(prover.left, open_))):
        return make()
    return None


def _again(
    prover: Prover,
    make: Callable[[], Prover | None],
    wanted: Sequence[Conjecture],
    outcomes: list[Outcome],
) -> tuple[Prover, list[Outcome]]:
    """The other prover takes over if it proves more."""
    stuck = (own for own, old in zip(wanted, outcomes, strict=True) if isinstance(old, str))
    if (other := _made(prover, stuck, make)) is None:
        return prover, outcomes
    open_ = [own for own, old in zip(wanted, outcomes, strict=True) if isinstance(old, str | tuple)]
    new = dict(zip(open_, other.settle_all(open_, open_), strict=True))
    again = [*map(new.get, wanted, outcomes)]
    better = sum(isinstance(x, tuple) for x in again) > sum(isinstance(x, tuple) for x in outcomes)
    if better:
        return other, again
    pairs = zip(outcomes, again, strict=True)
    return prover, [new if isinstance(new, Vacuous | Counterexample) else old for old, new in pairs]


class Prover:
    def __init__(
        self,
        found: Trace,
        lemmas: Sequence[str],
        time_limit: float,
        spent: dict[Conjecture, float] | None = None,
    ):
        self.trace, self.time_limit = found, time_limit
        found.logic.whole.update(BEST, STEPS)
        self.spent: dict[Conjecture, float] = {} if spent is None else spent
        self.model, self.vacuity = model_data(found), Vacuity(found)
        self.words, self.rng = Words(self.model), Random(0)
        drawn = [
            self._instance(found.scope.assumed, {} if k else found.setting.own_values, *_FIRST[1:])
            for k in range(_FIRST[0] if found.setting.named or found.setting.unknown else 1)
        ]
        self.instances = [instance for instance in drawn if instance]
        if not self.instances:
            raise TraceError(
                "No instance that meets the assumptions could be solved: its numbers overflow, or "
                "no simple function meets what is assumed of one. Assume less of its values."
            )
        self._later: list[Any] = []
        self.notes: list[str] = []
        self.given: list[Lemma] = []
        for text in lemmas:
            if not (parts := as_lemmas(found, read_conjecture(found, text))):
                raise InputError(f"The lemma `{text}` must be about the value, not the policy.")
            if all(map(self.plausible, parts)):
                self.given += parts
            else:
                self.notes.append(
                    f"The lemma `{text}` fails on a solved instance, and is not used."
                )
        self._hints = lemmas
        self.staged(stages_of(found) if found.quantity else None)

    def staged(self, stages: StagedStep | None) -> Prover:
        """Start afresh, with the step in these stages."""
        self.candidates = Candidates(self.trace, self.plausible, stages)
        self.induction = Houdini(self.trace, stages)
        return self

    def on(self, found: Trace) -> Prover:
        """One for another trace, which shares this one's time."""
        return type(self)(found, self._hints, self.time_limit, self.spent)

    def _instance(
        self, case: Case, first: Mapping[str, Iterable[Coefficient]], states: int, horizon: int
    ) -> Instance | None:
        trace = self.trace
        if (point := trace.setting.sample(case, self.rng, first)) is None:
            return None
        if trace.rate and trace.least_rate is not None:
            point[trace.rate] = Fraction(trace.least_rate.at(point) or 1)
        try:
            meets = all(any(fact.holds(point) for fact in clause) for clause in trace.assumptions)
            return Instance(trace, point, states, horizon) if meets else None
        except ArithmeticError:
            return None

    def plausible(self, lemma: Lemma) -> bool:
        on_time()
        return not any(instance.breaks(lemma) for instance in self.instances)

    def skips_states(self, conjecture: Conjecture) -> bool:
        """Whether it is along a variable in which no two reached states are neighbours."""
        if len(conjecture.along) != 1:
            return False
        step = strides(self.trace)[self.trace.variables.index(conjecture.along[0])]
        return all((own.neighbours(step) < 0).all() for own in self.instances)

    def left(self, conjecture: Conjecture) -> float:
        return self.time_limit - self.spent.get(conjecture, 0)

    def settle_all(
        self,
        wanted: Sequence[Conjecture],
        unhunted: Collection[Conjecture],
        progress: Callable[[float], None] | None = None,
    ) -> list[Outcome]:
        """One property may be the lemma that another needs, so their order must not matter.

        For the `unhunted`, no further instances are searched for a counterexample.
        """
        outcomes: dict[Conjecture, Outcome] = {}
        known: dict[Conjecture, int] = {}  # how many lemmas were kept when it was last tried
        for k, own in enumerate(sorted(wanted, key=lambda own: not own.inequality)):
            if progress:
                progress(k / len(wanted))
            outcomes[own] = self.settle(own, hunt=own not in unhunted)
            known[own] = len(self.induction.kept)
        while stale := [
            own
            for own, outcome in outcomes.items()
            if isinstance(outcome, str) and known[own] < len(self.induction.kept)
        ]:
            for own in stale:
                if isinstance(outcome := self.settle(own, hunt=False), tuple):
                    outcomes[own] = outcome
                known[own] = len(self.induction.kept)
        return [outcomes[own] for own in wanted]

    def settle(self, conjecture: Conjecture, *, hunt: bool = True) -> Outcome:
        began = time.monotonic()
        try:
            with time_limited(self.left(conjecture)):
                return self._settle(conjecture, hunt)
        except OutOfTime:
            return self._out_of_time("looking for a counterexample")
        finally:
            self.spent[conjecture] = self.spent.get(conjecture, 0) + time.monotonic() - began

    def _out_of_time(self, doing: str) -> str:
        return f"The time limit of {self.time_limit:g} s passed while {doing}. Raise it."

    def _settle(self, conjecture: Conjecture, hunt: bool) -> Outcome:
        ways = routes(self.trace, conjecture)
        if vacuous := self.vacuity.of(conjecture, ways[0] if ways else None):
            return vacuous
        # An interval does not need any one order, so the failure of an order refutes nothing.
        refuting = () if ways[0].order or not self.instances[0].is_exact else ways[0].goals
        whole, refuting = refuting, tuple(of_a_field(self.trace, conjecture, g) for g in refuting)
        stronger = [goal for goal in whole if goal not in refuting]
        if refuting and conjecture.constant is not None:
            (chord,) = as_lemmas(self.trace, conjecture)
            refuting = tuple(map(goal_of, chord.examples(self.trace)))

        def refuted(instance: Instance) -> Counterexample | None:
            return next(filter(None, (counterexample(instance, goal) for goal in refuting)), None)

        if found := next(filter(None, map(refuted, self.instances)), None):
            return found
        if any(counterexample(own, goal) for goal in stronger for own in self.instances):
            return (
                "It is proved only where the whole action stays optimal, and here one with that "
                "field gives way to another. Ask for `threshold`."
            )
        if ways[0].order:
            ways = [
                way
                for way in ways
                if not any(next(failures(i, way.goals[0]), None) for i in self.instances)
            ]
            if not ways:
                return (
                    "It is proved through a monotone policy, and no order of the actions gives one."
                )
        stuck: Any = None
        own = as_lemmas(self.trace, conjecture)
        if not all(map(self.plausible, own)) and not self.instances[0].is_exact:
            return "It fails on a solved instance, with a small law or bound in the place of any."
        try:
            for pool in self._pools([*own, *self.given]):
                for k, way in enumerate(ways):
                    try:
                        trees = self.induction.establish(way.goals, pool)
                        return conjecture, way, trees
                    except Stuck as error:
                        if not self.induction.thorough:  # which has fewer lemmas
                            stuck = error if not k or (error.lemma and not stuck.lemma) else stuck
        except OutOfTime:
            lemma = self.induction.working
            doing = (
                f"showing that {self._text(lemma)} is kept" if lemma else "deriving it from lemmas"
            )
            earlier = f" Before that: {self._where_stuck(stuck)}" if stuck else ""
            return self._out_of_time(doing) + earlier
        assert stuck is not None
        reason = self._where_stuck(stuck)
        with suppress(OutOfTime):
            for instance in self._more_instances(stuck.case) if hunt and refuting else ():
                on_time()
                if instance and (found := refuted(instance)):
                    return found
        return reason

    def _pools(self, first: Sequence[Lemma]) -> Iterator[list[Lemma]]:
        """Growing pools; then the slower search, on the plainer lemmas."""

        def whole(pool: Sequence[Lemma]) -> list[Lemma]:
            own = [*first, *pool]
            return own + [replace(x, after=True) for x in own if self.candidates.stages]

        pools = []
        for pool in self.candidates.tiers():
            self.induction.thorough = False
            pools.append(pool)
            yield whole(pool)
        for pool in pools[1:2] if len(pools) > 1 else pools:
            self.induction.thorough = True
            yield whole(pool)

    def _more_instances(self, case: Case) -> Iterator[Instance | None]:
        """First where the search is stuck, since a sliver of the parameters is never drawn."""
        count, *size = _LATER
        if not self.trace.setting.named and not self.trace.setting.unknown:
            count = 1
        else:
            yield from (self._instance(case, {}, *size) for _ in range(2))
        for k in range(count):
            if k == len(self._later):
                first = {
                    n: [x] for n, x in self.instances[0].point.items() if not k and not callable(x)
                }
                self._later.append(self._instance(self.trace.scope.assumed, first, *size))
            yield self._later[k]

    def _text(self, lemma: Lemma) -> str:
        data = self.words.labels.placed(lemma_data(self.trace, lemma) | {"name": "inequality"})
        return self.words.inequality(data["terms"], data["constant"])

    def _where_stuck(self, stuck: Stuck) -> str:
        trace = self.trace
        facts = [fact for fact in stuck.case.facts if fact not in trace.case.facts]
        with suppress(OutOfTime):
            facts = trace.case.without_repeats(facts)
        given = [self.words.conditions([*map(str, facts)])] * bool(facts)
        for j, action in stuck.best.items():
            at = shifted(trace.variables, stuck.goal.offsets[j])
            point = self.words.point([*map(str, at)], [*map(str, facts)])
            taken = self.words.math(BEST[j]) if trace.quantity else self.words.action(action)
            if not stuck.goal.operator or len(stuck.goal.operator.trees) == len(trace.rows):
                given.append(f"{taken} is optimal at ({point})")
        case = f" in the case that {listed(given)}" * bool(given)
        if stuck.lemma:
            lemma = self._text(stuck.lemma)
            return f"The search is stuck on showing that a step keeps {lemma}{case}."
        return f"No lemma that holds on the solved instances settles it{case}."

    def certificate(self, shown: Sequence[Shown]) -> Certificate:
        return certificate_of(self.trace, self.induction.kept, shown) | self.induction.parts
