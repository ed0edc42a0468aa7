"""`solve_query`: from a file and a property to one number."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

from mdp_core.io.file_formats import CHECKER_SUFFIXES
from mdp_core.io.input_files import PathLike, readable
from mdp_core.io.prism_jani.storm import expanded
from mdp_core.runtime.errors import InputError, ModelError, warn


@dataclass(frozen=True)
class QueryAnswer:
    """A property's `value`, which lies between `lower` and `upper`. It may be infinite."""

    value: float
    lower: float
    upper: float
    converged: bool
    states: int
    seconds: float


def solve_query(
    path: PathLike,
    query: str,
    constants: Mapping[str, object] | None = None,
    *,
    tol: float = 1e-7,
    rescale: bool = False,
) -> QueryAnswer:
    """Answer a PRISM property, or a JANI file's own by name, about a PRISM, JANI or DRN file.

    The meaning is PRISM's: a total until a goal is infinite for a policy that may miss it.
    `constants` gives the file's undefined constants, and `rescale` is as in `read_model`.
    """
    began, constants = time.perf_counter(), dict(constants or {})
    _require_askable(path, constants, tol)
    with expanded(path, constants, query, meanwhile=_load_solvers) as built:
        from mdp_core.io.queries.query_model import query_model
        from mdp_core.io.queries.solving import bounds

        asked = query_model(built, rescale)
    del built
    found = bounds(asked, str(path), tol)
    if math.isnan(found.value):
        raise ModelError("The total is inf in some states and -inf in others, so it has no mean.")
    if not found.converged:
        warn(
            f"The query did not converge to a relative {tol:g}; the answer lies in "
            f"[{found.lower:.10g}, {found.upper:.10g}]. Loosen tol if that will do."
        )
    return QueryAnswer(*found, asked.model.n_states, time.perf_counter() - began)


def _require_askable(path: PathLike, constants: Mapping[str, object], tol: object) -> None:
    suffix = readable(path).suffix.lower()
    if suffix not in CHECKER_SUFFIXES:
        raise InputError(f"A query needs a PRISM, JANI or DRN file. Export {path} as .drn first.")
    if not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise InputError(f"tol is {tol!r}; it is a relative width, above 0 and below 1.")
    for name in {"objective", "maximise"} & set(constants):
        raise InputError(
            f'A query names its reward and its direction, as R{{"a"}}max. Drop {name}.'
        )
    if constants and suffix == ".drn":
        raise InputError(f"{path} has no parameter {next(iter(constants))!r}.")


def _load_solvers() -> None:
    from mdp_core.io.queries.solving import warm_up

    warm_up()
