"""Playing a Gymnasium environment, to see whether it does what its table says."""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import gammaln

_FALSE_ALARM = 1e-9  # the chance that a faithful environment's frequencies are called wrong
_LONGEST_EPISODE = 300  # tuned: some things happen once an episode, so there must be many
_REWARD_ROUNDING = 1e-6  # a reward may pass through single precision
_RESET = "reset()"


class _Departure(Exception):
    """The environment did something that its table does not list."""


def departure(env: Any, table: Mapping[Any, Any], start: Any, steps: int) -> str | None:
    """A sentence on what a copy of `env` did, in seeded play, that its table does not describe.

    `start` maps states to probabilities, or is None if resets are not to be compared.
    """
    try:
        played = copy.deepcopy(env)
        getattr(played, "unwrapped", played).render_mode = None
        draws = Counter(_play(played, table, start, steps))
    except _Departure as found:
        return f"The environment does more than its table P says: {found}"
    except Exception as error:
        return (
            "The environment could not be played, so it may do more than its table P says "
            f"({type(error).__name__}: {error!s:.200})."
        )
    return _wrong_frequencies(draws)


def _play(env: Any, table: Any, start: Any, steps: int) -> Iterator[tuple[Any, Any, int]]:
    """Each draw: where it was made, the table's chances there, and the place of the outcome."""
    random, tried = np.random.default_rng(0), Counter[Any]()
    state, left = None, 0
    for step in range(steps):
        if not left:
            state = _state(env, env.reset(seed=None if step else 0)[0], table)
            left = _LONGEST_EPISODE
            if start is not None:
                if not start.get(state):
                    raise _Departure(f"reset() gave state {state!r}, which is not an initial one.")
                yield _RESET, tuple(map(float, start.values())), list(start).index(state)
        actions = list(table[state])  # the least tried comes first, which spreads the play
        action = actions[
            np.argmin([tried[state, a] for a in actions] + random.random(len(actions)))
        ]
        tried[state, action] += 1
        seen, reward, ended, cut, _ = env.step(action)
        target, place = _state(env, seen, table), f"state {state!r}, action {action!r}"
        listed: dict[tuple[Any, float, bool], float] = defaultdict(float)
        for chance, to, paid, ends in table[state][action]:
            if chance:
                listed[None if ends else to, float(paid), bool(ends)] += float(chance)
        matches = [
            k
            for k, (to, paid, ends) in enumerate(listed)
            if ends == bool(ended)
            and (ends or to == target)
            and math.isclose(paid, reward, rel_tol=_REWARD_ROUNDING)
        ]
        if not matches:
            raise _Departure(
                f"in {place}, step() {'ended in' if ended else 'led to'} state {target!r} with "
                f"reward {float(reward):g}, which the table does not list."
            )
        if len(listed) > 1:
            yield place, tuple(listed.values()), matches[0]
        state, left = target, 0 if ended or cut else left - 1


def _state(env: Any, observation: Any, table: Any) -> Any:
    """The state that toy-text environments keep in `s`: a wrapper may encode the observation."""
    kept = getattr(getattr(env, "unwrapped", env), "s", observation)
    state = kept.item() if isinstance(kept, np.generic | np.ndarray) else kept
    return state if state in table else observation


def _wrong_frequencies(draws: Mapping[tuple[Any, Any, int], int]) -> str | None:
    """Compare the counts in each place, and in all places with the same chances, with the table.

    The likelihood of a Dirichlet mixture over the table's is a martingale of mean 1, so it passes
    1/α with probability at most α (Ville's inequality), however the play chose its actions.
    """
    counts: dict[tuple[str, Any], np.ndarray] = {}
    for (place, chances, outcome), times in draws.items():
        for where in (place, "the steps that share these chances"):
            counts.setdefault((where, chances), np.zeros(len(chances)))[outcome] += times
    for (where, chances), seen in counts.items():
        prior = np.array(chances) * len(chances)
        mixture = (gammaln(prior + seen) - gammaln(prior)).sum()
        mixture -= gammaln(prior.sum() + seen.sum()) - gammaln(prior.sum())
        if mixture - seen @ np.log(chances) > math.log(len(counts) / _FALSE_ALARM):
            k = int(np.argmax(np.abs(seen / seen.sum() - chances)))
            return (
                f"The environment does more than its table P says: in {where}, an outcome of "
                f"probability {chances[k]:.3g} came {seen[k]:.0f} times in {seen.sum():.0f}."
            )
    return None
