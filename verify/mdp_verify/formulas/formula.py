"""`formula`. It imports the algebra, and with it sympy and z3, only when it is called."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

from mdp_core.model import Number
from mdp_core.runtime.errors import InputError
from mdp_verify.proofs.prove import FamilyLike, family_of, texts_of

if TYPE_CHECKING:
    from mdp_verify.formulas.results import Formula

QUANTITIES = ("index", "gain", "threshold", "threshold_cost")
TIME_LIMIT = 100.0  # seconds


def formula(
    family: FamilyLike,
    of: str,
    assume: str | Sequence[str] = (),
    *,
    values: Mapping[str, object] | None = None,
    arm: int | None = None,
    discount: Number | str | None = None,
    active: Hashable | None = None,
    passive: Hashable | None = None,
    policy: str | None = None,
    time_limit: float = TIME_LIMIT,
) -> Formula:
    """Derive a closed form, for all parameters that meet `assume` and with the caps removed.

    `of` is "index" (Whittle's), "gain" (the optimum), "threshold" (the optimal one) or
    "threshold_cost" (with `threshold` as a symbol). A parameter that an assumption names is a
    symbol, and the others keep their `values` or their defaults. `discount` is a number, or a name
    for it as a symbol. `active` and `passive` are as for `whittle_indices`. For
    "threshold_cost", `policy` may say where the active action is taken, such as
    "jobs >= threshold or (on and jobs > 0)".
    """
    from mdp_verify.formulas.derivation import derive

    if of not in QUANTITIES:
        raise InputError(f"There is no formula of {of!r}. Use one of: {', '.join(QUANTITIES)}.")
    if policy is not None and of != "threshold_cost":
        raise InputError(f"A policy is for 'threshold_cost', and not for {of!r}. Leave it out.")
    if not time_limit > 0:
        raise InputError(f"The time limit is {time_limit}; give a positive number of seconds.")
    family, own = family_of(family)
    return derive(
        family,
        of,
        texts_of(assume),
        own | dict(values or {}),
        arm=arm,
        discount=discount,
        active=active,
        passive=passive,
        policy=policy,
        time_limit=time_limit,
    )
