"""What a check may be given, and the numbers that stand for it."""

import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

from mdp_core.model import Model, require_memory
from mdp_core.model.kinds import BuiltModel
from mdp_core.runtime.errors import AccuracyWarning, InputError
from mdp_core.solvers.criteria.canonicalisation import finite
from mdp_core.solvers.finite import optimum
from mdp_core.solvers.pomdp.arms import has_hidden_chain
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.solve import solve
from mdp_core.solvers.structured.stage_axis import names_stage
from mdp_core.solvers.unconstrained import warn_unless_converged
from mdp_verify.arithmetic.beliefs import float_numbers
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.arithmetic.stages import staged_numbers

Subject: TypeAlias = Evaluation | BuiltModel | Numbers
"""A result of any kind; or a model of any kind, which stands for its average-cost optimum."""


def result_of(subject: object) -> Evaluation | None:
    """None for a model. Only here is it asked what a check was given."""
    if isinstance(subject, Numbers):
        return subject.result
    return subject if isinstance(subject, Evaluation) else None


def model_of(subject: Subject) -> Model:
    if (result := result_of(subject)) is not None:
        return result.model
    if not hasattr(subject, "states"):
        raise InputError(
            f"A check takes a solution, an evaluation or a model, not {subject!r:.80}. For a "
            "policy of your own, pass evaluate(model, policy)."
        )
    return finite(subject)


def numbers_of(subject: Subject) -> Numbers:
    """A subject's numbers, kept with it so that later checks share the work. A model is solved."""
    result = result_of(subject)
    kept: Any = result and vars(result).get("_numbers")
    if kept is None or kept.result is not result:
        size = model_of(subject).n_states
        require_memory(100 * size, "Checking every state", "Check a smaller instance")
        result = result or _solved(subject)
        kept = vars(result)["_numbers"] = float_numbers(result)
    return kept


def numbers_along(subject: Subject, along: object, where: object) -> Numbers:
    """Of every stage of a horizon, if `along` or the keys of `where` name the stage."""
    numbers = numbers_of(subject)
    names = [*(along if isinstance(along, list | tuple) else [along])]
    names += where if isinstance(where, Mapping) else ()
    return staged_numbers(numbers) if names_stage(numbers.result, *names) else numbers


def _solved(model: Any) -> Evaluation:
    if not has_hidden_chain(model_of(model)):
        return warn_unless_converged(optimum(model))
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # the verdict says it
        return solve(model, check_caps=False)
