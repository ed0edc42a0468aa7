"""Reading Storm's explicit DRN format."""

import json
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import Any
from urllib.parse import unquote

import numpy as np

from mdp_core.errors import InputError
from mdp_core.formats.csv_model import named_states, tuples_of, typed_values
from mdp_core.formats.lines import LabelledStates, Lines
from mdp_core.formats.numbers import parse_number
from mdp_core.formats.text import PathLike, open_text
from mdp_core.model import MDP, Table, limits

NOTE = "// structmdp "  # comments that hold what DRN has no place for
_STATE = re.compile(r"state\s+(\d{1,12})\s*(?:\[([^\]]*)\])?(.*)")
_ACTION = re.compile(r"action\s+([^\s\[]+)\s*(?:\[([^\]]*)\])?")
_SECTIONS_WITH_LINES = ("parameters", "placeholders", "reward_models", "nr_states", "nr_choices")


def read_drn(
    path: PathLike,
    *,
    objective: str | None = None,
    maximise: bool | None = None,
    rescale: bool = False,
    source: str | None = None,
) -> MDP:
    """Read an MDP or DTMC. `objective` names a reward model, which is minimised by default.

    `source` names the file in messages, if this one was made from it.
    """
    reader = _Reader(source or str(path), with_lines=source is None)
    with open_text(path) as stream:
        lines = enumerate(stream, start=1)
        reader.read_header(lines)
        parts = reader.choose(objective)
        reader.read_model(lines)
    rewards = bool(reader.notes.get("maximise")) if maximise is None else maximise
    return reader.lines(parts, rewards).model(rescale=rescale)


class _Reader:
    def __init__(self, file: str, with_lines: bool) -> None:
        self.file, self.with_lines = file, with_lines
        self.sections: dict[str, str] = defaultdict(str)
        self.notes: dict[str, Any] = {}
        self.reward_models: list[str] = []
        self.texts: dict[str, int] = {}  # each distinct number, as typed
        self.actions: dict[str, int] = {}
        self.names: dict[int, str] = {}
        self.valuations: list[list[str]] = []
        self.labelled: dict[str, list[int]] = defaultdict(list)
        self.n_states = 0
        # A line per outcome, a row per choice; numbers are places in `texts`.
        self.line, self.row, self.target, self.probability = (array("q") for _ in range(4))
        self.row_line, self.row_state, self.row_action = (array("q") for _ in range(3))
        self.state_reward, self.row_reward = array("q"), array("q")

    def at(self, line: int) -> str:
        return f"{self.file}, line {line}" if self.with_lines else self.file

    def read_header(self, lines: Iterator[tuple[int, str]]) -> None:
        section = ""
        for number, line in lines:
            if line.startswith(NOTE):
                self.notes = self._note(line, dict, number)
            elif line.strip() == "@model":
                break
            elif line.startswith("@"):
                section, _, self.sections[section] = line[1:].strip().partition(":")
            elif section in _SECTIONS_WITH_LINES and not line.startswith("//"):
                self.sections[section] += line
        else:
            raise InputError(f"{self.file} is not a DRN file: it has no @model line.")
        kind = self.sections["type"].strip()
        if kind.upper() not in ("MDP", "DTMC"):
            raise InputError(f"{self.file} has type {kind!r}; only MDP and DTMC can be read.")
        if self.sections["parameters"].strip():
            names = self.sections["parameters"].strip()
            raise InputError(f"{self.file} has parameters without values: {names}.")
        listed = self.sections["reward_models"].strip("\n")
        # Storm ends each name with a space, and a model may have no name.
        self.reward_models = listed.removesuffix(" ").split(" ") if listed else []
        for name in ("nr_states", "nr_choices"):
            if not re.fullmatch(r"\d{0,18}", self.sections[name].strip()):
                raise InputError(f"{self.file}: @{name} is not followed by a whole number.")
        declared = int(self.sections["nr_states"].strip() or 0)
        limits.require("states", declared, self.file)

    def choose(self, objective: str | None) -> dict[str, int]:
        """The cost parts, each with the place of its reward model."""
        names = [name or "default" for name in self.reward_models]
        if objective is None and self.notes.get("parts") and len(names) > 1:
            return {unquote(n.removeprefix("part_")): i for i, n in enumerate(names) if i}
        if objective is None and len(names) == 1:
            return {names[0]: 0}
        if str(objective) in names:
            return {str(objective): names.index(str(objective))}
        if not names:
            raise InputError(f"{self.file} has no rewards, so there is nothing to optimise.")
        raise InputError(
            f"{self.file} has the reward models {', '.join(names)}. "
            f"Choose one, as in --set objective={names[-1]}."
        )

    def read_model(self, lines: Iterator[tuple[int, str]]) -> None:
        taken: set[str] = set()
        for number, raw in lines:
            line = raw.strip()
            target, colon, probability = line.partition(":")
            if colon and taken and target.strip().isdecimal() and len(target) < 18:
                self.line.append(number)
                self.row.append(len(self.row_state) - 1)
                self.target.append(int(target))
                self.probability.append(self._code(probability))
                if number % 4096 == 0:
                    limits.require("transitions", len(self.row), f"The start of {self.file} alone")
            elif self.n_states and (match := _ACTION.fullmatch(line)):
                self._add_action(match, taken, number)
            elif match := _STATE.fullmatch(line):
                self._add_state(match, number)
                taken = set()
            elif line.startswith("//["):
                self.valuations.append([item.strip() for item in line[3:-1].split("&")])
            elif line.startswith(NOTE):
                self.names[self.n_states - 1] = self._note(line, str, number)
            elif line and not line.startswith("//"):
                raise InputError(
                    f"{self.at(number)}: expected 'state N', 'action NAME' or 'N : PROBABILITY', "
                    f"in that order, but found {line[:60]!r}."
                )

    def _add_state(self, match: re.Match[str], number: int) -> None:
        if int(match[1]) != self.n_states:
            raise InputError(f"{self.at(number)}: expected state {self.n_states}, not {match[1]}.")
        self.state_reward.extend(self._rewards(match[2], number))
        for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', match[3]):
            self.labelled[quoted or bare].append(self.n_states)
        self.n_states += 1

    def _add_action(self, match: re.Match[str], taken: set[str], number: int) -> None:
        name = base = "unnamed" if match[1] == "__NOLABEL__" else unquote(match[1])
        copy = 1
        while name in taken:  # PRISM lets several commands share a name
            copy += 1
            name = f"{base}#{copy}"
        taken.add(name)
        self.row_line.append(number)
        self.row_state.append(self.n_states - 1)
        self.row_action.append(self.actions.setdefault(name, len(self.actions)))
        self.row_reward.extend(self._rewards(match[2], number))

    def _rewards(self, text: str | None, number: int) -> list[int]:
        expected = len(self.reward_models)
        items = ["0"] * expected if text is None else text.split(",")
        if len(items) != expected:
            raise InputError(f"{self.at(number)}: {len(items)} rewards, for {expected} models.")
        return [self._code(item) for item in items]

    def _code(self, text: str) -> int:
        return self.texts.setdefault(text.strip(), len(self.texts))

    def _note(self, line: str, kind: type, number: int) -> Any:
        try:
            note = json.loads(line.removeprefix(NOTE))
        except (ValueError, RecursionError):
            note = None
        if not isinstance(note, kind):
            raise InputError(f"{self.at(number)}: this comment is damaged. Remove it.")
        return note

    def _values(self) -> np.ndarray:
        """Each distinct number as a fraction."""
        placeholders = dict(re.findall(r"(\$\d+)\s*:\s*(.*)", self.sections["placeholders"]))
        values = np.empty(len(self.texts), dtype=object)
        for text, code in self.texts.items():
            values[code] = value = parse_number(placeholders.get(text, text))
            if value is None or abs(value) > 1e308:
                place = self.file
                if code in self.probability:
                    place = self.at(self.line[self.probability.index(code)])
                raise InputError(f"{place}: {text[:60]!r} is not a finite number.")
        return values

    def _require_whole(self) -> None:
        for name, found in (("nr_states", self.n_states), ("nr_choices", len(self.row_state))):
            declared = self.sections[name].strip()
            if not found or int(declared or found) != found:
                raise InputError(
                    f"{self.file} has {found:,} {name[3:]}, but @{name} says {declared}. "
                    "It may have been cut short."
                )
        if (empty := np.setdiff1d(np.arange(len(self.row_state)), self.row)).size:
            raise InputError(f"{self.at(self.row_line[empty[0]])}: this action has no outcomes.")
        if (beyond := np.flatnonzero(np.asarray(self.target) >= self.n_states)).size:
            line = beyond[0]
            raise InputError(f"{self.at(self.line[line])}: there is no state {self.target[line]}.")
        if "init" not in self.labelled:
            raise InputError(f"{self.file} has no initial state. Label one with init.")

    def lines(self, parts: dict[str, int], rewards: bool) -> Lines:
        self._require_whole()
        values, row = self._values(), np.asarray(self.row)
        state, width = np.asarray(self.row_state), len(self.reward_models)
        in_state = np.asarray(self.state_reward).reshape(-1, width)[state]
        in_row = np.asarray(self.row_reward).reshape(-1, width)
        probability, numbers = np.asarray(self.probability), np.asarray(self.line)
        costs = {name: values[in_state[:, i]] + values[in_row[:, i]] for name, i in parts.items()}

        def exact() -> tuple[list[Fraction], dict[str, list[Fraction]]]:
            return list(values[probability]), {name: list(c[row]) for name, c in costs.items()}

        file, with_lines = self.file, self.with_lines
        table = Table(
            states=self._states(),
            actions=tuple(self.actions),
            state=state[row],
            action=np.asarray(self.row_action)[row],
            next_state=np.asarray(self.target),
            probability=values.astype(float)[probability],
            costs={name: cost.astype(float)[row] for name, cost in costs.items()},
        )
        return Lines(
            table,
            rewards=rewards,
            place=lambda line: f"{file}, line {numbers[line]}" if with_lines else file,
            exact=exact,
            initial=self.labelled["init"],
        )

    def _states(self) -> LabelledStates:
        columns = self._variables() if len(self.valuations) == self.n_states else {}
        labels = tuples_of(columns) if columns else []
        if len(set(labels)) < self.n_states:
            labels = [self.names.get(i, str(i)) for i in range(self.n_states)]
            columns = {"state": named_states(labels).column("state")}
        return LabelledStates(labels, columns, self.labelled)

    def _variables(self) -> dict[str, np.ndarray]:
        if len(set(map(len, self.valuations))) > 1:
            return {}
        columns = {}
        for items in zip(*self.valuations, strict=True):
            # Storm writes a Boolean as `!name` when false, and as `name` or nothing when true.
            name = unquote(max(items, key=len).partition("=")[0].lstrip("!"))
            texts = [
                unquote(item.partition("=")[2]) if "=" in item else str(int(item[:1] != "!"))
                for item in items
            ]
            distinct = {text: code for code, text in enumerate(dict.fromkeys(texts))}
            is_derived = name in self.labelled or name in self.reward_models  # JANI lists these
            is_idle = len(distinct) == 1 and (not name or "=" not in items[0] or name[0] == "_")
            if not is_idle and not (is_derived and not self.notes):
                columns[name] = typed_values(list(distinct))[[distinct[text] for text in texts]]
        return columns
