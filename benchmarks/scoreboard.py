"""Hold measurements to their goals, and lay them out as a page."""

import os
import platform
import re
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import psutil

from benchmarks.case import OURS, Goal

_PACKAGES = ("numba", "stormpy", "quantecon", "mdpsolver", "pymdptoolbox", "markovianbandit-pkg")
_WORDS = {
    "total": ("description to answer", " s"),
    "solve": ("solve alone", " s"),
    "memory": ("memory beyond imports", " MB"),
    "peak": ("peak memory", " MB"),
}


def machine() -> str:
    name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    versions = []
    for package in _PACKAGES:
        try:
            versions.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    return (
        f"{name[1] if name else platform.machine()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        + ", ".join(versions)
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _read(entry: dict[str, Any], measure: str) -> float:
    return (entry | entry["notes"])[measure]


def judged(goal: Goal, entries: dict[str, Any]) -> dict[str, Any]:
    """The goal and our measurement in words, and whether it is met."""
    words, unit = _WORDS.get(goal.measure, (goal.measure, ""))
    is_ratio = goal.kind == "ratio"
    wanted = f"{_number(goal.target)}×" if is_ratio else f"{goal.kind} {_number(goal.target)}{unit}"
    verdict = {"goal": f"{words}: {wanted}", "measured": "no right answer", "met": False}
    if not entries[OURS].get("right"):
        return verdict
    ours = _read(entries[OURS], goal.measure)
    if not is_ratio:
        met = ours <= goal.target if goal.kind == "at most" else ours >= goal.target
        return verdict | {"measured": _number(ours) + unit, "met": met}
    rivals = {n: _read(e, goal.measure) for n, e in entries.items() if n != OURS and e.get("right")}
    if not rivals:
        return verdict | {"measured": "no rival was right"}
    best = min(rivals, key=rivals.__getitem__)
    ratio = rivals[best] / max(ours, 1e-9)
    return verdict | {"measured": f"{_number(ratio)}× {best}", "met": ratio >= goal.target}


def _table(*rows: list[str]) -> list[str]:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return [lines[0], "|---" * len(rows[0]) + "|", *lines[1:], ""]


def _goal_row(goal: dict[str, Any]) -> list[str]:
    return [goal["goal"], goal["measured"], "met" if goal["met"] else "**missed**"]


def _entry_table(entries: dict[str, Any]) -> list[str]:
    right = [entry for name, entry in entries.items() if name != OURS and entry.get("right")]
    rows = [["Entry", "Total, s", "Solve, s", "Memory, MB", "Error", "Notes"]]
    for name, entry in entries.items():
        if "failed" in entry:
            rows.append([name, "", "", "", "", entry["failed"]])
            continue
        cells = []
        for measure in ("total", "solve", "memory"):
            cells.append(_number(entry[measure]))
            if name == OURS and right and entry[measure] > 0:
                cells[-1] += f" ({_number(min(e[measure] for e in right) / entry[measure])}×)"
        notes = "; ".join(f"{key} {_number(value)}" for key, value in entry["notes"].items())
        error = f"{entry['error']:.0e}" if entry["error"] else "0"
        rows.append([name, *cells, error + ("" if entry["right"] else ", wrong"), notes])
    return _table(*rows)


def case_lines(name: str, result: dict[str, Any]) -> list[str]:
    goals = [": ".join(_goal_row(goal)) for goal in result["goals"]]
    return [f"### {name}", "", *_entry_table(result["entries"]), *goals, ""]


def page(results: dict[str, Any]) -> str:
    cases = {name: case for own in results.values() for name, case in own.items() if case}
    goals = [[name, *_goal_row(goal)] for name, case in cases.items() for goal in case["goals"]]
    lines = [
        "# Scoreboard",
        "",
        "Written by `uv run --group peers python -m benchmarks`; [Benchmarks](benchmarks.md) gives "
        "the method. A ratio is the best right rival's figure over ours: above 1, we are ahead.",
        "",
        *(f"Measured on {text}." for text in sorted({case["machine"] for case in cases.values()})),
        "",
        "## Goals",
        "",
        *_table(["Case", "Goal", "Measured", ""], *goals),
        "## Every entry",
        "",
    ]
    for name, case in cases.items():
        lines += [f"### {name}", "", *_entry_table(case["entries"])]
    return "\n".join(lines)
