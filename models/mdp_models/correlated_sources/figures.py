"""Figs. 3 to 9. Bands are 95% intervals, and all policies meet the same random numbers."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mdp_figures import Curves, PaperFigure, Series
from mdp_models.correlated_sources import scheduling
from mdp_models.correlated_sources.bounds import dual, horizon_optimum
from mdp_models.correlated_sources.radio import SIDE, Layout, scatter, sources_at

AGE = "Average network-level AoI"
DENSITY = "Density λ (sources per m²)"
MODELS = {"Identical channels": True, "Non-identical channels": False}
BOUND = "Lower bound (long run)"
LARGE_TRIALS = 200  # in Figs. 7 to 9; the paper's 10,000 would take hours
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
    """`samples` has a row for each trial."""
    mean = np.mean(samples, axis=0)
    half = 1.96 * np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))
    return Series(
        label, x, mean, mean - half, mean + half, "reference" if label == BOUND else "line"
    )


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
        least = np.array(layout.network(channels).least_residuals())
        known["bound"] = dual(best[:, 0], least, channels)[1]
        known["price"] = dual(best[:, 0], runs["True index"][1][-1], channels)[0]
    runs["Algorithm 3, corrected"] = scheduling.play(
        scheduling.WHITTLE, False, known["price"], channels, best, layout.correlation, luck
    )
    averages = {name: _running_mean(total) for name, (total, _) in runs.items()}
    return averages | {BOUND: np.full(luck.shape[1], known["bound"])}


def _against(
    xs: Sequence[Any], trials: Callable[[Any], Iterator[dict[str, np.ndarray]]]
) -> list[Series]:
    """Each policy's average at the last slot, for each x."""
    final: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    for x in xs:
        for trial in trials(x):
            for name, average in trial.items():
                final[name][x].append(average[-1])
    return [_band(name, xs, np.transpose(list(by_x.values()))) for name, by_x in final.items()]


def _random_trials(density: float, quick: bool) -> Iterator[tuple[Layout, np.ndarray]]:
    rng, sources = np.random.default_rng(3), sources_at(density)
    for luck in _luck(3 if quick else LARGE_TRIALS, 40 if quick else 500, sources):
        yield scatter(sources, rng), luck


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
    trials = _luck(5 if quick else 10_000, 200, 4)
    return [scheduling.play(_printed(alike)[1], estimated, -1.0, *shared, luck) for luck in trials]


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
        lucks = _luck(5 if quick else 10_000, 200, 4)
        trials = [_contest(SCENARIO_I, 2, alike, luck, known) for luck in lucks]
        series = [_band(name, range(1, 201), [run[name] for run in trials]) for name in trials[0]]
        slots, network = range(1, 5 if quick else 11), SCENARIO_I.network(2, alike)
        optimum = [horizon_optimum(network, t) / t for t in slots]
        series.append(Series("Optimum", slots, optimum, kind="reference"))
        panels.append(Curves("Slot t", AGE, series, title=title, xscale="log"))
    return panels


def fig7(quick: bool) -> list[Curves]:
    def panel(title: str, alike: bool) -> Curves:
        def trials(channels: int) -> Iterator[dict[str, np.ndarray]]:
            known: dict[Any, Any] = {}
            for luck in _luck(3 if quick else LARGE_TRIALS, 40 if quick else 500, 30):
                yield _contest(SCENARIO_II, channels, alike, luck, known)

        series = _against([2, 14] if quick else range(2, 15, 2), trials)
        return Curves("Channels K", AGE, series, title=title, yscale="log")

    return [panel(*model) for model in MODELS.items()]


def fig8(quick: bool) -> list[Curves]:
    def panel(title: str, alike: bool) -> Curves:
        def trials(density: float) -> Iterator[dict[str, np.ndarray]]:
            for layout, luck in _random_trials(density, quick):
                yield _contest(layout, 2, alike, luck, {})

        series = _against(_densities(quick), trials)
        return Curves(DENSITY, AGE, series, title=title, yscale="log")

    return [panel(*model) for model in MODELS.items()]


def fig9(quick: bool) -> list[Curves]:
    def panel(title: str, alike: bool) -> Curves:
        name, rule = _printed(alike)

        def trials(density: float) -> Iterator[dict[str, np.ndarray]]:
            for layout, luck in _random_trials(density, quick):
                kinds = {"correlated": layout.correlation, "independent": np.eye(luck.shape[2])}
                yield {
                    f"K = {k}, {kind}": _running_mean(
                        scheduling.play(rule, False, -1.0, k, layout.chances(k, alike), e, luck)[0]
                    )
                    for kind, e in kinds.items()
                    for k in (2, 3)
                }

        series = _against(_densities(quick), trials)
        return Curves(DENSITY, AGE, series, title=f"{title}, {name}", yscale="log")

    return [panel(*model) for model in MODELS.items()]


FIGURES = [
    PaperFigure("fig3", "Fig. 3: the two scenarios, N = 4 and N = 30", fig3),
    PaperFigure("fig4", "Fig. 4: real-time and estimated ᾱ; scenario I, K = 2", fig4),
    PaperFigure("fig5", "Fig. 5: ᾱ under the GWI policy; scenario I, K = 2", fig5),
    PaperFigure("fig6", "Fig. 6: the policies over time; scenario I, K = 2", fig6),
    PaperFigure("fig7", "Fig. 7: the policies by number of channels; scenario II, T = 500", fig7),
    PaperFigure("fig8", "Fig. 8: the policies by density; random layouts, K = 2, T = 500", fig8),
    PaperFigure("fig9", "Fig. 9: with and without correlation; random layouts, T = 500", fig9),
]
