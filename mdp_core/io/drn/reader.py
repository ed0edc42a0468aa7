"""Reading Storm's explicit DRN format."""

import json
import math
import re
import sys
import warnings
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any
from urllib.parse import unquote

import numpy as np

from mdp_core.io.continuous_time import ListedCTMDP, of_rates
from mdp_core.io.drn.expansion import Expansion
from mdp_core.io.input_files import PathLike, open_text
from mdp_core.io.number_syntax import parse_number
from mdp_core.io.state_labels import LabelledStates, named_states, tuples_of, typed_values
from mdp_core.io.transition_list import TransitionList
from mdp_core.model import MDP, OutcomeTable, StateSpace, limits
from mdp_core.model.continuous_time import ContinuousTime
from mdp_core.model.goals import goal_states
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints, Number, short_fraction

Objective = str | Sequence[str] | bool | None
NOTE = "// structmdp "  # comments that hold what DRN has no place for
_STATE = re.compile(r"state\s+(\d{1,12})\s*(?:![^\s\[]+\s*)?(?:\[([^\]]*)\])?(.*)")
_ACTION = re.compile(r"action(?=\s|$)\s*+(.*?)(?:\[([^\[\]]*)\])?")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')
_SECTIONS_WITH_LINES = ("parameters", "placeholders", "reward_models", "nr_states", "nr_choices")
_NOT_FINITE = re.compile(r"[-+]?(inf|nan)", re.IGNORECASE)
_LONGEST_TYPED = 10**14  # tuned: a longer numerator, from a logarithm, was a float


def with_constraints(chosen: Objective, limited: Iterable[str], objective: str | None) -> Objective:
    """The option `objective` of `read_model` that serves a solve with constraints on some parts."""
    if isinstance(chosen, bool) or not (chosen or objective):
        return chosen is not False
    listed: list[Any] = list(chosen) if isinstance(chosen, list | tuple) else [chosen]
    return [name for name in (*listed, objective, *limited) if name is not None]


def deadlock_remark(
    file: str, stuck: Sequence[int] | Ints, states: StateSpace, *, expanded: bool
) -> str:
    kept = "earns what the file says; Storm writes 0 there, where PRISM would not"
    return (
        f"{file} has {len(stuck):,} deadlock{'s' * (len(stuck) > 1)}, such as "
        f"{states.describe(stuck[0])}. With no command enabled, a state stays as it is and "
        f"{'keeps its state reward, as in PRISM' if expanded else kept}. "
        "Add a command if that is not meant."
    )


def read_drn(
    path: PathLike,
    *,
    objective: Objective = None,
    maximise: bool | None = None,
    rescale: bool = False,
    source: str | None = None,
    expansion: Expansion | None = None,
    initial: object = None,
) -> MDP | ContinuousTime:
    """Read an MDP, DTMC or CTMC. The options are those of `read_model`.

    `source` names the file in messages, if this one is its `expansion`.
    """
    reader = _Reader(source or str(path), with_lines=source is None, expansion=expansion)
    with open_text(path) as stream:
        lines = enumerate((line.replace("\xa0", " ") for line in stream), start=1)
        reader.read_header(lines)
        if len(reader.reward_models) > 1 and all(reader.reward_models):
            reader.choose(objective)  # a slip in the name need not wait for a long file
        reader.read_model(lines)
    rewards = bool(reader.notes.get("maximise")) if maximise is None else maximise
    found = reader.lines(reader.choose(objective), rewards, initial)
    model = reader.model(found, rescale)
    if (stuck := reader.labelled.get("deadlock")) and not reader.notes:
        remark = deadlock_remark(reader.file, stuck, model.states, expanded=expansion is not None)
        warnings.warn(remark, stacklevel=2)
    return model


class _Reader:
    def __init__(self, file: str, with_lines: bool, expansion: Expansion | None) -> None:
        self.file, self.with_lines, self.expansion = file, with_lines, expansion
        self.sections: dict[str, str] = defaultdict(str)
        self.notes: dict[str, Any] = {}
        self.reward_models: list[str] = []
        self.counted = False  # a list of rewards has shown how many models there are
        self.texts: dict[str, int] = {}  # each distinct number, as typed
        self.actions: dict[str, int] = {}
        self.read_actions: dict[str, tuple[str, list[int]]] = {}  # by line: most lines repeat
        self.names: dict[int, str] = {}
        self.valuations: list[tuple[str, ...]] = []
        self.labelled: dict[str, list[int]] = defaultdict(list)
        self.n_states, self.timed = 0, False
        # A line per outcome, a row per choice; numbers are places in `texts`.
        self.line, self.row, self.target, self.probability = (array("q") for _ in range(4))
        self.row_line, self.row_state, self.row_action = (array("q") for _ in range(3))
        self.state_reward, self.row_reward = array("q"), array("q")

    def at(self, line: int) -> str:
        return f"{self.file}, line {line}" if self.with_lines else self.file

    def _name(self, text: str) -> str:
        """Names are escaped in the files that we write, and in those that we have Storm write."""
        return unquote(text) if self.notes or self.expansion else text

    def read_header(self, lines: Iterator[tuple[int, str]]) -> None:
        section = ""
        for number, line in lines:
            if line.startswith(NOTE) or '"maximise":' in line:  # if mangled, it is not skipped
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
        if kind.upper() not in ("MDP", "DTMC", "CTMC"):
            raise InputError(f"{self.file} has type {kind!r}; only MDP, DTMC and CTMC can be read.")
        self.timed = kind.upper() == "CTMC"
        if self.sections["parameters"].strip():
            names = self.sections["parameters"].strip()
            raise InputError(f"{self.file} has parameters without values: {names}.")
        listed = self.sections["reward_models"].strip("\n")
        # Storm ends each name with a space, and a model may have no name.
        words = re.split(r"[ \t]", listed.removesuffix(" ")) if listed else []
        self.reward_models = [self._name(word) for word in words]
        if self.expansion and self.expansion.reward_models is not None:
            self.reward_models = list(self.expansion.reward_models)
        for name in ("nr_states", "nr_choices"):
            if not re.fullmatch(r"\d{0,18}", self.sections[name].strip()):
                raise InputError(f"{self.file}: @{name} is not followed by a whole number.")
        declared = int(self.sections["nr_states"].strip() or 0)
        limits.require("states", declared, self.file)

    def choose(self, objective: Objective) -> dict[str, int]:
        """The cost parts, each with the place of its reward model."""
        names = [name or "default" for name in self.reward_models]
        every = places = {name: i for i, name in enumerate(names)}
        if exported := self.notes.get("parts") and len(names) > 1:  # the first is their sum
            every = {name.removeprefix("part_"): i for name, i in places.items() if i}
            places = every | places
        if objective is False:
            return {}
        if not names:
            raise InputError(
                f"{self.file} has no rewards, so there is no cost to optimise. Ask for a "
                "probability with --reach or --query, or give --set objective=false."
            )
        if objective is True or (objective is None and (exported or len(names) == 1)):
            return every
        listed = objective if isinstance(objective, list | tuple) else [objective]
        if objective is not None and listed and all(str(name) in places for name in listed):
            return {str(name): places[str(name)] for name in listed}
        raise InputError(
            f"{self.file} has the reward models {', '.join(names)}. Choose one, as in "
            f'--set objective={names[-1]}, or in a query as R{{"{names[-1]}"}}.'
        )

    def read_model(self, lines: Iterator[tuple[int, str]]) -> None:
        taken: set[str] = set()
        for number, raw in lines:
            if (action := self.read_actions.get(raw)) is not None:
                self._add_action(*action, taken, number)
                continue
            line = raw.strip()
            target, colon, probability = line.partition(":")
            if colon and self.n_states and target.strip().isdecimal() and len(target) < 18:
                if not taken:  # a state with one action need not name it
                    self._add_action("unnamed", self._rewards(None, number), taken, number)
                self.line.append(number)
                self.row.append(len(self.row_state) - 1)
                self.target.append(int(target))
                self.probability.append(self._code(probability))
                if number % 4096 == 0:
                    limits.require("transitions", len(self.row), f"The start of {self.file} alone")
            elif self.n_states and (match := _ACTION.fullmatch(line)):
                action = self._action_name(match[1].strip()), self._rewards(match[2], number)
                self.read_actions[raw] = action
                self._add_action(*action, taken, number)
            elif match := _STATE.fullmatch(line):
                self._add_state(match, number)
                taken = set()
            elif line.startswith("//["):
                self.valuations.append(tuple(map(sys.intern, line[3:-1].split("&"))))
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
        paid = self._rewards(match[2], number)
        self.state_reward.extend(paid)
        for quoted, bare in _LABEL.findall(match[3]):
            self.labelled[self._name(quoted or bare)].append(self.n_states)
        self.n_states += 1

    def _action_name(self, text: str) -> str:
        # In a CTMC, Storm runs together the names of all the commands that race.
        return "unnamed" if self.timed or text in ("", "__NOLABEL__") else unquote(text)

    def _add_action(self, base: str, paid: list[int], taken: set[str], number: int) -> None:
        if self.timed and taken:
            raise InputError(f"{self.at(number)}: a state of a CTMC has one action, not several.")
        name, copy = base, 1
        while name in taken:  # PRISM lets several commands share a name
            copy += 1
            name = f"{base}#{copy}"
        taken.add(name)
        self.row_line.append(number)
        self.row_state.append(self.n_states - 1)
        self.row_action.append(self.actions.setdefault(name, len(self.actions)))
        self.row_reward.extend(paid)

    def _rewards(self, text: str | None, number: int) -> list[int]:
        if text is not None and not self.counted:
            self._count_models(text.count(",") + 1)
        expected = len(self.reward_models)
        items = ["0"] * expected if text is None else text.split(",")
        if len(items) != expected:
            raise InputError(f"{self.at(number)}: {len(items)} rewards, for {expected} models.")
        return [self._code(item) for item in items]

    def _count_models(self, count: int) -> None:
        """A blank in the header may be a model with no name, or only a blank."""
        self.counted, named = True, [name for name in self.reward_models if name]
        if len(named) == count:
            self.reward_models = named
        elif not named:
            self.reward_models = ["", *(f"rew{i}" for i in range(1, count))]  # as Storm names them
        self.read_actions.clear()
        zeros = array("q", [self._code("0")] * len(self.reward_models))
        self.state_reward, self.row_reward = zeros * self.n_states, zeros * len(self.row_state)

    def _code(self, text: str) -> int:
        return self.texts.setdefault(text.strip(), len(self.texts))

    def _note(self, line: str, kind: type, number: int) -> Any:
        try:
            note = json.loads(line.removeprefix(NOTE))
        except (ValueError, RecursionError):
            note = None
        if not isinstance(note, kind):
            raise InputError(f"{self.at(number)}: this comment is damaged. Export it again.")
        return note

    def _values(self) -> np.ndarray:
        """Each distinct number as a fraction."""
        placeholders = dict(re.findall(r"(\$[^\s:]+)\s*:\s*(.*)", self.sections["placeholders"]))
        values = np.empty(len(self.texts), dtype=object)
        used = np.zeros(len(self.texts), dtype=bool)
        for codes in (self.probability, self.state_reward, self.row_reward):
            used[np.asarray(codes)] = True
        for text, code in self.texts.items():
            if not used[code]:
                values[code] = Fraction(0)
                continue
            values[code] = value = parse_number(placeholders.get(text, text))
            if value is None or abs(value) > 1e308:
                cause = " An expression divides by zero there, or overflows. Add a guard."
                raise InputError(
                    f"{self._place_of(code)}: {text[:60]!r} is not a finite number."
                    + cause * bool(self.expansion and _NOT_FINITE.match(text))
                )
        return values

    def _place_of(self, code: int) -> str:
        width, place = len(self.reward_models), self.file
        if code in self.probability:
            entry = self.probability.index(code)
            place, state = self.at(self.line[entry]), self.row_state[self.row[entry]]
        elif code in self.row_reward:
            row = self.row_reward.index(code) // width
            place, state = self.at(self.row_line[row]), self.row_state[row]
        else:
            state = self.state_reward.index(code) // width
        return f"{place}, in {self._states().describe(state)}"

    def _amend_rewards(self, parts: dict[str, int]) -> None:
        """Put right what Storm's expansion pays, and blank the models that are not wanted."""
        known, width, zero = self.expansion or Expansion(), len(self.reward_models), self._code("0")
        restored = {self._name(name): paid for name, paid in known.deadlock_rewards.items()}
        for i, name in enumerate(self.reward_models):
            for state, text in restored.get(name, ()):
                self.state_reward[state * width + i] = self._code(text)
            for place, codes in (("state", self.state_reward), ("action", self.row_reward)):
                if i not in parts.values() or known.unpaid.get(name) == place:
                    np.asarray(codes)[i::width] = zero

    def _require_whole(self) -> None:
        for name, found in (("nr_states", self.n_states), ("nr_choices", len(self.row_state))):
            declared = self.sections[name].strip()
            if not found or int(declared or found) != found:
                raise InputError(
                    f"{self.file} has {found:,} {name[3:]}, but @{name} says {declared}. "
                    "It may have been cut short."
                )
        outcomes = np.bincount(np.asarray(self.row), minlength=len(self.row_state))
        if (empty := np.flatnonzero(outcomes == 0)).size:
            raise InputError(f"{self.at(self.row_line[empty[0]])}: this action has no outcomes.")
        if (beyond := np.flatnonzero(np.asarray(self.target) >= self.n_states)).size:
            line = beyond[0]
            raise InputError(f"{self.at(self.line[line])}: there is no state {self.target[line]}.")
        if "init" not in self.labelled:
            raise InputError(f"{self.file} has no initial state. Label one with init.")

    def lines(self, parts: dict[str, int], rewards: bool, initial: object) -> TransitionList:
        self._require_whole()
        for name in parts.keys() & (ambiguous := (self.expansion or Expansion()).ambiguous).keys():
            raise InputError(f"{self.file}: {ambiguous[name]}")
        self._amend_rewards(parts)
        values, row = self._values(), np.asarray(self.row)
        state, width = np.asarray(self.row_state), len(self.reward_models)
        in_state = np.asarray(self.state_reward).reshape(self.n_states, width)[state]
        in_row = np.asarray(self.row_reward).reshape(len(state), width)
        probability, numbers = np.asarray(self.probability), np.asarray(self.line)
        # Fractions are slow, so each distinct pair of rewards is added once.
        costs = {"cost": (np.array([Fraction(0)]), np.zeros_like(row))} if not parts else {}
        for name, i in parts.items():
            if self.timed:  # a step's reward is paid as often as the state is left
                jumps = np.zeros(len(state), dtype=object)
                np.add.at(jumps, row, values[probability])
                costs[name] = values[in_state[:, i]] + jumps * values[in_row[:, i]], row
                continue
            pairs, which = np.unique(
                in_state[:, i] * len(values) + in_row[:, i], return_inverse=True
            )
            costs[name] = values[pairs // len(values)] + values[pairs % len(values)], which[row]

        in_floats = self.sections["value_type"].strip() == "double"
        rounds = in_floats or bool(self.expansion and self.expansion.rounds)

        def typed(numbers: np.ndarray) -> list[Any]:
            """What Storm rounded is a float again, so that exact arithmetic can say so."""
            return [
                float(x) if rounds and abs(x.numerator) > _LONGEST_TYPED else x for x in numbers
            ]

        def exact() -> tuple[list[Any], dict[str, list[Any]]]:
            paid = {name: typed(cost[at]) for name, (cost, at) in costs.items()}
            return typed(values[probability]), paid

        file, with_lines, states = self.file, self.with_lines, self._states()
        table = OutcomeTable(
            states=states,
            actions=tuple(self.actions),
            state=state[row],
            action=np.asarray(self.row_action)[row],
            next_state=np.asarray(self.target),
            probability=values.astype(float)[probability],
            costs={name: cost.astype(float)[at] for name, (cost, at) in costs.items()},
        )
        return TransitionList(
            table,
            rewards=rewards,
            place=lambda line: f"{file}, line {numbers[line]}" if with_lines else file,
            exact=exact,
            initial=self._initial(states, initial),
        )

    def _initial(self, states: LabelledStates, chosen: object) -> dict[int, Number]:
        starts = self.labelled["init"]
        weights = self._noted("initial", len(starts))
        if chosen is None and weights:
            return dict(zip(starts, weights, strict=True))
        if chosen not in (None, "uniform"):
            meant = goal_states(states, chosen)
            if not (starts := [state for state in starts if meant[state]]):
                raise InputError(f"{self.file}: no initial state satisfies {chosen!r}.")
        states.is_start_open = len(starts) > 1 and chosen != "uniform"
        return dict.fromkeys(starts, Fraction(1, len(starts)))

    def _noted(self, key: str, count: int) -> list[float]:
        """So many positive numbers from our own comment, or none."""
        numbers = self.notes.get(key, [])
        numbers = numbers if isinstance(numbers, list) else [numbers]
        if len(numbers) not in (0, count) or not all(
            isinstance(x, int | float) and 0 < x < math.inf for x in numbers
        ):
            raise InputError(f"{self.file}: {key!r}, in its first comment, does not fit the model.")
        return numbers

    def model(self, lines: TransitionList, rescale: bool) -> MDP | ContinuousTime:
        if self.timed:
            return of_rates(lines)
        if self.expansion is not None and not rescale:
            lines.require_sums()
        for rate in self._noted("uniformisation_rate", 1):
            return ListedCTMDP(lines, short_fraction(rate), rescale)
        return lines.model(rescale=rescale)

    def _states(self) -> LabelledStates:
        columns = self._variables() if len(self.valuations) == self.n_states else {}
        if self.expansion:
            derived = set(self.expansion.transient)
        else:  # from JANI, Storm lists labels and rewards among the variables
            derived = set() if self.notes else {*self.labelled, *self.reward_models}
        own = {name: column for name, column in columns.items() if name not in derived}
        labels = tuples_of(own) if own else []
        if len(set(labels)) == self.n_states or len(own) == len(columns):
            columns = own
        else:  # a variable only shares such a name
            labels = tuples_of(columns)
        if len(set(labels)) < self.n_states:
            labels = [self.names.get(i, str(i)) for i in range(self.n_states)]
            columns = {"state": named_states(labels).column("state")}
        return LabelledStates(labels, columns, self.labelled)

    def _variables(self) -> dict[str, np.ndarray]:
        if len(set(map(len, self.valuations))) > 1:
            return {}
        columns = {}
        for column in zip(*self.valuations, strict=True):
            places = {item: place for place, item in enumerate(dict.fromkeys(column))}
            items = [item.strip() for item in places]
            # Storm writes a Boolean as `!name` when false, and as `name` or nothing when true.
            name = unquote(max(items, key=len).partition("=")[0].lstrip("!"))
            texts = [
                unquote(item.partition("=")[2]) if "=" in item else str(int(item[:1] != "!"))
                for item in items
            ]
            distinct = {text: code for code, text in enumerate(dict.fromkeys(texts))}
            is_idle = len(distinct) == 1 and (not name or "=" not in items[0] or name[0] == "_")
            if not is_idle:
                values = typed_values(list(distinct))[[distinct[text] for text in texts]]
                columns[name] = values[np.fromiter(map(places.get, column), np.int64, len(column))]
        return columns
