"""The API page is true, and what a release offered is still offered."""

import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest

import structmdp as sm
import surface
from surface import always, sensor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # of caps and rounded numbers

RELEASES = sorted((Path(__file__).parent / "data/stored").glob("surface-*.json"))
MADE_BY_FUNCTIONS = {  # so the manual does not promise their constructors
    "MDP", "Evaluation", "Solution", "ExactEvaluation", "ExactSolution", "ConstrainedSolution",
    "PolicyTable", "Truncation", "Regions", "Sensitivity", "StructuredSolution", "Tradeoff",
    "QueryAnswer", "Indices", "PartialIndices", "Relaxation", "Simulation", "Comparison",
}  # fmt: skip
SAME_DEFAULT = {  # None stands for these
    ("simulate", "*steps=10000"), ("simulate", "*runs=20"), ("evaluate", "*tol=1e-08"),
    ("solve", "*tol=1e-08"), ("solve", "*max_iterations=100000"),
    ("compare", "*steps=10000"), ("compare", "*runs=20"),
}  # fmt: skip
PASSED_ON = {
    "solve --tol", "solve --max-iterations", "sweep --tol", "compare --steps", "compare --runs",
    "compare --workers",
}  # fmt: skip


@pytest.fixture(scope="module")
def today():
    return surface.surface()


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def breaks(name, old, new):
    """The ways in which a call that fits the parameters `old` could fail on `new`."""
    by_place = [p for p in old if not p.startswith("*")]
    for before, after in zip(by_place, [*new, *[""] * len(old)], strict=False):
        if before not in (after, after.partition("=")[0]):
            yield f"{name}: {before} has become {after or 'nothing'}"
    named = {p.lstrip("*").partition("=")[0]: p.lstrip("*") for p in new}
    passed_on = any(p.startswith("**") for p in new)
    for before in (p for p in old if p.startswith("*") and (name, p) not in SAME_DEFAULT):
        key, own = before.lstrip("*").partition("=")[0], before.lstrip("*")
        if before.startswith("**") or key not in named:
            # Keywords are passed on to `solve`, so that is where they must be.
            if not (passed_on and (before[1] == "*" or before in surface.parameters(sm.solve))):
                yield f"{name}: {before} is gone"
        elif own not in (named[key], key):
            yield f"{name}: {before} has become {named[key]}"
    known = {p.lstrip("*").partition("=")[0] for p in old if "=" not in p}
    for after in new:
        if (
            "=" not in after
            and not after.startswith(("**", "..."))
            and after.lstrip("*") not in known
        ):
            yield f"{name}: {after} is required"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (["a", "b=1"], ["a", "c=0", "b=1"]),
        (["a", "b=1"], ["a", "*b=1"]),
        (["a", "b=1"], ["a", "b=2"]),
        (["a", "*b=1"], ["a", "*b=2"]),
        (["a", "*b=1"], ["a", "*b"]),
        (["a", "*b=1"], ["a"]),
        (["a", "*b=1"], ["a", "**options"]),
        (["a"], ["a", "*b"]),
    ],
)
def test_a_changed_signature_is_noticed(old, new):
    assert list(breaks("f", old, new)) and not list(breaks("f", old, [*old, "*more=0"]))


def test_every_released_name_takes_the_same_calls(release, today):
    assert not release["names"].keys() - today["names"].keys()
    assert not [
        fault
        for name, old in release["names"].items()
        if old is not None and name not in MADE_BY_FUNCTIONS
        for fault in breaks(name, old, today["names"][name])
    ]


def test_every_released_attribute_is_of_the_same_sort(release, today):
    faults = []
    for kind, attributes in release["attributes"].items():
        for name, old in attributes.items():
            new, place = today["attributes"][kind].get(name, "gone"), f"{kind}.{name}"
            if isinstance(old, list) and isinstance(new, list):
                faults += breaks(place, old, new)
            elif new != old and (old != "none" or new == "gone"):
                faults.append(f"{place} was {old}, and is {new}")

    assert not faults


def test_every_released_flag_is_taken_as_it_was(release, today):
    commands = {flag.split()[0] for flag in release["flags"]}
    required = {f for f, own in today["flags"].items() if own[0] and f.split()[0] in commands}

    # With no default of its own, a flag has that of the function behind it.
    same = {
        flag: [*own[:-1], "None"] for flag, own in release["flags"].items() if flag in PASSED_ON
    }

    assert {flag: today["flags"].get(flag) for flag in release["flags"]} == release["flags"] | same
    assert required <= release["flags"].keys()


def test_keywords_that_are_passed_on_have_their_effect():
    model = sensor()
    best = sm.solve(model, discount=0.5)

    assert sm.evaluate(model, best, discount=0.5).value == pytest.approx(best.value)
    assert sm.evaluate_exact(model, best, discount=0.5).value == pytest.approx(best.value)
    assert sm.grow_caps(model, discount=0.5).value == pytest.approx(best.value)
    assert sm.solve_exact(model, discount=None, horizon=1).value == 1
    assert sm.evaluate(model, always, discount=None).gain == pytest.approx(3 + 1 / 0.7)


def test_a_simulation_can_be_made_from_a_number_for_each_run():
    run = sm.Simulation(np.array([1.0, 2.0, 3.0]))

    assert (run.gain, run.upper) == pytest.approx((2, 2 + 4.302653 / 3**0.5))  # Student's t


def test_a_simulation_has_the_released_length_by_default():
    pair = sm.Coupled([sensor()] * 2, [sm.Budget(["send"], at_most=1)])
    run = sm.simulate(pair, sm.policies.myopic(pair), warmup=0, trace=True)

    assert run.trace.shape == (20, 10_000)


def circle(s, action):
    """An arm that is not indexable: a state rests at one charge, and works at a higher one."""
    moves = {
        "passive": [[0.005, 0.793, 0.202], [0.027, 0.558, 0.415], [0.736, 0.249, 0.015]],
        "active": [[0.718, 0.254, 0.028], [0.347, 0.097, 0.556], [0.015, 0.956, 0.029]],
    }
    reward = [0.699, 0.362, 0.715][s] * (action == "active")
    return [(chance, after, reward) for after, chance in enumerate(moves[action][s])]


@pytest.fixture(scope="module")
def specimens():
    found = surface.specimens()
    model, arm = found["MDP"], sm.build(0, ["passive", "active"], circle, rewards=True)
    proofs = sm.verify.prove(sensor, "price >= 0", properties="monotone_value(age)")
    pair = sm.Coupled([arm] * 2, [sm.Budget(["active"], exactly=1)])
    return found | {
        "Evaluation, horizon": sm.evaluate(model, always, horizon=3),
        "ExactEvaluation, discounted": sm.evaluate_exact(model, always, discount=0.5),
        "Simulation, horizon": sm.simulate(model, always, horizon=3, runs=2),
        "QueryAnswer": sm.QueryAnswer(1.0, 1.0, 1.0, True, 1, 0.0),
        "indices.witness": sm.whittle_indices(arm).witness,
        "Policy": found["Priority"],
        "ArmPolicy": found["Priority"],
        "Marginal": sm.solve(model).distribution("age"),
        "Tuning": sm.tune(model, lambda k: always, {"k": [1]}),
        "MeanField": sm.mean_field(pair, sm.policies.Priority(pair, lambda k, s, action: s)),
        "Regret": sm.learning.regret(model, {"always": always}, steps=2, runs=2),
        "Discovery": sm.verify.discover(model, truncation=False),
        "Proofs": proofs,
        "Proof": proofs[0],
        "Formula": sm.verify.formula(sensor, "gain"),
        "Regions": sm.regions(sensor, "price", 1, 2),
        "Sensitivity": sm.sensitivity(sm.solve(model), ["price"]),
    }


@pytest.mark.parametrize(("kind", "listed"), surface.promised().items())
def test_each_listed_attribute_is_on_a_real_result(specimens, kind, listed):
    real = [one for name, one in specimens.items() if name.split(",")[0] == kind]
    spaces = vars(sm.verify) | vars(sm.policies) | vars(sm.figures) | vars(sm.learning)
    exported = getattr(sm, kind, None) or spaces.get(kind)

    assert real and (not inspect.isclass(exported) or all(isinstance(x, exported) for x in real))
    for name, arguments in listed.items():
        owner = next((one for one in real if hasattr(one, name)), None)
        assert owner is not None, name
        if arguments is not None:
            taken = inspect.signature(getattr(owner, name)).parameters
            assert re.findall(r"\w+", arguments) == list(taken)[: len(arguments.split())], name


def test_each_listed_argument_is_taken():
    section = surface.PAGE.read_text(encoding="utf-8").split("\n## Arguments")[1].split("\n## ")[0]
    rows = [line.split("|")[1:3] for line in section.splitlines() if line.startswith("| `")]
    listed = {name: set() for _, of in rows for name in re.findall(r"`(\w+)`", of)}
    for names, of in rows:
        for function in re.findall(r"`(\w+)`", of):
            listed[function] |= set(re.findall(r"`(\w+)`", names))
    brief = {"simulate": {"steps": 5, "runs": 2, "check_caps": False}}

    assert listed["solve"] == set(inspect.signature(sm.solve).parameters) - {"model"}
    for function, names in listed.items():
        for name in names - set(inspect.signature(getattr(sm, function)).parameters):
            getattr(sm, function)(sensor(), always, **{name: None}, **brief.get(function, {}))
