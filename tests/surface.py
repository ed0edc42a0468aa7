"""The public surface as data: names, signatures, the attributes of real results, and flags.

Copied into a release's `tests` and run there, it prints that release's file for `data/stored`.
"""

import inspect
import json
import numbers
import re
import warnings
from collections.abc import Mapping
from enum import Enum
from pathlib import Path
from typing import NamedTuple

import numpy as np
import typer

import structmdp as sm
from structmdp.cli import _app

PAGE = Path(__file__).parents[1] / "docs/api.md"
ON_DEMAND = "horizon", "stage", "later", "goal"  # attributes that `dir` does not list


class Age(NamedTuple):
    age: int


@sm.family(caps={"age": "cap"})
def sensor(price=3, cap=25):
    def step(s, action):
        success, cost = (
            0.7 * (action == "send"),
            {"age": s.age, "energy": price * (action == "send")},
        )
        yield success, Age(1), cost
        yield 1 - success, Age(min(s.age + 1, cap)), cost

    return sm.build(Age(1), ["wait", "send"], step)


def always(state):
    return "send"


def specimens():
    """An object of each kind that users are handed, made with what every release offers."""
    model = sensor()
    pair = sm.Coupled([model, model], [sm.Budget(["send"], at_most=1)])
    solution = sm.solve(model)
    comparison = sm.compare(pair, {"whittle": sm.policies.whittle(pair)})
    curves = sm.figures.Curves("x", "y", [sm.figures.Series("line", [0, 1], [0, 1])])
    heard = []
    sm.solve(model, progress=heard.append)
    return {
        "MDP": model,
        "Coupled": pair,
        "Budget": pair.budgets[0],
        "Family": sensor,
        "model.origin": model.origin,
        "model.states": model.states,
        "ContinuousTime": sm.ContinuousTime(0, ["go"], lambda s, a: [(2, 1 - s, 1)]),
        "SemiMarkov": sm.SemiMarkov(0, ["go"], lambda s, a: [(1, 1 - s, 1, 2)]),
        "limits": sm.limits,
        "Evaluation": sm.evaluate(model, always),
        "Solution": solution,
        "Solution, discounted": sm.solve(model, discount=0.9),
        "Solution, horizon": sm.solve(model, horizon=3),
        "Solution, goal": sm.solve_until(model, Age(3)),
        "Solution, coupled": sm.solve(pair),
        "ExactEvaluation": sm.evaluate_exact(model, always),
        "ExactSolution": sm.solve_exact(model),
        "ExactSolution, discounted": sm.solve_exact(model, discount=0.5),
        "ExactSolution, horizon": sm.solve_exact(model, horizon=3),
        "ConstrainedSolution": sm.solve_constrained(model, {"energy": 1}),
        "StructuredSolution": sm.solve_structured(model, sm.Persists("send", "age")),
        "Persists": sm.Persists("send", "age"),
        "PolicyTable": solution.policy,
        "Truncation": solution.truncation,
        "Stop": solution.stop,
        "progress(now)": heard[0],
        "Tradeoff": sm.tradeoff(model, "energy"),
        "Indices": sm.whittle_indices(model),
        "PartialIndices": sm.partial_indices(model, {"send": 1}),
        "Relaxation": sm.relaxed_bound(pair),
        "Comparison": comparison,
        "comparison[name]": comparison["whittle"],
        "Simulation": sm.simulate(model, always, steps=50, runs=2),
        "Step": sm.Step(1, 2.0),
        "Executor": sm.Executor(1),
        "Priority": sm.policies.whittle(pair),
        "Matching": sm.policies.Matching(pair, [np.arange(25.0)] * 2),
        "Independent": sm.policies.Independent(pair, [always, always]),
        "Verdict": (verdict := sm.verify.threshold(solution, "send")),
        "verdict.thresholds": verdict.thresholds,
        "Counterexample": sm.verify.dominated(solution, "send").counterexample,
        "Claim": sm.verify.Claim("It holds.", check=lambda: True),
        "Series": curves.series[0],
        "Curves": curves,
        "PolicyGrid": sm.figures.policy_grid(solution, "age"),
        "PaperFigure": sm.figures.PaperFigure("fig1", "A line.", lambda quick: curves),
    }


def parameters(function):
    """Each as "name=default", after "*" if it is a keyword only, and "**" if it takes the rest."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    marks = {"KEYWORD_ONLY": "*", "VAR_KEYWORD": "**", "VAR_POSITIONAL": "..."}
    return [
        marks.get(p.kind.name, "")
        + p.name
        + ("" if p.default is p.empty else f"={p.default!r}".split(" at 0x")[0])
        for p in found
    ]


def sort_of(value):
    """A method's parameters; else what a caller can do with the value."""
    if inspect.isroutine(value):
        return parameters(value)
    sorts = {
        "none": type(None), "truth": bool | np.bool_, "fraction": numbers.Rational, "text": str,
        "float": numbers.Real, "dict": dict, "mapping": Mapping, "array": np.ndarray, "list": list,
        "tuple": tuple, "enum": Enum,
    }  # fmt: skip
    return next((name for name, kind in sorts.items() if isinstance(value, kind)), "object")


def attributes(specimen):
    found = {}
    for name in (name for name in sorted({*dir(specimen), *ON_DEMAND}) if not name.startswith("_")):
        try:
            found[name] = sort_of(getattr(specimen, name))
        except (AttributeError, sm.InputError):  # as a gain under a discount
            continue
    return found


def promised():
    """By kind of object, the attributes on the API page, and the arguments shown for a method."""
    listed = {}
    for line in PAGE.read_text(encoding="utf-8").split("\n## Attributes")[1].splitlines():
        if line.startswith("| `"):
            kinds, names = (re.findall(r"`(.+?)`", cell) for cell in line.split("|")[1:3])
            own = dict(re.fullmatch(r"(\w+)(?:\((.*)\))?", name).groups() for name in names)
            listed |= {kind: listed.get(kind, {}) | own for kind in kinds}
    return listed


def flags():
    return {
        f"{name} {flag}": [p.required, p.multiple, getattr(p, "is_flag", False), repr(p.default)]
        for name, command in typer.main.get_command(_app()).commands.items()
        for place, p in enumerate(command.params)
        for flag in (p.opts + p.secondary_opts if p.param_type_name == "option" else [f"#{place}"])
    }


def surface():
    spaces = {"": sm, "verify.": sm.verify, "policies.": sm.policies, "figures.": sm.figures}
    with warnings.catch_warnings(action="ignore"):
        return {
            "names": {
                prefix + name: parameters(getattr(space, name))
                for prefix, space in spaces.items()
                for name in space.__all__
            },
            "attributes": {kind: attributes(one) for kind, one in specimens().items()},
            "flags": flags(),
        }


def shown(found):
    """Less the attributes that the manual does not show, which were never promised."""
    pages = [page for page in PAGE.parent.rglob("*.md") if page.stem != "architecture"]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    listed = promised()
    named = {*re.findall(r"`(\w+)[`(]", text), *re.findall(r"\.(\w+)", text)}
    unlisted = named.difference(*listed.values())
    for kind, one in specimens().items():
        kinds = [kind, *(base.__name__ for base in type(one).__mro__)]
        own = unlisted.union(*(listed.get(name, ()) for name in kinds))
        found["attributes"][kind] = {k: v for k, v in found["attributes"][kind].items() if k in own}
    return found


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in rows.items()) + "\n}"
        for title, rows in shown(surface()).items()
    )
    print("{" + ",\n".join(sections) + "}")  # a line for each entry
