"""Zou et al., Figs. 2 to 5."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from structmdp import Simulation, relaxed_bound, simulate, solve
from structmdp.figures import Curves, PaperFigure, PolicyGrid, Series, policy_grid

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


def _series(label: str, x: Sequence[int], runs: Sequence[Simulation]) -> Series:
    return Series(
        label, x, [r.gain for r in runs], [r.lower for r in runs], [r.upper for r in runs]
    )


def performance(quick: bool) -> list[Curves]:
    scales, shown, epochs, runs = ([1, 2], 2, 2, 2) if quick else ([1, 3, 5, 7, 10], 7, 120, 3)
    bound = relaxed_bound(section_5(1, CAP), check_caps=False).bound

    @cache
    def by_epoch(name: str, scale: int) -> np.ndarray:
        model = section_5(scale, CAP)
        policy = COMPARED[name](model)
        run = simulate(
            model, policy, steps=epochs * EPOCH, runs=runs, warmup=0, trace=True, check_caps=False
        )
        assert run.trace is not None
        return run.trace.reshape(runs, epochs, EPOCH).mean(axis=2)

    def settled(name: str, scale: int, per: int = 1) -> Simulation:
        return Simulation(by_epoch(name, scale)[:, epochs // 2 :].mean(axis=1) / per)

    def lower_bound(x: Sequence[int], y: Sequence[float]) -> Series:
        return Series("lower bound", x, y, kind="reference")

    time = range(1, epochs + 1)
    dynamics = [_series(n, time, [*map(Simulation, by_epoch(n, shown).T)]) for n in COMPARED]
    totals = [_series(n, scales, [settled(n, r) for r in scales]) for n in COMPARED]
    scaled = _series("SWIM", scales, [settled("SWIM", r, per=r) for r in scales])
    return [
        Curves(
            "epoch",
            "total AoI",
            [*dynamics, lower_bound([1, epochs], [bound * shown] * 2)],
            title=f"(a) r = {shown}",
        ),
        Curves(
            "scale r",
            "average total AoI",
            [*totals, lower_bound(scales, [bound * r for r in scales])],
            title="(b)",
        ),
        Curves(
            "scale r",
            "average total AoI / r",
            [scaled, lower_bound(scales, [bound] * len(scales))],
            title="(c)",
        ),
    ]


FIGURES = [
    PaperFigure("fig2", "Fig. 2: a multi-threshold policy; type 2 is dominated", multi_threshold),
    PaperFigure("fig3", "Fig. 3: prices under dual ascent on the relaxed problem", dual_ascent),
    PaperFigure("fig4", "Fig. 4: prices under SWIM, at three scales", swim_prices, columns=3),
    PaperFigure("fig5", "Fig. 5: total age under each policy", performance, columns=3),
]
