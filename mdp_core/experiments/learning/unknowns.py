"""A family's unknown parameters, and each transition's probability as a polynomial in them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.sparse.csgraph import connected_components

from mdp_core.model import MDP, Model
from mdp_core.model.stated_discount import stated_discount
from mdp_core.model.states import Action, State
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints, Vector

Unknown: TypeAlias = str | Sequence[str] | Mapping[str, tuple[float, float]]
"""Names, as "success" or "success[1]"; or each with its range, if that is not 0 to 1."""

MOST_TOGETHER = 4  # unknowns whose joint posterior fits on a grid
_MOST_DEGREE, _MOST_TERMS = 12, 128  # tuned: each term takes two builds of the model
_EXACT = 1e-9  # what a probability may differ by, and be the same


def require_observable(model: Model, what: str) -> None:
    arms = getattr(model, "components", None)
    if arms is None:
        raise InputError(f"{what} needs a model that lists its states, not {type(model).__name__}.")
    if any(getattr(arm, name, None) for arm in arms for name in ("clock", "beliefs")):
        raise InputError(f"{what} is for discrete time, with no hidden state. Write a Policy.")
    if (stated := stated_discount(model)) is not None:
        raise InputError(
            f"{stated.place}: {what} is for the average cost, and the file states a discount. Read "
            "it with discount=None (--set discount=none)."
        )
    if model.is_joint and getattr(model, "shared", None) is not None:
        raise InputError(f"{what} takes no shared state. Build the system as one model.")


class TiedUnknowns(NamedTuple):
    """Unknowns that transitions tie together, and the polynomials in them."""

    unknowns: Ints
    polynomials: Ints
    coefficients: np.ndarray  # Chebyshev's: an axis for the polynomials, and one for each unknown

    def on_grid(self, which: np.ndarray, axes: Sequence[Vector]) -> np.ndarray:
        values = self.coefficients[which]
        for axis in axes:
            values = np.tensordot(values, _basis(axis, values.shape[1] - 1), (1, 1))
        return values


def _basis(shares: Vector, degree: int) -> np.ndarray:
    return np.asarray(chebvander(2 * shares - 1, degree))


class UnknownParameters:
    """A point gives each unknown as a share of its range. The true values are never used."""

    def __init__(self, model: Model, unknown: Unknown) -> None:
        require_observable(model, "Learning")
        if model.origin is None:
            raise InputError(
                "To learn a parameter, the model must remember how it was made. Decorate its "
                "function with @family."
            )
        self.origin, self.is_joint = model.origin, model.is_joint
        ranges = dict(_entries(self.origin.params, unknown))
        if not ranges:
            raise InputError("Name the unknown parameters, as in unknown='success'.")
        self.places = list(ranges)
        self.names = [name if k is None else f"{name}[{k}]" for name, k in self.places]
        self.low, self.high = np.array([*ranges.values()], dtype=float).T
        self._rng = np.random.default_rng(0)
        self._points, self._chances = list[Vector](), list[Vector]()
        self.arms = _arms(self.model_at(base := self._drawn()))
        self._fit(base)

    def __deepcopy__(
        self, memo: object
    ) -> UnknownParameters:  # runs share it, and none writes to it
        return self

    def values(self, point: Vector) -> Vector:
        return np.asarray(self.low + point * (self.high - self.low))

    def text(self, point: Vector) -> str:
        pairs = zip(self.names, self.values(point), strict=True)
        return ", ".join(f"{name}={x:.4g}" for name, x in pairs)

    def model_at(self, point: Vector) -> Model:
        changes: dict[str, Any] = {}
        for (name, k), x in zip(self.places, self.values(point).tolist(), strict=True):
            if k is None:
                changes[name] = x
            else:
                changes.setdefault(name, list(self.origin.params[name]))[k] = x
        for name in {name for name, k in self.places if k is not None}:
            is_array = isinstance(own := self.origin.params[name], np.ndarray)
            changes[name] = np.array(changes[name]) if is_array else type(own)(changes[name])
        try:
            made: Model = self.origin.rebuild(**changes)
        except InputError as error:
            raise InputError(
                f"The model cannot be made at {self.text(point)}: {error} Give ranges within which "
                f"it can, as in unknown={{{self.places[0][0]!r}: (0, 0.5)}}."
            ) from None
        return made

    def _drawn(self) -> Vector:
        """Denser near the ends, which keeps a fit well conditioned."""
        return 0.5 + 0.45 * np.cos(np.pi * self._rng.random(len(self.names)))

    def _probe(self, point: Vector) -> Vector:
        """The probability of every transition."""
        arms = _arms(self.model_at(point))
        if [*map(_outline, arms)] != [*map(_outline, self.arms)]:
            raise InputError(
                f"The states or the possible moves change with {', '.join(self.names)}. An unknown "
                "may only weigh the moves."
            )
        return np.concatenate([arm.transitions.data for arm in arms])

    def _fit(self, base: Vector) -> None:
        other, at_base = (base + 0.31) % 0.9 + 0.05, self._probe(base)
        moved = (np.where(own, other, base) for own in np.eye(len(base), dtype=bool))
        changes = np.array([self._probe(point) - at_base for point in moved])
        # Relative, so that a rare transition is seen to depend on them too.
        depends = np.abs(changes) > _EXACT * at_base
        if (unseen := ~depends.any(axis=1)).any():
            raise InputError(
                f"No transition depends on {self.names[unseen.argmax()]}, so the moves cannot show "
                "it. Put what reveals it in the state; or, for a cost, use q_learning."
            )
        told = np.flatnonzero(depends.any(axis=0))
        prints = np.vstack([at_base, changes])[:, told].T / at_base[told, None]
        prints[:, 0] = np.log(at_base[told])
        _, first, same = np.unique(prints.round(9), axis=0, return_index=True, return_inverse=True)
        self._polynomial = np.full(len(at_base), -1)
        self._polynomial[told] = same.ravel()
        self.involves = depends[:, told[first]]  # (unknown, polynomial)
        count, block = connected_components(self.involves @ self.involves.T)
        self.blocks = [self._block(np.flatnonzero(block == k), told[first]) for k in range(count)]
        self._starts = np.cumsum([0, *(arm.transitions.nnz for arm in self.arms)])
        self._known: dict[object, int] = {}
        self._points, self._chances = [], []

    def _block(self, unknowns: Ints, entries: Ints) -> TiedUnknowns:
        names = ", ".join(self.names[k] for k in unknowns)
        if len(unknowns) > MOST_TOGETHER:
            raise InputError(
                f"The transitions tie {names} together, and at most {MOST_TOGETHER} can be learned "
                "jointly. Take some as known, or use q_learning."
            )
        own = np.flatnonzero(self.involves[unknowns].any(axis=0))
        for degree in range(1, _MOST_DEGREE + 1):
            if (terms := (degree + 1) ** len(unknowns)) > _MOST_TERMS:
                break
            while len(self._points) < 2 * terms:
                self._points.append(point := self._drawn())
                self._chances.append(self._probe(point)[entries])
            bases = (_basis(x, degree) for x in np.array(self._points)[:, unknowns].T)
            design = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), bases)
            chances = np.array(self._chances)[:, own]
            found = np.linalg.lstsq(design, chances, rcond=None)[0]
            if (np.abs(design @ found - chances) <= _EXACT * chances.max(axis=0)).all():
                return TiedUnknowns(
                    unknowns, own, found.T.reshape(-1, *[degree + 1] * len(unknowns))
                )
        raise InputError(
            f"The probabilities are no polynomials of low degree in {names}. Make the probability "
            "itself the parameter, or use q_learning."
        )

    def seen(self, state: Any, action: Any, after: Any) -> Iterator[int]:
        """The polynomial of each arm's move, where it depends on an unknown."""
        moves = (
            zip(state, action, after, strict=True) if self.is_joint else [(state, action, after)]
        )
        for k, move in enumerate(moves):
            if (found := self._known.get((k, move))) is None:
                found = self._known[k, move] = self._polynomial_of(k, *move)
            if found >= 0:
                yield found

    def _polynomial_of(self, k: int, state: State, action: Action, after: State) -> int:
        arm = self.arms[k]
        s, moves = arm.states.index(state), arm.transitions
        rows = np.arange(arm.first_row[s], arm.first_row[s + 1])
        [row] = rows[arm.row_action[rows] == arm.action_number(action)]
        entries = np.arange(moves.indptr[row], moves.indptr[row + 1])
        if not (entry := entries[moves.indices[entries] == arm.states.index(after)]).size:
            raise InputError(
                f"The learner's family has no move from {state!r} to {after!r} under {action!r}. "
                "Make the learner from the model that it is to play."
            )
        return int(self._polynomial[self._starts[k] + entry[0]])


def true_values(model: Model, names: Sequence[str]) -> dict[str, float]:
    """Of those names that are the model's parameters, or entries of them."""
    params = model.origin.params if model.origin else {}
    found = {}
    for name in names:
        own, k = _place(name)
        if own in params:
            found[name] = float(params[own] if k is None else params[own][k])
    return found


def _place(name: str) -> tuple[str, int | None]:
    found = re.fullmatch(r"\s*(\w+)\[(\d+)\]\s*", name)
    return (found[1], int(found[2])) if found else (name.strip(), None)


def _entries(
    params: Mapping[str, Any], unknown: Unknown
) -> Iterator[tuple[tuple[str, int | None], tuple[float, float]]]:
    names = [unknown] if isinstance(unknown, str) else unknown
    for text in names:
        (name, k), ends = _place(text), unknown[text] if isinstance(unknown, Mapping) else (0, 1)
        if name not in params:
            raise InputError(f"There is no parameter {name!r}. There are: {', '.join(params)}.")
        if np.shape(ends) != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise InputError(f"The range of {text} is {ends!r}; give (low, high).")
        is_list = isinstance(own := params[name], list | tuple | np.ndarray)
        if k is not None and not (is_list and k < len(own)):
            raise InputError(f"{name} has no entry {k}.")
        for entry in range(len(own)) if is_list and k is None else [k]:
            value = own if entry is None else own[entry]
            if not isinstance(value, Real) or not ends[0] <= float(value) <= ends[1]:
                raise InputError(
                    f"{text} is {own!r}, and an unknown is a number from {ends[0]} to {ends[1]}, "
                    f"or a list of them. For another range, give {{{text!r}: (low, high)}}."
                )
            yield (name, entry), ends


def _arms(model: Model) -> list[MDP]:
    return [arm.flatten() for arm in model.components]


def _outline(arm: MDP) -> tuple[object, ...]:
    numbers = arm.row_action, arm.transitions.indptr, arm.transitions.indices
    return arm.n_states, *(own.tobytes() for own in numbers)
