"""A chain solved by elimination and the renewal–reward theorem: totals up to the return to a
regeneration state, the *anchor*, in each class."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mdp_core.linalg.closed_classes import Classes
from mdp_core.linalg.gth import GTH, LEAST_TERMINATION
from mdp_core.linalg.multifrontal import Fronts
from mdp_core.operators.bracket import Discount
from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector

System = GTH | Fronts
_LONGEST_STAY = (
    EPS / LEAST_TERMINATION / 1e4
)  # steps, in which the least 1 − γ is far below rounding
_RAREST_ANCHOR = 1e3  # visits to another state for each of its own; h loses as many digits. Tuned
_ANCHOR_MOVES = 8


class Renewal:
    """Under a discount there are no anchors, and the totals are the values."""

    def __init__(self, classes: Classes, discount: Discount, system: System, anchors: Ints):
        self.classes, self.discount = classes, discount
        self.system, self.anchors = system, anchors

    @cached_property
    def time(self) -> Vector:
        return self.system.solve(np.ones(len(self.classes.label)))

    @cached_property
    def trusted(self) -> Mask:
        return self.time < _LONGEST_STAY

    @cached_property
    def accurate(self) -> bool:
        return bool(self.trusted.all())

    @cached_property
    def visits_per_return(self) -> Vector:
        p = self.classes.transitions
        at_anchors = np.bincount(self.anchors, minlength=p.shape[0]) * 1.0
        return self.system.solve(at_anchors @ p, transposed=True) + at_anchors

    @classmethod
    def of(
        cls,
        classes: Classes,
        discount: Discount,
        eliminate: Callable[[Mask], System | None],
        likely: Ints | None,
    ) -> "Renewal | None":
        """`eliminate` is given the states that are no anchors. `likely` are states that had
        large shares in a similar chain."""
        anchors = classes.closed[:0] if discount.termination else classes.most_entered.copy()
        if likely is not None and not discount.termination:
            kept = likely[classes.label[likely] >= 0]
            anchors[classes.label[kept]] = kept
        for moves_left in reversed(range(_ANCHOR_MOVES)):
            inner = np.ones(len(classes.label), dtype=bool)
            inner[anchors] = False
            if (system := eliminate(inner)) is None:
                return None
            found = cls(classes, discount, system, anchors)
            if (
                discount.termination
                or not moves_left
                or found.visits_per_return.max() <= _RAREST_ANCHOR
            ):
                return found
            anchors = classes.argmax(found.visits_per_return)
            del found, system  # to make room for the next
        return None

    @property
    def shares(self) -> Vector:
        return self.classes.normalised(self.visits_per_return)

    def until_anchor(self, cost: Vector) -> Vector:
        return self.system.solve(cost)

    def visits(self, entering: Vector) -> Vector:
        return self.system.solve(entering, transposed=True)

    def _class_means(self, cost: Vector) -> Vector:
        classes, visits = self.classes, self.visits_per_return
        first = cost[self.anchors]
        # To the last bit, a constant is its own mean, and that of costs that cancel is 0.
        same = classes.total(cost != first[classes.label]) == 0
        means = classes.total(visits * cost) / (steps := classes.total(visits))
        noise = 2 * EPS * classes.total(visits * np.abs(cost)) / steps
        return np.where(same, first, np.where(np.abs(means) <= noise, 0, means))

    def _spread(self, per_class: Vector) -> Vector:
        """Each state's mean of a number for each class, by the chance of ending there."""
        classes, n = self.classes, len(self.time)
        values = per_class[classes.label]
        if len(classes.open) and np.ptp(per_class):
            base = per_class[np.argmin(np.abs(per_class))]
            excess = np.bincount(self.anchors, per_class - base, n)
            mean = base + self.system.solve(classes.transitions @ excess)[classes.open]
            known = np.sort(per_class)
            above = np.searchsorted(known, mean).clip(1, len(known) - 1)
            near = known[above - (mean - known[above - 1] < known[above] - mean)]
            # A state that is sure to end in one class has its number, not that times 1 ± EPS.
            values[classes.open] = np.where(np.abs(mean - near) <= 32 * EPS * abs(near), near, mean)
        return values

    def limit(self, cost: Vector) -> Vector:
        return self._spread(self._class_means(cost))

    def solve(self, cost: Vector) -> tuple[Vector, Vector]:
        if self.discount.termination:
            return np.zeros(len(cost)), self.system.solve(cost)
        classes, gains = self.classes, self.limit(cost)
        h = self.system.solve(cost - gains)
        # The gain's rounding piles up over a return, in the anchor's equation. Share it out.
        left = (cost - gains + classes.transitions @ h)[self.anchors]
        if classes.count == 1 and gains[self.anchors[0]]:
            error = left[0] / classes.total(self.visits_per_return)[0]
            return gains + error, h - error * self.time
        return gains, h
