"""Zhou and Saad's Figs. 3–8. The paper gives no grids of K, M or λ; those here are ours."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from structmdp import Solution, evaluate, simulate, solve
from structmdp.figures import Curves, PaperFigure, PolicyGrid, Series, policy_grid

from .model import system
from .policies import base, greedy, suboptimal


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
    rates = [0.5, 0.9] if quick else [k / 10 for k in range(3, 11)]

    def gains(success: tuple[float, float]) -> dict[str, float]:
        model = system(3, success, **caps(4 if quick else 10))
        return {
            "optimal": solve(model, check_caps=False).gain,
            "suboptimal": evaluate(model, suboptimal(model), check_caps=False).gain,
            "base": base(model).gain,
            "greedy": evaluate(model, greedy(model), check_caps=False).gain,
        }

    def panel(title: str, points: list[dict[str, float]]) -> Curves:
        series = [Series(name, rates, [point[name] for point in points]) for name in points[0]]
        return Curves("channel reliability λ₁", "average AoI at the receiver", series, title=title)

    return [
        panel("(a) λ₂ = λ₁", [gains((rate, rate)) for rate in rates]),
        panel("(b) λ₂ = 0.7", [gains((rate, 0.7)) for rate in rates]),
    ]


CASES = {"uniform": (2, 2), "nonuniform": (2, 3)}
Point = dict[str, tuple[float, float, float]]  # a policy's mean age per device, and its interval


def per_device_age(case: str, devices: int, channels: int, success: float, quick: bool) -> Point:
    """The mean of the first 10,000 slots, as in the paper; the base policy's exact long run."""
    packets = [size for size in CASES[case] for _ in range(devices // 2)]
    model = system(packets, success, channels, **caps(8 if quick else 100))
    exact = base(model).gain / devices
    point = {"base": (exact, exact, exact)}
    for name, policy in {
        "suboptimal": suboptimal(model),
        "greedy": greedy(model),
        "greedy, ties at random": greedy(model, random_ties=True),
    }.items():
        run = simulate(
            model, policy, steps=200 if quick else 10_000, runs=5, warmup=0, check_caps=False
        )
        point[name] = (run.gain / devices, run.lower / devices, run.upper / devices)
    return point


def ages_panel(xlabel: str, xs: Sequence[Any], points: Sequence[Point], title: str) -> Curves:
    names = ["suboptimal", *(name for name in points[0] if name != "suboptimal")]
    series = []
    for name in names:
        mean, lower, upper = zip(*(point[name] for point in points), strict=True)
        series.append(Series(name, xs, mean, lower, upper))
    return Curves(xlabel, "average AoI per device", series, title=title)


def fig6(quick: bool) -> list[Curves]:
    counts, panels = [2, 4] if quick else [10, 20, 30, 40, 50], []
    for letter, case in zip("ab", CASES, strict=True):
        one, two = ([per_device_age(case, k, m, 0.8, quick) for k in counts] for m in (1, 2))
        for alone, shared in zip(one, two, strict=True):
            shared["base, chances as printed"] = alone["base"]  # they do not depend on M
        for channels, points in enumerate((one, two), start=1):
            title = f"({letter}) {case}, M = {channels}"
            panels.append(ages_panel("number of devices K", counts, points, title))
    return panels


def fig7(quick: bool) -> list[Curves]:
    rates = [0.5, 1] if quick else [0.2, 0.3, 0.4, 0.6, 0.8, 1]
    return [
        ages_panel(
            "channel reliability λ",
            rates,
            [per_device_age(case, 4 if quick else 30, 1, rate, quick) for rate in rates],
            f"({letter}) {case}, M = 1",
        )
        for letter, case in zip("ab", CASES, strict=True)
    ]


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
