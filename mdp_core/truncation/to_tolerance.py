"""Raise every cap by half until an answer meets a tolerance, for the model without its caps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mdp_core.model import Model
from mdp_core.model.caps import cap_values, caps_of, tail_caps
from mdp_core.model.cuts import listing_of
from mdp_core.model.description import describe
from mdp_core.model.kinds import Listed
from mdp_core.problem import Problem, require_options
from mdp_core.runtime.errors import InputError
from mdp_core.truncation.convergence import unexplained

MOST_STATES = 2_000_000
UNCAPPED_TOL = 1e-7  # unless another is asked for: each digit more takes a larger box
FINEST = 1e-12  # tuned: relatively, answers at two caps differ by this much from rounding alone
_MOST_OUTCOMES = 20_000_000
_AT_CAPS = 1e-6  # tuned: a share of the time at the caps, which is taken to hide nothing
_FAR = 16  # tuned: times the caps, at which a family can still make its tables


class Grown(NamedTuple):
    """The result at the largest caps, every `answer` on the way, and why it stopped unsettled."""

    result: Any
    answers: list[float]
    why: str | None
    earlier: tuple[Any, ...] = ()  # the two results before it

    @property
    def unsettled(self) -> str:
        went = ", ".join(f"{answer:.8g}" for answer in self.answers[-4:])
        return (
            f"The answer does not settle: it went {went}, and had not settled at "
            f"{cap_values(self.result.model)}. Without the caps it may be infinite. {self.why}"
        )


def require_caps(model: Model) -> None:
    if fixed := [name for name, cap in tail_caps(model).items() if not cap.movable]:
        raise InputError(
            f"The {fixed[0]} is cut, and cannot be moved. Make the model in a function with "
            "@family, so that it can be made again."
        )
    if not caps_of(model):
        raise InputError(
            'The model declares no caps. Make it with @family(caps={"age": "cap"}), which says '
            "that the parameter cap truncates the variable age."
        )


def uncapped_tol(tol: float | None, uncapped: bool = True) -> float:
    """The tolerance of an answer without caps."""
    if tol is None:
        return UNCAPPED_TOL
    if not uncapped:
        raise InputError("tol says when an answer without caps has settled. Add uncapped.")
    require_options({"tol": tol})
    return float(tol)


def _start(model: Model, by_arm: bool) -> list[dict[Any, float]]:
    parts = model.components if by_arm else [model]
    return [
        {part.states[s]: float(weight) for s, weight in zip(*part.initial, strict=True)}
        for part in parts
    ]


def _same_start(before: Any, after: Any, by_arm: bool) -> bool:
    """A law with a long tail is cut at every cap, so chances need only agree to rounding."""
    pairs = zip(_start(before.model, by_arm), _start(after.model, by_arm), strict=True)
    return all(abs(a.get(s, 0) - b.get(s, 0)) <= FINEST for a, b in pairs for s in a | b)


def _moves_further_out(model: Model) -> bool:
    """Whether far larger caps change the start, as in `start if start < cap else 0`. Nothing is
    built, so only a family with a step function can tell."""
    if (origin := model.origin) is None or not origin.family.caps:
        return any(_moves_further_out(part) for part in set(model.components) - {model})
    caps = (name for name in origin.family.caps.values() if origin.params[name] is not None)
    far = {name: (_FAR * np.array(origin.params[name])).tolist() for name in caps}
    try:
        here, there = (
            [part.starts[:1] for part in describe(origin.family, origin.params | own).components]
            for own in ({}, far)
        )
    except (ValueError, LookupError, AttributeError, TypeError):
        return False
    return here != there


def _is_explained(before: Any, result: Any, factor: float) -> bool:
    first, second = before.reading(before), result.reading(result)
    if tail_caps(result.model) and abs(second.offset - first.offset) > FINEST * abs(first.offset):
        return False  # a tail's cost is the same in every state, and still moves
    return unexplained(first, result, second, factor) <= _AT_CAPS


def grow(
    given: Listed,
    compute: Callable[[Any], Any],
    settled: Callable[[Any, Any], bool],
    max_states: int,
    answer: Callable[[Any], Any] = lambda result: result.answer,
    *,
    by_arm: bool = False,
    from_start: Callable[[Any], bool] = lambda result: False,
) -> Grown:
    """`compute` makes a result at ever larger caps. With `by_arm`, no joint model is built.

    A result that is `from_start` has not settled while the caps still move the initial state.
    """
    result, answers, moved = compute(given), list[float](), False
    earlier: tuple[Any, ...] = ()
    require_caps(result.model)

    def unsettled(why: str) -> Grown:
        if moved:
            raise InputError(
                f"The initial state still moves with the caps at {cap_values(result.model)}, so no "
                f"start was found for the model without them. {why} Start at a fixed state."
            )
        return Grown(result, answers, why, earlier)

    while True:
        answers.append(float(answer(result)))
        try:
            own = max(result.model.components, key=lambda x: x.n_states) if by_arm else result.model
            caps = caps_of(result.model)
            count = len(caps) / len(result.model.components) if by_arm else len(caps)
            if own.n_states * 1.5**count > max_states:
                break
            if listing_of(own).outcomes > _MOST_OUTCOMES:  # longer laws need make no more states
                return unsettled("Longer tails would take too long to list.")
            given = Problem(compute, given).with_caps(0.5).model
            before, result = result, compute(given)
            earlier = (*earlier[-1:], before)
        except InputError as error:
            return unsettled(f"At larger caps: {error}")
        if moved := from_start(result) and not _same_start(before, result, by_arm):
            answers.clear()  # they are of other starts
        elif settled(before, result) and _is_explained(before, result, 1.5 ** len(answers)):
            moved = from_start(result) and _moves_further_out(result.model)
            if not moved:
                return Grown(result, [*answers, float(answer(result))], None)
    return unsettled(f"Larger caps would pass {max_states:,} states.")
