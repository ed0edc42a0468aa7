"""Zhou and Saad's Figs. 3–8. The paper gives no grids of K, M or λ; those here are ours."""

from dataclasses import replace
from functools import partial
from typing import Any

from structmdp import Coupled, Executor, Solution, compare_over, solve
from structmdp.figures import Curves, PaperFigure, PolicyGrid, comparison_curves, policy_grid

from .model import system
from .policies import POLICIES, greedy

compared = partial(compare_over, check_caps=False, executor=Executor())


def caps(cap: int) -> dict[str, int]:
    return {"device_age_cap": cap, "receiver_age_cap": cap, "buffer_age_cap": cap}


def optimum(model: Any) -> Solution:
    """The optimal policy that, on a tie, prefers the first device (footnote 6) and continuing."""
    return solve(model, check_caps=False).with_ties_to_first()


def sampling_map(solution: Any, title: str, **fixed: int) -> PolicyGrid:
    grid = policy_grid(solution, "device_age_0", "receiver_age_0", fixed)
    return replace(grid, title=title, xlabel="AoI at the device", ylabel="AoI at the receiver")


def fig3(quick: bool) -> list[PolicyGrid]:
    solution = optimum(system(packets=4, success=0.8))
    panels = {"(a) D = 1": 1, "(b) D = 3": 3}
    return [sampling_map(solution, title, packets_left_0=left) for title, left in panels.items()]


def fig4(quick: bool) -> list[PolicyGrid]:
    fixed = {"receiver_age_0": 5, "receiver_age_1": 5, "packets_left_0": 1, "packets_left_1": 1}
    panels = []
    for letter, success, packets in [
        ("a", (0.7, 0.7), (4, 4)),
        ("b", (0.7, 0.8), (4, 4)),
        ("c", (0.7, 0.7), (4, 2)),
    ]:
        solution = optimum(system(packets, success, **caps(5 if quick else 10)))
        grid = policy_grid(solution, "device_age_0", "device_age_1", fixed)
        title = f"({letter}) λ = {success}, L = {packets}"
        panels.append(
            replace(grid, title=title, xlabel="AoI at device 1", ylabel="AoI at device 2")
        )
    return panels


def fig5(quick: bool) -> list[Curves]:
    def pair(alike: bool, rate: float) -> Coupled:
        return system(3, (rate, rate if alike else 0.7), **caps(4 if quick else 10))

    rates = [0.5, 0.9] if quick else [k / 10 for k in range(3, 11)]
    table = compared(pair, {"rate": rates, "alike": [True, False]}, POLICIES)
    labels = {"rate": "channel reliability λ₁", "gain": "average AoI at the receiver"}
    panels = comparison_curves(table, labels=labels, policies=["optimal", *POLICIES])
    titles = "(a) λ₂ = λ₁", "(b) λ₂ = 0.7"
    return [replace(panel, title=title) for panel, title in zip(panels, titles, strict=True)]


CASES = {"(a) uniform": (2, 2), "(b) nonuniform": (2, 3)}
MANY: dict[str, Any] = POLICIES | {"greedy, ties at random": partial(greedy, random_ties=True)}
LABELS = {
    "K": "number of devices K",
    "rate": "channel reliability λ",
    "gain": "average AoI per device",
}


def per_device_age(case: str, grid: dict[str, Any], channels: int, quick: bool) -> Curves:
    """The mean of the first 10,000 slots, as in the paper; the base policy's exact long run."""

    def devices(K: int = 4 if quick else 30, rate: float = 0.8) -> Coupled:
        packets = [size for size in CASES[case] for _ in range(K // 2)]
        return system(packets, rate, channels, **caps(8 if quick else 100))

    steps = 200 if quick else 10_000
    table = compared(devices, grid, MANY, max_states=0, steps=steps, runs=5, warmup=0)
    (panel,) = comparison_curves(table, per="arm", labels=LABELS, policies=[*MANY])
    return replace(panel, title=f"{case}, M = {channels}")


def fig6(quick: bool) -> list[Curves]:
    grid, panels = {"K": [2, 4] if quick else [10, 20, 30, 40, 50]}, []
    for case in CASES:
        one, two = (per_device_age(case, grid, channels, quick) for channels in (1, 2))
        printed = replace(one.series[1], label="base, chances as printed")  # they ignore M
        panels += [one, replace(two, series=[*two.series, printed])]
    return panels


def fig7(quick: bool) -> list[Curves]:
    rates = [0.5, 1] if quick else [0.2, 0.3, 0.4, 0.6, 0.8, 1]
    return [per_device_age(case, {"rate": rates}, 1, quick) for case in CASES]


def fig8(quick: bool) -> list[PolicyGrid]:
    solutions = {
        rate: optimum(system(4, 0.8, arrival=rate, **caps(4 if quick else 10)))
        for rate in (0.5, 0.8)
    }
    return [
        sampling_map(
            solutions[rate],
            f"({letter}) D = {left}, ρ = {rate}",
            buffer_age_0=3,
            packets_left_0=left,
        )
        for letter, left, rate in [("a", 1, 0.5), ("b", 3, 0.5), ("c", 1, 0.8)]
    ]


FIGURES = [
    PaperFigure("fig3", "Fig. 3. The optimal policy of one device; L = 4, λ = 0.8.", fig3),
    PaperFigure(
        "fig4", "Fig. 4. Two devices, at receiver ages 5 and one packet left.", fig4, columns=3
    ),
    PaperFigure("fig5", "Fig. 5. Two devices with L = 3, evaluated exactly.", fig5),
    PaperFigure("fig6", "Fig. 6. Many devices; λ = 0.8, caps 100, 95% bands.", fig6),
    PaperFigure("fig7", "Fig. 7. Thirty devices; caps 100, 95% bands.", fig7),
    PaperFigure(
        "fig8", "Fig. 8. Random arrivals, at buffer age 3; L = 4, λ = 0.8.", fig8, columns=3
    ),
]
