"""From `--property 'threshold(replace, p_2)'` to that check."""

from __future__ import annotations

import ast
import inspect
import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import structmdp as sm

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation
    from mdp_verify.verdict import Verdict


def named_check(text: str) -> Callable[[Evaluation, bool], Verdict]:
    """The check of a solution, with or without larger caps. A bare word stands for itself."""
    from mdp_verify.properties.catalogue import BY_NAME

    checks = {name: BY_NAME[name].check for name in sorted(BY_NAME)}
    try:
        node = ast.parse(_with_field_quoted(text.strip()), mode="eval").body
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        name, arguments = _value(call.func), [_value(each) for each in call.args]
        options = {str(each.arg): _value(each.value) for each in call.keywords}
    except (SyntaxError, ValueError, TypeError):
        raise sm.InputError(
            f"--property {text}: write a name and its arguments, as 'threshold(replace, p_2)'."
        ) from None
    if not isinstance(name, str) or name not in checks:
        raise sm.InputError(f"--property {text}: the properties are {', '.join(checks)}.")
    signature = inspect.signature(checks[name])
    try:
        signature.bind(None, *arguments, **options)
    except TypeError as error:
        known = ", ".join(list(signature.parameters)[1:]) or "no arguments"
        raise sm.InputError(f"--property {text}: {error}. It takes {known}.") from None

    def check(solution: Evaluation, truncation: bool) -> Verdict:
        caps = {"truncation": truncation} if "truncation" in signature.parameters else {}
        return checks[name](solution, *arguments, **caps | options)

    return check


def _with_field_quoted(text: str) -> str:
    """In `threshold(speed=2, stock)` the first argument is the action, and no keyword."""
    from mdp_verify.properties.catalogue import BY_NAME

    call = re.fullmatch(r"(\w+)\s*\(\s*((\w+)\s*=[^,()]+)(.*)", text, re.DOTALL)
    if not call or call[1] not in BY_NAME or not (kind := BY_NAME[call[1]]).names_action:
        return text
    is_keyword = call[3] in inspect.signature(kind.check).parameters
    return text if is_keyword else f"{call[1]}({call[2]!r}{call[4]}"


def _value(node: ast.expr | None) -> object:
    match node:
        case ast.Name(word):
            return word
        case ast.List(items):
            return [*map(_value, items)]
        case ast.Tuple(items):
            return tuple(map(_value, items))
        case ast.Dict(keys, values):
            return dict(zip(map(_value, keys), map(_value, values), strict=True))
    return ast.literal_eval(node or "")
