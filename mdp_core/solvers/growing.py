"""Raise the caps until an answer settles, and say what that suggests of the model without them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mdp_core.base.errors import InputError
from mdp_core.base.numbers import Mask
from mdp_core.methods.stopping import Stop
from mdp_core.model.caps import Posed, cap_values, caps_of
from mdp_core.operators.bracket import Bracket
from mdp_core.results.beyond import Beyond
from mdp_core.results.evaluation import Evaluation

MOST_STATES = 2_000_000
_RISES = 3  # in a row, none smaller than the last, before a cost is taken to be infinite. Tuned


class Grown(NamedTuple):
    """The result at the largest caps, every `answer` on the way, and why it stopped unsettled."""

    result: Any
    answers: list[float]
    why: str | None

    @property
    def unsettled(self) -> str:
        went = ", ".join(f"{answer:.8g}" for answer in self.answers[-4:])
        return (
            f"The answer does not settle: it went {went}, and had not settled at "
            f"{cap_values(self.result.model)}. Without the caps it may be infinite. {self.why}"
        )


def require_caps(model: Any) -> None:
    if not caps_of(model):
        raise InputError(
            'The model declares no caps. Make it with @family(caps={"age": "cap"}), which says '
            "that the parameter cap truncates the variable age."
        )


def grow(
    given: Any,
    compute: Callable[[Any], Any],
    settled: Callable[[Any, Any], bool],
    max_states: int,
    answer: Callable[[Any], Any] = lambda result: result.answer,
    *,
    apart: bool = False,
) -> Grown:
    """`compute` makes a result at ever larger caps. With `apart`, no joint model is built."""
    result, answers = compute(given), []
    require_caps(result.model)
    while True:
        answers.append(float(answer(result)))
        try:
            own = max(result.model.components, key=lambda x: x.n_states) if apart else result.model
            caps = caps_of(result.model)
            count = len(caps) / len(result.model.components) if apart else len(caps)
            if own.n_states * 1.5**count > max_states:
                return Grown(result, answers, f"Larger caps would pass {max_states:,} states.")
            given = Posed(given, compute).larger(0.5)
            before, result = result, compute(given)
        except InputError as error:
            return Grown(result, answers, f"At larger caps: {error}")
        if settled(before, result):
            return Grown(result, [*answers, float(answer(result))], None)


def lower_half(model: Any) -> Mask:
    """The states in the lower half of every capped range, where a cap distorts little."""
    inner = np.ones(model.n_states, dtype=bool)
    for variable, cap in caps_of(model).items():
        inner &= model.states.column(variable) <= cap.value / 2
    return inner


def same_solution(before: Evaluation, after: Evaluation, tol: float) -> bool:
    a, b = (float((result.excess or result).answer) for result in (before, after))
    if not (
        before.converged and after.converged and (a == b or abs(a - b) <= tol * max(abs(a), abs(b)))
    ):
        return False
    if before.estimate.policy is None or after.estimate.policy is None:  # only a mix attains it
        return True
    small, large = before.model, after.model
    inner = lower_half(small)
    if (idle := before.criterion.idle(before.estimate)) is not None:
        inner &= ~idle
    shared = [s for s in np.flatnonzero(inner) if small.states[s] in large.states]
    there = np.array([large.states.index(small.states[s]) for s in shared], dtype=np.int64)
    taken = [large.action_number(small.actions[a]) for a in before.policy.actions_taken[shared]]
    own = after.basis.excess or after.basis
    q, slack = own.q(there), tol * np.maximum(abs(float(own.answer)), np.abs(own.h[there]))
    return bool((q[np.arange(len(there)), taken] <= q.min(axis=1) + slack).all())


def estimated(grown: Grown, why: str) -> Any:
    """The last result, with a bracket as wide as its last move. `why` no bracket was proved."""
    result, sign = grown.result, grown.result.model.sign
    moves = [sign * (b - a) for a, b in pairwise(grown.answers)]
    (lower, upper, _), stop = result.estimate.bracket, result.stop
    how = f"It settled at {cap_values(result.model)}."
    if grown.why is None:
        lower, upper = lower - abs(moves[-1]), upper + abs(moves[-1])
    else:
        last, how = moves[-_RISES:], grown.unsettled
        endless = len(last) == _RISES and last == sorted(last) and last[0] > 0
        lower, upper = (np.inf, np.inf) if endless else (-np.inf, np.inf)
        stop = Stop.CONVERGED if endless else Stop.UNSETTLED
    estimate = replace(result.estimate, bracket=Bracket(lower, upper), stop=stop)
    act = None if estimate.policy is None else partial(_nearest, result)
    beyond = Beyond("estimated", f"{how} No bracket is proved: {why}.", act)
    return replace(result, estimate=estimate, beyond=beyond)


def _nearest(result: Evaluation, state: Any) -> Any:
    """The action in the state that has each capped variable lowered to half its cap."""
    from mdp_core.tracing.layout import Layout

    model, caps = result.model, caps_of(result.model)
    layout = Layout([state])
    halves = [caps[v].value // 2 if v in caps else np.inf for v in model.states.variables]
    if len(halves) != len(layout.names):
        return None
    near = layout.state([min(pair) for pair in zip(layout.point(state), halves, strict=True)])
    return result.policy[near] if near in model.states else None
