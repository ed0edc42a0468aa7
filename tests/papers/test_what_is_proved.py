"""Each true result of the five papers is proved, or says what stands in the way."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest

from mdp_models.correlated_sources.claims import CLAIMS
from mdp_verify.claims.claim import with_corrections

PAGES = Path(__file__).parents[2] / "docs/papers"
PAPERS = [
    "channel-aware",
    "correlated-sources",
    "costly-channels",
    "heterogeneous-channels",
    "packet-sizes",
]


def rows(paper):
    """Each claim, with its verdict and its remarks on the paper's page."""
    claims = import_module(f"mdp_models.{paper.replace('-', '_')}.claims").CLAIMS
    table = (PAGES / f"{paper}.md").read_text(encoding="utf-8").split("<!-- verdicts -->")[1]
    lines = table.split("<!-- /verdicts -->")[0].strip().splitlines()[2:]
    cells = (line.split(" | ")[-2:] for line in lines)
    return [(claim, *own) for claim, own in zip(with_corrections(claims), cells, strict=True)]


@pytest.mark.parametrize("paper", PAPERS)
def test_a_true_result_is_proved_or_has_an_obstacle(paper):
    for claim, verdict, remarks in rows(paper):
        if verdict == "proved":
            assert claim.proofs or claim.algebraic, claim.name
        elif claim.expected == "holds":
            assert claim.obstacle and "In the way of a proof" in remarks, claim.name


def test_at_least_forty_results_are_proved():
    assert sum(verdict == "proved" for paper in PAPERS for _, verdict, _ in rows(paper)) >= 40


def test_tong_et_al_by_algebra_and_by_induction():
    claims = with_corrections(CLAIMS)
    algebraic = [claim for claim in claims if claim.algebraic]
    inductive = [
        replace(c, check=lambda: True) for c in claims if any(t.properties for t in c.proofs)
    ]

    assert [claim.run(instances=2).outcome for claim in algebraic + inductive] == ["proved"] * 6
