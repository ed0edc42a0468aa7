"""Run as a program: have Storm expand a PRISM or JANI file into DRN or UMB.

Its one argument is a JSON file of `expand`'s arguments. It imports nothing of the project, so that
it starts quickly.
"""

import importlib
import json
import os
import re
import sys
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any


def expand(
    source: str, idling: str | None, target: str, findings: str, constants: str, *,
    rescale: bool, floats: bool, asked: dict[str, Any] | None, named: bool,
) -> None:  # fmt: skip
    """Write the model to `target`, and to `findings` what Storm's file leaves out.

    `idling` is the same model with a self-loop added everywhere. `constants` reads `N=3,p=0.5`.
    With a property that is `asked`, the model has that property's reward alone; and in UMB it has
    its states' variables only if `named`, since they can double Storm's time.
    """
    import stormpy

    if source.lower().endswith(".drn"):  # it needs no expansion, but Storm reads the question
        assert asked is not None
        model = stormpy.build_model_from_drn(source)
        question, conditions, _ = _question(None, [], asked, model)
        found = {"question": question, "sets": _sets(model, conditions)}
        Path(findings).write_text(json.dumps(found), encoding="utf-8")
        return
    _require_start_in_range(source, constants)
    named = named or not target.endswith(".umb")
    model, found = _expanded(source, constants, asked, rescale, floats, named)
    _export(model, target)
    stuck, restored = list(model.labeling.get_states("deadlock")), {}
    paying = [name for name, reward in model.reward_models.items() if reward.has_state_rewards]
    # On the way to a goal, a deadlock either ends the total or makes it infinite.
    if stuck and paying and not (asked and found["question"]["path"] == "F"):
        # Storm zeroes a deadlock's reward. Self-loops end the deadlocks, and renumber nothing.
        if idling is None:
            raise ValueError("it has deadlocks, whose rewards Storm drops. Give them self-loops")
        size, floats = model.nr_states, not model.is_exact
        del model
        idle, _ = _expanded(idling, constants, asked, rescale, floats, named)
        if idle.nr_states != size:
            raise ValueError("it has deadlocks, whose rewards Storm drops. Give them self-loops")
        for name in paying:
            reward = idle.reward_models[name]
            restored[name] = [(state, str(reward.get_state_reward(state))) for state in stuck]
    Path(findings).write_text(json.dumps(found | {"deadlock_rewards": restored}), encoding="utf-8")


def _export(model: Any, target: str) -> None:
    from stormpy import io

    if target.endswith(".umb"):
        options = io.UmbExportOptions()
        options.compression = io.CompressionMode.NO_COMPRESSION
        options.value_type = io.UmbExportValueType.DOUBLE
        io.export_to_umb(model, target, options=options)
    else:
        options = io.DirectEncodingExporterOptions()
        options.output_precision = 17
        io.export_to_drn(model, target, options=options)


def _expanded(
    source: str,
    constants: str,
    asked: dict[str, Any] | None,
    rescale: bool,
    floats: bool,
    named: bool,
) -> tuple[Any, dict[str, Any]]:
    import stormpy

    description, properties = _described(source, constants)
    if asked is None:
        return _built(description, stormpy.BuilderOptions(build_full=True), rescale, floats), {}
    question, conditions, formula = _question(description, properties, asked, description)
    # Given a single formula, Storm stops exploring at its goal. A filter may ask about more.
    others = [formula, *conditions.values()] if "among" in conditions else []
    options = stormpy.BuilderOptions([formula, *others])
    options.set_build_state_valuations(named)
    model = _built(description, options, rescale, floats)
    return model, {"question": question, "sets": _sets(model, conditions)}


def _question(description: Any, properties: list[Any], asked: dict[str, Any], model: Any) -> Any:
    sys.path.append(str(Path(__file__).parent))  # last, so that its neighbours hide no module
    timed = model.model_type.name == "CTMC"
    parsed = importlib.import_module("storm_question").parsed
    return parsed(description, properties, timed=timed, **asked)


def _sets(model: Any, conditions: dict[str, Any]) -> dict[str, list[int]]:
    import stormpy

    return {
        name: list(stormpy.model_checking(model, condition).get_truth_values_vector())
        for name, condition in conditions.items()
    }


def _described(source: str, constants: str, simplify: bool = True) -> tuple[Any, list[Any]]:
    import stormpy

    properties = []
    if source.lower().endswith(".jani"):
        description, properties = stormpy.parse_jani_model(source)
    else:
        description = stormpy.parse_prism_program(
            source, prism_compatibility=True, simplify=simplify
        )
    _require_kind(description)
    if constants:
        description, properties = stormpy.instantiate_constants(description, constants, properties)
    if undefined := [constant.name for constant in description.constants if not constant.defined]:
        raise ValueError(
            f"no value for {', '.join(undefined)}. Give one, as in --set {undefined[0]}=VALUE"
        )
    return description, properties


def _require_kind(description: Any) -> None:
    try:
        kind = description.model_type.name
    except ValueError:  # stormpy has no name for these
        kind = "timed automaton or game"
    if kind not in ("MDP", "DTMC", "CTMC"):
        raise ValueError(f"its type is {kind}; only MDP, DTMC and CTMC can be read.")


def _require_start_in_range(source: str, constants: str) -> None:
    """Storm checks updates against a variable's range, but not its initial value."""
    # Simplifying turns a variable that is never updated into a constant, and drops its range.
    description, _ = _described(source, constants, simplify=False)
    is_prism = hasattr(description, "modules")
    for name, *numbers in (
        _prism_ranges(description) if is_prism else _jani_ranges(description, source)
    ):
        start, low, high = (x if x is None else x.evaluate_as_double() for x in numbers)
        if (low is not None and start < low) or (high is not None and start > high):
            ends = "..".join("" if end is None else f"{end:.15g}" for end in (low, high))
            raise ValueError(
                f"{name} starts at {start:.15g}, outside its range [{ends}]. "
                "Widen the range, or change the initial value."
            )


# Asking Storm for an expression that the file leaves out is a segmentation fault, so the two
# functions below look in the text first.


def _prism_ranges(description: Any) -> Iterator[tuple[Any, ...]]:
    program = description.substitute_formulas().substitute_constants()
    declared = set(re.findall(r"(\w+): \[[^;]*\] init ", str(program)))
    own = [module.integer_variables for module in program.modules]
    for v in chain(program.global_integer_variables, *own):
        if v.name in declared:
            yield (
                v.name,
                v.initial_value_expression,
                v.lower_bound_expression,
                v.upper_bound_expression,
            )


def _jani_ranges(description: Any, source: str) -> Iterator[tuple[Any, ...]]:
    model, text = description.substitute_constants(), json.loads(Path(source).read_bytes())
    scopes = [(text, model.global_variables)]
    scopes += [(own, model.get_automaton(own["name"]).variables) for own in text["automata"]]
    for scope, variables in scopes:
        for item in scope.get("variables", ()):
            kind = item["type"]
            if "initial-value" in item and isinstance(kind, dict) and kind["kind"] == "bounded":
                v = variables.get_variable_by_name(item["name"])
                low = v.type.lower_bound if "lower-bound" in kind else None
                high = v.type.upper_bound if "upper-bound" in kind else None
                if not any(
                    x.contains_variables() for x in (v.init_expression, low, high) if x is not None
                ):
                    yield v.name, v.init_expression, low, high


def _built(description: Any, options: Any, rescale: bool, floats: bool) -> Any:
    import stormpy

    if not floats:
        options.set_exploration_checks()  # or a variable that leaves its range wraps round
        try:
            return stormpy.build_model[stormpy.Rational](description, options=options)
        except Exception as error:
            rounded = "do not sum to one" in str(error)
            if rounded and not rescale:
                advice = "If they were rounded, divide them by their sum with --set rescale=true."
                raise ValueError(f"{error} {advice}") from None
            if "WrongFormat" in str(error) and not rounded:
                raise
            floats = not rounded  # roots have no exact value
    # Storm's checks trip on rounding. The sums are checked when the DRN is read.
    options.set_exploration_checks(False)
    options.set_add_out_of_bounds_state()
    try:
        kind = float if floats else stormpy.Rational
        model = stormpy.build_model[kind](description, options=options)
    except Exception:
        if floats:
            raise
        model = stormpy.build_model[float](description, options=options)
    labels = model.labeling
    if labels.contains_label("out_of_bounds") and list(labels.get_states("out_of_bounds")):
        raise ValueError("an update gives a variable an out-of-bounds value")
    return model


if __name__ == "__main__":
    try:
        expand(**json.loads(Path(sys.argv[1]).read_text(encoding="utf-8")))
    except Exception as error:
        sys.exit(str(error))
    os._exit(0)  # the files are closed, and taking Python down in order is slow
