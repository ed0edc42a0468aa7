"""The scoreboard and the README's table are what the recorded results say."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture
def scoreboard(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return pytest.importorskip("benchmarks.scoreboard")


def test_the_pages_are_written_from_the_results(scoreboard):
    results = json.loads((ROOT / "benchmarks/results.json").read_text("utf-8"))
    readme = (ROOT / "README.md").read_text("utf-8")

    assert scoreboard.with_headlines(readme, results) == readme
    assert scoreboard.page(results) == (ROOT / "docs/scoreboard.md").read_text("utf-8")


def test_the_readme_shows_a_case_that_we_lose(scoreboard):
    def case(theirs):
        ours = {"total": 2.0, "right": True}
        wrong = {"total": 0.1, "right": False}
        return {
            "entries": {"structmdp": ours, "Storm": ours | {"total": theirs}, "mdpsolver": wrong}
        }

    readme = (ROOT / "README.md").read_text("utf-8")
    shown = scoreboard.with_headlines(readme, {"w": {"a loss": case(1.0), "a win": case(9.0)}})

    assert "| a loss | 2 s | **2× slower** than Storm |" in shown and "a win" not in shown


def test_the_readme_shows_no_case_without_a_peer(scoreboard):
    right = {"total": 2.0, "right": True}
    rivals = {"alone": {}, "beside ourselves": {"one thread": right}, "raced": {"Storm": right}}
    cases = {n: {"headline": True, "entries": {"structmdp": right} | e} for n, e in rivals.items()}
    shown = scoreboard.with_headlines((ROOT / "README.md").read_text("utf-8"), {"w": cases})

    assert [name for name in cases if f"| {name} |" in shown] == ["raced"]
