"""Value iteration on the user's function at one point, in the variables of a printed theorem."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from enum import Enum
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from mdp_core.model.family import as_fractions
from mdp_core.model.states import Action
from mdp_core.runtime.numbers import Mask
from mdp_core.second_opinion.reached import Reached
from mdp_core.second_opinion.reading import Expression, Names
from mdp_verify.proofs.second_opinion.scope import PrintedScope

Point = tuple[Any, ...]
_HORIZONS = (1, 2, 3, 4, 6, 9, 14, 24)  # tuned
_DISCOUNT = 0.75  # tuned: it is tried at the longest horizon
_ROUNDING = 1e-10  # of the size of a value's terms: far above what 24 steps in floats lose
_FIRST_STATES = 20  # tuned: whose costs tell what rounding may leave of a cost of 0


class Disagreement(Exception):
    """The numbers are not as the theorem says."""


class Numbered(int):
    """A label, by its place in the list."""


class _Label:
    """One that is no number. It equals each way in which it is typed or printed."""

    def __init__(self, value: object, printed: object):
        name = value.name if isinstance(value, Enum) else value
        self.spellings = [name, value, str(value), printed]

    def __eq__(self, other: object) -> bool:
        return (other.spellings[1] if isinstance(other, _Label) else other) in self.spellings

    def __repr__(self) -> str:
        return repr(self.spellings[0])


class View:
    """The states as whole points, and the names that a condition on them may use.

    `legends` has what each label of a variable reads as, in the order that numbers them.
    """

    def __init__(
        self,
        variables: Sequence[str],
        points: list[Point],
        parameters: Names,
        legends: Mapping[str, Sequence[object]],
    ):
        self.variables, self.points, self.legends = variables, points, legends
        self.parameters = {"label_after": lambda k, step: Numbered(k + step), **parameters}
        self.number = {point: s for s, point in enumerate(points)}

    def names(self, point: Point) -> dict[str, Any]:
        found = {**self.parameters, **dict(zip(self.variables, point, strict=True))}
        for name, legend in self.legends.items():
            found[f"{name}__number"], found[name] = found[name], legend[found[name]]
        return found

    def has_labels(self, point: Point) -> bool:
        places = (point[self.variables.index(name)] for name in self.legends)
        return all(
            x in range(len(own)) for x, own in zip(places, self.legends.values(), strict=True)
        )

    def point(self, values: Sequence[object]) -> Point:
        """The arguments of V as a point. A label that is not listed has the number -1."""
        if not self.legends:
            return tuple(values)
        return tuple(
            next((k for k, label in enumerate(self.legends[name]) if label == x), -1)
            if name in self.legends and not isinstance(x, Numbered)
            else x
            for name, x in zip(self.variables, values, strict=True)
        )

    def meeting(self, condition: Expression) -> Mask:
        return np.array([bool(condition(self.names(point))) for point in self.points])


class Solved:
    """`q` is by layer, state and action, and `v` by layer and state, in the model's own sign.

    A layer is a horizon and a discount. `slack` and `q_slack` bound their rounding. `printed` has
    labels as a theorem prints them, and `typed` as a user writes them. `members` has the number of
    each name of an IntEnum, by variable.
    """

    def __init__(
        self,
        reached: Reached,
        scope: PrintedScope,
        point: Names,
        fixed: Mapping[str, object],
        rate: float,
    ):
        self.reached, self.point = reached, point
        if reached.variables != scope.variables:
            raise Disagreement(f"The model's variables are {', '.join(reached.variables)}.")
        values = [reached.values(state) for state in reached.states]
        points = [*map(numbering(scope), values)]
        printed = {name: [*own.values()] for name, own in scope.labels.items()}
        typed, self.members = {name: [*own] for name, own in printed.items()}, {}
        for j, name in enumerate(scope.variables):
            for k, x in {p[j]: own[j] for p, own in zip(points, values, strict=True)}.items():
                if name in typed:
                    typed[name][k] = _as_typed(x, printed[name][k])
                elif isinstance(x, Enum):
                    self.members[name] = {n: m.value for n, m in type(x).__members__.items()}
        self.printed = View(scope.variables, points, point, printed)
        others = {f"{name}_": x for name, x in fixed.items() if name in scope.variables}
        given = {**as_fractions({**fixed, **others}), **point}
        self.typed = View(scope.variables, points, given, typed)
        self.inside = self.printed.meeting(scope.inside)
        self._require_closed()
        self.actions = [tuple(map(_label, own)) for own in map(_flat, reached.actions)]
        self.fields = [_fields(own) for own in reached.actions]
        self._iterate(rate)

    def _require_closed(self) -> None:
        reached = self.reached
        starts = product(*(own.starts for own in reached.joint.components))
        needed = reached.moves[np.repeat(self.inside, len(reached.actions))].indices.tolist()
        needed += [reached.states.index(s) for s in starts if s in reached.states]
        for s in (s for s in needed if not self.inside[s]):
            raise Disagreement(f"The model reaches {self.place(s)}, which is not among the states.")

    def _iterate(self, rate: float) -> None:
        self.layers: list[str] = []
        found = []
        for discount in (1.0, _DISCOUNT):
            q, sizes = self.reached.action_values(_HORIZONS[-1], discount, rate)
            picks = [n for n in _HORIZONS if n < len(q) and discount == 1] + [len(q)] * bool(len(q))
            found += [(q[n - 1], sizes[n - 1]) for n in picks]
            self.layers += [
                f"{n} step{'s' * (n > 1)} to go" + f" at the discount {discount}" * (discount < 1)
                for n in picks
            ]
        both = np.array(found).reshape(-1, 2, *self.reached.cost.shape)
        q, sizes = both[:, 0], both[:, 1]
        floor = sizes[:1, :_FIRST_STATES].max(initial=0) / 1e3
        best = q.argmin(axis=2)[..., None]
        self.q_slack = _ROUNDING * (sizes + floor)
        self.slack = np.take_along_axis(self.q_slack, best, 2)[..., 0]
        least, sign = q.min(axis=2), -1 if self.reached.rewards else 1
        least[~np.isfinite(least)] = np.nan
        self.optimal: Mask = q <= (least + self.slack)[..., None] + self.q_slack
        self.q, self.v = sign * np.where(np.isfinite(q), q, np.nan), sign * least

    def keep_what_agrees(self, other: Solved) -> None:
        """Forget each value that the other has not, within rounding."""
        at = np.array([other.printed.number.get(point, -1) for point in self.printed.points])
        for k, layer in enumerate(self.layers):
            theirs = other.v[other.layers.index(layer), at] if layer in other.layers else np.nan
            lost = ~(np.abs(self.v[k] - theirs) <= 2 * self.slack[k]) | (at < 0)
            self.v[k, lost], self.q[k, lost], self.optimal[k, lost] = np.nan, np.nan, False

    def named(self, whose: int, wanted: Collection[str]) -> list[str]:
        """A component's label in each action; but a field, where that is one of those wanted."""
        return [
            next((field for field in fields[whose] if field in wanted), action[whose])
            for action, fields in zip(self.actions, self.fields, strict=True)
        ]

    def lines(self, variable: str, among: Mask) -> list[list[int]]:
        """Searched states that differ in this variable alone, in its order."""
        k, points, found = (
            self.printed.variables.index(variable),
            self.printed.points,
            defaultdict(list),
        )
        for s in np.flatnonzero(among[: self.reached.searched]).tolist():
            found[points[s][:k] + points[s][k + 1 :]].append(s)
        return [sorted(own, key=points.__getitem__) for own in found.values() if len(own) > 1]

    def shifted(self, offsets: Sequence[Point], among: Mask) -> Iterator[list[int]]:
        """The states at these offsets from each state, where they all are among these."""
        view = self.printed
        for point in view.points:
            moved = (tuple(map(sum, zip(point, own, strict=True))) for own in offsets)
            states = [view.number.get(own, -1) for own in moved]
            if min(states) >= 0 and among[states].all():
                yield states

    def place(self, s: int) -> str:
        names = self.typed.names(self.typed.points[s])
        shown = (f"{name}={names[name]}" for name in self.typed.variables)
        return f"({', '.join(shown)})"

    def failure(self, layer: int, states: Sequence[int]) -> Disagreement:
        places = [*map(self.place, dict.fromkeys(states))]
        shown = ", ".join(places[:6]) + ", …" * (len(places) > 6)
        return Disagreement(f"With {self.layers[layer]}, it fails at {shown}.")


def numbering(scope: PrintedScope) -> Callable[[Sequence[object]], Point]:
    legends = [
        {label: k for k, label in enumerate(scope.labels[name])} if name in scope.labels else None
        for name in scope.variables
    ]

    def number(value: Any, legend: dict[str, int] | None) -> int:
        if legend is None:
            if isinstance(value, str) or value is None or value != int(value):
                raise Disagreement(f"A variable takes the value {value!r}, which is not whole.")
            return int(value)
        for text in (str(value), *(str(kind(value)) for kind in (bool, float) if value in (0, 1))):
            if text in legend:
                return legend[text]
        raise Disagreement(f"A variable takes the value {value!r}, which is not listed.")

    return lambda values: tuple(map(number, values, legends))


def _as_typed(value: object, printed: object) -> object:
    return as_fractions(value) if isinstance(value, Real | np.bool_) else _Label(value, printed)


class JointAction(tuple[str, ...]):
    """That of several components, in a model that is written as one."""

    fields: Sequence[Sequence[str]] = ()


def _fields(action: tuple[Any, ...]) -> Sequence[Sequence[str]]:
    def of(own: Any) -> list[str]:
        if is_dataclass(own) and not isinstance(own, Enum):
            return [f"{x.name}={_label(getattr(own, x.name))}" for x in fields(own)]
        values = own if isinstance(own, tuple) else ()
        names = getattr(own, "_fields", [f"action_{k}" for k in range(len(values))])
        return [f"{name}={_label(x)}" for name, x in zip(names, values, strict=False)]

    if isinstance(action[0], JointAction):
        return action[0].fields or [()] * len(action[0])
    return [*map(of, action)]


def _flat(action: tuple[Action, ...]) -> tuple[Action, ...]:
    return action[0] if isinstance(action[0], JointAction) else action


def _label(action: Action) -> str:
    return action.name if isinstance(action, Enum) else str(action)
