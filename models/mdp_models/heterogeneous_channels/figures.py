"""Zou et al., Figs. 2 to 5."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from structmdp import Executor, compare_over, relaxed_bound, simulate, solve
from structmdp.figures import (
    Curves,
    PaperFigure,
    PolicyGrid,
    Series,
    comparison_curves,
    policy_grid,
)

from .model import section_5, source
from .policies import EPOCH, DualAscent, Relaxed, Swim, max_age, rounded_relaxed

CAP = 40  # the paper has none; the bound is the same for every cap from 15 up
COMPARED: dict[str, Any] = {
    "SWIM": Swim,
    "RRP, the LP's policy": rounded_relaxed,
    "RRP, prices by dual ascent": DualAscent,
    "MAM": max_age,
}


def multi_threshold(quick: bool) -> PolicyGrid:
    """The paper's sketch has no numbers; these meet its conditions."""
    success, prices = (0.3, 0.6, 0.9), (1.5, 8, 10)
    grid = policy_grid(solve(source(success, 15, prices=prices), check_caps=False), "age")
    return replace(grid, title=f"success {success}, prices {prices}")


def _prices(model: Any, policy: Any, scale: int, epochs: int) -> Curves:
    simulate(model, policy, steps=epochs * EPOCH, runs=1, warmup=0, check_caps=False)
    path, x = np.array(policy.history).T, np.arange(epochs + 1)
    series = [Series(f"type {m}", x, prices) for m, prices in enumerate(path, start=1)]
    optimal = sorted(
        {round(price, 4) for price in relaxed_bound(section_5(1, CAP), check_caps=False).prices}
    )
    levels = np.array([[price, price, np.nan] for price in optimal]).ravel()
    series.append(Series("LP prices", [0, epochs, epochs] * len(optimal), levels, kind="reference"))
    return Curves("epoch", "price", series, title=f"r = {scale}")


def dual_ascent(quick: bool) -> Curves:
    model = section_5(1, CAP)
    assert model.origin is not None
    unlimited = model.origin.rebuild(channel_counts=[len(model.components)] * 5)
    return _prices(unlimited, Relaxed(unlimited, model.capacity), 1, 2 if quick else 1000)


def swim_prices(quick: bool) -> list[Curves]:
    models = {scale: section_5(scale, CAP) for scale in ([1] if quick else [1, 3, 10])}
    return [_prices(m, Swim(m), scale, 2 if quick else 300) for scale, m in models.items()]


def _by_epoch(scale: int, epochs: int, runs: int) -> Curves:
    model, series = section_5(scale, CAP), []
    for name, make in COMPARED.items():
        length: Any = {"steps": epochs * EPOCH, "runs": runs, "warmup": 0}
        trace = simulate(model, make(model), **length, trace=True, check_caps=False).trace
        assert trace is not None
        means = trace.reshape(runs, epochs, EPOCH).mean(axis=2)
        series.append(Series.from_runs(name, range(1, epochs + 1), means))
    bound = relaxed_bound(model, check_caps=False).bound
    series.append(Series("lower bound", [1, epochs], [bound] * 2, kind="reference"))
    return Curves("epoch", "total AoI", series, title=f"(a) r = {scale}")


def performance(quick: bool) -> list[Curves]:
    """(b) and (c) count the second half of the epochs."""
    scales, shown, epochs, runs = ([1, 2], 2, 2, 2) if quick else ([1, 3, 5, 7, 10], 7, 120, 3)
    half = epochs * EPOCH // 2
    how: Any = {"warmup": half, "steps": half, "runs": runs, "check_caps": False}
    table = compare_over(
        lambda r: section_5(r, CAP), {"r": scales}, COMPARED, executor=Executor(), **how
    )
    curves = partial(comparison_curves, table, labels={"r": "scale r", "bound": "lower bound"})
    (totals,), (scaled,) = curves(), curves(per="r", policies=["SWIM", "bound"])
    return [
        _by_epoch(shown, epochs, runs),
        replace(totals, title="(b)", ylabel="average total AoI"),
        replace(scaled, title="(c)", ylabel="average total AoI / r"),
    ]


FIGURES = [
    PaperFigure("fig2", "Fig. 2: a multi-threshold policy; type 2 is dominated", multi_threshold),
    PaperFigure("fig3", "Fig. 3: prices under dual ascent on the relaxed problem", dual_ascent),
    PaperFigure("fig4", "Fig. 4: prices under SWIM, at three scales", swim_prices, columns=3),
    PaperFigure("fig5", "Fig. 5: total age under each policy", performance, columns=3),
]
