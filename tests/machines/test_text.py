"""Text works on a console and in a locale that lack our symbols."""

import importlib
import io
import os
import subprocess
import sys

import pytest

import structmdp as sm
from structmdp.catalogue import PAPERS
from structmdp.cli import main


def printed(monkeypatch, encoding, show):
    """What `show()` writes to a console with that encoding, which raises for a symbol it lacks."""
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
        show()
    console.flush()
    return console.buffer.getvalue().decode(encoding)


def test_a_counterexample_prints_on_cp1252(monkeypatch):
    model = sm.build(0, ["go"], lambda s, a: [(1, 1 - s, s)])
    verdict = sm.verify.stochastically_monotone(model, along="state")

    for text in (verdict, verdict.counterexample.description):
        assert "state>=1" in printed(monkeypatch, "cp1252", lambda text=text: print(text))


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "ΔV₁ ≥ λ·ᾱ − x² ± 語"),
        ("cp1252", r"DeltaV1 >= lambda·alpha-bar - x² ± \u8a9e"),
        ("ascii", r"DeltaV1 >= lambda*alpha-bar - x^2 +/- \u8a9e"),
    ],
)
def test_only_the_symbols_that_a_console_lacks_are_spelled_out(monkeypatch, encoding, expected):
    claim = sm.verify.Claim("ΔV₁ ≥ λ·ᾱ − x² ± 語", check=lambda: True)

    assert printed(monkeypatch, encoding, lambda: print(claim.at(), [claim])).count(expected) == 2


@pytest.mark.parametrize("paper", PAPERS)
def test_a_papers_claims_and_figures_print_on_cp1252(monkeypatch, paper):
    package = PAPERS[paper].module.removesuffix(".model")
    claims = importlib.import_module(f"{package}.claims").CLAIMS
    figures = importlib.import_module(f"{package}.figures").FIGURES
    text = printed(monkeypatch, "cp1252", lambda: print(claims, figures))

    assert text.count("Claim(") >= len(claims) and r"\u" not in text


def test_a_commands_table_keeps_its_columns_on_cp1252(monkeypatch):
    def sweep():
        with pytest.raises(SystemExit):
            main(["sweep", "replacement", "--over", "price=λ,5", "--workers", "1"])

    heading, row, _ = printed(monkeypatch, "cp1252", sweep).splitlines()

    assert row.startswith("lambda ") and row.index("False") == heading.index("converged")


def test_files_are_utf8_whatever_the_locale(tmp_path):
    script = r"""
import structmdp as sm

label = "\u03bb"
model = sm.build(label, [label], lambda s, a: [(1, s, 2)])
sm.write_model(model, "model.csv")
assert list(sm.read_model("model.csv").actions) == [label]
sm.save_solution(sm.solve(model), "solution.npz")
assert sm.load_solution("solution.npz").policy[label] == label
for _ in range(2):
    table = sm.sweep(lambda name: model, {"name": [label]}, executor=sm.Executor(), resume="log")
sm.write_table("table.csv", ["name"], [list(table.name)])
"""
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | locale, check=True
    )

    for name in ("model.csv", "table.csv"):
        assert "λ".encode() in (tmp_path / name).read_bytes()


def test_natural_convexity_is_spelled_out_on_cp1252(monkeypatch):
    model = sm.build(0, ["go"], lambda s, a: [(1, 1 - s, s)])
    verdict = sm.verify.l_natural_convex_value(sm.Coupled([model] * 2, []), ["state_0", "state_1"])

    assert "L-natural-convex" in printed(monkeypatch, "cp1252", lambda: print(verdict))
