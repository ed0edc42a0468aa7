"""Writing a model as DRN. Comments hold what the format has no place for."""

import json
from collections.abc import Iterator
from urllib.parse import quote

from mdp_core.io.drn.reader import NOTE
from mdp_core.io.export import initial_states, label_texts, named_parts, outcomes, state_columns
from mdp_core.io.input_files import PathLike
from mdp_core.model import MDP
from mdp_core.model.initial_states import is_start_open
from mdp_core.runtime.atomic import atomic_write


def write_drn(mdp: MDP, rate: float | None, path: PathLike) -> None:
    with atomic_write(path, "w") as file:
        file.writelines(f"{line}\n" for line in _drn_lines(mdp, rate))


def _token(value: object) -> str:
    return quote(str(value), safe=",+")


def _label(name: str) -> str:
    """Storm reads a label in quotes, so it can be asked for by its own name."""
    text = "".join(c if c.isprintable() and c not in '"%[]' else quote(c) for c in name)
    return f'"{text}"' if " " in text else text


def _drn_lines(mdp: MDP, rate: float | None) -> Iterator[str]:
    parts = named_parts(mdp)
    rewards = {"total": mdp.sign * mdp.cost + 0.0}
    rewards |= {f"part_{_token(name)}": part for name, part in parts.items()}
    columns = state_columns(mdp)
    names = columns.pop("", None)
    actions = [_token(text) for text in label_texts(mdp.actions, "actions")]
    starts = initial_states(mdp)
    labels = {start: ["init"] for start in starts}
    for label, members in getattr(mdp.states, "sets", {}).items():
        for state in members if label != "init" else ():
            labels.setdefault(state, []).append(_label(label))

    notes: dict[str, object] = {"maximise": mdp.sign == -1, "parts": bool(parts)}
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
