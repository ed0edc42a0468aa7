"""For `storm_child`: what a property asks, from the formula that Storm parses.

What cannot be answered is refused here, before the model is expanded.
"""

import math
import re
from typing import Any

OFFERED = "P with F or U, R with F, C, C<=k or S, T with F, and S can be asked"
_OPERATORS = {"Probability": "P", "Reward": "R", "Time": "T", "LongRunAverage": "S"}
_PATHS = {
    "Eventually": "F", "Until": "U", "BoundedUntil": "U<=", "CumulativeReward": "C<=",
    "LongRunAverageReward": "S",
}  # fmt: skip
_TAKEN = {"P": ("F", "U", "U<="), "R": ("F", "C", "C<=", "S"), "T": ("F",), "S": ("S",)}
_REFUSED = {
    "Globally": "G (always); ask for 1 minus the probability of F, with the condition negated",
    "InstantaneousReward": "I (a reward at an instant)",
    "DiscountedCumulativeReward": "a discounted query; use --discount with --horizon",
    "DiscountedTotalReward": "a discounted query; use --discount",
    "Conditional": "a conditional query",
    "MultiObjective": "a multi-objective query; in its place, give --objective and --subject-to",
    "Game": "a query about a game",
}
_REWARD_BY_PLACE = re.compile(r"^\s*R\s*(?:\{\s*(\d+)\s*\})?(?=\s*(?:min|max)?\s*=)")
_QUOTED = re.compile(r'"[^"]*"')
# These read Storm's print, in which a variable called F, G, X or U has an operator or `)` next.
_NESTED = re.compile(r"\[|(?<![\w.])(?:[FGXU] (?![-+*/=<>&|?:^%]|!=)|U(?:rew|steps|time)?[<>{])")
_BOUND = re.compile(
    r'(?P<letter>^C| U)(?:\[[a-z, ]*\])?(?P<kind>steps|time|rew\{""\}|)(?:\[[a-z, ]*\])?'
    r"(?P<sign><=?|>=?|\[)(?P<rest>.*)"
)


def parsed(
    description: Any,
    properties: list[Any],
    query: str | None,
    among: str | None,
    fault: str | None,
    timed: bool,
    rewards: list[str] | None,
) -> tuple[dict[str, Any], dict[str, Any], Any]:
    """The fields of a `Question`, its conditions as Storm's formulas, and the whole formula.

    Without a `query`, the question is the JANI property "asked", and its filter is "among".
    A `fault` says why the query could not be rewritten.
    """
    given = {one.get_name(): one.get_raw_formula() for one in properties}
    if query is not None:
        given = {"asked": _formula(_with_reward_named(query, rewards), description, fault)}
        if among is not None:
            given["among"] = _formula(f"P=? [F ({among})]", description, fault)
    if "asked" not in given:
        raise ValueError(f"Storm cannot read this property. {OFFERED}.")
    formula = given["asked"]
    operator, path = _kind_of(formula)
    inner, conditions, steps = formula.subformula, {}, None
    if operator == "S":
        conditions["target"] = inner
    elif path == "F":
        conditions["target"] = inner.subformula
    elif path.startswith("U"):
        if path == "U<=" and inner.is_multi_dimensional:
            raise _not_offered("a path with several bounds")
        conditions = {"through": inner.left_subformula, "target": inner.right_subformula}
    if "among" in given:
        conditions["among"] = given["among"].subformula.subformula
    if any(_NESTED.search(_QUOTED.sub('""', str(one))) for one in conditions.values()):
        raise _not_offered("an operator inside a condition, as in nested or LTL properties")
    if path.endswith("<="):
        if timed:
            raise _not_offered("a bound on time in a CTMC")
        steps = _steps(inner, description)
    if fault is not None:
        raise ValueError(f"cannot read the query: {fault}. {OFFERED}.")
    maximise = (
        "max" in str(formula.optimality_type).lower() if formula.has_optimality_type else None
    )
    named = operator == "R" and formula.has_reward_model_name()
    fields = {"operator": operator, "path": path[0].replace("U", "F"), "steps": steps}
    fields |= {"maximise": maximise, "reward": formula.reward_name if named else None}
    return fields | {"timed": timed}, conditions, formula


def _formula(text: str, description: Any, fault: str | None = None) -> Any:
    import stormpy

    try:
        return stormpy.parse_property(text, description).get_raw_formula()
    except Exception as error:
        cause = fault or str(error).removeprefix("WrongFormatException: ").rstrip()
        raise ValueError(f"cannot read the query: {cause}.\n{OFFERED}.") from None


def _with_reward_named(query: str, names: list[str] | None) -> str:
    """PRISM counts reward structures from 1, and takes the first by default. Storm does neither."""
    match = _REWARD_BY_PLACE.match(query)
    if match is None or names is None:
        return query
    place = int(match[1] or 1)
    if not 1 <= place <= len(names):
        raise ValueError(f"the query needs reward structure {place}, and there are {len(names)}.")
    name = names[place - 1]
    return (f'R{{"{name}"}}' if name else "R") + query[match.end() :]


def _kind_of(formula: Any) -> tuple[str, str]:
    kind = type(formula).__name__.removesuffix("Formula")
    if (operator := _OPERATORS.get(kind.removesuffix("Operator"))) is None:
        raise _not_offered(_REFUSED.get(kind, f"{formula}, which is not one P, R, T or S operator"))
    if formula.has_bound:
        raise _not_offered(f"a comparison with a bound; ask for the number, with {operator}=?")
    inner = type(formula.subformula).__name__.removesuffix("Formula")
    is_total = re.fullmatch(r"C(\[[a-z, ]*\])?", str(formula.subformula))  # it has no class
    path = "S" if operator == "S" else "C" if is_total else _PATHS.get(inner)
    if path not in _TAKEN[operator]:
        raise _not_offered(_REFUSED.get(inner, f"{operator} with {formula.subformula}"))
    return operator, path


def _steps(path: Any, description: Any) -> int:
    """Storm's own print of the path alone tells the kind of its bound."""
    bound = _BOUND.search(_QUOTED.sub('""', str(path)))
    if bound is not None and bound["kind"] not in ("", "steps"):
        raise _not_offered(f"a bound on {'time' if bound['kind'] == 'time' else 'a reward'}")
    if bound is None or bound["sign"][0] != "<":
        raise _not_offered("a lower bound on the steps")
    if bound["letter"] == "C":  # it does not give its bound, as U does
        path = _formula(f"P=? [F<=({bound['rest']}) true]", description).subformula
    limit, strict = path.upper_bound_expression, bound["sign"] == "<"
    steps = math.nan if limit.contains_variables() else limit.evaluate_as_double()
    if not (steps.is_integer() and steps >= strict):
        raise ValueError(f"the bound {limit} is not a whole number of steps.")
    return int(steps) - strict


def _not_offered(what: str) -> ValueError:
    return ValueError(f"the query is not offered: it has {what}. {OFFERED}.")
