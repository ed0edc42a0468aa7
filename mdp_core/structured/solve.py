"""Structure-aware value and policy iteration (Zhou and Saad, "Minimum Age of Information in the
Internet of Things with Non-uniform Status Packet Sizes", Section III), for any model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from mdp_core.base.errors import InputError, warn
from mdp_core.chains.poisson import Chain
from mdp_core.criteria import pose
from mdp_core.model import Ints, Mask, Model, Vector
from mdp_core.operators.bracket import Bracket, Discount, at_start
from mdp_core.solvers import Solution, solve
from mdp_core.structured import kernel
from mdp_core.structured.lines import component_of, lines_along, positions, select_actions

DAMPING = 0.9  # below 1, so that periodic chains converge
PATIENCE = 500  # sweeps in which the bracket must narrow by a tenth


class StructureWarning(UserWarning):
    """A declared structure is false. The answer is still right."""


@dataclass(frozen=True)
class Persists:
    """Declares that where `action` is optimal, it stays optimal as the variable `along` grows.

    In a `Coupled` model it is the whole joint action that stays. The components' own name for the
    variable, such as "age" for "age_0" and "age_1", declares it for each of them.
    """

    action: Any
    along: str
    _: KW_ONLY
    direction: str = "increasing"


@dataclass(frozen=True)
class StructuredSolution:
    """A solution, the action values computed on the way, and any declaration found false."""

    solution: Solution
    evaluations: int
    plain_evaluations: int  # what the same sweeps would have computed without the declarations
    violation: str | None

    @property
    def saved(self) -> float:
        """The share of the evaluations that was skipped."""
        return 1 - self.evaluations / self.plain_evaluations


def solve_structured(
    model: Any,
    structure: Persists | Sequence[Persists],
    *,
    discount: float | None = None,
    method: str = "rvi",
    tol: float = 1e-8,
    max_iterations: int = 100_000,
) -> StructuredSolution:
    """Solve, skipping the minimisations that the declarations settle.

    The result is then handed to the plain solver, whose first full backup either certifies it or
    goes on from there. So a false declaration costs time and a warning, never the answer.
    """
    if method not in ("rvi", "policy-iteration"):
        raise InputError(f"method={method!r}: use 'rvi' or 'policy-iteration'.")
    if not tol > 0:
        raise InputError(f"tol={tol!r}: give a number above 0.")
    declared = [structure] if isinstance(structure, Persists) else list(structure)
    posed, criterion = pose(model, discount=discount)
    sweeps = _Sweeps(posed, list(_spelled_out(posed, declared)), criterion.per_step)
    iterate = _value_iteration if method == "rvi" else _policy_iteration
    h, settled = iterate(sweeps, tol / 2, max_iterations)
    options: Any = {"discount": discount, "tol": tol, "max_iterations": max_iterations}
    solution = solve(model, method="rvi" if settled else "auto", start=h, **options)
    if violation := sweeps.violation(solution, tol):
        warn(f"{violation} It was solved without it.", StructureWarning)
    rows, full = len(sweeps.flat.cost), max(solution.iterations, 1)
    plain = (sweeps.count + full) * rows
    return StructuredSolution(solution, sweeps.evaluations + full * rows, plain, violation)


def _spelled_out(model: Model, declared: Sequence[Persists]) -> Iterator[Persists]:
    for rule in declared:
        if not isinstance(rule, Persists) or rule.direction not in ("increasing", "decreasing"):
            raise InputError(
                f"{rule!r}: declare Persists(action, along), increasing or decreasing."
            )
        owners = model.states.owners
        each = [variable for variable, (_, name) in owners.items() if name == rule.along]
        yield from (replace(rule, along=variable) for variable in each or [rule.along])


class _Sweeps:
    def __init__(self, model: Model, rules: list[Persists], criterion: Discount) -> None:
        self.rules, self.criterion = rules, criterion
        self.flat = model.flatten()
        n = model.n_states
        self.before = np.full((n, len(rules)), -1, dtype=np.int32 if n < 2**31 else np.int64)
        self.persists: Mask = np.zeros((len(rules), model.n_actions), dtype=bool)
        keys: dict[str, Any] = {}
        for r, rule in enumerate(rules):
            sign = 1 if rule.direction == "increasing" else -1
            low, high = lines_along(model.states, rule.along).runs(2)[::sign]
            self.before[high, r] = low
            component = component_of(model, [rule.along], None)
            self.persists[r] = select_actions(model, rule.action, component)[0]
            key = sign * positions(model.states, rule.along)
            if not np.array_equal(keys.setdefault(rule.along, key), key):
                raise InputError(f"One sweep cannot run both ways along {rule.along}: keep one.")
        self.order: Ints = np.arange(n)
        if (self.before >= self.order[:, None]).any():
            self.order = np.lexsort(list(keys.values()))
        self.chosen, self.residual = np.zeros(n, dtype=np.int32), np.empty(n)
        self.count = self.evaluations = 0

    def _sweep(self, h: Vector, persists: Mask) -> int:
        m, p = self.flat, self.flat.transitions
        rows = m.first_row, m.row_action, p.indptr, p.indices, p.data, m.cost
        into = self.chosen, self.residual
        return kernel.sweep(
            self.order, self.before, persists, *rows, self.criterion.factor, h, *into
        )

    def backup(self, h: Vector) -> Bracket:
        """What would bracket the answer, were the declarations true."""
        self.evaluations += self._sweep(h, self.persists)
        self.count += 1
        bounds = Bracket(self.residual.min(), self.residual.max())
        return at_start(bounds, h, self.flat.initial, self.criterion)

    def violation(self, solution: Solution, tol: float) -> str | None:
        """A step along a line at which a declared action clearly stops being optimal."""
        taken, states = solution.policy.actions_taken, self.flat.states
        own = solution.excess or solution
        start = own.h[own.model.initial.states[0]] if own.is_average else 0
        slack = max(100 * tol, 1e-9) * (np.abs(own.h - start) + abs(own.answer))
        for r, rule in enumerate(self.rules):
            here = np.flatnonzero(self.before[:, r] >= 0)
            action = taken[self.before[here, r]]
            changed = self.persists[r, action] & (action != taken[here])
            here, action = here[changed], action[changed]
            there, k = self.before[here, r], np.arange(len(here))
            q, earlier = own.q(here), own.q(there)
            loss = q[k, action] - q.min(axis=1)
            clear = (earlier <= earlier[k, action][:, None] + slack[there, None]).sum(axis=1) == 1
            if (false := clear & (loss > slack[here]) & (self.flat.row(here, action) >= 0)).any():
                i = int(np.argmax(false))
                return (
                    f"The declaration {rule} is false: {self.flat.actions[action[i]]!r} is optimal "
                    f"in {states.describe(there[i])}, but not in {states.describe(here[i])}."
                )
        return None


def _value_iteration(sweeps: _Sweeps, tol: float, max_iterations: int) -> tuple[Vector, bool]:
    h, mark = np.zeros(sweeps.flat.n_states), np.inf
    for iteration in range(1, max_iterations + 1):
        bracket = sweeps.backup(h)
        if bracket.meets(tol):
            return h, True
        if iteration % PATIENCE == 0:
            if not bracket.width < 0.9 * mark:
                break
            mark = bracket.width
        sweeps.residual -= sweeps.residual[0]
        sweeps.residual *= DAMPING
        h += sweeps.residual
    return h, False


def _policy_iteration(sweeps: _Sweeps, tol: float, max_iterations: int) -> tuple[Vector, bool]:
    flat, h, seen = sweeps.flat, np.zeros(sweeps.flat.n_states), set()
    for _ in range(max_iterations):
        if sweeps.backup(h).meets(tol):
            return h, True
        if (key := hash(sweeps.chosen.tobytes())) in seen:
            break
        seen.add(key)
        chain = Chain(flat.chain(sweeps.chosen), sweeps.criterion)
        gains, h = chain.solve(flat.policy_cost(sweeps.chosen), centred=False)
        if np.ptp(gains) > tol * np.abs(gains).max():
            # The total over a long horizon ranks actions by gain first, as Howard's method does.
            h = h + 1e3 * (1 + np.ptp(h) / np.ptp(gains)) * (gains - gains.min())
    return h, False
