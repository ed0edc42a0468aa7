"""What a cap does to the answer: the mass that sits at it, and the model with larger caps."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.base.errors import AccuracyWarning, InputError, TooLargeError
from mdp_core.model import Coupled, Model

if TYPE_CHECKING:
    from mdp_core.solvers import Evaluation, Solution

MATTERS = 0.01  # share of the time at a cap from which it is worth a warning
ABANDONED = 1 - 1e-6


class TruncationWarning(AccuracyWarning):
    """The answer depends on a cap."""


@dataclass(frozen=True)
class Cap:
    parameter: str
    value: int


def caps_of(model: Model) -> dict[str, Cap]:
    """The capped variables, declared by the model's family or else by its components'."""
    owners: dict[str, tuple[int | None, str]] = {}
    for variable in model.states.variables:  # a field `age` that is a tuple gives age_0, age_1, …
        stem, _, number = variable.rpartition("_")
        owners[variable] = (int(number), stem) if stem and number.isdecimal() else (None, variable)
    if isinstance(model, Coupled):
        owners.update(model.states.owners)
    found = {}
    for variable, (k, name) in owners.items():
        origin = model.origin
        if isinstance(model, Coupled) and k is not None and not _declares_caps(model):
            origin = model.components[k].origin
        parameter = origin and (origin.family.caps.get(variable) or origin.family.caps.get(name))
        if origin is None or not parameter:
            continue
        value = origin.params[parameter]
        if k is not None and np.ndim(value) == 1:
            value = value[k]
        if isinstance(value, Integral):
            found[variable] = Cap(parameter, int(value))
    if _declares_caps(model) and not found and model.origin is not None:
        declared = model.origin.family.caps
        if not declared.keys() & {*owners, *(name for _, name in owners.values())}:
            raise InputError(
                f"caps names {', '.join(declared)}, but the variables are {', '.join(owners)}."
            )
    return found


def _declares_caps(model: Model) -> bool:
    return model.origin is not None and bool(model.origin.family.caps)


def cap_values(model: Model) -> dict[str, Any]:
    """Each cap parameter's value; a list where the components differ."""
    values: dict[str, list[int]] = {}
    for cap in caps_of(model).values():
        values.setdefault(cap.parameter, []).append(cap.value)
    return {name: caps[0] if len(set(caps)) == 1 else caps for name, caps in values.items()}


def with_larger_caps(model: Model, share: float, times: int = 1) -> Model:
    """The model with each cap raised `times` by this share of it, and by at least 1 each time."""

    def raised(cap: Any) -> Any:
        if np.ndim(cap):
            return [raised(each) for each in cap]
        return cap + times * max(1, round(share * cap))

    if isinstance(model, Coupled) and not _declares_caps(model):
        parts: Any = [with_larger_caps(part, share, times) for part in model.components]
        return Coupled(parts, model.budgets)
    if model.origin is None or not caps_of(model):
        return model
    params = model.origin.params
    return model.origin.rebuild(**{name: raised(params[name]) for name in cap_values(model)})


@dataclass(frozen=True)
class Truncation:
    """The long-run share of the time that each capped variable spends at its cap."""

    mass: Mapping[str, float]
    caps: Mapping[str, Cap]

    @property
    def warning(self) -> str | None:
        """What to tell the user, if the caps matter."""
        heavy = sorted((v for v, m in self.mass.items() if m >= MATTERS), key=self.mass.__getitem__)
        if not heavy:
            return None
        parameters = " and ".join(sorted({self.caps[v].parameter for v in heavy}))
        if stuck := [v for v in heavy if self.mass[v] >= ABANDONED]:
            where = " and ".join(f"{v} at {self.caps[v].value}" for v in sorted(stuck))
            return (
                f"The policy leaves {where} for ever: abandoning it at the cap is cheap only "
                f"because of the cap. Raise {parameters}."
            )
        worst = heavy[-1]
        return (
            f"{worst} is at its cap of {self.caps[worst].value} for {self.mass[worst]:.1%} of the "
            f"time, so the answer depends on the cap. Raise {parameters}."
        )


def mass_at_cap(evaluation: Evaluation) -> Truncation:
    """The stationary mass at each cap. It is empty for a model that declares no caps."""
    model = evaluation.model
    caps, mass = caps_of(model), {}
    shares = evaluation.shares(rough=True).mass if caps else np.empty(0)
    for variable, cap in caps.items():
        column = model.states.column(variable)
        # A variable may run from 0 to cap − 1; one that stops lower never reaches its cap.
        top = cap.value - 1 if column.max() == cap.value - 1 and column.min() == 0 else cap.value
        mass[variable] = min(float(shares[column >= top].sum()), 1.0)
    return Truncation(mass, caps)


def grow_caps(
    model: Model, *, discount: float | None = None, tol: float = 1e-6, max_states: int = 2_000_000
) -> Solution:
    """Solve with caps half as large again, until the gain and the policy settle.

    They have settled when the gain (or value) moves by under `tol`, relatively, and the actions
    taken in the lower half of each capped range, so the thresholds there, stay optimal.
    """
    from mdp_core.solvers import solve

    if not caps_of(model):
        raise InputError(
            'The model declares no caps. Make it with @family(caps={"age": "cap"}), which says '
            "that the parameter cap truncates the variable age."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TruncationWarning)
        solution = solve(model, discount=discount, tol=min(tol / 10, 1e-8))
        while True:
            try:
                if solution.model.n_states * 1.5 ** len(caps_of(model)) > max_states:
                    break
                larger = with_larger_caps(solution.model, 0.5)
                before, solution = (
                    solution,
                    solve(larger, discount=discount, tol=min(tol / 10, 1e-8)),
                )
            except TooLargeError:
                break
            if _settled(before, solution, tol):
                return solution
    warnings.warn(
        f"The answer had not settled at {cap_values(solution.model)}, and larger caps would pass "
        f"{max_states:,} states or the memory. Raise max_states, or the cost may be unbounded.",
        TruncationWarning,
        stacklevel=2,
    )
    return solution


def _settled(before: Solution, after: Solution, tol: float) -> bool:
    a, b = ((s.excess or s).objective for s in (before, after))
    if not (before.converged and after.converged and abs(a - b) <= tol * max(abs(a), abs(b))):
        return False
    small, large = before.model, after.model
    inner = np.ones(small.n_states, dtype=bool)
    for variable, cap in caps_of(small).items():
        inner &= small.states.column(variable) <= cap.value / 2
    shared = [s for s in np.flatnonzero(inner) if small.states[s] in large.states]
    there = np.array([large.states.index(small.states[s]) for s in shared], dtype=np.int64)
    taken = [large.action_number(small.actions[a]) for a in before.policy.actions_taken[shared]]
    own = after.excess or after
    q, slack = own.q(there), tol * np.maximum(abs(own.objective), np.abs(own.h[there]))
    return bool((q[np.arange(len(there)), taken] <= q.min(axis=1) + slack).all())
