"""Writing a model as CSV or as Storm's DRN."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from mdp_core.io.drn import NOTE
from mdp_core.io.input_files import PathLike
from mdp_core.io.tables import write_table
from mdp_core.model import MDP, Model, Vector
from mdp_core.model.initial_states import is_start_open, require_start
from mdp_core.runtime.atomic import atomic_write
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.criteria.canonicalisation import finite
from mdp_core.solvers.pomdp.arms import is_fine


def write_model(model: Model, path: PathLike, *, uniformised: bool = False) -> None:
    """Write a `.csv` or `.drn` file. A `Coupled` model is flattened first.

    With `uniformised`, a model in continuous time is written as its steps, with no unit of time.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".drn"):
        raise InputError(f"Cannot export a model as {path}: name it .csv or .drn.")
    mdp = as_mdp(model, uniformised=True)
    rate = None if uniformised else _rate(mdp)
    if rate and mdp.clock and mdp.clock.durations is not None:
        raise _timeless("A file has no place for a semi-Markov model's durations", rate)
    if suffix == ".csv":
        require_start(mdp, "A CSV file holds the initial distribution")
        _write_csv(mdp, rate, path)
    else:
        with atomic_write(path, "w") as file:
            file.writelines(f"{line}\n" for line in _drn_lines(mdp, rate))


def as_mdp(model: Any, uniformised: bool) -> MDP:
    for part in (whole := finite(model)).components:
        if part.interpolated and part.beliefs and part.beliefs.is_chosen and not is_fine(whole):
            raise InputError(
                "This POMDP reaches more beliefs than its model lists, so the model's optimum is "
                "too good. To export a grid of beliefs all the same, build it with grid=."
            )
    mdp = whole.flatten()
    if not uniformised and (rate := _rate(mdp)):
        raise _timeless("The model is in continuous time, and that tool counts steps", rate)
    return mdp


def _rate(mdp: MDP) -> float | None:
    return float(mdp.clock.rate) if mdp.clock and mdp.clock.real_time else None


def _timeless(cause: str, rate: float) -> InputError:
    return InputError(
        f"{cause}. For the uniformised model, with {rate:.10g} steps to a unit of time, give "
        "uniformised=True, or --uniformised. Its averages are this model's; its totals and "
        "discounts go by steps."
    )


def _named_parts(mdp: MDP) -> Mapping[str, Vector]:
    """The cost parts, if they have names of their own and add up to what is optimised."""
    total = sum(mdp.cost_parts.values())
    is_sum = np.allclose(total, mdp.sign * mdp.cost, rtol=1e-12, atol=0)
    return mdp.cost_parts if is_sum and mdp.parts not in (("cost",), ("reward",)) else {}


def _texts(labels: Sequence[Any], what: str) -> list[str]:
    texts = [",".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]
    if len({text.strip() for text in texts} - {""}) < len(texts):
        raise InputError(f"Cannot export: as text, some {what} are blank or alike. Rename them.")
    return texts


def _state_columns(mdp: MDP) -> dict[str, list[Any]]:
    """Each state's cells: its label under the name "", or its variables, or both."""
    space = mdp.states
    columns: dict[str, list[Any]] = {}
    if space.variables != ("state",):
        columns = {name: space.column(name).tolist() for name in space.variables}
    told_apart = len({tuple(map(str, cells)) for cells in zip(*columns.values(), strict=True)})
    if isinstance(space[0], str) or told_apart < space.size:
        return {"": _texts(list(space), "states")} | columns
    return columns


def _starts(mdp: MDP) -> dict[int, float]:
    states, weights = mdp.initial
    return dict(
        sorted(zip(states[weights > 0].tolist(), weights[weights > 0].tolist(), strict=True))
    )


def _write_csv(mdp: MDP, rate: float | None, path: PathLike) -> None:
    kind = "cost" if mdp.sign == 1 else "reward"
    costs = {f"{kind}.{name}": part for name, part in _named_parts(mdp).items()}
    costs = costs or {kind: mdp.sign * mdp.cost + 0.0}
    columns, actions = _state_columns(mdp), _texts(mdp.actions, "actions")
    cells = list(zip(*columns.values(), strict=True))
    starts = _starts(mdp)
    start, more = next(iter(starts)), {"uniformisation_rate": [rate] * len(cells)} if rate else {}
    if len(starts) > 1:
        more["initial_probability"] = [starts.get(state, 0) for state in range(len(cells))]

    def rows() -> Iterator[list[Any]]:
        for state in [start, *range(start), *range(start + 1, mdp.n_states)]:
            for row in range(mdp.first_row[state], mdp.first_row[state + 1]):
                pair = [*cells[state], actions[mdp.row_action[row]]]
                paid = [float(cost[row]) for cost in costs.values()]
                paid += [column[state] for column in more.values()]
                for target, probability in outcomes(mdp, row):
                    yield [*pair, *cells[target], probability, *paid]

    source = [f"state.{name}".removesuffix(".") for name in columns]
    header = [*source, "action", *(f"next_{name}" for name in source), "probability", *costs]
    write_table(path, [*header, *more], rows())


def outcomes(mdp: MDP, row: int) -> Iterator[tuple[int, float]]:
    """A row's next states and their probabilities."""
    p = mdp.transitions
    entries = slice(p.indptr[row], p.indptr[row + 1])
    return zip(p.indices[entries].tolist(), p.data[entries].tolist(), strict=True)


def _token(value: Any) -> str:
    return quote(str(value), safe=",+")


def _label(name: str) -> str:
    """Storm reads a label in quotes, so it can be asked for by its own name."""
    text = "".join(c if c.isprintable() and c not in '"%[]' else quote(c) for c in name)
    return f'"{text}"' if " " in text else text


def _drn_lines(mdp: MDP, rate: float | None) -> Iterator[str]:
    parts = _named_parts(mdp)
    rewards = {"total": mdp.sign * mdp.cost + 0.0}
    rewards |= {f"part_{_token(name)}": part for name, part in parts.items()}
    columns = _state_columns(mdp)
    names = columns.pop("", None)
    actions = [_token(text) for text in _texts(mdp.actions, "actions")]
    starts = _starts(mdp)
    labels = {start: ["init"] for start in starts}
    for label, members in getattr(mdp.states, "sets", {}).items():
        for state in members if label != "init" else ():
            labels.setdefault(state, []).append(_label(label))

    notes: dict[str, Any] = {"maximise": mdp.sign == -1, "parts": bool(parts)}
    if len(starts) > 1 and not is_start_open(mdp):
        notes["initial"] = list(starts.values())
    yield NOTE + json.dumps(notes | ({"uniformisation_rate": rate} if rate else {}))
    yield from ("@type: MDP", "@parameters", "", "@reward_models", " ".join(rewards))
    yield from ("@nr_states", str(mdp.n_states), "@nr_choices", str(len(mdp.cost)), "@model")
    for state in range(mdp.n_states):
        yield " ".join([f"state {state} [{', '.join('0' * len(rewards))}]", *labels.get(state, ())])
        if names is not None:
            yield NOTE + json.dumps(names[state])
        if columns:
            values = (f"{_token(name)}={_token(column[state])}" for name, column in columns.items())
            yield f"//[{' & '.join(values)}]"
        for row in range(mdp.first_row[state], mdp.first_row[state + 1]):
            paid = ", ".join(repr(float(reward[row])) for reward in rewards.values())
            yield f"\taction {actions[mdp.row_action[row]]} [{paid}]"
            yield from (f"\t\t{target} : {chance!r}" for target, chance in outcomes(mdp, row))
