"""The plane of two parameters, cut along each of many lines at the exact breakpoints."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from mdp_core.model import Family
from mdp_core.model.kinds import BuiltModel
from mdp_core.model.states import Action, State
from mdp_core.parametric.regions import regions
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Number, as_fraction
from mdp_figures.claims import KINDS, kind_of
from mdp_figures.legends import beside
from mdp_figures.style import axes, plain, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mdp_verify import Claim

Range = tuple[str, Number, Number]
_MOST_NAMED = 12  # policies in a legend


def phase_diagram(
    family: Callable[..., BuiltModel],
    x: Range,
    y: Range,
    *,
    values: Mapping[str, object] | None = None,
    lines: int = 32,
    claim: Claim | None = None,
    progress: Callable[[float], None] | None = None,
    ax: Axes | None = None,
    **criterion: Any,
) -> Axes:
    """Colour the plane by the optimal policy. `x` and `y` are each (parameter, low, high).

    Along each of `lines` values of y, every region of x is exact, however narrow. With a `claim`
    about the optimal policy, each region has the colour of its verdict there.
    """
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch

    from mdp_core.parametric.rows import changed
    from mdp_verify.claims.search import try_instance

    family = Family.of(family)
    name, low, high = y[0], as_fraction(y[1]), as_fraction(y[2])
    if name == x[0] or lines < 1 or not low < high:
        raise InputError("Give two different parameters, each with a rising range, and lines ≥ 1.")
    height, boxes, keys = (high - low) / lines, [], list[Any]()
    policies: dict[Any, dict[Any, Any]] = {}
    for line in range(lines):
        bottom = low + line * height
        # A short decimal keeps the polynomials small.
        own = changed(
            family, values or {}, name, float(round(bottom + height / 2, _digits(height)))
        )
        for region in regions(family, *x, values=own, **criterion).regions:
            across, up = (region.low, region.high), (float(bottom), float(bottom + height))
            boxes.append([(across[i], up[j]) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))])
            if claim is None:
                keys.append(policy := frozenset(region.actions.items()))
                policies.setdefault(policy, region.actions)
            else:
                keys.append(kind_of(try_instance(claim, changed(family, own, x[0], region.inside))))
        if progress is not None:
            progress((line + 1) / lines)

    ax, palette = axes(ax, (6.4, 4.4)), colormaps["tab20"]
    colours = KINDS if claim else {key: palette(k % 20) for k, key in enumerate(policies)}
    faces = [colours[key] for key in keys]
    ax.add_collection(PolyCollection(boxes, facecolors=faces, edgecolors="none", antialiased=False))
    ax.set(
        xlim=tuple(map(float, x[1:])),
        ylim=(float(low), float(high)),
        xlabel=plain(x[0]),
        ylabel=plain(name),
    )
    title = claim.statement if claim else f"{len(colours)} optimal policies"
    set_title(ax, title)
    labels: Mapping[Any, str] = (
        {kind: kind for kind in KINDS if kind in keys} if claim else _names(policies)
    )
    if len(labels) <= _MOST_NAMED:
        beside(ax, [(Patch(color=colours[key]), text) for key, text in labels.items()])
    return ax


def _names(policies: Mapping[Hashable, Mapping[State, Sequence[Action]]]) -> dict[Hashable, str]:
    """A number for each, and how it differs from the one before."""
    names, before = dict[Any, str](), None
    for number, (key, actions) in enumerate(policies.items(), 1):
        names[key] = str(number)
        if before is not None and (moved := [s for s in actions if actions[s] != before.get(s)]):
            taken = " or ".join(map(str, actions[moved[0]]))
            more = f", and {len(moved) - 1} more" * (len(moved) > 1)
            names[key] += f": as {number - 1}, but {taken} in state {moved[0]}{more}"
        before = actions
    return names


def _digits(height: Fraction) -> int:
    """The decimals that place a line within a twentieth of its strip's height from the middle."""
    return next(k for k in range(400) if height * 10**k >= 10)
