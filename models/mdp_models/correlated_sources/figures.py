"""Figs. 3 to 9. Bands are 95% intervals, and all policies meet the same random numbers."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from structmdp import Executor
from structmdp.figures import Curves, PaperFigure, Series

from . import scheduling
from .bounds import dual, horizon_optimum
from .radio import SIDE, Layout, scatter, sources_at

AGE = "Average network-level AoI"
DENSITY = "Density λ (sources per m²)"
MODELS = {"Identical channels": True, "Non-identical channels": False}
BOUND = "Lower bound (long run)"
TRIALS = 10_000  # the paper's, in every figure
BATCH = 500  # trials in one task
SCENARIO_I = scatter(4, np.random.default_rng(1))
SCENARIO_II = scatter(30, np.random.default_rng(2))


def _printed(alike: bool) -> tuple[str, int]:
    return ("GWI (17)", scheduling.GWI) if alike else ("GPWI (28)", scheduling.GPWI)


def _luck(trials: int, slots: int, sources: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    return (rng.random((2, slots, sources)) for _ in range(trials))


def _running_mean(total: np.ndarray) -> np.ndarray:
    return total.cumsum() / np.arange(1, total.size + 1)


def _band(label: str, x: Any, samples: Any) -> Series:
    return Series.from_runs(label, x, samples, "reference" if label == BOUND else "line")


def _contest(
    layout: Layout, channels: int, alike: bool, luck: np.ndarray, known: dict[Any, Any]
) -> dict[str, np.ndarray]:
    """Each policy's running average in one trial. `known` keeps what a layout's trials share."""
    success = layout.chances(channels, alike)
    best = success.max(axis=1, keepdims=True)  # the bounds give every source its best channel
    rules = [
        _printed(alike),
        ("True index", scheduling.WHITTLE),
        ("Max-weight", scheduling.MAX_WEIGHT),
        ("Greedy", scheduling.GREEDY),
        ("Random", scheduling.RANDOM),
    ]
    shared = channels, success, layout.correlation, luck
    runs = {name: scheduling.play(rule, False, -1.0, *shared) for name, rule in rules}
    if not known:
        least = layout.least_residuals(channels)
        known["bound"] = dual(best[:, 0], least, channels)[1]
        known["price"] = dual(best[:, 0], runs["True index"][1][-1], channels)[0]
    runs["Algorithm 3, corrected"] = scheduling.play(
        scheduling.WHITTLE, False, known["price"], channels, best, layout.correlation, luck
    )
    averages = {name: _running_mean(total) for name, (total, _) in runs.items()}
    return averages | {BOUND: np.full(luck.shape[1], known["bound"])}


def _against(
    xs: Sequence[Any], trial: Callable[[Any, bool, int], dict[str, np.ndarray]], quick: bool
) -> list[list[Series]]:
    """For each channel model, each policy's average at the last slot against x, on every core.

    `trial(x, alike, number)` seeds itself by its number, so the workers do not affect the result.
    """
    numbers = range(3 if quick else TRIALS)

    def batch(task: tuple[Any, bool, int]) -> dict[str, np.ndarray]:
        x, alike, start = task
        runs = [trial(x, alike, number) for number in numbers[start : start + BATCH]]
        return {name: np.array([run[name][-1] for run in runs]) for name in runs[0]}

    tasks = list(product(xs, MODELS.values(), numbers[::BATCH]))
    with Executor(1 if quick else None) as executor:
        done = dict(zip(tasks, executor.map(batch, tasks), strict=True))

    def band(name: str, alike: bool) -> Series:
        finals = [np.hstack([done[x, alike, at][name] for at in numbers[::BATCH]]) for x in xs]
        return _band(name, xs, np.transpose(finals))

    return [[band(name, alike) for name in done[xs[0], alike, 0]] for alike in MODELS.values()]


def _trial_luck(number: int, sources: int, quick: bool) -> np.ndarray:
    return np.random.default_rng([0, number]).random((2, 40 if quick else 500, sources))


def _random_trial(number: int, density: float, quick: bool) -> tuple[Layout, np.ndarray]:
    sources = sources_at(density)
    return scatter(sources, np.random.default_rng([3, number])), _trial_luck(number, sources, quick)


def _densities(quick: bool) -> list[float]:
    return [0.01, 0.02] if quick else [k / 100 for k in range(1, 9)]


def fig3(quick: bool) -> list[Curves]:
    station = Series("Base station", [SIDE / 2], [SIDE / 2], kind="points")
    return [
        Curves(
            "x (m)",
            "y (m)",
            [Series("Source", xy[:, 0], xy[:, 1], kind="points"), station],
            title=title,
        )
        for title, xy in (
            ("Scenario I", SCENARIO_I.position),
            ("Scenario II", SCENARIO_II.position),
        )
    ]


def _scenario_runs(
    alike: bool, estimated: bool, quick: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    shared = 2, SCENARIO_I.chances(2, alike), SCENARIO_I.correlation
    trials = _luck(5 if quick else TRIALS, 200, 4)
    return [
        scheduling.play(_printed(alike)[1], estimated, -1.0, *shared, luck, 200) for luck in trials
    ]


def fig4(quick: bool) -> Curves:
    series = [
        _band(
            f"{_printed(alike)[0]}, {'estimated' if estimated else 'real-time'} ᾱ",
            range(1, 201),
            [_running_mean(total) for total, _ in _scenario_runs(alike, estimated, quick)],
        )
        for alike in (True, False)
        for estimated in (False, True)
    ]
    return Curves("Slot t", AGE, series)


def fig5(quick: bool) -> list[Curves]:
    panels = []
    for title, estimated in (("Estimated, (19)", True), ("Real-time, (8)", False)):
        residuals = np.array([residual for _, residual in _scenario_runs(True, estimated, quick)])
        series = [_band(f"Source {n + 1}", range(1, 201), residuals[:, :, n]) for n in range(4)]
        panels.append(Curves("Slot t", "Residual AoI degree", series, title=title))
    return panels


def fig6(quick: bool) -> list[Curves]:
    panels = []
    for title, alike in MODELS.items():
        known: dict[Any, Any] = {}
        lucks = _luck(5 if quick else TRIALS, 200, 4)
        trials = [_contest(SCENARIO_I, 2, alike, luck, known) for luck in lucks]
        series = [_band(name, range(1, 201), [run[name] for run in trials]) for name in trials[0]]
        slots, network = range(1, 5 if quick else 11), SCENARIO_I.network(2, alike)
        optimum = [horizon_optimum(network, t) / t for t in slots]
        series.append(Series("Optimum", slots, optimum, kind="reference"))
        panels.append(Curves("Slot t", AGE, series, title=title, xscale="log"))
    return panels


def fig7(quick: bool) -> list[Curves]:
    counts = [2, 14] if quick else range(2, 15, 2)
    known: dict[Any, Any] = {key: {} for key in product(counts, MODELS.values())}

    def trial(channels: int, alike: bool, number: int) -> dict[str, np.ndarray]:
        luck = _trial_luck(number, 30, quick)
        return _contest(SCENARIO_II, channels, alike, luck, known[channels, alike])

    for channels, alike in known:  # the first trial sets Algorithm 3's price for every worker
        trial(channels, alike, 0)
    return [
        Curves("Channels K", AGE, series, title=title, yscale="log")
        for title, series in zip(MODELS, _against(counts, trial, quick), strict=True)
    ]


def fig8(quick: bool) -> list[Curves]:
    def trial(density: float, alike: bool, number: int) -> dict[str, np.ndarray]:
        layout, luck = _random_trial(number, density, quick)
        return _contest(layout, 2, alike, luck, {})

    return [
        Curves(DENSITY, AGE, series, title=title, yscale="log")
        for title, series in zip(MODELS, _against(_densities(quick), trial, quick), strict=True)
    ]


def fig9(quick: bool) -> list[Curves]:
    def trial(density: float, alike: bool, number: int) -> dict[str, np.ndarray]:
        (layout, luck), rule = _random_trial(number, density, quick), _printed(alike)[1]
        kinds = {"correlated": layout.correlation, "independent": np.eye(luck.shape[2])}
        return {
            f"K = {k}, {kind}": _running_mean(
                scheduling.play(rule, False, -1.0, k, layout.chances(k, alike), e, luck)[0]
            )
            for kind, e in kinds.items()
            for k in (2, 3)
        }

    panels = zip(MODELS.items(), _against(_densities(quick), trial, quick), strict=True)
    return [
        Curves(DENSITY, AGE, series, title=f"{title}, {_printed(alike)[0]}", yscale="log")
        for (title, alike), series in panels
    ]


FIGURES = [
    PaperFigure("fig3", "Fig. 3: the two scenarios, N = 4 and N = 30", fig3),
    PaperFigure("fig4", "Fig. 4: real-time and estimated ᾱ; scenario I, K = 2", fig4),
    PaperFigure("fig5", "Fig. 5: ᾱ under the GWI policy; scenario I, K = 2", fig5),
    PaperFigure("fig6", "Fig. 6: the policies over time; scenario I, K = 2", fig6),
    PaperFigure("fig7", "Fig. 7: the policies by number of channels; scenario II, T = 500", fig7),
    PaperFigure("fig8", "Fig. 8: the policies by density; random layouts, K = 2, T = 500", fig8),
    PaperFigure("fig9", "Fig. 9: with and without correlation; random layouts, T = 500", fig9),
]
