"""Where in the plane of two parameters a claim holds."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.runtime.errors import InputError
from mdp_figures.cells import Scale, paint
from mdp_figures.legends import beside
from mdp_figures.style import COLOURS, axes, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mdp_verify import Claim, Verdict

KINDS = {
    "holds": COLOURS[0],
    "fails": COLOURS[5],
    "cap artefact": COLOURS[6],
    "inconclusive": COLOURS[7],
    "outside the premise": "#EEEEEE",
}


def claim_map(
    claim: Claim,
    x: str,
    y: str,
    fixed: Mapping[str, object] | None = None,
    *,
    points: int = 15,
    ax: Axes | None = None,
) -> Axes:
    """Check the claim on a grid over two of its parameters, and colour each cell by its verdict.

    `fixed` sets the other parameters that vary in the claim's domain.
    """
    from matplotlib.patches import Patch

    from mdp_verify.claims.domains import OneOf, as_domains
    from mdp_verify.claims.search import try_instance

    domains, others = as_domains(claim.domain), dict(fixed or {})
    if x == y or not {x, y} <= domains.keys() - others.keys() or points < 2:
        raise InputError(f"Give two unfixed parameters of {', '.join(domains)}, and points ≥ 2.")
    for name in domains.keys() - {x, y, *others}:
        domain = domains[name]
        if not isinstance(domain, OneOf) or len(domain.values) > 1:
            raise InputError(f"{name} varies in the claim's domain too: give it a value in fixed=.")
        others[name] = domain.values[0]
    xs, ys = (_rising(domains[name].grid(points)) for name in (x, y))
    kinds = [[kind_of(try_instance(claim, {**others, x: a, y: b})) for a in xs] for b in ys]
    cells = np.array([[list(KINDS).index(kind) for kind in row] for row in kinds])

    ax = axes(ax, (6.4, 4.4))
    across, up = Scale(xs), Scale(ys)
    paint(ax, across, up, cells, list(KINDS.values()))
    across.label(ax.xaxis, x)
    up.label(ax.yaxis, y)
    set_title(ax, claim.statement)
    seen = [kind for kind in KINDS if any(kind in row for row in kinds)]
    beside(ax, [(Patch(color=KINDS[kind]), kind) for kind in seen])
    return ax


def _rising(values: Any) -> list[Any]:
    return sorted(values) if all(isinstance(value, Real) for value in values) else list(values)


def kind_of(verdict: Verdict | None) -> str:
    if verdict is None:
        return "outside the premise"
    return "cap artefact" if verdict.artefact else verdict.status
