"""Linear inequalities on the values, and how they are judged in floats or in rationals."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from mdp_core.model import Ints, Mask
from mdp_core.runtime.numbers import Number, Vector
from mdp_core.solvers.structured.lines import Lines
from mdp_core.solvers.structured.quantities import Quantity
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.effort import Effort, current_effort
from mdp_verify.property import Property
from mdp_verify.state_regions import context, point, sentence
from mdp_verify.trial import NOTHING, Trial, Witness, least_slack
from mdp_verify.verdict import show


@dataclass(frozen=True)
class Inequalities:
    """For each i, the sum over k of weights[k] × V(states[k][i]) is at least 0.

    A weight is one number, or one for each i. The weights sum to 0.
    """

    states: Sequence[Ints]
    weights: Sequence[Any]
    along: Quantity
    doubt: Any = 0  # how far the first weight may be off, and the last the other way

    def trial(self, numbers: Numbers, sign: int) -> Trial:
        terms = list(zip(self.weights, self.states, strict=True))

        def slack(x: np.ndarray) -> Any:
            base = x[self.states[1]]  # taken from each, so that its size costs no digits
            return sum(sign * w * (x[at] - base) for w, at in [terms[0], *terms[2:]])

        def errors(level: int, cases: Ints) -> Any:
            sizes = (np.broadcast_to(abs(w), len(at))[cases] for w, at in terms)
            own = (numbers.errors(level, at[cases]) for at in self.states)
            return sum(w * error for w, error in zip(sizes, own, strict=True))

        def witness(i: int) -> tuple[str, list[int]]:
            run = [int(at[i]) for at in self.states]
            return self.describe(numbers, run), run

        weight = float(np.max(sum(map(abs, self.weights)), initial=0))
        slacks = [slack(level) for level in numbers.levels]
        found = by_level(numbers, slacks, weight, errors, self.states, witness)
        if not np.any(self.doubt):
            return found
        ends = (abs(x[self.states[0]] - x[self.states[-1]]) for x in numbers.levels)
        blurs = [self.doubt * end for end in ends]
        if found.violated:
            slacks = [slack + blur for slack, blur in zip(slacks, blurs, strict=True)]
            if by_level(numbers, slacks, weight, errors, self.states, witness).violated:
                return found
        elif all((slack >= blur).all() for slack, blur in zip(slacks, blurs, strict=True)):
            return found
        widest = float(max(blur.max() for blur in blurs))
        return Trial(False, False, found.margin, found.tolerance + widest, loose=found.loose)

    def describe(self, numbers: Numbers, run: list[int]) -> str:
        name, change = compared(numbers, run)
        changes = ", then ".join(
            f"by {show(change(t, s))} from {point(self.along, s)} to {point(self.along, t)}"
            for s, t in pairwise(run)
        )
        return sentence(f"{context(self.along, run[0])}the {name} changes {changes}.")


def compared(numbers: Numbers, at: list[int]) -> tuple[str, Callable[[int, int], Number]]:
    """What tells these states apart: their gains, or else their values; and its difference."""
    if numbers.gains_differ(np.array(at)):
        return (
            "gain",
            lambda t, s: numbers.model.sign * (numbers.levels[0][t] - numbers.levels[0][s]),
        )
    return "value", lambda t, s: numbers.as_given(numbers.levels[-1][t] - numbers.levels[-1][s])


def equalities(lines: Lines, along: Quantity) -> Iterator[Inequalities]:
    """A shape along a quantity makes the value a function of it."""
    if lines.level is not None:
        yield from (Inequalities(lines.twins(), (-way, way), along) for way in (1, -1))


@dataclass(frozen=True)
class ValueShape(Property):
    sign: int  # −1 turns every inequality round
    of_values = True

    def scope(self, numbers: Numbers) -> Mask | None:
        return numbers.finite

    @abstractmethod
    def inequalities(self, numbers: Numbers, region: Mask | None) -> Iterator[Inequalities]: ...

    def trial(self, numbers: Numbers, region: Mask | None) -> Trial:
        sign = self.sign * numbers.model.sign
        found = worst_of(each.trial(numbers, sign) for each in self.inequalities(numbers, region))
        unit = abs(float(numbers.scale))  # so that caps with other rates can be compared
        margin = found.margin and unit * found.margin
        return replace(found, margin=margin, tolerance=unit * found.tolerance)


def worst_of(parts: Iterable[Trial]) -> Trial:
    trials = []
    for part in parts:
        if part.violated and current_effort() is Effort.SURVEY:
            return part
        trials += [] if part.empty else [part]
    if not trials:
        return NOTHING
    worst = min(trials, key=lambda f: (not f.violated, f.margin))
    if worst.violated:
        return worst
    sure, trivial = all(f.sure for f in trials), all(f.trivial for f in trials)
    tolerance = max((f.tolerance for f in trials if not f.sure), default=worst.tolerance)
    loose = next((f.loose for f in trials if f.loose), None)
    return replace(worst, sure=sure, trivial=trivial, tolerance=tolerance, loose=loose)


def by_level(
    numbers: Numbers,
    slacks: list[np.ndarray],
    weight: float,
    errors: Callable[[int, Ints], np.ndarray],
    states: Sequence[Ints],
    witness: Witness,
) -> Trial:
    """Judge a linear quantity, which is taken from the gains wherever they decide its sign."""
    slack, last = slacks[-1], len(slacks) - 1
    if numbers.exact:
        return least_slack(np.where(slacks[0] != 0, slacks[0], slack), 0, witness)
    decided = np.zeros(len(slack), dtype=bool)
    if last:
        every = np.arange(len(slack))
        decided = np.abs(slacks[0]) > errors(0, every)
        slack = np.where(decided, slacks[0], slack)
    elif numbers.even:
        return least_slack(slack, weight * numbers.error, witness)

    def local(cases: Ints) -> tuple[Vector, Vector]:
        own = errors(last, cases)
        if last:
            own = np.where(decided[cases], errors(0, cases), own)
        return own, np.max([numbers.sizes(at[cases]) for at in states], axis=0)

    return least_slack(slack, np.inf if last else weight * numbers.error, witness, local)
