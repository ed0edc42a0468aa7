"""Users' names stay text in proofs, formulas, tables and figures, and pdflatex compiles them."""

from itertools import product
from typing import NamedTuple

import matplotlib.pyplot as plt
import pytest
import sympy
from matplotlib.cbook import is_math_text
from matplotlib.text import Text

import structmdp as sm
from mdp_core.runtime.latex import in_math, in_text, variables
from mdp_verify.formulas.latex import latex

UP, DOWN = "100% up", "a & $b"
LABELS = [UP, DOWN, "critical", "cost_avg", "λ", "ñ", "队列", r"\input{x}", "}{", "[a]", "*", "x^2"]
LABELS += ["<~|>", "a--b", "two\nlines", "ą", "!`", "U+961F", "#1", 'say "hi"']


class State(NamedTuple):
    age: int
    link: str


@sm.family(caps={"age": "cap"})
def sensor(λ=0.7, critical=1, cost_avg=3, cap=20):
    def step(s, action):
        ok = λ if action == "send" and s.link == UP else 0
        cost = critical * s.age + cost_avg * (action == "send")
        for link in (UP, DOWN):
            yield ok / 2, State(1, link), cost
            yield (1 - ok) / 2, State(min(s.age + 1, cap), link), cost

    return sm.build(State(1, UP), ["wait", "send"], step)


def document(path, body):
    """With no package but the one that a formula's cases need."""
    head = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
    path.write_text(f"{head}\n{body}\n\\end{{document}}\n", encoding="utf-8")
    return path


def test_a_proof_compiles_whatever_the_names(tmp_path, pdflatex):
    wait, send = r"\input{x} & 50% $", "enviar_ñ λ 队列"

    def odd(λ=0.5, price_2=3, prices=(1, 2), base=2.0, critical=1, Q=1, 队列=1, note=DOWN):
        def step(s, action):
            p, price = λ * (action == send), price_2 * prices[1] + Q + 队列
            cost = critical * base**s.age + price * (action == send)
            return [(p, State(1, UP), cost), (1 - p, State(min(s.age + 1, 9), UP), cost)]

        return sm.build(State(1, UP), [wait, send], step)

    assume = "0 < λ < 1, price_2, prices, base > 1, critical > 0, Q, 队列"
    proofs = sm.verify.prove(odd, assume, f"threshold({send!r}, age)")
    proofs.save(tmp_path / "odd.tex")
    text = (tmp_path / "odd.tex").read_text(encoding="utf-8")

    assert proofs and "Output written" in pdflatex(tmp_path / "odd.tex")
    assert all(word in text for word in (r"\textit{critical}", r"\texttt{Q}", "ñ", r"\lambda"))


def test_a_sensors_proof_fits_a_page(tmp_path, pdflatex):
    from proofs.families import SENSOR, sensor

    sm.verify.prove(sensor, SENSOR, "threshold(send, age)").save(tmp_path / "sensor.tex")

    assert "(1 page" in pdflatex(tmp_path / "sensor.tex")


def test_a_formula_compiles_and_keeps_its_names(tmp_path, pdflatex):
    found = sm.verify.formula(sensor, "index", ["0 < λ <= 1", "critical > 0", "cost_avg >= 0"])
    text, link = found.latex(), sympy.Symbol("link")
    labels = [latex(sympy.Eq(link, sympy.Symbol(repr(label)))) for label in LABELS]
    powers = latex(sum(x**2 for x in sympy.symbols("rates[0] mu μ x_ x_1_ _ ñ 队列 p['a%']")))
    body = "\n".join(rf"\[{each}\]" for each in (text, powers, *labels))

    assert "Output written" in pdflatex(document(tmp_path / "formula.tex", body))
    assert r"\textit{critical}" in text and r"\textit{cost}{\_}\textit{avg}" in text
    assert r"{\%}" in text


def test_a_table_compiles_whatever_its_labels(tmp_path, pdflatex):
    latin = ["".join(map(chr, range(k, k + 8))) for k in range(0, 0x180, 8)]
    rows = [[label, 1.5] for label in (*LABELS, " [a]", *latin)]
    sm.write_table(tmp_path / "rows.tex", ["cost_avg", "λ ≤ 100%"], rows)

    assert "Output written" in pdflatex(document(tmp_path / "table.tex", r"\tiny\input{rows}"))


def test_names_that_differ_are_written_differently():
    labels = {*LABELS, *map("".join, product("a[(_ $λ队-", repeat=2)), "⟨U+961F⟩", "队"}
    names = ["mu", "μ", "p2", "p_2", "p[2]", "p['2']", "x", "x_", "x1", "V", "gamma", "γ"]
    written = variables(names, ["V", "x_{1}", r"\gamma"]).values()
    values = [sympy.Integer(1), *sympy.symbols("up 'up' '1' True 'True'")]

    assert (
        len({*map(in_text, labels)}) == len({in_math(x, "textsf") for x in labels}) == len(labels)
    )
    assert len({*written, "V", "x_{1}", r"\gamma"}) == len(names) + 3
    assert len({*map(latex, values)}) == len(values)


@pytest.mark.parametrize("draw", ["policy_map", "value_surface", "index_curves", "passive_sets"])
def test_a_figure_does_not_read_names_as_mathematics(draw, tmp_path):
    rest, send = r"$\oops$ rest", "$1 or $2"

    def step(s, action):
        for link in (r"$\up$", "$_^$"):
            yield 0.5, State(1 if action == send else min(s.age + 1, 4), link), s.age

    arm = sm.build(State(1, r"$\up$"), [rest, send], step)
    found = sm.solve(arm) if draw in ("policy_map", "value_surface") else sm.whittle_indices(arm)
    ax = getattr(sm.figures, draw)(found)
    sm.figures.save(ax, tmp_path / "figure.png", width="column")
    texts = [text.get_text() for text in ax.figure.findobj(Text)]
    plt.close(ax.figure)

    assert any("$" in text for text in texts) and not any(map(is_math_text, texts))
