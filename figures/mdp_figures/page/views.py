"""The states, actions and values that the page's viewer draws, as JSON."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mdp_core.model import Model, StateSpace
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.results.natural_order import levels
from mdp_core.solvers.structured.fields import field_column, field_names, field_values, named_fields
from mdp_core.solvers.structured.stage_axis import STAGE, StagedResult, names_stage, over_stages
from mdp_figures.beliefs import Actor, most_steps
from mdp_figures.cells import Scale, brief, distinct_texts
from mdp_figures.colours import DISTINCT, MOST_STEPS, action_colours, action_levels, shades
from mdp_figures.decisions import RANDOMISES, TIE, chances_text, decisions, polished
from mdp_figures.default_slice import MOVED, most_varied, slice_numbers
from mdp_figures.distortion import caps_text, distorted_beliefs, distorted_states, furthest
from mdp_figures.heatmap import DISTORTED
from mdp_figures.page.lattice import has_lattice, lattice
from mdp_figures.slices import (
    Selection,
    action_texts,
    choose_axes,
    choose_slice,
    stage_text,
    value_text,
)
from mdp_figures.style import IDLE

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation

MAX_STATES = 250_000  # tuned: of the model itself; a browser filters as many at once
_MAX_LARGER = 30_000  # tuned: of each model with larger caps, past which only slices are kept
_MAX_STAGED = 120_000  # tuned: states of all stages, up to which the stage is an axis
_VALUE_DIGITS = 10
_MOST_STAGES = 50  # tuned: of a horizon, after the first
_MAX_BELIEFS, _MAX_OTHER_BELIEFS, _MOST_STAGES_OF_BELIEFS = 60_000, 10_000, 10  # tuned likewise
_SHADES = 64  # stops of a colour scale
_ENDED = object()  # in the place of an action


class Sight(NamedTuple):
    """What a finding shows: some states of a result, or its course along some variables."""

    result: Evaluation
    states: list[int]
    along: list[str]
    of_values: bool
    status: str
    outcome: str
    caption: str
    field: str | None = None  # of the action

    def axes(self) -> list[str]:
        """The variables in which its states differ come first. Values along one are a curve."""
        model = self.result.model
        names = model.states.variables if self.states else ()
        differing = [v for v in names if len({*model.states.column(v, self.states).tolist()}) > 1]
        chosen = [*dict.fromkeys([*differing, *self.along])][:2]
        if self.of_values and chosen:
            return chosen
        x, y = [*chosen, None, None][:2]
        return [axis.name for axis in choose_axes(model, x, y, {})]


class _Held(NamedTuple):
    """The states of one result that the page holds."""

    note: str
    columns: dict[str, np.ndarray]
    place: Callable[[int], int]  # of one of the model's states among them
    taken: np.ndarray
    values: np.ndarray
    distorted: np.ndarray
    mark: str = TIE
    marked: Mapping[int, str] = {}
    partial: bool = False  # the model has more


def page_data(
    result: Evaluation, sights: Sequence[Sight | None], field: str | None = None
) -> tuple[dict[str, object] | None, str]:
    """The data; or None, and why there is nothing to draw."""
    found = sorted(dict.fromkeys(s.result for s in sights if s), key=lambda r: r.model.n_states)
    try:
        results = [*dict.fromkeys([result, *_every_stage(result), *_later_stages(result), *found])]
        axes = [axis.name for axis in choose_axes(result.model, None, None, {})]
        held, opening = _hold(results, axes, sights)
    except InputError as error:  # too many cells; or only a mixture attains the optimum
        return None, str(error)
    labels = [[*each.model.actions, _ENDED] for each in results]
    every = [*dict.fromkeys(a for own in labels[::-1] for a in own[:-1]), _ENDED]
    taken = {own[a] for own, part in zip(labels, held, strict=True) for a in np.unique(part.taken)}
    used = [action for action in every if action in taken]
    number = {action: k for k, action in enumerate(used)}
    models = []
    for each, part, names in zip(results, held, labels, strict=True):
        numbers = np.array([number.get(action, -1) for action in names])
        models.append(_model(each, part, result) | {"taken": numbers[part.taken].tolist()})
    models[0]["opening"] = opening

    def finding(sight: Sight) -> dict[str, object]:
        k = results.index(sight.result)
        return {
            "model": k,
            "states": [held[k].place(s) for s in sight.states],
            "axes": sight.axes(),
            "show": "values" if sight.of_values else _layer_name(sight.field),
            **{key: getattr(sight, key) for key in ("status", "outcome", "caption")},
        }

    widest = max((each.model for each in results), key=lambda model: model.n_actions)
    return {
        "models": models,
        "axes": axes,
        "layers": _layers(widest, every[:-1], used),
        "show": _layer_name(field),
        "findings": [sight and finding(sight) for sight in sights],
        "valueName": "Lagrangian " * hasattr(result, "prices")
        + "relative " * result.is_average
        + "value",
        "openingNote": f"The page opens on this slice because {MOVED}.",
        "distortedName": DISTORTED,
        "palette": DISTINCT,
        "shades": shades(np.linspace(0, 1, _SHADES)),
    }, ""


def _hold(
    results: list[Evaluation], axes: list[str], sights: Sequence[Sight | None]
) -> tuple[list[_Held], int]:
    """What the page holds of each result, and the first's place to open at. Each has that slice."""

    def held(result: Evaluation, opening: Mapping[str, object]) -> _Held:
        own, is_own = [s for s in sights if s and s.result is result], result is results[0]
        if has_lattice(result.model):
            return _beliefs(result, axes, own, is_own)
        return _states(result, axes, own, is_own, opening)

    first, model = held(results[0], {}), results[0].model
    place = _opening(first, first.place(int(model.initial.states[0])), model.n_actions, axes)
    opening = {name: column[place] for name, column in first.columns.items() if name not in axes}
    return [first, *(held(result, opening) for result in results[1:])], place


def _every_stage(result: Evaluation) -> list[Evaluation]:
    """The stages side by side, if they fit."""
    if names_stage(result, STAGE) and not has_lattice(result.model):
        stages = result.horizon - result.stage
        if stages > 1 and stages * result.model.n_states <= _MAX_STAGED:
            with suppress(InputError):  # they have other variables
                return [over_stages(result)]
    return []


def _later_stages(result: Evaluation) -> list[Evaluation]:
    """As many as fit, evenly spaced up to the last."""
    first, size = getattr(result, "stage", None), result.model.n_states
    if first is None or size > _MAX_LARGER:
        return []
    most = _MOST_STAGES_OF_BELIEFS if has_lattice(result.model) else _MOST_STAGES
    count = min(result.horizon - 1 - first, most, MAX_STATES // size)
    stages = np.linspace(first, result.horizon - 1, count + 1)[1:].round().astype(int)
    return [result.at(stage) for stage in stages.tolist()]


def _larger(result: Evaluation, is_own: bool) -> Evaluation | None:
    return furthest(result) if is_own and result.untruncated is None else None


def _states(
    result: Evaluation, axes: list[str], sights: list[Sight], is_own: bool,
    opening: Mapping[str, object],
) -> _Held:  # fmt: skip
    (at, note), space = _embedded(result, axes, sights, is_own, opening), result.model.states
    (taken, marked, mark), larger = decisions(result, at), _larger(result, is_own)
    return _Held(
        note,
        {name: space.column(name, at) for name in space.variables},
        lambda state: min(int(np.searchsorted(at, state)), at.size - 1),
        taken,
        polished(result)._values(at),
        distorted_states(result, larger, at) if larger else at[:0],
        mark,
        _marks(result, at, marked, mark),
        partial=bool(note),
    )


def _beliefs(result: Evaluation, axes: list[str], sights: list[Sight], is_own: bool) -> _Held:
    model = result.model
    states = [int(model.initial.states[0]), *(s for sight in sights for s in sight.states)]
    most = min(most_steps(result, 0) ** 2, _MAX_BELIEFS if is_own else _MAX_OTHER_BELIEFS)
    found = lattice(model, states, [axes, *(sight.axes() for sight in sights)], most)
    actor, larger = Actor(result, found.points), _larger(result, is_own)
    note = f"{found.note} The policy is {actor.note}." if actor.note else found.note
    taken, values, *_ = actor.acts
    distorted = distorted_beliefs(actor, larger) if larger else taken[:0]
    tied = dict.fromkeys(np.flatnonzero(actor.acts.tied(model)).tolist(), "")
    place = found.places.__getitem__
    return _Held(
        note.strip(), found.columns, place, taken, values, distorted, TIE, tied, partial=True
    )


def _embedded(
    result: Evaluation, axes: list[str], sights: list[Sight], is_own: bool,
    opening: Mapping[str, object],
) -> tuple[np.ndarray, str]:  # fmt: skip
    """As many states as a page can hold, and always the slices that it opens on or links to."""
    model, space = result.model, result.model.states
    most = (
        MAX_STATES if is_own else _MAX_STAGED if isinstance(result, StagedResult) else _MAX_LARGER
    )
    if model.n_states <= most:
        return np.arange(model.n_states), ""
    start = int(model.initial.states[0])
    slices = [
        _like(space, s, [name for name in space.variables if name not in sight.axes()])[0]
        for sight in sights
        for s in sight.states or [start]
    ]
    if opening:
        with suppress(InputError):  # these caps have no such slice
            slices.append(choose_slice(model, axes[0], axes[1], opening).states)
    own, pinned = _like(space, start, [v for v in space.variables[::-1] if v not in axes], most)
    if own.size > MAX_STATES:
        pinned.append(f"a number below {own[MAX_STATES]:,}")
    named = np.array([start, *(s for sight in sights for s in sight.states)])
    at = np.unique(np.concatenate([named, *(each[:MAX_STATES] for each in [own, *slices])]))
    if at.size == model.n_states:
        return at, ""
    which = f"those with {', '.join(pinned)}" + ", and the slices that it links to" * bool(slices)
    note = f"The page holds {at.size:,} of {model.n_states:,} states: {which}."
    return at, note


def _like(
    space: StateSpace, state: int, names: list[str], enough: int = 0
) -> tuple[np.ndarray, list[str]]:
    """The states that agree with one in these variables, or in as many as leave few `enough`."""
    chosen, pinned = Selection(space), []
    for name in names:
        if chosen.size > enough:
            (value,) = space.column(name, [state]).tolist()
            values, places = levels(chosen.column(name))
            chosen.keep(name, places == values.index(value))
            pinned.append(f"{name} = {value_text(value)}")
    return chosen.states(), pinned


def _model(result: Evaluation, held: _Held, own: Evaluation) -> dict[str, Any]:
    caps, is_staged = caps_text(result.model), isinstance(result, StagedResult)
    start = held.place(int(result.model.initial.states[0]))
    return {
        "name": f"{caps} (as solved)" if caps and result is own else caps,
        "larger": caps != caps_text(own.model),
        "note": held.note,
        "partial": held.partial,
        "staged": is_staged,
        "when": "every stage" if is_staged else stage_text(result),
        "variables": [_variable(name, column) for name, column in held.columns.items()],
        "start": start,
        "opening": start,
        "values": [_number(value) for value in held.values.tolist()],
        "distorted": np.flatnonzero(held.distorted).tolist(),
        "mark": held.mark,
        "marked": dict(held.marked),
    }


def _opening(held: _Held, start: int, n_actions: int, axes: list[str]) -> int:
    """A state of the slice to open with, which is chosen as a heatmap's is."""
    others = [column for name, column in held.columns.items() if name not in axes]
    counted = held.taken < n_actions
    counted[[*held.marked] if held.mark == TIE else []] = False
    return most_varied(slice_numbers(others), held.taken, counted, start) if others else start


def _number(value: float) -> float | str:
    return float(f"{value:.{_VALUE_DIGITS}g}") if np.isfinite(value) else str(value)


def _variable(name: str, column: np.ndarray) -> dict[str, object]:
    values, codes = levels(column)
    scale, labels = Scale(values), distinct_texts(values)  # a link names a value by its label
    ticks = brief(labels)
    return {
        "name": name,
        "labels": labels,
        "ticks": None if ticks == labels else ticks,
        "numeric": scale.numeric,
        "centres": scale.centres.tolist(),
        "edges": scale.edges.tolist(),
        "codes": codes.tolist(),
    }


def _marks(result: Evaluation, at: np.ndarray, marked: np.ndarray, mark: str) -> dict[int, str]:
    """For each marked state, its chances if it randomises."""
    places = np.flatnonzero(marked).tolist()
    return {k: chances_text(result, at[k]) if mark == RANDOMISES else "" for k in places}


def _layers(model: Model, every: list[Any], used: list[Any]) -> list[dict[str, object]]:
    """The ways to colour a map: by the action, a field of it, or one component's part of it."""
    layers = [_layer("policy", every, used)]
    if not model.is_joint:
        layers += _field_layers(field_names(every), every, used, "")
    for k in range(len(model.components) if len(model.components) > 1 else 0):
        own = [*dict.fromkeys([*model.components[k].actions, *(action[k] for action in every)])]
        parts = [action if action is _ENDED else action[k] for action in used]
        layers.append(_layer(f"policy of component {k}", own, parts))
        layers += _field_layers(named_fields(own), own, parts, f" of component {k}")
    return layers


def _layer_name(field: str | None) -> str:
    return "policy" if field is None else f"policy for {field}"


def _field_layers(
    fields: Sequence[str], every: list[Any], used: list[Any], owner: str
) -> Iterator[dict[str, object]]:
    for field in fields:
        of = dict(zip(every, field_column(every, field), strict=True)) | {_ENDED: _ENDED}
        values = [each.value for each in field_values(every, field)]
        layer = _layer(_layer_name(field) + owner, values, [of[action] for action in used])
        yield layer | {"title": field}


def _layer(name: str, every: list[Any], parts: list[Any]) -> dict[str, object]:
    """`parts` has an entry for each action that is taken. `of` finds it among the layer's own."""
    scale = action_levels(every)
    every = every if scale is None else sorted(every, key=float)
    scale, number = scale and sorted(scale), {a: k for k, a in enumerate([*every, _ENDED])}
    used = sorted({number[part] for part in parts})
    names = action_texts(every) + [IDLE] * (len(every) in used)
    # With too many names for one palette, each view shares it out anew.
    colours = action_colours(names, used, scale) if scale or len(used) <= len(DISTINCT) else None
    place = {a: k for k, a in enumerate(used)}
    return {
        "name": name,
        "title": "action",
        "actions": [names[a] for a in used],
        "of": [place[number[part]] for part in parts],
        "colours": colours and [colours[a] for a in used],
        "levels": scale and [scale[a] if a < len(every) else None for a in used],
        "graded": bool(scale) and sum(a < len(every) for a in used) > MOST_STEPS,
    }
