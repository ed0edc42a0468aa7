"""The `solve` that users call: it also warns when a family's cap shapes the answer.

Checks and papers solve many models whose caps they examine themselves, and use the silent one.
"""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

from mdp_core.results.solution import Solution
from mdp_core.solvers import front
from mdp_core.truncation import TruncationWarning

_Arguments = ParamSpec("_Arguments")
_MEASURED_UNASKED = 500_000  # states; the stationary distribution can cost more than the solve


def _warning_of_caps(silent: Callable[_Arguments, Solution]) -> Callable[_Arguments, Solution]:
    @wraps(silent, assigned=("__name__", "__doc__", "__annotations__"))
    def solve(*args: _Arguments.args, **options: _Arguments.kwargs) -> Solution:
        solution = silent(*args, **options)
        measurable = solution.converged and solution.model.n_states <= _MEASURED_UNASKED
        if measurable and not hasattr(solution, "horizon") and solution.truncation.warning:
            warnings.warn(solution.truncation.warning, TruncationWarning, stacklevel=2)
        return solution

    solve.__qualname__ = "solve"  # so that workers find it by name
    return solve


solve = _warning_of_caps(front.solve)
