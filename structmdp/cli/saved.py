"""A solution for a command: read from a saved result, or found by solving MODEL."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import structmdp as sm
from structmdp.cli.loading import is_saved, load_model, open_caps

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation


def load_solution(
    name: str, sets: Sequence[str] | None = None, params: Path | None = None, **options: Any
) -> "Evaluation":
    """`options` go to `solve`."""
    from mdp_core.io.saved import solutions

    if not is_saved(name):
        from mdp_core.solvers.solve import solve

        parts: Any = {
            "limited": options.get("subject_to", ()),
            "objective": options.get("objective"),
        }
        model = load_model(name, sets, params, costs="reach" not in options, **parts)
        return solve(open_caps(model), **options)
    solution = solutions.load_solution(name)
    changed = options.keys() - {"discount", "check_caps"}
    if sets or params or changed or options.get("discount") not in (None, solution.discount):
        raise sm.InputError(f"{name} is solved already. To change it, solve its model again.")
    return solution
