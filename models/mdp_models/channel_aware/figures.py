"""Dedhia and Moharir, Figs. 4 to 11. Weights are divided by their sum, as in Section IV."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from structmdp import Coupled, Executor, compare_over
from structmdp.figures import Curves, PaperFigure, comparison_curves

from .model import system
from .policies import POLICIES

LABELS = {
    "paper_index": "Whittle index, as printed",
    "whittle": "Whittle index, corrected",
    "randomized": "randomized",
    "greedy": "greedy",
}


def _panel(family: Any, xlabel: str, x: Sequence[float], **options: Any) -> Curves:
    table = compare_over(
        family, {"x": x}, POLICIES, max_states=0, check_caps=False, executor=Executor(), **options
    )
    labels = LABELS | {"x": xlabel, "gain": "average weighted CA-AoI"}
    seed = "seed" if "instances" in options else None
    return comparison_curves(table, labels=labels, policies=[*LABELS], mean_over=seed)[0]


def vary_channel(
    weights: Sequence[float], p: Sequence[float | None], csi: Sequence[bool], quick: bool
) -> Curves:
    """The ON probability given as None runs from 0.05 to 1: at 0 the paper's results lapse."""
    chances = [0.5, 1] if quick else [0.05, *(k / 10 for k in range(1, 11))]
    cap, steps, runs = (20, 500, 2) if quick else (500, 100_000, 10)

    def sensors(x: float) -> Coupled:
        return system([w / sum(weights) for w in weights], [q or x for q in p], csi, cap)

    xlabel = f"ON probability of sensor {p.index(None) + 1}"
    return _panel(sensors, xlabel, chances, steps=steps, runs=runs)


def vary_size(csi: bool, quick: bool) -> Curves:
    """One run on each of ten random systems; a larger system extends the smaller."""
    sizes, cap, steps, count = (
        ([2, 3], 10, 200, 2) if quick else ([10, 20, 30, 40], 400, 50_000, 10)
    )
    draws = np.random.default_rng(0).uniform([[1], [0]], [[100], [1]], (count, 2, 40))

    def sensors(x: int, seed: int) -> Coupled:
        weights, p = draws[seed, :, :x].tolist()
        return system([w / sum(weights) for w in weights], p, [csi], cap)

    return _panel(sensors, "number of sensors", sizes, instances=count, steps=steps, runs=1)


_THREE = partial(vary_channel, [1, 1, 100], [0.1, 0.9, None])
_TWO = partial(vary_channel, [1000, 1], [0.1, None])
_HALF = [False, False, True, True]

FIGURES = [
    PaperFigure("fig4", "Fig. 4: no CSI, weights 1, 1, 100", partial(_THREE, [False])),
    PaperFigure("fig5", "Fig. 5: no CSI, weights 1000, 1", partial(_TWO, [False])),
    PaperFigure("fig6", "Fig. 6: no CSI, random sensors", partial(vary_size, False)),
    PaperFigure("fig7", "Fig. 7: CSI, weights 1, 1, 100", partial(_THREE, [True])),
    PaperFigure("fig8", "Fig. 8: CSI, weights 1000, 1", partial(_TWO, [True])),
    PaperFigure("fig9", "Fig. 9: CSI, random sensors", partial(vary_size, True)),
    PaperFigure(
        "fig10",
        "Fig. 10: CSI for sensors 3 and 4, weights 1, 1, 1, 100",
        partial(vary_channel, [1, 1, 1, 100], [0.1, 0.9, 0.1, None], _HALF),
    ),
    PaperFigure(
        "fig11",
        "Fig. 11: CSI for sensors 3 and 4, weights 1, 100, 1, 1",
        partial(vary_channel, [1, 100, 1, 1], [0.1, None, 0.1, 0.9], _HALF),
    ),
]
