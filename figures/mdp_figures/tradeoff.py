"""The trade-off between a limited cost part and the objective."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mdp_figures.style import COLOURS, axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mdp_core.solvers.constrained import Tradeoff


def tradeoff_curve(curve: Tradeoff, *, ax: Axes | None = None) -> Axes:
    """Draw a constrained MDP's optimum against its bound; each dot is a deterministic policy."""
    ax = axes(ax)
    ax.plot(curve.limits, curve.gains, "o-", ms=3.5, color=COLOURS[len(ax.lines) % len(COLOURS)])
    ax.set_xlabel(plain(f"limit on the average {curve.part}"))
    ax.set_ylabel(plain(f"best average {' + '.join(curve.objective)}"))
    return ax
