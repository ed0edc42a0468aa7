"""Build the belief MDP from a hidden chain and what is observed of it."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

from mdp_core.model import MDP, build
from mdp_core.model.build import Actions
from mdp_core.model.description import Description, describing
from mdp_core.model.sources import marked, written_in
from mdp_core.model.states import Action, InitialLike, ListedStates
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.numbers import Outcomes
from mdp_core.solvers.pomdp.flattening import Updates, flattened
from mdp_core.solvers.pomdp.grids import Freudenthal, Grid, chosen
from mdp_core.solvers.pomdp.hidden_chain import Belief, HiddenChain, Observe

_MOST_HIDDEN = 200  # tuned: each is a state variable, and a fraction in every belief


def build_beliefs(
    initial: InitialLike,
    actions: Actions,
    step: Callable[[Any, Any], Outcomes[Any]],
    observe: Observe,
    *,
    visible: Iterable[str] = (),
    grid: int | None = None,
    rewards: bool = False,
) -> MDP:
    """Make the belief MDP of a POMDP.

    `initial`, `actions`, `step` and `rewards` describe the hidden process, as for `build`.
    `observe(state, action, next_state)` yields (probability, observation). Costs are not observed.
    `visible` names the fully observed fields; `actions` may depend on those alone.

    A state holds the visible fields, then the probability of each hidden value but the first, as
    `p_good`. Where few beliefs are reachable, the model is exact. Otherwise its states are a grid,
    and a solve adds beliefs until it brackets the POMDP's optimum. `grid` asks for the multiples
    of 1/`grid`, and for no others.
    """
    if describing.get():
        raise InputError("a model on beliefs is built from numbers, and has no step in symbols")
    if grid is not None and not (isinstance(grid, Integral) and grid >= 1):
        raise InputError(f"grid is {grid!r}; give a whole number, 1 or more.")
    if not callable(observe):
        raise InputError("observe must be a function of (state, action, next state).")
    actions = actions if callable(actions) or isinstance(actions, str) else tuple(actions)
    chain = build(initial, actions, step, rewards=rewards)
    said = Description(initial, actions, step, rewards=rewards)
    hidden = HiddenChain(
        chain, said, observe, [visible] if isinstance(visible, str) else [*visible]
    )
    if len(hidden.kinds) > _MOST_HIDDEN:
        raise TooLargeError(
            f"The hidden part takes {len(hidden.kinds):,} values, and beliefs are built on up to "
            f"{_MOST_HIDDEN}. Name the fields that are seen in visible=, or merge states."
        )
    model = _on_grid(hidden, chosen(hidden) if grid is None else Freudenthal(int(grid)))
    model.beliefs.is_chosen = grid is None
    return marked(model, written_in(step))


def _on_grid(hidden: HiddenChain, grid: Grid) -> MDP:
    """States are explored as numbers, which hash faster than fractions, and named afterwards."""
    beliefs: list[Belief] = []
    numbers: dict[Belief, int] = {}
    updates: Updates = {}
    labels = hidden.chain.actions
    action_number = {action: a for a, action in enumerate(labels)}

    def placed(node: int, a: int, signals: Any) -> Any:
        for signal, (chance, after) in signals.items():
            updates[node, a, signal] = []
            for weight, point in grid(after):
                if (target := numbers.setdefault(point, len(beliefs))) == len(beliefs):
                    beliefs.append(point)
                updates[node, a, signal].append((float(weight), target))
                yield chance * weight, target

    def step(node: int, action: Action) -> Outcomes[int]:
        a = action_number[action]
        cost = hidden.cost(beliefs[node], a)
        return [(p, target, cost) for p, target in placed(node, a, hidden.after(beliefs[node], a))]

    def offered(node: int) -> list[Any]:
        return [labels[a] for a in hidden.offered[beliefs[node].view]]

    start = {target: p for p, target in placed(-1, -1, hidden.start)}
    model = build(start, offered, step, rewards=hidden.chain.sign < 0)
    assert list(model.states) == list(range(len(beliefs)))  # both count in order of first sight
    known = flattened(hidden, beliefs, updates, model, _names(hidden))
    if len(set(states := known.named(known.points))) < len(states):
        raise InputError("Some beliefs are too close for floating point to tell apart. Give grid=.")
    interpolated = any(len(mixture) > 1 for mixture in updates.values())
    return replace(model, states=ListedStates(states), beliefs=known, interpolated=interpolated)


def _names(hidden: HiddenChain) -> list[str]:
    names = [_name(kind) for kind in hidden.kinds]
    if len({*hidden.visible, *names[1:]}) < len(hidden.visible) + len(names) - 1:
        names = [f"p_{k}" for k in range(len(hidden.kinds))]
    return names


def _name(kind: tuple[tuple[str, Any], ...]) -> str:
    """As "p_good" for a word or a true flag, and "p_wear_2" for a number in a named field."""
    words = ["p"]
    for field, value in kind:
        if isinstance(value, bool) and field != "state":
            words.append(field if value else f"not_{field}")
        else:
            alone = field == "state" or (isinstance(value, str) and len(kind) == 1)
            words.append(str(value) if alone else f"{field}_{value}")
    return re.sub(r"\W", "_", re.sub(r"(?<=_)-", "minus_", "_".join(words)))
