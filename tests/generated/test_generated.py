"""What is printed as proved, of generated models, is held against the models themselves.

The readers (theorems.py, formulas.py, values.py, expressions.py) import nothing of structmdp.
For a long run, which prints its counts and goes on after a failure:

    STRUCTMDP_GENERATED_MODELS=2000 pytest -n0 -s tests/generated -k long_run

With STRUCTMDP_GENERATED_SEED, an even seed and an odd one have no model in common.
"""

import itertools
import json
import os
import traceback
import zlib
from collections import Counter
from contextlib import contextmanager
from random import Random

import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

import structmdp as sm
from generated.formulas import Printed
from generated.models import FAMILIES, HEADER, cases
from generated.theorems import Theorems
from generated.values import Family, Wrong

MODELS = int(os.environ.get("STRUCTMDP_GENERATED_MODELS", 0))
SEED = os.environ.get("STRUCTMDP_GENERATED_SEED")
PROOF_SECONDS, FORMULA_SECONDS = 0.5, 1.5
FALSE = "false, empty or unreadable"
WITHDRAWN = "cross-check disagrees"


def distinct(strategy, count, start=0, keep=lambda key: True):
    """Cases that differ in their family or its assumptions. They are small, and are not shrunk."""
    found = {}
    quiet = {"database": None, "deadline": None, "suppress_health_check": list(HealthCheck)}
    for number in itertools.count(start * 10**6):
        seen = set()

        @seed(number)
        @settings(max_examples=60, phases=[Phase.generate], **quiet)
        @given(st.just(seen), strategy)
        def gather(seen, case):
            key = zlib.crc32(repr((case.source, case.assume)).encode())
            # Hypothesis follows each new case with variants of it, which would be as costly.
            if seen.isdisjoint(parts := {key, tuple(case.properties)}) and keep(key):
                found.setdefault(key, case)
            seen |= parts

        gather()
        if len(found) >= count:
            return list(found.values())[:count]


class Trial:
    """Counts and failures, over any number of cases."""

    def __init__(self, folder):
        self.folder, self.counts, self.failures = folder, Counter(), []

    def run(self, case):
        self.counts["models"] += 1
        self.case, self.path = case, self.folder / f"model_{self.counts['models']}.py"
        self.path.write_text(case.source, encoding="utf-8")
        self.space = space = {"__name__": __name__}
        exec(compile(case.source, self.path, "exec"), space)
        self.model, self.family = space["model"], Family(case.source)
        self.random = Random(case.source)
        if self._prove(case.properties):
            self._prove_apart(case.properties)
        if case.formula:
            self._formula(case.formula)

    def _fail(self, kind, asked, text):
        self.counts[kind] += 1
        self.failures.append(f"{self.path}, assuming {self.case.assume}: {asked}\n{text}")

    @contextmanager
    def _guarded(self, asked, refusable=False):
        """Any error is a failure, but for an InputError where the product may refuse."""
        self.refusal = ""
        try:
            yield
        except Wrong as error:
            self._fail(FALSE, asked, error)
        except Exception as error:
            if WITHDRAWN in str(error):
                self._fail("withdrawn", asked, error)
            elif refusable and isinstance(error, sm.InputError):
                self.refusal = str(error)
            else:
                self._fail("crashed", asked, traceback.format_exc(-4))

    def _note(self, what, verdict, asked, text):
        self.counts[f"{what} {verdict}"] += 1
        if WITHDRAWN in text:
            self._fail("withdrawn", asked, text)

    def _prove(self, properties):
        """The refusal, if there is one."""
        proofs = None
        with self._guarded(properties, refusable=True):
            proofs = sm.verify.prove(
                self.model, self.case.assume, properties, time_limit=PROOF_SECONDS
            )
        if proofs is None:
            return self.refusal
        self._read(proofs)
        return ""

    def _prove_apart(self, properties):
        """A refusal is of the model if the first two properties both get it."""
        refusals = [self._prove([text]) for text in properties[:2]]
        if refusals[0] and len({*refusals}) == 1:
            self.counts["models refused"] += 1
        else:
            refusals += [self._prove([text]) for text in properties[2:]]
            self.counts["properties refused"] += sum(map(bool, refusals))

    def _read(self, proofs):
        for proof in proofs:
            self._note("properties", proof.verdict, proof.property, str(proof))
        with self._guarded(proofs.scope):
            reader = Theorems(self.family, proofs.scope, self.random)
            for proof in proofs:
                with self._guarded(f"{proof}\n{proofs.scope}"):
                    if proof:
                        self.counts.update(reader.check(proof.statement))
                    elif proof.verdict == "vacuous":
                        reader.check_vacuous(proof.statement)
        if not any(proofs):
            return
        with self._guarded(f"recheck of {[proof.property for proof in proofs if proof]}"):
            again = sm.verify.recheck(json.loads(json.dumps(proofs.certificate)), self.model)
            assert again and again.scope == proofs.scope, str(again)
            assert {p.statement for p in again} == {p.statement for p in proofs if p}, str(again)
            self.counts["certificates rechecked"] += 1

    def _formula(self, question):
        found, actions = None, self.space.get("Action")
        members = {
            k: actions[question[k]] for k in ("active", "passive") if actions and k in question
        }
        with self._guarded(question, refusable=True):
            found = sm.verify.formula(
                self.model,
                assume=self.case.assume,
                time_limit=FORMULA_SECONDS,
                **question | members,
            )
        if found is None:
            self.counts["formulas refused"] += bool(self.refusal)
            return
        self._note("formulas", found.verdict, question, str(found))
        if found.verdict == "none":
            return
        with self._guarded(f"{question}\n{found}"):
            reader = Printed(self.family, str(found))
            self.counts.update(reader.check(self.random))
            _, last, _ = reader.pieces[-1]
            if self.case.rewrite and (reader.of == "threshold_cost" or "threshold" not in last):
                self._equal(found, reader, self.case.rewrite.format(last))

    def _equal(self, found, reader, text):
        verdict = None
        with self._guarded(f"equal to {text}\n{found}", refusable=True):
            verdict = sm.verify.equal(found, text)
        self._note("equal", "refused" if verdict is None else verdict.outcome, text, str(verdict))
        if verdict is not None and verdict.outcome == "proved":
            self.counts.update(reader.check_equal(text, self.random))


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_what_is_proved_of_generated_models_is_true(family, tmp_path):
    trial = Trial(tmp_path)
    for case in distinct(cases([family]), 24):
        if trial.counts["properties proved"] < 4:  # so a slow machine takes more, and still tests
            trial.run(case)

    assert not trial.failures, "\n\n".join(trial.failures)
    assert trial.counts["properties proved"] and trial.counts["comparisons"]


SENSOR = f"""{HEADER}

@sm.family(caps={{"state": "cap"}})
def model(success=0.5, price=3, cap=8):
    def step(age, action):
        p, cost = success * (action == "send"), age + price * (action == "send")
        yield p, 1, cost
        yield 1 - p, min(age + 1, cap), cost

    return sm.build(1, ["wait", "send"], step)
"""
SCOPE = (
    "For all real success and price with 0 < success <= 1 and price >= 0. Caps removed: cap.\n"
    "The states are all whole state with state >= 1."
)
ANYWHERE = ", wherever each of its points is a state."
THRESHOLD = "Some optimal policy takes 'send' from a threshold in state upwards."
INDEX = """proved: The Whittle index of 'send' with no cap.
  state*success*(state - 1)/2 + state - price
  The arm is indexable.
  In each state that offers 'send' and 'wait', for whole state >= 1.
  Assuming success > 0, success <= 1, price >= 0."""
COST = """proved: The average cost of a threshold policy with no cap.
  (threshold + 1)/2 + price/threshold
  The policy takes 'send' where state >= threshold, and 'wait' elsewhere.
  For whole threshold >= 1.
  With success=1."""


@pytest.mark.parametrize(
    ("statement", "scope", "complaint"),
    [
        (THRESHOLD.replace("upwards", "downwards"), SCOPE, "False"),
        ("The value is convex in state.", SCOPE, "False"),
        (
            "Among the states with state <= 3, some optimal policy never takes 'send'.",
            SCOPE,
            "False",
        ),
        (f"Where state >= 2, the value has V(1) + price >= V(state){ANYWHERE}", SCOPE, "False"),
        (f"The value has V(0) >= V(state){ANYWHERE}", SCOPE, "Empty"),
        ("Among the states with state == 2, the value is nonincreasing in state.", SCOPE, "Empty"),
        ("The value is lovely.", SCOPE, "Cannot read"),
        (THRESHOLD, SCOPE.replace("success <= 1", "success"), "allow a weight"),
        (THRESHOLD, SCOPE.replace("state >= 1", "1 <= state <= 8"), "said to be no state"),
    ],
)
def test_the_reader_rejects_false_theorems(statement, scope, complaint):
    assert Theorems(Family(SENSOR), SCOPE, Random(0)).check(THRESHOLD)["comparisons"]
    with pytest.raises(Wrong, match=complaint):
        Theorems(Family(SENSOR), scope, Random(0)).check(statement)


@pytest.mark.parametrize(
    ("text", "true", "false", "complaint"),
    [
        (INDEX, "- price", "- price + 1/1000", "False"),
        (INDEX, "(state - 1)/2", "(state + 1)/2", "False"),
        (INDEX, "state*success", "where price >= 1:\n    state*success", "Neither"),
        (COST, "(threshold + 1)", "(threshold - 1)", "False"),
        (COST, "whole threshold >= 1", "whole threshold >= -2", "False"),
    ],
    ids=["shifted", "off by one", "uncovered", "wrong cost", "wrong range"],
)
def test_the_reader_rejects_false_formulas(text, true, false, complaint):
    assert Printed(Family(SENSOR), text).check(Random(0))["comparisons"]
    with pytest.raises(Wrong, match=complaint):
        Printed(Family(SENSOR), text.replace(true, false)).check(Random(0))


@pytest.mark.skipif(not MODELS, reason="set STRUCTMDP_GENERATED_MODELS")
def test_long_run(tmp_path):
    trial, start = Trial(tmp_path), int(SEED or 0)
    for case in distinct(cases(), MODELS, start, lambda key: not SEED or key % 2 == start % 2):
        before = len(trial.failures)
        trial.run(case)
        for failure in trial.failures[before:]:
            print(f"\n{failure}", flush=True)
    counts = dict.fromkeys([FALSE, "crashed", "withdrawn"], 0) | trial.counts
    print("", *(f"{counts[name]:>10,} {name}" for name in sorted(counts)), sep="\n")

    assert not trial.failures
