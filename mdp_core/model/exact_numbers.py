"""The one way of getting a model's exact numbers back from the family that made it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from mdp_core.model.build import most_explored
from mdp_core.model.kinds import BuiltModel, ModelLike
from mdp_core.model.mdp import MDP
from mdp_core.runtime.context import setting

_Model = TypeVar("_Model")
_RELATIVE = 1e-9  # tuned: far above a formula's rounding, and far below a change of model
_CANCELLED = 1e-15  # tuned: what a difference of a few numbers near 1 may lose
_HELPER_STATES = 2_000  # tuned: room for other models that the function builds on its way


def from_fractions(model: _Model) -> _Model:
    """The model as its family makes it from fractions, so that `1 - success` is exact.

    It is the model itself where there is no family, where the function takes only floats (it calls
    `np.exp`, say), or where fractions make another model (beliefs that floats merge stay apart).
    A `Coupled` model is treated whole, and then component by component.
    """
    found: Any = _rebuilt(model)
    if not getattr(found, "is_joint", False):
        return found
    whole = found.remade(_rebuilt)
    if whole is None or whole is found or not _same(found, whole):
        return found
    whole.origin = found.origin
    return whole


def _rebuilt(model: Any) -> ModelLike:
    if getattr(model, "origin", None) is None:
        return model
    try:
        with warnings.catch_warnings(), _no_larger_than(model):
            warnings.simplefilter("ignore")  # the first build gave them
            rebuilt = model.origin.exact()
    except Exception:  # the function ran on floats, so it is the fractions that it cannot take
        return model
    return rebuilt if _same(model, rebuilt) else model


def _parts(model: BuiltModel) -> list[MDP]:
    return list(getattr(model, "factors", ()))  # a System has none, nor has an arm to be built


@contextmanager
def _no_larger_than(model: BuiltModel) -> Iterator[None]:
    """States that settle in floats may go on for ever in fractions, which grow longer as well."""
    sizes = [part.n_states for part in _parts(model)]
    with setting(most_explored, _HELPER_STATES + 2 * max(sizes) if sizes else None):
        yield


def _same(a: BuiltModel, b: BuiltModel) -> bool:
    ours, theirs = _parts(a), _parts(b)
    pairs = {(id(x), id(y)): (x, y) for x, y in zip(ours, theirs, strict=False)}
    return (
        type(a) is type(b)
        and len(ours) == len(theirs)
        and all(_alike(*pair) for pair in pairs.values())
    )


def _alike(a: MDP, b: MDP) -> bool:
    p, q = a.transitions, b.transitions
    layout = [(a.first_row, b.first_row), (a.row_action, b.row_action)]
    layout += [(p.indptr, q.indptr), (p.indices, q.indices)]
    if not all(np.array_equal(*pair) for pair in layout):
        return False
    # A cost may be what is left of a difference. Its terms are taken to be as large as the other
    # costs of its own state, or as 1; never as the model's largest.
    size = np.abs(a.cost)
    near = np.maximum.reduceat(size, a.first_row[:-1])[a.row_state]
    terms = np.maximum(near, min(size.max(), 1))
    return bool(
        np.allclose(p.data, q.data, rtol=_RELATIVE, atol=_CANCELLED)
        and (
            np.abs(a.cost - b.cost) <= _RELATIVE * size + _CANCELLED * terms + 2 * a.cost_error
        ).all()
    )
