"""Structure-aware value and policy iteration (Zhou and Saad, "Minimum Age of Information in the
Internet of Things with Non-uniform Status Packet Sizes", Section III), for any model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mdp_core.linalg.poisson import Chain
from mdp_core.model import Ints, Mask, Model, Vector
from mdp_core.model.kinds import Listed
from mdp_core.operators.bellman import bellman
from mdp_core.operators.bracket import Bracket, Discount, at_start
from mdp_core.operators.sparse_rows import Choices
from mdp_core.problem import with_stated_discount
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.runtime.errors import InputError, warn
from mdp_core.runtime.numbers import EPS, index_type
from mdp_core.runtime.threads import in_parallel
from mdp_core.runtime.vectors import Vectors
from mdp_core.solvers import finite
from mdp_core.solvers.criteria import canonicalise
from mdp_core.solvers.methods.anderson import Anderson
from mdp_core.solvers.methods.value_iteration import iterate
from mdp_core.solvers.pomdp.arms import has_hidden_chain
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.structured import kernel
from mdp_core.solvers.structured.actions import component_of, select_actions
from mdp_core.solvers.structured.lines import lines_along, positions
from mdp_core.solvers.unconstrained import warn_unless_converged
from mdp_core.truncation import watch

# Tuned: every so many sweeps, if more than so many seem to be left, the plain solver takes over.
_FIRST_LOOK, _PATIENCE = 64, 300
_EARLY, _REPEATS = 16, 4  # the first sweeps look at the declarations, then one in so many. Tuned


class StructureWarning(UserWarning):
    """A declared structure is false. The answer is still right."""


@dataclass(frozen=True)
class Persists:
    """Declares that where `action` is optimal, it stays optimal as the variable `along` grows.

    In a `Coupled` model it is the whole joint action that stays. The components' own name for the
    variable, such as "age" for "age_0" and "age_1", declares it for each of them. Where `action`
    names a field, it is likewise the whole action that stays.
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
    model: Listed,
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
    posed, criterion = canonicalise(model, **with_stated_discount(model, {"discount": discount}))
    if has_hidden_chain(posed):
        raise InputError(
            "A POMDP is solved on beliefs that are chosen on the way, which lie on no lines to "
            "declare a structure along. Use solve."
        )
    rules, per_step = _Declared(posed, list(_spelled_out(posed, declared))), criterion.per_step
    core = bellman(posed, per_step).core()
    swept, states = (core.model, core.states) if core else (posed, np.arange(posed.n_states))
    sweeps = _Sweeps(swept, rules.among(states), per_step)
    iteration = _value_iteration if method == "rvi" else _policy_iteration
    h = np.zeros(posed.n_states)
    h[states], stop = iteration(sweeps, tol / 2, max_iterations)
    if stop is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    # "auto" too begins with the core; on a small model it would evaluate a policy in place of h.
    plainly = "rvi" if stop is Stop.CONVERGED and core is None else "auto"
    options: Any = {"discount": discount, "tol": tol, "max_iterations": max_iterations}
    solution = warn_unless_converged(finite.optimum(model, method=plainly, start=h, **options))
    if violation := rules.violation(solution, tol):
        warn(f"{violation} It was solved without it.", StructureWarning)
    if solution.converged:
        watch(solution)
    rows = len(sweeps.flat.cost)
    whole = max(solution.iterations, 1) * rows
    if core is not None:  # the other states are backed up once, on the way out from the core
        whole += _pairs(posed) - rows
    plain = sweeps.count * rows + whole
    return StructuredSolution(solution, sweeps.evaluations + whole, plain, violation)


def _pairs(model: Any) -> int:
    """The number of allowed (state, action) pairs of a `Coupled`."""
    pairs = np.ones(model.n_actions, dtype=np.int64)
    for part, actions in zip(model.components, model.action_table.T, strict=True):
        pairs *= np.bincount(part.row_action, minlength=part.n_actions)[actions]
    return int(pairs.sum())


def _spelled_out(model: Model, declared: Sequence[Persists]) -> Iterator[Persists]:
    for rule in declared:
        if not isinstance(rule, Persists) or rule.direction not in ("increasing", "decreasing"):
            raise InputError(
                f"{rule!r}: declare Persists(action, along), increasing or decreasing."
            )
        owners = model.states.owners
        each = [variable for variable, (_, name) in owners.items() if name == rule.along]
        yield from (replace(rule, along=variable) for variable in each or [rule.along])


class _Declared:
    """The rules on one model: each one's lines, and the actions that `persists` marks."""

    def __init__(self, model: Model, rules: list[Persists]) -> None:
        self.model, self.rules = model, rules
        self.persists: Mask = np.zeros((len(rules), model.n_actions), dtype=bool)
        self.lines, self.signs = [], dict[str, int]()
        for r, rule in enumerate(rules):
            sign = 1 if rule.direction == "increasing" else -1
            lines = lines_along(model.states, rule.along)
            self.lines.append(lines if sign > 0 else lines.reversed())
            component = component_of(model, [rule.along], None)
            self.persists[r] = select_actions(model, rule.action, component)[0]
            if self.signs.setdefault(rule.along, sign) != sign:
                raise InputError(f"One sweep cannot run both ways along {rule.along}: keep one.")

    def among(self, states: Ints) -> tuple[Ints, Ints, Mask]:
        """For these states alone, in their own numbers: an order to sweep them in, the state that
        precedes each under each rule or else −1, and the rules' actions."""
        number, order = np.full(self.model.n_states, -1), np.arange(len(states))
        number[states] = order
        before = np.full((len(states), len(self.rules)), -1, dtype=index_type(len(states)))
        for r, lines in enumerate(self.lines):
            low, high = lines.within(None if len(states) == len(number) else number >= 0).runs(2)
            before[number[high], r] = number[low]
        if (before >= order[:, None]).any():
            space, signs = self.model.states, self.signs.items()
            order = np.lexsort([sign * positions(space, along, states) for along, sign in signs])
        return order, before, self.persists

    def violation(self, solution: Solution, tol: float) -> str | None:
        """A step along a line at which a declared action clearly stops being optimal."""
        taken, states = solution.policy.actions_taken, self.model.states
        own = solution.excess or solution
        start = own.h[own.model.initial.states[0]] if own.is_average else 0
        answer = abs(own.answer)

        def slack(at: Ints) -> Vector:
            return max(100 * tol, 1e-9) * (np.abs(own.h[at] - start) + answer)

        for r, rule in enumerate(self.rules):
            lines = self.lines[r]
            along = taken[lines.order]
            steps = np.flatnonzero((along[1:] != along[:-1]) & ~lines.starts[1:])
            steps = steps[self.persists[r, along[steps]]]
            there, here, action = lines.order[steps], lines.order[steps + 1], along[steps]
            k = np.arange(len(here))
            q, earlier = own.q(here), own.q(there)
            loss = q[k, action] - q.min(axis=1)
            clear = (earlier <= (earlier[k, action] + slack(there))[:, None]).sum(axis=1) == 1
            if (false := clear & (loss > slack(here)) & (loss < np.inf)).any():
                i = int(np.argmax(false))
                name = self.model.actions[action[i]]
                return (
                    f"The declaration {rule} is false: {name!r} is optimal "
                    f"in {states.describe(there[i])}, but not in {states.describe(here[i])}."
                )
        return None


class _Sweeps:
    """An operator for `iterate`, which counts the action values that it computes."""

    def __init__(self, model: Model, rules: tuple[Ints, Ints, Mask], criterion: Discount) -> None:
        self.rules, self.criterion, self.flat = rules, criterion, model.flatten()
        n = model.n_states
        self.chosen, self.initial = np.zeros(n, dtype=np.int32), self.flat.initial
        numbers = self.flat.row_action, self.flat.cost, criterion.factor
        self.rows = kernel.StructuredRows(*Choices.of(self.flat).flat(), *numbers)
        self.compared = np.empty((n, 2), dtype=self.rows.first_row.dtype)
        self.count = self.evaluations = self.per_sweep = 0

    def settle(self, h: Vector, out: Vector) -> Bracket:
        """What would bound Th − h, were the declarations true."""
        ends = kernel.settle(self.rows, *self.rules, h, self.compared, self.chosen, out)
        self.per_sweep = int(self.compared[:, 1].sum() - self.compared[:, 0].sum())
        return self._counted([ends])

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        """The same, but most sweeps keep to the rows that the last to settle them compared."""
        if self.count < _EARLY or not self.count % _REPEATS:
            return self.settle(h, out)
        repeat = partial(kernel.repeat, rows=self.rows, h=h, compared=self.compared, out=out)
        return self._counted(in_parallel(repeat, len(h), len(self.rows.successor)))

    def _counted(self, parts: list[tuple[float, float]]) -> Bracket:
        self.evaluations, self.count = self.evaluations + self.per_sweep, self.count + 1
        lower, upper = min(low for low, _ in parts), max(high for _, high in parts)
        return Bracket(lower, upper, EPS * max(-lower, upper))

    def greedy(self, h: Vector, residual: Vector) -> Ints:
        return self.chosen


def _value_iteration(sweeps: _Sweeps, tol: float, max_iterations: int) -> tuple[Vector, Stop]:
    n, stopping = sweeps.flat.n_states, Stopping(sweeps.criterion, tol, max_iterations)
    limits: Any = {"first_look": _FIRST_LOOK, "patience": _PATIENCE}
    found = iterate(sweeps, np.zeros(n), Anderson(Vectors(n)), stopping, method="rvi", **limits)
    return found.h, found.stop


def _policy_iteration(sweeps: _Sweeps, tol: float, max_iterations: int) -> tuple[Vector, Stop]:
    flat, h, seen = sweeps.flat, np.zeros(sweeps.flat.n_states), set()
    for _ in range(max_iterations):
        bounds = sweeps.settle(h, np.empty(len(h)))
        if at_start(bounds, h, flat.initial, sweeps.criterion).meets(tol):
            return h, Stop.CONVERGED
        if (key := hash(sweeps.chosen.tobytes())) in seen:
            break
        seen.add(key)
        chain = Chain(flat.chain(sweeps.chosen), sweeps.criterion)
        gains, h = chain.solve(flat.policy_cost(sweeps.chosen), centred=False)
        if np.ptp(gains) > tol * np.abs(gains).max():
            # The total over a long horizon ranks actions by gain first, as Howard's method does.
            h = h + 1e3 * (1 + np.ptp(h) / np.ptp(gains)) * (gains - gains.min())
    return h, Stop.STALLED
