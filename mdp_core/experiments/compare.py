"""Policies beside the optimum and the bound, each evaluated exactly where that is feasible."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

from mdp_core.bandits import Relaxation, relaxed_bound
from mdp_core.bandits.arm_criterion import ArmCriterion
from mdp_core.bandits.policies import Independent
from mdp_core.bandits.policies.interface import NoTable
from mdp_core.bandits.policies.schedulers import Scheduler
from mdp_core.experiments.simulation.driver import simulated
from mdp_core.experiments.simulation.experiment import Length
from mdp_core.experiments.simulation.pomdp import is_evaluated_exactly
from mdp_core.experiments.simulation.system import System
from mdp_core.model import Coupled, Model, Number
from mdp_core.model.caps import caps_of
from mdp_core.model.kinds import ModelLike, relaxed
from mdp_core.problem import OpenCaps, built, require_options, with_stated_discount
from mdp_core.runtime.display import Facts, Table, Tabled
from mdp_core.runtime.errors import InputError, TooLargeError, TruncationWarning, warn
from mdp_core.solvers.criteria import canonicalise, kind_of
from mdp_core.solvers.extrapolation import uninterrupted
from mdp_core.solvers.pomdp.arms import has_hidden_chain
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import PolicyMaker
from mdp_core.solvers.solve import evaluate, solve
from mdp_core.truncation.effect import NO_CAPS, Truncation

if TYPE_CHECKING:
    import pandas as pd

    from mdp_core.experiments.sweeps import Executor

MAX_STATES = 200_000
ACTIONS_PER_STATE = 200  # beyond this, joint actions count against the limit on states


class ComparisonRow(NamedTuple):
    """`lower` and `upper` are a proven bracket if `exact`, and a 95% interval if not. Under a
    discount or over a horizon, `gain` and `value` both give the total."""

    policy: str
    gain: float
    lower: float
    upper: float
    exact: bool
    converged: bool = True
    keeps_budgets: bool = True
    truncation: Truncation = NO_CAPS
    withheld: str | None = None  # why a simulation has no interval

    @property
    def value(self) -> float:
        return self.gain


@dataclass(frozen=True)
class Comparison(Tabled):
    """Rows by name: "bound" and "optimal", where there are such, and then the policies."""

    rows: tuple[ComparisonRow, ...]
    sign: int
    _shortfall: float = field(default=0.0, repr=False)  # of the bound, from the best one
    _answer: str = field(default="gain", repr=False)
    _pooled: bool = field(default=False, repr=False)  # the bound's arms

    def __iter__(self) -> Iterator[ComparisonRow]:
        return iter(self.rows)

    def __contains__(self, name: object) -> bool:
        return any(row.policy == name for row in self.rows)

    def __getitem__(self, name: str) -> ComparisonRow:
        return {row.policy: row for row in self.rows}[name]

    def gap(self, name: str, to: str) -> float | None:
        """How much worse `name` is than the row `to`, as a share of it; None if undefined."""
        if to not in self or "unstable" in (self[own].truncation.status for own in (name, to)):
            return None
        doubt = self._shortfall if to == "bound" else self[to].upper - self[to].lower
        if self[name].withheld or abs(self[to].gain) <= 2 * doubt:
            return None
        return self.sign * (self[name].gain - self[to].gain) / abs(self[to].gain)

    def facts(self) -> Facts:
        withheld = [(f"no interval for {row.policy}", row.withheld) for row in self]
        return [("bound", "pooled" if self._pooled else None), *withheld]

    def table(self) -> Table:
        columns = ["policy", self._answer, *ComparisonRow._fields[2:5]]
        if not any(row.truncation.caps for row in self):
            return Table(columns, [row[:5] for row in self])
        return Table([*columns, "truncation"], [(*row[:5], str(row.truncation)) for row in self])

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        frame = pd.DataFrame(self.rows).set_index("policy").drop(columns="truncation")
        if not any(row.withheld for row in self):
            frame = frame.drop(columns="withheld")
        if any(row.truncation.caps for row in self):
            frame["truncation"] = [str(row.truncation) for row in self]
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


def _known(arms: Coupled, policies: Mapping[str, Any], asked: Any) -> Relaxation | None:
    """The relaxation of an LP policy, if one was made for the same question."""
    arm_criterion = ArmCriterion.of(arms, **asked)
    for policy in policies.values():
        first = policy[0] if isinstance(policy, list) and policy else policy
        known = first.relaxation if isinstance(first, Scheduler) else None
        if (
            known is not None
            and known.model is arms
            and known._subproblems.system.arm_criterion == arm_criterion
        ):
            return known
    return None


def _exact_row(name: str, result: Evaluation) -> ComparisonRow:
    """An estimate for the model without its caps is not exact."""
    exact, effect = result.evidence != "estimated", vars(result).get("truncation", NO_CAPS)
    if math.isinf(result.answer) and result.untruncated:
        effect = Truncation("unstable", caps_of(result.model), reason=result.untruncated.reason)
    return ComparisonRow(
        name, result.answer, result.lower, result.upper, exact, result.converged, True, effect
    )


def compare(
    model: ModelLike,
    policies: Mapping[str, Any],
    *,
    discount: Number | None = None,
    discount_rate: Number | None = None,
    horizon: int | None = None,
    max_states: int = MAX_STATES,
    steps: int | None = None,
    runs: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Callable[[float, str], None] | None = None,
    uncapped: bool = False,
    check_caps: bool = True,
) -> Comparison:
    """The long-run gain of each named policy, or its total under a discount or over a horizon, with
    the optimum and the relaxed bound.

    A model of up to `max_states` states is solved, and its policies are evaluated exactly. Larger
    ones, and policies that learn, are simulated on common random numbers. A `System` gets a bound
    if its method `relaxed()` returns a `Coupled` model that costs no more than it does. On a POMDP,
    a policy is simulated unless its cost on the hidden chain is soon found exactly.

    A family's unset caps, and `uncapped`, are as for `solve`: each row has the caps that it needs.
    A row that is simulated starts from those at which the bound has settled. `steps`, `runs`,
    `warmup`, `seed` and `executor` are as for `simulate`.
    """
    if not isinstance(policies, Mapping) or {"bound", "optimal"} & set(policies):
        raise InputError('policies maps names, other than "bound" and "optimal", to policies.')
    model, open_caps = built(model)
    asked: Any = with_stated_discount(model, ArmCriterion(discount, discount_rate, horizon).options)
    answer = kind_of(asked).answer
    (length := Length(steps, runs, warmup, seed)).require_valid(asked)
    if not isinstance(max_states, Real) or not max_states >= 0:
        raise InputError(f"max_states is {max_states!r}; give a number, 0 or more.")
    require_options({"progress": progress})
    finite = None if isinstance(model, System) else canonicalise(model)[0]
    fits = _fits(finite, max_states)
    caps: Any = {"uncapped": uncapped, "check_caps": check_caps}
    given = OpenCaps(model) if open_caps else model
    rows, relaxation = list[ComparisonRow](), None

    def measure(name: str, policy: Any) -> ComparisonRow:
        if isinstance(policy, Independent) and policy.model is model and not (asked or uncapped):
            arms = policy._attained
            lower, upper = sum(own.lower for own in arms), sum(own.upper for own in arms)
            effects = [own.truncation for own in policy.evaluations] if check_caps else [NO_CAPS]
            ends = True, all(a.converged for a in arms), False
            return ComparisonRow(
                name, policy.gain, lower, upper, *ends, max(effects, key=lambda x: x.error)
            )
        is_hidden = has_hidden_chain(finite) and not uncapped
        if fits and finite and (not is_hidden or is_evaluated_exactly(finite, policy, asked)):
            with suppress(NoTable, TooLargeError):
                return _exact_row(name, uninterrupted(evaluate(given, policy, **asked, **caps)))
        played = model
        if relaxation and relaxed(model) is model and relaxation.model is not model:
            if isinstance(maker := PolicyMaker.of(policy), PolicyMaker):
                played, policy = relaxation.model, maker.make(relaxation.model)
            elif inspect.isfunction(policy):
                played = relaxation.model
        if uncapped and played is model:
            raise InputError(
                f"{name} has to be simulated, and it cannot follow the caps as they grow. Leave "
                "out uncapped, and set caps that are large enough."
            )
        own = OpenCaps(played) if open_caps else played
        run = simulated(own, policy, length, asked, False, executor, check_caps)
        keeps, effect = not isinstance(policy, Independent), run.truncation
        ends = run.answer, run.lower, run.upper
        return ComparisonRow(
            name, *ends, False, True, keeps, effect if check_caps else NO_CAPS, run.withheld
        )

    with warnings.catch_warnings(action="ignore", category=TruncationWarning):  # one serves all
        if (arms := relaxed(model)) is not None:
            relaxation = None if open_caps or uncapped else _known(arms, policies, asked)
            own = OpenCaps(arms) if open_caps else arms
            relaxation = relaxation or relaxed_bound(own, **asked, **caps)
            ends, effect = [relaxation.bound] * 3, relaxation.truncation if check_caps else NO_CAPS
            rows.append(
                ComparisonRow("bound", *ends, not uncapped, relaxation.converged, False, effect)
            )
        if fits:
            with suppress(TooLargeError):
                rows.append(_exact_row("optimal", uninterrupted(solve(given, **asked, **caps))))
        for done, (name, policy) in enumerate(policies.items()):
            if progress is not None:
                progress(done / len(policies), name)
            rows.append(measure(name, policy))
    for row in (row for row in rows if row.withheld):
        warn(f"There is no interval for {row.policy}: {row.withheld}.")
    if shaped := {row.policy: text for row in rows if (text := row.truncation.warning)}:
        name, text = next(iter(shaped.items()))
        message = f"The caps shape these rows: {', '.join(shaped)}. For {name}: {text}"
        warn(message, TruncationWarning)
    shortfall, pooled = (relaxation._shortfall, relaxation.pooled) if relaxation else (0.0, False)
    return Comparison(tuple(rows), getattr(model, "sign", 1), shortfall, answer, pooled)
