"""Read a theorem's sentence as the numeric checks would, and try it on a solved instance."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import combinations, groupby, islice, pairwise, permutations
from typing import Any

import numpy as np

from mdp_core.runtime.numbers import Ints, Mask, Number, Vector
from mdp_core.second_opinion.reading import Expression, Unreadable, items, parsed, read
from mdp_verify.proofs.second_opinion.scope import Sentence, by_number
from mdp_verify.proofs.second_opinion.value_iteration import Point, Solved, View

ANYWHERE = ""  # stands for a variable in a property that is along none
_MOST_PLACES = 100  # tuned: at which an inequality is read, on each instance
_ACTIONS, _WHOSE = r"([⟨⟩\d, or]+?)", r"(?: for component (\d+))?"
Compared = Iterator[str]
"""The variables along which something was compared. A failure raises `Disagreement`."""
Next = Callable[[Any, str], Hashable | None]
"""From what a policy has done along a line, and its next action; None if that may not follow."""
_REGION = r"(?:(Where|Among the states with) (.+?), (?=the value |some |once |in the ))?(.+)\."
_INEQUALITY = r"the value has (.+?)(?:, wherever each of its points is a state)?"
_SHAPE = r"the value is ([\w-]+) in (each of )?(.+?)(?: separately|, between neighbouring states)?"
_DIFFERENCES = (
    rf"in the order {_ACTIONS}{_WHOSE}, a later action's value less an earlier one's never "
    r"(rises|falls) as (\w+) grows (?:by 1|to its next value), where both are available.*"
)
_PERSISTENCE = (
    rf"once (?:a joint action with )?{_ACTIONS}{_WHOSE} is optimal, it stays optimal "
    r"as (\w+) (grows|falls)"
)
_DOMINANCE = rf"some optimal policy never takes {_ACTIONS}{_WHOSE}"
_THRESHOLD = rf"some optimal policy takes {_ACTIONS}{_WHOSE} from a threshold in (\w+) (\w+)wards"
_ORDER = rf"some optimal policy switches{_WHOSE} only in the order {_ACTIONS} as (\w+) (\w+)"
_INTERVAL = (
    rf"some optimal policy takes (?:each action|{_ACTIONS}){_WHOSE} on one interval of (\w+)"
)
_K_CONVEX = r"the value is K-(convex|concave) in (\w+), with K = (.+)"
_LEVELS = (
    r"some optimal policy is (a base-stock|an \(s, S\)) policy in (\w+), whose action is the "
    r"(quantity ordered|stock after ordering)"
)
_AMOUNT = r"some optimal policy's action never falls as (\w+) (grows|falls)"
_LONGEST_LINE = 24  # tuned: states, among which every three are tried


class Statement:
    """`typed` is the property as it was asked for, and `region` the condition given beside it."""

    def __init__(self, text: str, typed: str | None = None, region: str | None = None):
        self.text, self._sentence = text, Sentence(text)
        opening, where, body = self._sentence.match(_REGION).groups()
        self._where = self._sentence.condition(where)
        self._asked, *regions = re.split(r"\s+where\s+", typed or "", maxsplit=1)
        regions += [region] if region else []
        self._asked_where = " and ".join(f"({own})" for own in regions) or "True"
        self.along: list[str] = [ANYWHERE]
        self._test = self._read(body[0].lower() + body[1:], on_x=opening in (None, "Where"))

    def tried_on(self, solved: Solved) -> set[str]:
        return set(self._test(solved))

    def admits(self, view: View, points: Sequence[Point]) -> bool:
        """Whether the region holds one of these points."""
        return any(self._where(view.names(point)) for point in points)

    def _read(self, body: str, *, on_x: bool) -> Callable[[Solved], Compared]:
        labels = self._sentence.labels
        if on_x and (found := re.fullmatch(_INEQUALITY, body)):
            return partial(self._inequalities, self._sentence.restored(by_number(found[1])))
        if found := re.fullmatch(_K_CONVEX, body):
            self.along = [found[2]]
            return partial(self._of_chords, found[1], self._sentence.condition(found[3]))
        if found := re.fullmatch(_LEVELS, body):
            self.along = [found[2]]
            return partial(
                self._of_levels, found[1] == "a base-stock", found[3] == "stock after ordering"
            )
        if found := re.fullmatch(_AMOUNT, body):
            self.along = [found[1]]
            return partial(self._of_policy, _growing, 0, found[2] == "falls")
        if found := re.fullmatch(_SHAPE, body):
            self.along = items(found[3])
            return partial(self._of_value, found[1], separately=bool(found[2]))
        if found := re.fullmatch(_DIFFERENCES, body):
            order, whose, never, *self.along = found.groups()
            return partial(self._of_differences, self._ranks(order), int(whose or 0), never)
        if found := re.fullmatch(_PERSISTENCE, body):
            group, whose, *self.along, way = found.groups()
            return partial(self._of_persistence, labels(group), int(whose or 0), way == "falls")
        if found := re.fullmatch(_DOMINANCE, body):
            return partial(self._of_dominance, labels(found[1]), int(found[2] or 0))
        if found := re.fullmatch(_THRESHOLD, body):
            group, whose, *self.along, way = found.groups()
            follows: Next = partial(_rising, dict.fromkeys(labels(group), 1))
        elif found := re.fullmatch(_ORDER, body):
            whose, order, *self.along, way = found.groups()
            follows = partial(_rising, self._ranks(order))
        elif found := re.fullmatch(_INTERVAL, body):
            group, whose, *self.along, way = *found.groups(""), "up"
            follows = partial(_in_intervals, labels(group))
        else:
            raise Unreadable(f"“{self.text}” cannot be read.")
        return partial(self._of_policy, cache(follows), int(whose or 0), way in ("down", "falls"))

    def _ranks(self, order: str) -> dict[str, int]:
        groups = map(self._sentence.labels, order.split(", "))
        return {label: k for k, own in enumerate(groups) for label in own}

    def _among(self, solved: Solved) -> Mask:
        """The region as printed, and as it was asked for."""
        among = solved.printed.meeting(self._where)
        if self._asked:
            among |= solved.typed.meeting(read(_typed(self._asked_where, solved)))
        return among & solved.inside

    def _inequalities(self, text: str, solved: Solved) -> Compared:
        yield from _inequality(solved, solved.printed, text, self._where)
        if self._asked:
            where = read(_typed(self._asked_where, solved))
            list(_inequality(solved, solved.typed, _typed(self._asked, solved), where))

    def _of_value(self, shape: str, solved: Solved, *, separately: bool) -> Compared:
        among, points = self._among(solved), solved.printed.points
        axes = [
            np.array([name == own for own in solved.printed.variables], dtype=int)
            for name in self.along
        ]
        if shape in ("nondecreasing", "nonincreasing", "convex", "concave"):
            sign = 1 if shape in ("nondecreasing", "convex") else -1
            for name, axis in zip(self.along, axes, strict=True):
                lines, x = solved.lines(name, among), np.array(points) @ axis
                if shape.startswith("non"):
                    at = np.array(
                        [pair for line in lines for pair in pairwise(line)], dtype=int
                    ).reshape(-1, 2)
                    weights = np.array([[-1, 1]])
                else:  # the reached states need not be evenly spaced
                    at = np.array(
                        [own[k : k + 3] for own in lines for k in range(len(own) - 2)], dtype=int
                    ).reshape(-1, 3)
                    before, after = np.diff(x[at]).T
                    weights = np.column_stack([after, -before - after, before])
                if _holds(solved, at, sign * weights):
                    yield name
            joint = shape in ("convex", "concave") and not separately
            steps = [(u + k * w,) * 2 for u, w in combinations(axes * joint, 2) for k in (1, -1)]
        else:
            sign, basis = _lattice(shape, axes)
            steps = list(combinations(basis, 2))
        for u, w in steps:
            offsets = [tuple(own.tolist()) for own in (0 * u, u, w, u + w)]
            at = np.array(list(solved.shifted(offsets, among)), dtype=int).reshape(-1, 4)
            if _holds(solved, at, sign * np.array([[1, -1, -1, 1]])):
                yield from (
                    name
                    for name, axis in zip(self.along, axes, strict=True)
                    if axis @ (abs(u) + abs(w))
                )

    def _of_chords(self, shape: str, constant: Expression, solved: Solved) -> Compared:
        (name,), view = self.along, solved.printed
        x: Ints = np.array(view.points)[:, view.variables.index(name)]
        lines = solved.lines(name, self._among(solved))
        near = (sorted(sorted(line)[:_LONGEST_LINE], key=x.__getitem__) for line in lines)
        at = np.array([own for line in near for own in combinations(line, 3)], dtype=int)
        before, after = np.diff(x[at := at.reshape(-1, 3)]).T
        weights = np.column_stack([after, -before - after, before]) * (
            1 if shape == "convex" else -1
        )
        if _holds(solved, at, weights, before * float(constant(view.parameters))):
            yield name

    def _of_levels(self, base_stock: bool, up_to: bool, solved: Solved) -> Compared:
        (name,), view = self.along, solved.printed
        x: Ints = np.array(view.points)[:, view.variables.index(name)]
        amounts = np.array([int(action[0]) for action in solved.actions])
        for line in solved.lines(name, self._among(solved)):
            for layer, optimal in enumerate(solved.optimal):
                known = [s for s in line if optimal[s].any()]
                levels = [{*(amounts[optimal[s]] + x[s] * (not up_to)).tolist()} for s in known]
                idle = [x[s] in own for s, own in zip(known, levels, strict=True)]
                ordering = max((k + 1 for k, own in enumerate(idle) if not own), default=0)
                if ordering and not any(
                    not base_stock
                    or all(S in own for s, own in zip(known, levels, strict=True) if x[s] < S)
                    for S in set.intersection(*levels[:ordering])
                ):
                    raise solved.failure(layer, known)
                yield from [name] * (len(known) > 1)

    def _of_differences(
        self, ranks: dict[str, int], whose: int, never: str, solved: Solved
    ) -> Compared:
        (name,), actions, labels = self.along, solved.actions, solved.named(whose, ranks)
        step = tuple(int(name == own) for own in solved.printed.variables)
        at = np.array(
            list(solved.shifted([(0,) * len(step), step], self._among(solved))), dtype=int
        ).reshape(-1, 2)
        for a, b in permutations(range(len(actions)), 2):
            alike = all(
                k == whose or x == y
                for k, (x, y) in enumerate(zip(actions[a], actions[b], strict=True))
            )
            if alike and ranks.get(labels[a], np.inf) < ranks.get(labels[b], -1):
                values = (
                    solved.q[..., b] - solved.q[..., a],
                    solved.q_slack[..., [a, b]].sum(axis=2),
                )
                if _holds(
                    solved, at, np.array([[1, -1] if never == "rises" else [-1, 1]]), 0, values
                ):
                    yield name

    def _of_persistence(self, group: list[str], whose: int, back: bool, solved: Solved) -> Compared:
        lines = solved.lines(self.along[0], self._among(solved))
        pairs = [pair[:: -1 if back else 1] for line in lines for pair in pairwise(line)]
        at, own = np.array(pairs, dtype=int).reshape(-1, 2), _taking(solved, group, whose)
        before, after = solved.optimal[:, at[:, 0]], solved.optimal[:, at[:, 1]]
        sure = before & own & (before.sum(axis=2, keepdims=True) == 1)  # a tie may be rounding
        for layer, k in np.argwhere((sure & ~after).any(axis=2) & after.any(axis=2)):
            raise solved.failure(layer, at[k])
        if np.isfinite(solved.q[:1, at[:, 0]][..., own]).any():
            yield self.along[0]

    def _of_dominance(self, group: list[str], whose: int, solved: Solved) -> Compared:
        states, own = np.flatnonzero(self._among(solved)), _taking(solved, group, whose)
        optimal = solved.optimal[:, states]
        for layer, k in np.argwhere(optimal.any(axis=2) & ~(optimal & ~own).any(axis=2)):
            raise solved.failure(layer, [states[k]])
        if np.isfinite(solved.q[:1, states][..., own]).any():
            yield ANYWHERE

    def _of_policy(self, follows: Next, whose: int, back: bool, solved: Solved) -> Compared:
        labels = solved.named(whose, self._sentence.labels(self._sentence.text))
        for line in solved.lines(self.along[0], self._among(solved)):
            states = line[::-1] if back else line
            for layer, optimal in enumerate(solved.optimal[:, states].tolist()):
                histories: set[Any] = {()}
                for own, _ in groupby(filter(any, optimal)):
                    taken = {label for label, best in zip(labels, own, strict=True) if best}
                    if not (
                        histories := {follows(h, a) for h in histories for a in taken} - {None}
                    ):
                        raise solved.failure(layer, states)
            yield self.along[0]


def _typed(text: str, solved: Solved) -> str:
    """With the number of each IntEnum's member that it names in quotes, beside its variable."""
    if not solved.members:
        return by_number(text)

    def put(name: str | None, node: ast.expr) -> None:
        for own in (node, *getattr(node, "elts", ())):
            if isinstance(own, ast.Constant) and isinstance(own.value, str):
                own.value = solved.members.get(name or "", {}).get(own.value, own.value)

    for node in ast.walk(tree := parsed(text)):
        if isinstance(node, ast.Compare):
            for a, b in permutations([node.left, *node.comparators], 2):
                put(ast.unparse(a), b)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "V":
            named = ((own.arg, own.value) for own in node.keywords)
            for name, value in (*zip(solved.typed.variables, node.args, strict=False), *named):
                put(name, value)
    return by_number(ast.unparse(tree))


def _taking(solved: Solved, group: Sequence[str], whose: int) -> Mask:
    return np.array([label in group for label in solved.named(whose, group)])


def _rising(ranks: dict[str, int], history: tuple[int, ...], action: str) -> Hashable | None:
    return now if (now := (ranks.get(action, 0),)) >= history else None


def _growing(history: tuple[int, ...], action: str) -> Hashable | None:
    return now if (now := (int(action),)) >= history else None


def _in_intervals(group: list[str], history: tuple[Any, ...], action: str) -> Hashable | None:
    """With no group, each action is one. The history is the present group, and those left."""
    now = action if not group else action in group or None
    present, left = history or (None, frozenset())
    return None if now in left else (now, left | {present} - {None, now})


def _lattice(shape: str, axes: list[Ints]) -> tuple[int, list[Ints]]:
    """The sign of V's mixed difference along any two of some directions, and those."""
    if shape in ("supermodular", "submodular"):
        return 1 if shape == "supermodular" else -1, axes
    if shape in ("multimodular", "anti-multimodular"):
        basis = [u - w for u, w in pairwise([0 * axes[0], *axes, 0 * axes[0]])]
        return -1 if shape == "multimodular" else 1, basis
    if shape in ("L-natural-convex", "L-natural-concave"):
        return -1 if shape.endswith("convex") else 1, [*axes, -np.sum(axes, axis=0)]
    raise Unreadable(f"“{shape}” is no shape of a value.")


def _holds(
    solved: Solved,
    at: Ints,
    weights: np.ndarray,
    constant: float | Vector = 0,
    values: tuple[Vector, Vector] | None = None,
) -> bool:
    """Σ weight × value + constant ≥ 0 in each row of states. False if no value there is known."""
    v, slack = (solved.v, solved.slack) if values is None else values
    with np.errstate(all="ignore"):
        sums = (v[:, at] * weights).sum(axis=2) + constant
        errors = (slack[:, at] * abs(weights)).sum(axis=2) + 1e-12 * np.abs(constant)
    for layer, k in np.argwhere(sums < -errors):
        raise solved.failure(layer, at[k])
    return bool(np.isfinite(sums).any())


def _inequality(solved: Solved, view: View, text: str, where: Expression) -> Compared:
    node = parsed(text)
    if not isinstance(node, ast.Compare):
        raise Unreadable(f"`{text}` is no inequality.")
    sides = [ast.unparse(own) for own in (node.left, *node.comparators)]
    gap = read("({}) - ({})".format(*sides[:: 1 if isinstance(node.ops[0], ast.GtE) else -1]))

    def at(x: Point, marked: int = -1) -> tuple[Number, list[Point]]:
        """The gap where V is 0, but for 1 at the marked point; and the points."""
        points: list[Point] = []
        names = view.names(x)

        def V(*values: object, **named: object) -> int:
            points.append(view.point(values or [named.get(n, names[n]) for n in view.variables]))
            return int(len(points) - 1 == marked)

        return gap(names | {"V": V}), points

    def places() -> Iterable[tuple[Point, Number, list[int]]]:
        edge = [_unshifted(x, at(x)[1][0]) for x in view.points[: _MOST_PLACES // 4]]
        for x in dict.fromkeys([*edge, *view.points]):  # x itself need not be a state
            if view.has_labels(x) and where(view.names(x)):
                constant, points = at(x)
                states = [view.number.get(point, -1) for point in points]
                if min(states) >= 0 and solved.inside[states].all():
                    yield x, constant, states

    if found := list(islice(places(), _MOST_PLACES)):
        (x, first, own), (_, constants, states) = found[0], zip(*found, strict=True)
        weights = np.array([[at(x, j)[0] - first for j in range(len(own))]], dtype=float)
        if _holds(solved, np.array(states), weights, np.array(constants, dtype=float)):
            yield ANYWHERE


def _unshifted(state: Point, moved: Point) -> Point:
    """The x whose first point is this state, if that is moved as the state itself is."""
    return tuple(2 * a - b for a, b in zip(state, moved, strict=True))
