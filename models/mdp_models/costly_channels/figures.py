"""Wu et al., Figs. 2 to 6, on systems drawn as in Section V. The paper gives no seeds."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from structmdp import Coupled, Executor, compare_over, evaluate, simulate, solve
from structmdp.figures import Curves, PaperFigure, Series, comparison_curves

from .index import arm
from .model import system
from .policies import LEARNING_POLICIES, POLICIES

SLOTS, RUNS, WINDOW = 250, 10, 50
LABELS = {
    "optimal": "opt",
    "gap": "% above the optimum",
    "users": "users N",
    "seed": "mean of the draws",
}


def draw(users: int, channels: int, seed: int, *, costly: bool = True, ages: int = 10) -> Coupled:
    rng = np.random.default_rng(seed)
    success, price = rng.uniform(0.7, 0.9, channels), rng.uniform(10, 20, channels) * costly
    holding = np.sort(rng.uniform(0, 20, (users, ages)))
    return system(holding.tolist(), success.tolist(), price.tolist())


def envelope(quick: bool) -> Curves:
    h, rho, charges = [1, 2, 4, 7, 11, 16], 0.8, np.linspace(0, 60, 3 if quick else 61)
    arms = [arm(h, rho, charge) for charge in charges]
    lines = [
        Series(
            f"θ = {theta}",
            charges[[0, -1]],
            [evaluate(a, sends, check_caps=False).gain for a in (arms[0], arms[-1])],
        )
        for theta in range(1, len(h) + 2)
        for sends in [(np.arange(1, len(h) + 1) >= theta).astype(int)]
    ]
    best = Series(
        "optimum", charges, [solve(a, check_caps=False).gain for a in arms], kind="reference"
    )
    return Curves("virtual cost λ", "average cost", [*lines, best])


def exact_costs(users: int, draws: int, costly: bool, ages: int) -> pd.DataFrame:
    family = partial(draw, channels=2, costly=costly, ages=ages)
    how: Any = {"max_states": ages**users, "check_caps": False, "executor": Executor()}
    return compare_over(family, {"users": [users]}, POLICIES, instances=draws, **how)


def _means(table: pd.DataFrame, x: str, y: str, title: str) -> Curves:
    shown = ["optimal", *POLICIES]
    (panel,) = comparison_curves(table, x, y, labels=LABELS, policies=shown, mean_over="seed")
    return replace(panel, title=title)


def offline(costly: bool, quick: bool) -> list[Curves]:
    table = exact_costs(3, 2, costly, 4) if quick else exact_costs(3, 20, costly, 10)
    return [_means(table, "policy", "gain", "cost"), _means(table, "policy", "gap", "gap")]


def offline_larger(quick: bool) -> list[Curves]:
    draws, ages = ({3: 2, 4: 2}, 3) if quick else ({3: 20, 4: 20, 5: 8, 6: 3}, 10)
    return [
        _means(
            pd.concat(exact_costs(*n, costly, ages) for n in draws.items()), "users", "gap", title
        )
        for costly, title in ((False, "τ = 0"), (True, "τ in [10, 20]"))
    ]


def moving_averages(users: int, quick: bool) -> dict[str, Any]:
    """By policy: each run's mean cost over its last `WINDOW` slots, at each slot."""
    model, slots = draw(users, users // 2, seed=0, ages=4 if quick else 10), 20 if quick else SLOTS
    averages = {}
    for name, make in LEARNING_POLICIES.items():
        with warnings.catch_warnings():  # only the trace is used
            warnings.filterwarnings("ignore", "There is no interval")
            runs = simulate(
                model,
                make(model),
                steps=slots,
                runs=2 if quick else RUNS,
                warmup=0,
                trace=True,
                check_caps=False,
            )
        assert runs.trace is not None
        totals, ends = np.pad(runs.trace.cumsum(axis=1), ((0, 0), (1, 0))), np.arange(1, slots + 1)
        starts = (ends - WINDOW).clip(min=0)
        averages[name.removesuffix("-online")] = (totals[:, ends] - totals[:, starts]) / (
            ends - starts
        )
    return averages


def transient(quick: bool) -> Curves:
    series = [
        Series.from_runs(name, range(1, runs.shape[1] + 1), runs)
        for name, runs in moving_averages(4 if quick else 10, quick).items()
    ]
    return Curves("slot", f"cost, mean of the last {WINDOW} slots", series)


def scaling(quick: bool) -> Curves:
    sizes = [2, 4] if quick else [4, 10, 20, 30, 40]
    runs = [moving_averages(users, quick) for users in sizes]
    last = {name: np.transpose([own[name][:, -1] for own in runs]) for name in runs[0]}
    series = [Series.from_runs(name, sizes, own) for name, own in last.items()]
    return Curves("users N, with N/2 channels", f"cost, mean of the last {WINDOW} slots", series)


FIGURES = [
    PaperFigure("fig2", "Wu et al., Fig. 2: each threshold's cost, and their envelope", envelope),
    PaperFigure("fig3", "Wu et al., Fig. 3: known channels, τ = 0", partial(offline, False)),
    PaperFigure("fig4", "Wu et al., Fig. 4: known channels, τ in [10, 20]", partial(offline, True)),
    PaperFigure("fig4-larger", "Wu et al., Figs. 3 and 4, carried on to six users", offline_larger),
    PaperFigure("fig5", "Wu et al., Fig. 5: unknown channels, N = 10, M = 5", transient),
    PaperFigure("fig6", "Wu et al., Fig. 6: unknown channels, after 250 slots", scaling),
]
