"""Run as a program: have Storm expand a PRISM or JANI file into DRN or UMB.

Its one argument is a JSON file of `expand`'s arguments. It imports nothing of the project, so that
it starts quickly.
"""

import importlib
import json
import os
import sys
from pathlib import Path
from typing import Any
from urllib.parse import unquote


def expand(
    source: str, idling: str | None, target: str, findings: str, *,
    floats: bool, asked: dict[str, Any] | None, named: bool,
) -> None:  # fmt: skip
    """Write the model to `target`, and to `findings` what Storm's file leaves out.

    `idling` is the same model with a self-loop added everywhere.
    With a property that is `asked`, the model has that property's reward alone; and in UMB it has
    its states' variables only if `named`, since they can double Storm's time.
    """
    import stormpy

    if source.lower().endswith(".drn"):  # it needs no expansion, but Storm reads the question
        assert asked is not None
        model = stormpy.build_model_from_drn(source)
        _alias_labels(model.labeling)
        question, conditions, _ = _question(None, [], asked, model)
        found = {"question": question, "sets": _sets(model, conditions)}
        Path(findings).write_text(json.dumps(found), encoding="utf-8")
        return
    named = named or not target.endswith(".umb")
    model, found = _expanded(source, asked, floats, named)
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
        idle, _ = _expanded(idling, asked, floats, named)
        if idle.nr_states != size:
            raise ValueError("it has deadlocks, whose rewards Storm drops. Give them self-loops")
        for name in paying:
            reward = idle.reward_models[name]
            restored[name] = [(state, str(reward.get_state_reward(state))) for state in stuck]
    Path(findings).write_text(json.dumps(found | {"deadlock_rewards": restored}), encoding="utf-8")


def _alias_labels(labels: Any) -> None:
    """A DRN file's label may be any text, and one in Storm's queries must be an identifier."""
    for name in labels.get_labels():
        for alias in {f"hex_{text.encode().hex()}" for text in (name, unquote(name))}:
            if not (name.isidentifier() or labels.contains_label(alias)):
                labels.add_label(alias)
                labels.set_states(alias, labels.get_states(name))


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
    asked: dict[str, Any] | None,
    floats: bool,
    named: bool,
) -> tuple[Any, dict[str, Any]]:
    import stormpy

    description, properties = _described(source)
    if asked is None:
        return _built(description, stormpy.BuilderOptions(build_full=True), floats), {}
    question, conditions, formula = _question(description, properties, asked, description)
    # Given a single formula, Storm stops exploring at its goal. A filter may ask about more.
    others = [formula, *conditions.values()] if "among" in conditions else []
    options = stormpy.BuilderOptions([formula, *others])
    options.set_build_state_valuations(named)
    model = _built(description, options, floats)
    return model, {"question": question, "sets": _sets(model, conditions)}


def _question(description: Any, properties: list[Any], asked: dict[str, Any], model: Any) -> Any:
    sys.path.append(str(Path(__file__).parent))  # last, so that its neighbours hide no module
    timed = model.model_type.name == "CTMC"
    parsed = importlib.import_module("storm_formula").parsed
    rewards = None
    if hasattr(description, "reward_models"):
        rewards = [reward.name for reward in description.reward_models]
    return parsed(description, properties, timed=timed, rewards=rewards, **asked)


def _sets(model: Any, conditions: dict[str, Any]) -> dict[str, list[int]]:
    import stormpy

    return {
        name: list(stormpy.model_checking(model, condition).get_truth_values_vector())
        for name, condition in conditions.items()
    }


def _described(source: str) -> tuple[Any, list[Any]]:
    import stormpy

    if source.lower().endswith(".jani"):
        description, properties = stormpy.parse_jani_model(source)
        return description, properties
    return stormpy.parse_prism_program(source, prism_compatibility=True), []


def _built(description: Any, options: Any, floats: bool) -> Any:
    import stormpy

    if not floats:
        try:
            return _checked(stormpy.build_model[stormpy.Rational], description, options)
        except Exception as error:
            if isinstance(error, _OutOfRange) or "WrongFormat" in str(error):
                raise
    return _checked(stormpy.build_model[float], description, options)  # as for roots


class _OutOfRange(Exception):
    def __str__(self) -> str:
        return (
            f"{self.args[0]} Widen the variable's range, or guard the update, also against mod 0. "
            "An int with no range is kept in 32 bits."
        )


def _checked(build: Any, description: Any, options: Any) -> Any:
    """Without Storm's checks, a variable that leaves its range wraps round."""
    options.set_exploration_checks()
    options.set_add_out_of_bounds_state(False)
    try:
        return build(description, options=options)
    except Exception as error:
        if "out-of-bounds" in str(error):
            raise _OutOfRange(str(error).removeprefix("WrongFormatException: ")) from None
        if " to one" not in str(error):  # "sum", or "some"
            raise
    # They also trip on rounding. The sums are checked when the model is read.
    options.set_exploration_checks(False)
    options.set_add_out_of_bounds_state()
    options.set_build_state_valuations()
    model = build(description, options=options)
    # Its label for that state misses one in which another variable was assigned as well.
    values = model.state_valuations
    (mark,) = (one for one in values.get_all_variables() if one.name == "_OutOfBoundsBit")
    if list(values.get_boolean_values(mark)):
        raise _OutOfRange("An update gives a variable an out-of-bounds value.")
    return model


if __name__ == "__main__":
    try:
        expand(**json.loads(Path(sys.argv[1]).read_text(encoding="utf-8")))
    except Exception as error:
        sys.exit(str(error))
    os._exit(0)  # the files are closed, and taking Python down in order is slow
