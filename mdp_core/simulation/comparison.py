"""Policies beside the optimum and the bound, each evaluated exactly where that is feasible."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from mdp_core.bandits import Relaxation, relaxed_bound
from mdp_core.bandits.timing import Timing
from mdp_core.base.display import Facts, Table, Tabled
from mdp_core.base.errors import InputError, TooLargeError, warn
from mdp_core.beliefs.bracket import warn_if_coarse
from mdp_core.criteria import kind_of, pose
from mdp_core.model import Coupled, Model, Number
from mdp_core.model.caps import TruncationWarning, cap_warning
from mdp_core.model.forms import relaxed
from mdp_core.policies import Independent
from mdp_core.policies.interface import NoTable
from mdp_core.policies.schedulers import Scheduler
from mdp_core.simulation.runs import simulate
from mdp_core.simulation.system import System
from mdp_core.solvers import evaluate, solve

if TYPE_CHECKING:
    import pandas as pd

    from mdp_core.sweeps import Executor

MAX_STATES = 200_000
ACTIONS_PER_STATE = 200  # beyond this, joint actions count against the limit on states


class _Default(int):
    """A number that the caller has not given, and that `simulate` therefore chooses."""


_STEPS, _RUNS = _Default(10_000), _Default(20)


class Row(NamedTuple):
    """`lower` and `upper` are a proven bracket if `exact`, and a 95% interval if not. Under a
    discount or over a horizon, `gain` and `value` both give the total."""

    policy: str
    gain: float
    lower: float
    upper: float
    exact: bool
    converged: bool = True
    keeps_budgets: bool = True

    @property
    def value(self) -> float:
        return self.gain


@dataclass(frozen=True)
class Comparison(Tabled):
    """Rows by name: "bound" and "optimal", where there are such, and then the policies."""

    rows: tuple[Row, ...]
    sign: int
    _shortfall: float = field(default=0.0, repr=False)  # of the bound, from the best one
    _answer: str = field(default="gain", repr=False)
    _pooled: bool = field(default=False, repr=False)  # the bound's arms

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __contains__(self, name: object) -> bool:
        return any(row.policy == name for row in self.rows)

    def __getitem__(self, name: str) -> Row:
        return {row.policy: row for row in self.rows}[name]

    def gap(self, name: str, to: str) -> float | None:
        """How much worse `name` is than the row `to`, as a share of it; None if undefined."""
        if to not in self:
            return None
        doubt = self._shortfall if to == "bound" else self[to].upper - self[to].lower
        if abs(self[to].gain) <= 2 * doubt:
            return None
        return self.sign * (self[name].gain - self[to].gain) / abs(self[to].gain)

    def facts(self) -> Facts:
        return [("bound", "pooled" if self._pooled else None)]

    def table(self) -> Table:
        return Table(["policy", self._answer, *Row._fields[2:5]], [row[:5] for row in self.rows])

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        frame = pd.DataFrame(self.rows).set_index("policy")
        for to in ("optimal", "bound"):
            if to in self:
                frame[f"gap_to_{to}"] = [self.gap(row.policy, to) for row in self.rows]
        return frame


def _fits(model: Model | None, max_states: int) -> bool:
    if model is None or model.n_states > max_states:
        return False
    try:
        return model.n_states * model.n_actions <= max_states * ACTIONS_PER_STATE
    except TooLargeError:
        return False


def _relaxation(arms: Coupled, policies: Mapping[str, Any], asked: Any) -> Relaxation:
    """That of an LP policy, if one was made for the same question."""
    timing = Timing.of(arms, **asked)
    for policy in policies.values():
        first = policy[0] if isinstance(policy, list) and policy else policy
        known = first.relaxation if isinstance(first, Scheduler) else None
        if known is not None and known.model is arms and known._apart.system.timing == timing:
            return known
    return relaxed_bound(arms, **asked, check_caps=False)


def _exact_row(name: str, result: Any) -> Row:
    return Row(name, result.answer, result.lower, result.upper, True, result.converged)


def compare(
    model: Any,
    policies: Mapping[str, Any],
    *,
    discount: Number | None = None,
    discount_rate: Number | None = None,
    horizon: int | None = None,
    max_states: int = MAX_STATES,
    steps: int = _STEPS,
    runs: int = _RUNS,
    warmup: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Callable[[float, str], None] | None = None,
    check_caps: bool = True,
) -> Comparison:
    """The long-run gain of each named policy, or its total under a discount or over a horizon, with
    the optimum and the relaxed bound.

    A model of up to `max_states` states is solved, and its policies are evaluated exactly. Larger
    ones, and policies that learn, are simulated on common random numbers. A `System` gets a bound
    if its method `relaxed()` returns a `Coupled` model that costs no more than it does.
    """
    if not isinstance(policies, Mapping) or {"bound", "optimal"} & set(policies):
        raise InputError('policies maps names, other than "bound" and "optimal", to policies.')
    asked: Any = Timing(discount, discount_rate, horizon).options
    answer = kind_of(asked).answer
    finite = None if isinstance(model, System) else pose(model)[0]
    rows, fits, shortfall = [], _fits(finite, max_states), 0.0
    unset = steps is _STEPS and runs is _RUNS
    behind: dict[str, Any] = {}  # each row's result, for its caps
    if (arms := relaxed(model)) is not None:
        relaxation = behind["bound"] = _relaxation(arms, policies, asked)
        bound, shortfall = relaxation.bound, relaxation._shortfall
        rows.append(Row("bound", bound, bound, bound, True, relaxation.converged, False))
    if fits:
        with suppress(TooLargeError):
            behind["optimal"] = solve(model, **asked)
            rows.append(_exact_row("optimal", behind["optimal"]))

    def measure(name: str, policy: Any) -> Row:
        if isinstance(policy, Independent) and policy.model is model and not asked:
            arms = policy.evaluations
            behind[name] = max(arms, key=lambda own: bool(own.truncation.warning))
            lower, upper = sum(own.lower for own in arms), sum(own.upper for own in arms)
            return Row(name, policy.gain, lower, upper, True, all(a.converged for a in arms), False)
        if fits:
            with suppress(NoTable, TooLargeError):
                behind[name] = evaluate(model, policy, **asked)
                return _exact_row(name, behind[name])
        run = behind[name] = simulate(
            model,
            policy,
            steps=None if asked or unset else steps,  # a total's runs go on to their end
            runs=None if unset or (asked and runs is _RUNS) else runs,
            warmup=warmup,
            seed=seed,
            executor=executor,
            check_caps=False,
            **asked,
        )
        keeps = not isinstance(policy, Independent)
        return Row(name, run.answer, run.lower, run.upper, False, keeps_budgets=keeps)

    for done, (name, policy) in enumerate(policies.items()):
        if progress is not None:
            progress(done / len(policies), name)
        rows.append(measure(name, policy))
    if all(row.exact for row in rows):  # a simulation has said so already
        warn_if_coarse(finite)
    shaped = {name: text for name in behind if check_caps and (text := cap_warning(behind[name]))}
    if shaped:
        name, text = next(iter(shaped.items()))
        message = f"The caps shape these rows: {', '.join(shaped)}. For {name}: {text}"
        warn(message, TruncationWarning)
    pooled = "bound" in behind and behind["bound"].pooled
    return Comparison(tuple(rows), getattr(model, "sign", 1), shortfall, answer, pooled)
