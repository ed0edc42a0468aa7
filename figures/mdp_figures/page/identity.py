"""Which model the page is about: its name, and every parameter."""

from __future__ import annotations

from bisect import bisect
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.model.kinds import components_as_written
from mdp_core.model.sources import Source, source_of, source_of_result
from mdp_core.runtime.display import model_facts
from mdp_core.runtime.limits import count_text
from mdp_core.solvers.criteria.finite_horizon import Horizon
from mdp_figures.page.markup import Html, folded, joined, table, tag
from mdp_figures.slices import action_texts, fixed_text

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation

_SHORT = 120  # tuned: letters of a value that are shown unfolded
_LONGEST = 20_000  # tuned: and that the page holds
_BRIEF = 40  # tuned: in the line under the title
_STAGES = 50  # tuned: whose parameters are compared
_HEADLINE = 240  # tuned: letters of all the parameters there, and of the start


def _is_default(source: Source, key: str) -> bool:
    return source.defaults.get(key) == (source.values or {})[key]


def name(result: Evaluation) -> str | None:
    source = source_of_result(result)
    if source is None and result.model.is_joint:
        parts = [*map(source_of, _components(result))]
        counts = Counter(part.name for part in parts if part) if all(parts) else Counter()
        return " + ".join(f"{count} × {kind}" for kind, count in counts.items()) or None
    return source.name if source and source.name != "<lambda>" else None


def _components(result: Evaluation) -> Sequence[object]:
    posed: Any = result.problem and result.problem.model
    return components_as_written(posed if hasattr(posed, "components") else result.model)


def _cut(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[:most]}… (cut, of {len(text):,} letters)"


def _shown(text: str) -> str:
    if len(text) <= _SHORT:
        return text
    return folded(f"{text[:_SHORT]}… (open for the rest)", _cut(text, _LONGEST))


def headline(result: Evaluation) -> Html:
    """The parameters, those that are not at their defaults first; the size; and the start."""
    source, size = source_of_result(result), result.model.n_states
    said = _settings(source) if source else []
    if source is None and result.model.is_joint:
        parts = [*map(source_of, _components(result))]
        kinds = Counter(
            (own.name, ", ".join(_settings(own))) for own in parts if own and own.values
        )
        said = [f"{count} × {kind} ({values})" for (kind, values), count in kinds.items()]
    if said and _differs_by_stage(result):
        said[0] = f"At stage {result.stage}: {said[0]}"
    states = f"{count_text(size)} state{'s' * (size > 1)}"
    return tag(
        "p", "; ".join([*_first(said, "below"), states]), f". {_start(result)}.", class_="muted"
    )


def _differs_by_stage(result: Evaluation) -> bool:
    """Whether a later stage has other parameters, as far as a sample of them shows."""
    if not isinstance(criterion := result.criterion, Horizon):
        return False
    stages = np.unique(np.linspace(criterion.stage, criterion.horizon - 1, _STAGES).astype(int))
    sources = (source_of(criterion.model_at(stage)) for stage in stages.tolist())
    return any(source != source_of(result.model) for source in sources)


def _settings(source: Source) -> list[str]:
    given = ((key, text) for key, text in (source.values or {}).items())
    return [
        f"{key} = {text[:_BRIEF]}{'…' * (len(text) > _BRIEF)}"
        for key, text in sorted(given, key=lambda item: _is_default(source, item[0]))
        if text != "None" or not _is_default(source, key)
    ]


def _first(texts: list[str], where: str = "") -> list[str]:
    """As many as leave the answer on the first screen."""
    count = max(bisect([*accumulate(map(len, texts))], _HEADLINE), 1)
    left = len(texts) - count
    return texts[:count] + [f"and {left:,} more {where}".strip()] * (left > 0)


def _start(result: Evaluation) -> str:
    space, (states, weights) = result.model.states, result.model.initial
    likeliest = int(np.argmax(weights))
    values = {name: space.column(name, [states[likeliest]]).tolist()[0] for name in space.variables}
    text = ", ".join(_first([_cut(fixed_text({k: x}), _SHORT) for k, x in values.items()]))
    if len(states) == 1:
        return f"It starts at {text}"
    chance = f"{100 * weights[likeliest]:.3g}%"
    return f"It starts in one of {len(states):,} states, such as {text} ({chance})"


def _parameters(source: Source) -> Iterator[tuple[str, str]]:
    for key, value in (source.values or {}).items():
        if not _is_default(source, key):
            yield key, _shown(value)
        elif value == "None":
            yield key, tag("span", "not given: the model's default", class_="muted")
        else:
            yield key, joined(_shown(value), tag("span", " (default)", class_="muted"))


def facts(result: Evaluation) -> Html:
    model, source = result.model, source_of_result(result)
    rows: dict[str, Any] = {"name": name(result), **dict(model_facts(model))}
    rows |= {
        "variables": _shown(", ".join(model.states.variables)),
        "actions": _shown("; ".join(action_texts(model.actions))),
        "parameters": None,
    }
    if hasattr(result, "prices"):  # under constraints, only the objective is optimised
        rows["maximises" if model.sign < 0 else "minimises"] = " + ".join(result.objective)
    parts = [source] if source or not model.is_joint else [*map(source_of, _components(result))]
    known = {k: own for k, own in enumerate(parts) if own and own.values is not None}
    tables = [
        joined(
            tag("h3", "Parameters" if source else f"Component {k}: {own.name}"),
            table(_parameters(own)),
        )
        for k, own in known.items()
        if own.values or not source
    ]
    unknown = not known and tag(
        "p",
        "Its parameters are not known. A model records them if its function has @family.",
        class_="muted",
    )
    return joined(table(rows.items()), tables, unknown)
