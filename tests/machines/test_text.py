"""Text works on a console and in a locale that lack our symbols."""

import io
import os
import subprocess
import sys

import pytest

from structmdp.cli import main

PRINTS_SYMBOLS = r"""
import importlib
import structmdp as sm
from structmdp.catalogue import PAPERS

model = sm.build(0, ["go"], lambda s, a: [(1, 1 - s, s)])
verdict = sm.verify.stochastically_monotone(model, along="state")
print(verdict)
print(sm.verify.l_natural_convex_value(sm.Coupled([model] * 2, []), ["state_0", "state_1"]))
claim = sm.verify.Claim("\u03bb \u00b1 \u8a9e", check=lambda: True)
print(claim.at(), [claim], claim.statement)
for paper in PAPERS.values():
    package = paper.module.removesuffix(".model")
    print(importlib.import_module(f"{package}.claims").CLAIMS)
    print(importlib.import_module(f"{package}.figures").FIGURES)
"""


@pytest.mark.parametrize(
    ("encoding", "claim", "others"),
    [
        ("utf-8", "λ ± 語", ["state>=1", "L♮-convex"]),
        ("cp1252", r"\u03bb ± \u8a9e", ["state>=1", r"L\u266e-convex"]),
    ],
)
def test_only_the_symbols_that_a_console_lacks_are_escaped(encoding, claim, others):
    text = subprocess.check_output(
        [sys.executable, "-c", PRINTS_SYMBOLS],
        env=os.environ | {"PYTHONIOENCODING": encoding},
        encoding=encoding,
    )

    assert text.count(claim) == 3 and all(other in text for other in others)


def test_a_commands_table_keeps_its_columns_on_cp1252(monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))

    with pytest.raises(SystemExit):
        main(["sweep", "replacement", "--over", "price=λ,5", "--workers", "1"])

    console.flush()
    heading, row, _ = console.buffer.getvalue().decode("cp1252").splitlines()
    assert row.startswith(r"\u03bb ") and row.index("False") == heading.index("converged")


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
