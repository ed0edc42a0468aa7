"""`prove` and `recheck`. They import the prover, and with it z3, only when they are called."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from mdp_core.model import Family
from mdp_core.model.kinds import BuiltModel
from mdp_core.runtime.errors import InputError
from mdp_verify.proofs.results import Proofs

FamilyLike: TypeAlias = Callable[..., BuiltModel] | BuiltModel
"""The function that makes a model, or a model that a family made."""
TIME_LIMIT = 100.0  # seconds for each property


def family_of(subject: FamilyLike) -> tuple[Family[Any], dict[str, Any]]:
    if origin := getattr(subject, "origin", None):
        return origin.family, dict(origin.params)
    if not callable(subject):
        raise InputError("Give the function that makes the model, or a model that a family made.")
    return Family.of(subject), {}


def texts_of(given: str | Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def prove(
    family: FamilyLike,
    assume: str | Sequence[str] = (),
    properties: str | Sequence[str] = (),
    *,
    lemmas: str | Sequence[str] = (),
    where: str | None = None,
    values: Mapping[str, object] | None = None,
    arm: int | None = None,
    in_any_system: bool = False,
    time_limit: float = TIME_LIMIT,
    progress: Callable[[float], None] | None = None,
) -> Proofs:
    """Prove properties, such as "threshold(send, age)", for all parameters that meet `assume`.

    A parameter that an assumption names is a symbol, and the others keep their `values` or their
    defaults. Declared caps are removed, unless an assumption names them. With no `properties` it
    tries what `discover` finds. `lemmas` are hints, such as "V(age + 1) >= V(age)"; they are proved
    like any other. `time_limit` is in seconds, for the search on each property; tracing the
    model and checking the proofs each get as long, and at least 5 s.

    With `in_any_system`, the model or its `arm` is one of any number of components that share
    budgets, and the properties are of that system's value and policy.
    """
    from mdp_core.symbolic.interrupts import interruptible
    from mdp_verify.proofs.any_system import SystemProver
    from mdp_verify.proofs.prover import prove_family

    if not time_limit > 0:
        raise InputError(f"The time limit is {time_limit}; give a positive number of seconds.")
    family, own = family_of(family)
    assume, properties, lemmas = map(texts_of, (assume, properties, lemmas))
    own |= values or {}
    kind = SystemProver if in_any_system else None
    with interruptible():
        return prove_family(
            family, assume, properties, lemmas, where, own, arm, time_limit, progress, kind
        )


def recheck(
    certificate: str | os.PathLike[str] | dict[str, Any],
    family: FamilyLike | None = None,
    *,
    values: Mapping[str, object] | None = None,
) -> Proofs:
    """The theorems of a certificate, or a `ValueError` that says why it is not valid.

    With a family, the certificate must also have the equations that tracing it gives, and its
    theorems must hold in value iteration on that family's own function.
    """
    from mdp_core.symbolic.interrupts import interruptible
    from mdp_verify.proofs.certificates import read_certificate
    from mdp_verify.proofs.certification import rechecked

    data = certificate if isinstance(certificate, dict) else read_certificate(certificate)
    family, own = (None, {}) if family is None else family_of(family)
    with interruptible():
        return rechecked(data, family, own | dict(values or {}))
