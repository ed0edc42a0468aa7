"""Hold a bracket without caps against solves of the user's own function, at growing caps.

Nothing here reads the trace. A capped answer may lie outside a true bracket, by the error of
truncation. So a disagreement is a gap that larger caps do not close.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from mdp_core.model import MDP, Model, build
from mdp_core.model.caps import variable_caps
from mdp_core.model.description import Joint
from mdp_core.model.kinds import Listed
from mdp_core.model.states import leaves
from mdp_core.operators.bracket import Bracket
from mdp_core.runtime.errors import InputError
from mdp_core.second_opinion.reached import NO_CAP, Reached, described
from mdp_core.solvers import unconstrained
from mdp_core.solvers.criteria import Average, Criterion
from mdp_core.solvers.extrapolation import uninterrupted

# All tuned.
_CHEAP = 100  # states, below which caps grow even when the answers agree
_HEAVY = 1_000  # the same, if the cost is to be infinite
_MOST_STATES = 30_000  # to which they grow while the answers do not
_MOST_OUTCOMES = 200_000
_MOST_COST = 1e100  # beyond which the costs at larger caps may overflow
_CLOSING = 10  # a gap that falls as 1/√cap is under 5 times the last move
_RISING = 0.75  # of the move before: an infinite cost's moves do not shrink


class Unchecked(Exception):
    """The function gave no answer at larger caps."""


class _Answer(NamedTuple):
    bracket: Bracket
    states: int
    where: str


def disagreement(
    given: Listed,
    posed: Callable[[Listed], tuple[Model, Criterion]],
    like: Model,
    criterion: Criterion,
    bracket: Bracket,
    tops: Mapping[str, int],
    states: int,
) -> str | None:
    """What speaks against `bracket`, which was found on a box of so many `states`, up to `tops`.

    `posed` makes `like` and `criterion` of `given`, and does the same at other caps.
    """
    assert given.origin is not None
    family = given.origin.family
    uncapped = given.origin.params | dict.fromkeys(family.caps.values(), NO_CAP)
    joint, infinite = described(family, uncapped, None), bracket.lower == math.inf
    caps = _first_caps(like, family.caps.values(), joint, tops)
    # One cap for several variables may make a model far larger than the box.
    owners = {v: caps[cap.parameter] for v, cap in variable_caps(like).items() if v in tops}
    size = states * math.prod(cap / tops[v] for v, cap in owners.items())
    first = min(1, max(2 * states, _MOST_STATES) / size) ** (1 / len(tops))
    factor = 2 if len(tops) == 1 else 1.5
    powers: Iterable[int] = count()
    if infinite:  # small caps first, lest the costs overflow; then far, since a heavy load looks so
        powers = chain((-2, -1), count(0, 2 if len(tops) == 1 else 1))
    scales = (first * factor**k for k in powers)
    answers, agrees = _heard(_at_caps(given, posed, caps, scales), bracket)
    if len(answers) < (3 if infinite else 1):
        raise Unchecked("the family could not be solved at larger caps, to check the bracket")
    if agrees or _closes(answers, bracket):
        return None
    # A cap with a rule of its own, such as a crash, may decide the average however large it is.
    if isinstance(criterion, Average) and _heard(_restarted(joint), bracket)[1]:
        return None
    low, high = sorted(like.sign * end for end in (bracket.lower, bracket.upper))
    found = ", and ".join(f"{like.sign * a.bracket.middle:.9g} at {a.where}" for a in answers[-2:])
    claimed = "be infinite" if infinite else f"lie in [{low:.9g}, {high:.9g}]"
    return f"The answer was to {claimed}, but the family itself gives {found}."


def _first_caps(
    like: Model, names: Iterable[str], joint: Joint, tops: Mapping[str, int]
) -> dict[str, int]:
    """Each cap parameter, raised to take in the box and the start."""
    starts = [x for part in joint.components for state in part.starts for x in leaves(state)]
    start = max((int(x) for x in starts if isinstance(x, int | np.integer)), default=0)
    own: dict[str, list[int]] = {name: [] for name in names}
    for variable, cap in variable_caps(like).items():
        own[cap.parameter] += [tops[variable]] if variable in tops else []
    highest = max(tops.values())
    room = start if highest < start < _MOST_STATES else 0
    return {name: room + max(values, default=highest) for name, values in own.items()}


def _at_caps(
    given: Listed,
    posed: Callable[[Listed], tuple[Model, Criterion]],
    caps: Mapping[str, int],
    scales: Iterator[float],
) -> Iterator[_Answer]:
    assert given.origin is not None
    for scale in scales:
        own = {name: math.ceil(scale * cap) for name, cap in caps.items()}
        where = ", ".join(f"{name} = {cap}" for name, cap in own.items())
        try:
            found = uninterrupted(unconstrained.optimum(*posed(given.origin.rebuild(**own))))
        except (ValueError, LookupError, OverflowError):  # the family's refusal, or a limit of ours
            if scale >= 1:
                return
        else:
            yield _Answer(found.estimate.bracket, found.model.n_states, where)
            if found.model.n_states > _MOST_STATES and scale > 1:
                return
        if max(own.values()) > _MOST_STATES and scale > 1:
            return


def _restarted(joint: Joint) -> Iterator[_Answer]:
    """Average costs on ever more states of the uncapped function; a move beyond them restarts."""
    most = 100
    while (most := 2 * most) < _MOST_OUTCOMES:
        try:
            found = uninterrupted(
                unconstrained.optimum(_restarting(Reached(joint, most)), Average())
            )
        except InputError:
            return
        yield _Answer(found.estimate.bracket, found.model.n_states, f"{most} outcomes")


def _restarting(reached: Reached) -> MDP:
    moves, rate = reached.moves, reached.fastest if reached.timed else 1

    def step(s: int, a: int) -> Iterator[tuple[float, int, float]]:
        row = s * len(reached.actions) + a
        own = slice(*moves.indptr[row : row + 2])
        chances, cost = moves.data[own] / rate, float(reached.cost[s, a])
        yield max(1 - chances.sum(), 0) * reached.timed, s, cost
        for chance, after in zip(chances.tolist(), moves.indices[own].tolist(), strict=True):
            yield chance, after if after < reached.searched else 0, cost

    return build(0, lambda s: np.flatnonzero(reached.cost[s] < np.inf).tolist(), step)


def _heard(answers: Iterator[_Answer], bracket: Bracket) -> tuple[list[_Answer], bool]:
    """As many answers as it takes to tell, and whether the last agree with the bracket."""
    heard: list[_Answer] = []
    agrees, enough = False, _HEAVY if bracket.lower == math.inf else _CHEAP
    for answer in answers:
        if not answer.bracket.width < math.inf:
            break
        if heard and agrees and not answer.bracket.meets(1e-6):
            break  # rounding, and the answer before said more
        heard.append(answer)
        if bracket.lower == math.inf:
            agrees = _rises(heard)
        else:
            agrees = not (gap := _gap(answer.bracket, bracket))
            last = [own.bracket.middle for own in heard[-3:]]
            if len(last) == 3 and max(last) - min(last) < gap / 1000:
                break
        if (agrees and answer.states > enough) or abs(answer.bracket.middle) > _MOST_COST:
            break
    return heard, agrees


def _gap(found: Bracket, bracket: Bracket) -> float:
    """How far apart they are, beyond what the box's own truncation accounts for."""
    slack = bracket.width + 1e-9 * max(abs(bracket.lower), abs(bracket.upper))
    return max(found.lower - bracket.upper - slack, bracket.lower - found.upper - slack, 0)


def _rises(answers: list[_Answer]) -> bool:
    if len(answers) < 3:
        return False
    a, b, c = (answer.bracket for answer in answers[-3:])
    return c.lower - b.upper > max(_RISING * (b.lower - a.upper), 0)


def _closes(answers: list[_Answer], bracket: Bracket) -> bool:
    """Whether the answers were still on their way to a finite bracket at the largest caps."""
    if bracket.lower == math.inf or len(answers) < 2:
        return False
    before, last = (answer.bracket.middle - bracket.middle for answer in answers[-2:])
    return before * last > 0 and abs(last) <= _CLOSING * (abs(before) - abs(last))
