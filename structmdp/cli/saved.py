"""A solution for a command: read from a saved result, or found by solving MODEL."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from structmdp.cli.loading import load_model


def is_saved(name: str) -> bool:
    return name.lower().endswith(".npz")


def load_solution(
    name: str,
    sets: Sequence[str] | None = None,
    params: Path | None = None,
    discount: float | None = None,
) -> Any:
    from mdp_core.base.errors import InputError
    from mdp_core.formats import saved
    from mdp_core.solvers import solve

    if not is_saved(name):
        return solve(load_model(name, sets, params), discount=discount)
    solution = saved.load_solution(name)
    if sets or params or discount not in (None, solution.discount):
        raise InputError(f"{name} is solved already. To change it, solve its model again.")
    return solution
