"""The prover of inequalities, on false ones that no sample would catch."""

import pytest
import sympy

from formulas import arms
from mdp_core.symbolic import trace
from mdp_core.symbolic.signs import ParameterRegion
from mdp_verify.formulas.typed_formulas import ratio_of, typed


@pytest.fixture(scope="module")
def shows():
    names = {"p": "success", "r": "base", "n": "n"}
    case = trace(arms.exponential, ["0 < success <= 1", "base >= 1", "base*(1 - success) < 1"]).case
    region = ParameterRegion(case.logic.case(case.about(["success"])), ["success", "base"])

    def shows(text, strict):
        formula, _ = typed(text, {short: sympy.Symbol(name) for short, name in names.items()})
        return region.shows(ratio_of(region, formula, "n", 0, None, []), strict)

    return shows


@pytest.mark.parametrize(
    ("text", "nonnegative", "positive"),
    [
        ("r**n - 1 - n*(r - 1)", True, False),  # Bernoulli
        ("1 + n*p - (1 - p/2)**n", True, False),
        ("2 - (-p)**n", True, True),
        ("1 + (-1)**n", True, False),
        ("p*(2 - p) + r*r*p", True, True),
        ("(1 - p)*r + (r - 1)*p*p", True, False),  # 0 in a corner that is attained
        ("(1 - r*(1 - p))*r + p*p", True, True),
        ("(n - 30)**2 - 1/2", False, False),
        ("1000*n + 1000 - n*n", False, False),
        ("10**9 + n**3 - r**n", False, False),
        ("1 + (-1.001)**n / 2", False, False),
        ("(2*p - 1)**2 - 1/10**9", False, False),
        ("(2*p - 1)**2 + n - n*r/10**9", False, False),
        ("1 - p*p*r/10**9", False, False),
        ("1/(n - 100)**2", False, False),
    ],
)
def test_only_what_is_true_everywhere_is_shown(shows, text, nonnegative, positive):
    assert (shows(text, strict=False), shows(text, strict=True)) == (nonnegative, positive)
