"""Exact answers: find the policy in floating point, then check and improve it in rationals."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

from mdp_core.model import Model
from mdp_core.reductions.derived import under
from mdp_core.runtime.errors import warn
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.exact import ExactEvaluation, ExactSolution

if TYPE_CHECKING:  # FLINT is slow to import
    from mdp_core.model.rational import RationalModel


def as_given(model: Model) -> RationalModel:
    """The model in rationals, with a warning if some of its numbers were only floats."""
    from mdp_core.model.rational import RationalModel

    numbers = RationalModel(model)
    if numbers.rounded:
        warn(
            "Some of the model's numbers were rounded to floats, as a logarithm or 1 - 0.7 is. The "
            "fraction is exact for the rounded model only. Where the numbers are rational, give "
            "them as fractions, or as the parameters of a @family."
        )
    return numbers


def made_exact(rough: Evaluation, numbers: RationalModel) -> Any:
    """`numbers` are the rough result's model, `as_given`."""
    from mdp_core.model.rational import RationalModel

    began, table = time.perf_counter(), rough.estimate.policy
    start = rough.policy.actions_taken
    if not rough.is_optimal:
        numbers, start = RationalModel(under(numbers.flat, table)), 0 * start
    found = rough.criterion.exactly(numbers, start, bias=not rough.is_optimal, max_dense=None)
    if rough.is_optimal:
        table = numbers.flat.row_action[found.rows]
    kind = ExactSolution if rough.is_optimal else ExactEvaluation
    exact = kind.from_rationals(rough, found, table, numbers.initial)
    exact.seconds = rough.seconds + time.perf_counter() - began
    return exact
