"""Hold a printed formula against a numerical solve of the user's own function."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import partial
from itertools import islice, permutations, product
from statistics import median
from typing import Any, NamedTuple, TypeVar

from mdp_core.model import Family
from mdp_core.model.description import Joint
from mdp_core.runtime.deadline import OutOfTime, on_time
from mdp_core.runtime.numbers import Number
from mdp_core.second_opinion.parameters import arguments_at
from mdp_core.second_opinion.reached import NO_CAP, described
from mdp_core.second_opinion.reading import Names
from mdp_verify.formulas.second_opinion.printed import (
    GAIN_ONLY,
    RISES,
    THRESHOLD,
    Point,
    Points,
    Printed,
    Said,
    holds,
)
from mdp_verify.formulas.second_opinion.truncated import (
    DIGITS,
    ActionTuple,
    ExploredLevels,
    Truncated,
    Unsolved,
    decimal,
)

_DEPTHS = (40, 200, 800)  # tuned: levels; the first settles most points, and the last takes 0.5 s
_TOLERANCE = Decimal("1e-7")  # relative; the function's own floats are rounded
_STILL = Decimal("1e-13")  # a relative change that is taken for none
_SAFETY = 10  # times the last change, for what further levels may add
_SPARE_POINTS = 4  # tuned: tried for a piece that is not yet confirmed, before a deeper solve
_LEVELS = 70  # that `equal` looks among: more than may be special
_REJECTIONS = (ValueError, AssertionError, ZeroDivisionError)  # how code refuses a parameter


@dataclass(frozen=True)
class FormulaSubject:
    """What the formula was asked of. `pair` is the active action and the passive one."""

    family: Family[Any]
    values: Mapping[str, Any]
    removed: Sequence[str]
    arm: int | None
    discount: Fraction | str | None
    pair: Sequence[ActionTuple]
    bottomless: bool = False  # the level has no lower bound

    def at(self, point: Point) -> Joint:
        def own(name: str) -> str:  # a parameter with a state variable's name has a `_` added
            root, bracket, rest = name.partition("[")
            known = root in self.values or root in self.family.signature.parameters
            return (root if known else root.removesuffix("_")) + bracket + rest

        given = {own(name): x for name, x in point.items() if name != self.discount}
        values = {**self.values, **dict.fromkeys(self.removed, NO_CAP)}
        return described(self.family, arguments_at(values, given), self.arm)


@dataclass
class Opinion:
    """Pieces are named by their conditions, each with the reason why it was not confirmed."""

    disagreement: str = ""
    untried: list[tuple[str, str]] = field(default_factory=list)
    uncontradicted: list[tuple[str, str]] = field(default_factory=list)


class _Disagreement(Exception):
    pass


class _Index(NamedTuple):
    piece: int
    value: Decimal
    state: int


_Part = TypeVar("_Part", Said, _Index)


class _Check(NamedTuple):
    """The solve should give what is `said`; if `at_least`, no less."""

    piece: int
    said: Decimal
    solved: Decimal
    unit: Decimal  # the size of a cost
    words: Callable[[], str]
    at_least: bool = False

    @property
    def miss(self) -> Decimal:
        """Beyond what rounding explains."""
        gap = self.said - self.solved if self.at_least else abs(self.said - self.solved)
        return gap - _TOLERANCE * (abs(self.said) + self.unit)


def second_opinion(printed: Printed, subject: FormulaSubject, starts: Sequence[Point]) -> Opinion:
    try:
        with localcontext(DIGITS):
            return _Judge(printed, subject, Points(printed, starts)).opinion()
    except _Disagreement as error:
        return Opinion(str(error))


class _Judge:
    def __init__(self, printed: Printed, subject: FormulaSubject, points: Points):
        self.printed, self.subject, self.points = printed, subject, points
        self.confirmed: set[int] = set()
        self.nearing: set[int] = set()  # the solve comes closer to them as it goes deeper
        self.beyond: set[int] = set()  # their threshold is above the states that are checked
        self.met: set[int] = set()  # some state or threshold meets their conditions
        self.obstacles: dict[int, str] = {}
        self.misses: dict[str, float] = {}  # by point: the worst, as a share
        self.per_level = 4.0  # outcomes

    def opinion(self) -> Opinion:
        chosen = self.points.chosen()
        for point in (*chosen, *self.points.scattered()):
            self._require_covered(point)
        for point in chosen:
            self._try(point, _DEPTHS[0])
        found = Opinion()
        for k, condition in enumerate(self.points.conditions):
            own = [point for point in chosen if holds(condition, point)]
            if own:
                self._pursue(k, own)
            if k not in self.confirmed:
                self._explain(k, found, tried=bool(own))
        return found

    def _pursue(self, k: int, points: list[Point]) -> None:
        """Until the piece is confirmed: try other points, and then larger caps at the best."""
        spare = islice(self.points.within(self.points.conditions[k], points[0]), 1, _SPARE_POINTS)
        while k not in self.confirmed and (point := next(spare, None)) is not None:
            if point not in points:
                points.append(point)
                self._try(point, _DEPTHS[0])
        best = sorted(points, key=lambda point: self.misses.get(str(point), math.inf))[:2]
        for depth, point in product(_DEPTHS[1:], best):
            if k not in self.confirmed:
                self._try(point, depth)

    def _explain(self, k: int, found: Opinion, tried: bool) -> None:
        where = self.printed.pieces[k][0]
        if k in self.nearing:
            reason = f"it is consistent, but has not settled within {_DEPTHS[-1]} levels"
            found.uncontradicted.append((where, reason))
        elif k in self.beyond:
            found.uncontradicted.append((where, "the threshold is too high for it"))
        elif not tried or k in self.obstacles:
            found.untried.append((where, self.obstacles.get(k, "no parameters were found for it")))
        elif k in self.met:
            found.untried.append((where, "it does not come closer as the cap grows"))
        else:
            found.uncontradicted.append((where, "it reached no state that the piece speaks of"))

    def _require_covered(self, point: Point) -> None:
        if any(holds(condition, point) for condition in self.points.conditions):
            return
        if not any(holds(gap, point) for gap in self.printed.gaps):
            raise _Disagreement(f"{_with(point)}neither a piece nor a gap holds.")
        if "The arm is indexable." in self.printed.notes:
            raise _Disagreement(f"{_with(point)}the arm is called indexable, and has no index.")

    def _try(self, point: Point, depth: int) -> None:
        """In floats, as a user would; and in fractions if rounding may have crossed a bound."""
        pieces = [k for k, own in enumerate(self.points.conditions) if holds(own, point)]
        rounded = {
            name: x if callable(x) or float(x) == x else float(x) for name, x in point.items()
        }
        first = None
        for given in [rounded, point][: 1 + (rounded != point)] if pieces else ():
            try:
                return self._deepen(point, given, depth)
            except _Disagreement as error:
                first = first or error
            except Unsolved as error:
                self.obstacles |= dict.fromkeys(pieces, str(error))
        if first:
            raise first

    def _deepen(self, point: Point, given: Point, least: int) -> None:
        """What looks wrong at a small cap is believed only at the largest."""
        for depth in (depth for depth in _DEPTHS if depth >= least):
            explored = self._explored(point, given, depth)
            trial = _Trial(self.printed, self.subject, point, explored)
            checks = trial.checks(explored.depth)
            off = {k for k, check in enumerate(checks) if check.miss > 0}
            pieces = {check.piece for check in checks}
            self.met |= pieces
            shares = (float(own.miss / (abs(own.said) + own.unit)) for own in checks)
            self.misses[str(point)] = max([*shares, float(bool(trial.beyond))])
            self.beyond |= trial.beyond
            self.confirmed |= pieces - {checks[k].piece for k in off} - trial.beyond
            if not off:
                return
            if explored.reached.complete:
                raise _Disagreement(_with(point) + checks[min(off)].words())
            half, most = (trial.checks(explored.depth * k // 4) for k in (2, 3))
            wrong = [k for k in sorted(off) if _has_settled(half[k], most[k], checks[k])]
            if not wrong:
                self.nearing |= {
                    own.piece
                    for k, own in enumerate(checks)
                    if not own.at_least and (k not in off or own.miss < most[k].miss)
                } | {checks[k].piece for k in off if self.printed.of == THRESHOLD}
                return
        raise _Disagreement(_with(point) + checks[wrong[0]].words())

    def _explored(self, point: Point, given: Point, depth: int) -> ExploredLevels:
        try:
            found = ExploredLevels(
                self.subject.at(given),
                depth,
                math.ceil(self.per_level * (depth + 2)),
                self.subject.bottomless,
            )
        except (OutOfTime, Unsolved):
            raise
        except _REJECTIONS as error:
            raise _Disagreement(f"{_with(point)}there is no model: {error}") from error
        except Exception as error:
            raise Unsolved(f"the model raises {error!r}") from error
        self.per_level = found.outcomes / (depth + 2)
        return found


def _has_settled(half: _Check, most: _Check, full: _Check) -> bool:
    """Whether the miss exceeds the truncation error, as three equal steps of the cap measure it."""
    before, last = abs(most.solved - half.solved), abs(full.solved - most.solved)
    shrinks = 2 * last <= before or last <= _STILL * abs(full.solved)
    return shrinks and full.miss > _SAFETY * last


class _Trial:
    """The checks at one point, in the states that are far below the cap."""

    def __init__(
        self, printed: Printed, subject: FormulaSubject, point: Point, explored: ExploredLevels
    ):
        self.printed, self.subject, self.point, self.explored = printed, subject, point, explored
        self.reach = explored.depth if explored.reached.complete else explored.depth // 3
        self.sign = -1 if explored.reached.rewards else 1
        self.beyond: set[int] = set()  # pieces whose threshold lies above those states
        self._indices: list[_Index] = []
        self._policy: list[ActionTuple] = []  # the last that was optimal, to start from
        sizes = abs(explored.reached.cost[explored.order[:8]]).ravel().tolist()
        self.unit = Decimal(median([x for x in sizes if 0 < x < math.inf] or [1]))

    @property
    def top(self) -> int:
        """The highest level that is checked."""
        return int(self.explored.names[0][self.explored.level] + self.reach)

    def checks(self, depth: int) -> list[_Check]:
        discount = self.subject.discount
        discount = self.point[discount] if isinstance(discount, str) else discount
        model = Truncated(self.explored, depth, discount, self.subject.pair)
        if self._policy:
            model.policy = self._policy[: len(model.policy)]
        found = list(getattr(self, f"_{self.printed.of}")(model))
        self._policy = self._policy or model.policy
        return found

    def _gain(self, model: Truncated) -> Iterator[_Check]:
        model.optimise()
        yield from (self._cost(said, model, "") for said in self._said({}))

    def _threshold_cost(self, model: Truncated) -> Iterator[_Check]:
        lowest = min(names[self.explored.level] for names in self.explored.names)
        tried = range(min(lowest, 0) - 2, self.top + 1)
        for said in _ends([said for t in tried for said in self._said({THRESHOLD: t})]):
            self._evaluate(model, self._rule(said.names))
            yield self._cost(said, model, f" at {THRESHOLD}={said.names[THRESHOLD]}")

    def _evaluate(self, model: Truncated, taken: Callable[[Names], ActionTuple | None]) -> None:
        wanted = (taken(self.explored.names[s]) for s in model.states)
        offers = zip(wanted, model.rows, strict=True)
        model.evaluate([u if u in own else next(iter(own)) for u, own in offers])

    def _threshold(self, model: Truncated) -> Iterator[_Check]:
        model.optimise()
        for said in self._said({}):
            if self.top <= said.value < math.inf:
                self.beyond.add(said.piece)
                continue
            taken = self._rule({**said.names, THRESHOLD: said.value})
            if any(note.endswith(GAIN_ONLY) for note in self.printed.notes):
                least = model.cost
                self._evaluate(model, taken)
                words = partial(_gain_words, said.value, model.cost, least)
                yield _Check(said.piece, model.cost, least, self.unit, words)
                model.evaluate(model.policy)
                continue
            for k, state in self._choosing(model):
                if (action := taken(state)) is not None:
                    words = partial(_threshold_words, said.value, action)
                    yield self._prefers(model, k, action, Decimal(0), said.piece, words)

    def _index(self, model: Truncated) -> Iterator[_Check]:
        """At a state's index its actions tie, and each other state takes the side of its own."""
        active, passive = self.subject.pair
        if not self._indices:
            for k, state in self._choosing(model):
                if all(state[own.name] in own for own in self.printed.ranges):
                    if not (here := self._said(state)):
                        raise _Disagreement(f"{_with(self.point)}no piece holds{_at(state)}.")
                    self._indices += [_Index(s.piece, decimal(s.value), k) for s in here]
            self._require_rising(model)
        for tied in sorted(_ends(self._indices), key=lambda index: index.value):
            model.optimise({active: tied.value})
            for index in self._indices:
                action = active if index.value > tied.value else passive
                if index == tied or index.value != tied.value:
                    words = partial(_index_words, index, tied)
                    check = self._prefers(
                        model, index.state, action, tied.value, index.piece, words
                    )
                    yield check._replace(at_least=index != tied)

    def _require_rising(self, model: Truncated) -> None:
        level, last = self.explored.level, dict[object, Decimal]()
        if RISES.format(level) in self.printed.notes:
            states = {index: model.states[index.state] for index in self._indices}
            for index, s in sorted(states.items(), key=lambda own: self.explored.levels[own[1]]):
                slack = _TOLERANCE * (abs(index.value) + self.unit)
                if index.value + slack < last.get(self.explored.phases[s], index.value):
                    state = self.explored.names[s]
                    raise _Disagreement(f"{_with(self.point)}the index falls{_at(state)}.")
                last[self.explored.phases[s]] = index.value

    def _said(self, state: Names) -> list[Said]:
        on_time()
        found = list(self.printed.said({**self.point, **state}))
        for said in found:
            endless = said.value == math.inf and self.printed.of == THRESHOLD
            if not (endless or _is_finite(said.value)):
                raise _Disagreement(f"{_with(self.point)}the formula has no value{_at(state)}.")
        if not found and self.printed.implicit:
            gap = any(holds(own, self.point) for own in self.printed.gaps)
            if not (gap or self.printed.is_too_high(self.point)):
                raise _Disagreement(f"{_with(self.point)}no threshold meets a piece's condition.")
            self.beyond |= self.printed.implicit
        return found

    def _choosing(self, model: Truncated) -> Iterator[tuple[int, Names]]:
        for k, s in enumerate(model.states):
            low = self.explored.levels[s] <= self.reach
            if low and all(action in model.rows[k] for action in self.subject.pair):
                yield k, self.explored.names[s]

    def _cost(self, said: Said, model: Truncated, place: str) -> _Check:
        solved = self.sign * model.cost

        def words() -> str:
            return f"the formula gives {_shown(said.value)}{place}, and a solve {_shown(solved)}."

        return _Check(said.piece, decimal(said.value), solved, self.unit, words)

    def _prefers(
        self,
        model: Truncated,
        k: int,
        action: ActionTuple,
        charge: Decimal,
        piece: int,
        words: Callable[[], str],
    ) -> _Check:
        """That what the action saves later is at least what it costs more now."""
        (other,) = (own for own in self.subject.pair if own != action)
        now = model.rows[k][action].cost - model.rows[k][other].cost
        now += charge if action == self.subject.pair[0] else -charge
        saved = model.later(k, other) - model.later(k, action)
        state, unit = self.explored.names[model.states[k]], self.unit + abs(charge)
        return _Check(piece, now, saved, unit, lambda: f"{words()}{_at(state)}.", at_least=True)

    def _rule(self, names: Names) -> Callable[[Names], ActionTuple | None]:
        """The action in each state, as the notes describe the policy; None where they do not."""
        rules = []
        for note, (upper, lower) in product(self.printed.notes, permutations(self.subject.pair)):
            first, second = (re.escape(repr(action[0])) for action in (upper, lower))
            form = rf"(?:Where (.*): t|T)he policy takes {first} where (.*), and {second} "
            found = re.fullmatch(
                form + r"(?:elsewhere|where (.*))\.", note.removesuffix(f" {GAIN_ONLY}")
            )
            if found and holds(found[1] or "True", names):
                rules.append([(upper, found[2]), (lower, found[3] or "True")])
        if len(rules) != 1:
            raise _Disagreement(f"{_with(self.point)}the notes describe {len(rules)} policies.")
        return lambda state: next((u for u, at in rules[0] if holds(at, {**names, **state})), None)


def _threshold_words(threshold: Number, action: ActionTuple) -> str:
    return f"the threshold is given as {threshold}, but {action[0]!r} is not best"


def _gain_words(threshold: Number, cost: Decimal, least: Decimal) -> str:
    return f"the threshold is given as {threshold}, which costs {cost:.8g}, and not {least:.8g}."


def _index_words(index: _Index, tied: _Index) -> str:
    if index == tied:
        return (
            f"the actions do not tie at the charge {index.value:.8g}, which is given as the index"
        )
    return f"at a charge of {tied.value:.8g}, the best action belies the index {index.value:.8g}"


def _ends(said: Sequence[_Part]) -> list[_Part]:
    """Of each piece: its first two, and its last; or its sixth, if it goes on to the end."""
    pieces = defaultdict(list)
    for own in said:
        pieces[own.piece].append(own)
    last = {own.piece for own in said[len(said) * 3 // 4 :]}
    return [
        own[k]
        for piece, own in pieces.items()
        for k in sorted({0, 1, min(5 if piece in last else len(own), len(own) - 1)})
        if k < len(own)
    ]


class Agreement(NamedTuple):
    """How a user's formula fared: at how many places it agreed, and where it first did not."""

    agreed: int
    undefined: str = ""
    disagreement: str = ""


def compared(
    printed: Printed,
    starts: Sequence[Point],
    typed: Callable[[Names], Any],
    among: Callable[[Names], object],
) -> Agreement:
    """Evaluate a formula as it was typed, beside the printed one, in the states `among`."""
    points, agreed = Points(printed, starts), 0
    names = [own.name for own in printed.ranges]
    grid = product(*(own.values(_LEVELS) for own in printed.ranges))
    phases = defaultdict(list)
    for state in (dict(zip(names, values, strict=True)) for values in grid):
        if not names or among(state):
            finite = (own.name for own in printed.ranges if own.labels or own.high is not None)
            phases[tuple(state[name] for name in finite)].append(state)
    states = [state for own in phases.values() for state in own[:6] + own[6:][-1:]]
    states += [state for own in phases.values() for state in own[6:-1]]
    for k, point in enumerate(points.chosen()):
        for state in states[: 7 * len(phases) if k else None]:
            on_time()
            for _, value, known in printed.said({**point, **state}):
                known = {THRESHOLD: value, **known} if printed.of == THRESHOLD else known
                try:
                    if not among(known):  # it may speak of a threshold that was found only now
                        continue
                    theirs = typed(known)
                except OverflowError:
                    continue
                except (ArithmeticError, ValueError, TypeError, KeyError):
                    theirs = math.nan
                if theirs != value and not _is_finite(theirs):
                    return Agreement(agreed, f"{_with(point)}it has no value{_at(state)}.")
                if theirs != value and not _is_close(theirs, value):
                    both = f"it is {_shown(theirs)}{_at(state)}, and not {_shown(value)}."
                    return Agreement(agreed, disagreement=_with(point) + both)
                agreed += 1
    return Agreement(agreed)


def _is_finite(value: object) -> bool:
    return isinstance(value, int | Fraction) or (isinstance(value, float) and math.isfinite(value))


def _is_close(a: Number, b: Number) -> bool:
    """Only a float, as of a root or in a function, may be a little off."""
    if not (_is_finite(b) and (isinstance(a, float) or isinstance(b, float))):
        return False
    return abs(Fraction(a) - Fraction(b)) <= Fraction(_TOLERANCE) * (1 + abs(Fraction(b)))


def _shown(number: Number | Decimal) -> str:
    return f"{decimal(number):.8g}" if number == number and abs(number) != math.inf else str(number)


def _with(point: Point) -> str:
    return f"With {', '.join(f'{n}={x}' for n, x in point.items())}, " if point else "As it is, "


def _at(state: Names) -> str:
    return " at " * bool(state) + ", ".join(f"{name}={x}" for name, x in state.items())
