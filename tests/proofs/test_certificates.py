"""A certificate is accepted only if it proves what it says, and about the model that is named."""

import ast
import copy
import json
import re
from pathlib import Path

import pytest

import structmdp as sm
from mdp_verify.proofs import checker
from proofs.families import BUFFER, SENSOR, Age, buffer, sensor
from structmdp.verify import prove, recheck

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "models/examples/sensor.py"
GONE = object()


@pytest.fixture(scope="module")
def capped():
    return prove(sensor, ["0 < success <= 1", "cap >= 1"], "threshold(send, age)").certificate


def changes(node, path=()):
    """Each way to leave out or alter one entry."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield (*path, key), GONE
            yield from changes(node[key], (*path, key))
    elif isinstance(node, int):
        yield path, not node if isinstance(node, bool) else node + 1
    elif isinstance(node, str):
        yield from ((path, f"{node} {change}") for change in ("+ 1", "- 1"))


def changed(certificate, path, value):
    node = found = copy.deepcopy(certificate)
    for key in path[:-1]:
        node = node[key]
    if value is GONE:
        del node[path[-1]]
    else:
        node[path[-1]] = value
    return found


def test_each_single_change_is_rejected_unless_the_proof_still_stands(capped):
    accepted = set()
    for path, value in changes(capped):
        try:
            recheck(changed(capped, path, value))
        except checker.Invalid:
            continue
        accepted.add((".".join(map(str, path)), None if value is GONE else value))

    assert accepted == {
        ("model.assumptions.2", "cap >= 1 + 1"),  # a narrower theorem
        ("model.states.0", None),  # a wider one: no step of the proof needs age >= 1
        ("model.states.0", "age >= 1 - 1"),
        ("model.actions.0.action.0", "wait + 1"),  # other names, which only a model can refute
        ("model.actions.0.action.0", "wait - 1"),
        ("model.fixed.price", None),
        ("model.fixed.price", 4),
        ("model.rewards", True),  # costs are stored negated, and the policy is the same
        ("lemmas.0.differences.0", None),  # not used
    }


def leaves(node):
    if isinstance(node, dict):
        yield from [node] if "sum" in node else ()
        node = list(node.values())
    for item in node if isinstance(node, list) else ():
        yield from leaves(item)


def add_and_take_away(certificate, use, other):
    """Two terms that cancel leave the identity true, so only the side conditions can object."""
    next(leaves(certificate["lemmas"][0]["proof"]))["sum"] += [use, other]


def rising(at, weight=(), **more):
    return {"lemma": 0, "at": [at], "weight": [list(weight)], **more}


@pytest.mark.parametrize(
    ("forge", "words"),
    [
        (lambda c: c["model"]["assumptions"].append("success > 1"), "cannot be met"),
        (lambda c: c["model"]["assumptions"].remove("success <= 1"), "not a probability"),
        (lambda c: c["model"]["states"].append("age <= 50"), "leaves the set"),
        (lambda c: c["model"]["states"].append("age*age >= 1"), "not convex"),
        (lambda c: c["model"].update(starts=[["0"]]), "initial state is outside"),
        (lambda c: c["lemmas"][0].update(constant="-1", differences=[]), "V = 0 does not"),
        (lambda c: c["lemmas"][0].update(proof={"holds": "no state"}), "not empty"),
        (lambda c: c["lemmas"][0].update(proof={"holds": "as it is"}), "without a reason"),
        (
            lambda c: c["lemmas"][0]["proof"]["cases"].__setitem__(0, {"unavailable": [0, 0]}),
            "absence is no reason",
        ),
        (lambda c: add_and_take_away(c, rising("age"), rising("age", ["-1"])), "may be negative"),
        (lambda c: add_and_take_away(c, *[rising("cap", ["0"])] * 2), "outside the set"),
        (lambda c: add_and_take_away(c, *[rising("age - 1/2", ["0"])] * 2), "need not be whole"),
        (
            lambda c: add_and_take_away(c, rising("age"), rising("age + 1", way=0, steps="-1")),
            "steps may be negative",
        ),
        (lambda c: add_and_take_away(c, *[rising("1", ["0"], way=0, steps="cap")] * 2), "outside"),
        (lambda c: next(leaves(c["theorems"])).update(scale=[["0"]], sum=[]), "may be negative"),
        (lambda c: next(leaves(c["theorems"])).update(take=0, sum=[]), "not one that will do"),
        (lambda c: next(leaves(c["theorems"]))["equal"].update(success="1"), "need not be 1"),
        (lambda c: c["theorems"][0]["property"].update(direction="decreasing"), "theorem 1"),
        (lambda c: c.update(version=3), "version 3"),
    ],
)
def test_each_rule_of_the_checker_stops_a_forgery(capped, forge, words):
    forged = copy.deepcopy(capped)
    forge(forged)

    with pytest.raises(checker.Invalid, match=words):
        recheck(forged)


def test_a_functions_shape_is_needed():
    certificate = prove(buffer, BUFFER, "convex_value").certificate
    assert recheck(certificate, buffer)

    certificate["model"]["functions"]["holding"]["shapes"].remove("convex")

    with pytest.raises(checker.Invalid, match="may be negative"):
        recheck(certificate)


def test_the_checker_stands_alone_and_only_it_makes_a_theorem():
    files = Path(checker.__file__).parent.glob("*.py")
    nodes = [n for file in files for n in ast.walk(ast.parse(file.read_text(encoding="utf-8")))]
    imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]

    assert imports and not [line for line in imports if re.search(r"mdp|from \.\.", line)]
    with pytest.raises(checker.Invalid):
        checker.Theorem({}, True, True, True, [], None, None, object())


def test_a_certificate_of_version_1_stays_valid():
    assert recheck(ROOT / "tests/data/stored/version-1-proof.json", sensor)


def test_reading_takes_memory_for_the_file_and_not_for_the_limit(monkeypatch):
    path = ROOT / "tests/data/stored/version-1-proof.json"
    monkeypatch.setattr(sm.limits, "file_bytes", 10**18)
    assert recheck(path)

    monkeypatch.setattr(sm.limits, "file_bytes", 100)
    with pytest.raises(sm.TooLargeError):
        recheck(path)


def test_recheck_exits_0_only_for_a_valid_certificate_of_that_model(cli, tmp_path):
    path, other = tmp_path / "proof.json", tmp_path / "other.py"
    model = f"{EXAMPLE}:sensor"
    assert (
        cli("prove", model, "--assume", SENSOR[0], "--set", "price=2.5", "--out", path).exit_code
        == 0
    )
    other.write_text(EXAMPLE.read_text().replace("s.age + 1", "s.age + 2"))

    assert cli("recheck", path).exit_code == cli("recheck", path, model).exit_code == 0
    assert cli("recheck", path, f"{other}:sensor").exit_code == 1
    assert cli("recheck", path, model, "--set", "price=3").exit_code == 1
    assert cli("recheck", path, "replacement").exit_code == 1
    assert cli("recheck", tmp_path / "missing.json").exit_code == 2

    text = path.read_text()
    path.write_text(json.dumps(changed(json.loads(text), ("model", "fixed", "price"), 4)))
    assert cli("recheck", path, model).exit_code == 1
    for broken in (text[: len(text) // 2], "", "[]", "null", "[" * 10**5):
        path.write_text(broken)
        assert cli("recheck", path, "--json").json["valid"] is False


def test_a_parameter_that_is_assumed_whole_is_traced_again_as_whole():
    assert recheck(prove(sensor, "whole(price)", "threshold(send)").certificate, sensor)


def test_lists_of_another_length_and_shared_names_are_traced_again():
    def store(age=3, chances=(0.5,)):
        def step(s, k):
            return [(chances[k], Age(1), s.age), (1 - chances[k], Age(min(s.age + 1, age)), s.age)]

        return sm.build(Age(1), range(len(chances)), step)

    assume, values = ["age >= 1", "probability(chances)"], {"chances": [0.1, 0.2]}

    assert recheck(prove(store, assume, "monotone_value", values=values).certificate, store)


def test_the_written_proof_has_the_equations_the_lemma_and_each_case(tmp_path):
    prove(sensor, [*SENSOR, "cap >= 1"], "threshold(send, age)").save(tmp_path / "proof.md")
    text = re.sub(r"\\text(?:it|sf)\{(\w+)\}|\\,", r"\1", (tmp_path / "proof.md").read_text())

    assert r"Q(age; send) = age + price + successV(1) + (1 - success)V(\min(age + 1, cap))" in text
    assert r"L_{1}(age) := V(age + 1) - V(age) \ge 0" in text
    assert r"+ 1 = (1 - success)L_{1}(age + 1) + 1 \ge 0" in text
