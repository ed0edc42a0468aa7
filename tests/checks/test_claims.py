"""Claims: sampling, shrinking, confirmation, and the `verify` command."""

import shlex
from fractions import Fraction

import pytest

import structmdp as sm
from checks.examples import sensor
from structmdp import verify

Claim, Between, Integers, Lists = verify.Claim, verify.Between, verify.Integers, verify.Lists


def threshold_of(success, price):
    return verify.threshold(sensor(success, price, cap=40), "send", truncation=False).threshold


def test_claim_that_compares_solves_holds_on_so_many_instances():
    claim = Claim(
        "The threshold rises with the price.",
        domain={"success": Between(0.3, 1), "price": Between(0, 9)},
        check=lambda success, price: (
            threshold_of(success, price) <= threshold_of(success, price + 2)
        ),
        instances=8,
    )

    claim.assert_expected()
    assert claim.run().outcome == "holds on 8 instances"


def test_failure_is_shrunk_confirmed_and_reproducible():
    claim = Claim(
        "Always sending is optimal.",
        domain={"success": Between(0.1, 1), "price": Between(0, 50)},
        check=lambda success, price: verify.equal(
            sm.solve(model := sensor(success, price)), sm.evaluate(model, lambda s: "send")
        ),
    )
    verdict = claim.run()

    assert (verdict.status, verdict.evidence) == ("fails", "exact")
    assert verdict.counterexample.parameters == {"success": 1, "price": 2}
    assert verdict.counterexample.reproduce == "claim.at(success=1, price=2)"
    assert claim.at(success=1, price=2).fails
    with pytest.raises(AssertionError, match="price=2"):
        claim.assert_expected()


def test_corners_are_tried():
    domain = {"a": Between(0, 1), "b": Integers(1, 10**6)}

    assert Claim("", domain=domain, check=lambda a, b: (a, b) != (1, 10**6)).run().fails


def test_same_seed_draws_the_same_instances():
    def drawn(seed):
        seen = []
        Claim("", domain={"a": Between(0, 1)}, check=lambda a: not seen.append(a)).run(seed=seed)
        return seen

    assert drawn(1) == drawn(1) != drawn(2)
    assert len(set(drawn(1))) == 30


def test_lists_shrink_and_keep_their_shared_length():
    domain = {
        "costs": Lists(Between(0, 20), Integers(1, 6), ascending=True),
        "rates": Lists(Between(0.1, 1), "costs"),
    }

    def check(costs, rates):
        assert len(costs) == len(rates)
        assert costs == sorted(costs)
        return len(costs) < 3 or costs[-1] < 2

    found = Claim("", domain=domain, check=check).run().counterexample

    assert found.parameters == {"costs": [0, 0, 2], "rates": [1, 1, 1]}


def test_failure_that_fractions_refute_is_not_reported():
    claim = Claim(
        "", domain={"x": Between(0, 1)}, check=lambda x: (x + x + x) / 3 == x, examples=[{"x": 0.1}]
    )

    assert claim.at(x=0.1).fails
    assert claim.run().holds


def test_check_that_asks_is_told_to_be_exact():
    calls = []

    def check(x, exact):
        calls.append((x, exact))
        return False

    Claim("", domain={"x": 0.7}, check=check).run()

    assert calls == [(0.7, False), (Fraction(7, 10), True)]


def test_claim_with_no_decided_instance_is_inconclusive():
    unknown = verify.Verdict("inconclusive", "", reason="too close")

    assert (
        Claim("", domain={"x": Between(0, 1)}, check=lambda x: None).run().status == "inconclusive"
    )
    assert (
        "too close" in Claim("", domain={"x": Between(0, 1)}, check=lambda x: unknown).run().reason
    )


def test_error_in_a_check_names_the_instance():
    with pytest.raises(ZeroDivisionError) as caught:
        Claim("", domain={"x": Between(0, 1)}, check=lambda x: 1 / x > 0).run()

    assert "x=0" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: Between(2, 1),
        lambda: Integers(0.5, 3),
        lambda: Claim("no check"),
        lambda: Claim("", check=lambda: True, expected="true"),
        lambda: Claim("", check=lambda: 3.5).run(),
        lambda: Claim("", check=lambda x: True).run(),
        lambda: Claim("", domain={"a": Lists(Between(0, 1), "n")}, check=lambda a: True).run(),
    ],
)
def test_bad_claims_are_refused(make):
    with pytest.raises(sm.InputError):
        make()


CLAIMS = """
from structmdp import verify

DOMAIN = {"xs": verify.Lists(verify.Between(0, 9), verify.Integers(1, 3))}
RIGHT = verify.Claim("|sum| <b>= 27", source="Me, Lemma 1, corrected", domain=DOMAIN,
                     check=lambda xs: verify.at_most(sum(xs), 27), obstacle="It is no MDP.")
WRONG = verify.Claim("sum <= 2.7", source="Me, Lemma 1", domain=DOMAIN, expected=%r, misprint=True,
                     check=lambda xs: verify.at_most(sum(xs), 2.7), correction=RIGHT,
                     obstacle="Never shown.")
CLAIMS = [WRONG, verify.Claim("It converges.", source="Me, Lemma 2", untestable="It is a limit.")]
"""


@pytest.fixture
def claims(tmp_path):
    def write(expected):
        path = tmp_path / f"my {expected}.py"
        path.write_text(CLAIMS % expected)
        return str(path)

    return write


def test_verify_exits_1_only_on_a_surprise(cli, claims):
    expected, surprised = cli("verify", claims("fails"), "--json"), cli("verify", claims("holds"))

    assert (expected.exit_code, surprised.exit_code) == (0, 1)
    assert [(row["claim"], row["verdict"], row["instances"] > 0) for row in expected.json] == [
        ("Lemma 1", "fails", True),
        ("Lemma 1, corrected", "holds", True),
        ("Lemma 2", "untestable", False),
    ]
    assert "UNEXPECTED" in surprised.stdout


def test_obstacle_is_shown_only_on_a_row_that_holds(cli, claims, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- verdicts --><!-- /verdicts -->")
    rows = cli("verify", claims("fails"), "--json").json
    printed = cli("verify", claims("fails"), "--write", str(page)).stdout

    assert [row["obstacle"] for row in rows] == [None, "It is no MDP.", None]
    for text in (printed, page.read_text(encoding="utf-8")):
        assert "It is no MDP." in text and "Never shown." not in text


def test_printed_command_reproduces_the_failure(cli, claims):
    found = cli("verify", claims("fails"), "--json").json[0]["counterexample"]
    again = cli(*shlex.split(found["reproduce"])[1:], "--json")

    assert found["parameters"] == {"xs": [3]}
    assert again.json[0]["verdict"] == "fails"


def test_table_is_written_between_the_markers_as_text(cli, claims, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("top\n<!-- verdicts -->\nold\n<!-- /verdicts -->\nbottom\n")

    assert cli("verify", claims("fails"), "--write", str(page)).exit_code == 0
    text = page.read_text(encoding="utf-8")
    assert text.startswith("top\n") and text.endswith("bottom\n") and "old\n" not in text
    assert r"\|sum\| &lt;b>= 27" in text
    assert "probable misprint" in text


def test_verify_refuses_bad_input(cli, claims, tmp_path):
    page = tmp_path / "plain.md"
    page.write_text("mine")

    assert cli("verify", "no-such-paper").exit_code == 2
    assert "Lemma 2" in cli("verify", claims("fails"), "--claim", "Lemma 9").stderr
    assert cli("verify", claims("fails"), "--write", str(page)).exit_code == 2
    assert page.read_text(encoding="utf-8") == "mine"
