"""Hold measurements to their goals, and lay them out as a page and as the README's table."""

import os
import platform
import re
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import psutil

from benchmarks.case import OURS, Goal

_PACKAGES = ("numba", "stormpy", "quantecon", "mdpsolver", "pymdptoolbox", "markovianbandit-pkg")
_PEERS = (
    "mdpax",
    "bespoke NumPy",
    "Storm",
    "QuantEcon",
    "mdpsolver",
    "pymdptoolbox",
    "markovianbandit",
)
_BEGIN, _END = "<!-- written by python -m benchmarks -->", "<!-- to here -->"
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
    stopped = {name: entry["stopped"] for name, entry in entries.items() if "stopped" in entry}
    if not rivals and stopped and goal.measure in ("total", "solve"):
        best = min(stopped, key=stopped.__getitem__)
        ratio = stopped[best] / entries[OURS]["total"]  # only its whole time has a bound
        return verdict | {"measured": f"over {_number(ratio)}× {best}", "met": ratio >= goal.target}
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


def _cases(results: dict[str, Any]) -> dict[str, Any]:
    return {name: case for own in results.values() for name, case in own.items() if case}


def _lead(entries: dict[str, Any]) -> tuple[float, str] | None:
    """The best peer's time over ours, from description to answer; and that in words."""
    peers = {name: entry for name, entry in entries.items() if name.startswith(_PEERS)}
    times = {name: entry["total"] for name, entry in peers.items() if entry.get("right")}
    stopped = {name: entry["stopped"] for name, entry in peers.items() if "stopped" in entry}
    if not entries[OURS].get("right") or not (known := times or stopped):
        return None
    best = min(known, key=known.__getitem__)
    ratio, peer = known[best] / entries[OURS]["total"], best.partition(",")[0]
    if ratio < 1:
        return ratio, f"**{_number(1 / ratio)}× slower** than {peer}"
    return ratio, f"{'' if times else 'over '}{_number(ratio)}× faster than {peer}"


def _speed_table(cases: dict[str, Any]) -> list[str]:
    rows = [
        [name, f"{_number(case['entries'][OURS]['total'])} s", lead[1]]
        for name, case in cases.items()
        if (lead := _lead(case["entries"]))
    ]
    return _table(["Workload", "structmdp", "Beside the best peer"], *rows)


def with_headlines(readme: str, results: dict[str, Any]) -> str:
    """The README, with the headline cases that have a peer, and every case that we lose."""
    cases = _cases(results)
    lost = {name: c for name, c in cases.items() if (_lead(c["entries"]) or (1,))[0] < 1}
    shown = {name: case for name, case in cases.items() if case.get("headline")} | lost
    before, _, rest = readme.partition(_BEGIN)
    return "\n".join([before + _BEGIN, *_speed_table(shown), _END + rest.partition(_END)[2]])


def page(results: dict[str, Any]) -> str:
    cases = _cases(results)
    goals = [(name, goal) for name, case in cases.items() for goal in case["goals"]]
    lines = [
        "# Scoreboard",
        "",
        "Written by `uv run --group peers python -m benchmarks`; [Benchmarks](benchmarks.md) gives "
        "the method, and `benchmarks/results.json` every entry. A ratio is the best correct peer's "
        "figure over ours: above 1, we are ahead.",
        "",
        *(f"Measured on {text}." for text in sorted({case["machine"] for case in cases.values()})),
        "",
    ]
    for title, met in (("Goals missed", False), ("Goals met", True)):
        rows = [[name, *_goal_row(goal)[:2]] for name, goal in goals if goal["met"] == met]
        lines += [f"## {title}", "", *_table(["Case", "Goal", "Measured"], *rows)] if rows else []
    lines += [
        "## Libraries in place of our linear algebra",
        "",
        "Whole solves of 10⁵ states with one part swapped, the least time of three. Written by "
        "`python -m benchmarks.linear_algebra > benchmarks/linear_algebra.md`.",
        "",
        Path(__file__).with_name("linear_algebra.md").read_text(encoding="utf-8"),
    ]
    return "\n".join(lines)
