"""Reading the CSV model: a line for each outcome of each action in each state."""

from collections.abc import Hashable
from fractions import Fraction

import numpy as np

from mdp_core.io.continuous_time import ListedCTMDP
from mdp_core.io.csv.columns import LabelColumn, NumberColumn, Place, blocks, decimal_mark
from mdp_core.io.csv.header import Column, Header, find_header
from mdp_core.io.input_files import CODE_PAGE, PathLike, open_text
from mdp_core.io.state_labels import PLAIN_DECIMAL, named_states, tuples_of, typed_values
from mdp_core.io.transition_list import TransitionList
from mdp_core.model import MDP, ListedStates, OutcomeTable, limits
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import short_fraction


def read_csv(path: PathLike, *, rescale: bool = False) -> MDP | ListedCTMDP:
    """Read columns `state,action,next_state,probability,cost` (or `reward`)."""
    with open_text(path) as stream:
        header = find_header(stream, str(path))
        stream.seek(0)
        cells = _Cells(header, str(path))
        for lines, columns in blocks(stream, header, str(path)):
            cells.add(lines, columns)
    for labels in cells.labels.values() if stream.encoding == CODE_PAGE else ():
        labels.require_apart(str(path))
    found, rate = cells.lines()
    return found.model(rescale=rescale) if rate is None else ListedCTMDP(found, rate, rescale)


class _Cells:
    """The columns that matter, as they are read."""

    def __init__(self, header: Header, file: str) -> None:
        self.header, self.file, self.rows = header, file, 0
        self.line_numbers: list[np.ndarray] = []
        self.numbers: dict[Column, NumberColumn] = {}
        self.codes: dict[Column, list[np.ndarray]] = {}
        self.labels: dict[Hashable, LabelColumn] = {}
        for column in sorted(header.columns, key=lambda c: c.role != "probability"):
            if column.role not in ("state", "next_state", "action"):
                self.numbers[column] = NumberColumn(column)
            else:
                self.codes[column] = []
                self.labels.setdefault(_kind(column), LabelColumn())

    def add(self, lines: np.ndarray, columns: list[tuple[str, ...]]) -> None:
        self.rows += lines.size
        limits.require("transitions", self.rows, f"The start of {self.file} alone")
        self.line_numbers.append(lines)
        for column, numbers in self.numbers.items():
            numbers.add(columns[column.position])
        for column, codes in self.codes.items():
            codes.append(self.labels[_kind(column)].encode(columns[column.position]))

    def lines(self) -> tuple[TransitionList, Fraction | None]:
        """With the uniformisation rate, if the model is in continuous time."""
        if not self.rows:
            raise InputError(f"{self.file} has a header but no rows.")
        file, numbered = self.file, np.concatenate(self.line_numbers)
        self.line_numbers.clear()

        def place(row: int) -> str:
            return f"{file}, line {numbered[row]}"

        texts, codes = self._text_columns(place)
        states, state, next_state = _states(self.header, texts, codes, place)
        action = next(column for column in codes if column.role == "action")
        numeric = list(self.numbers.values())
        mark = decimal_mark(numeric, self.header.delimiter, place)
        initial, rate = self._initial(state, mark, place), self._rate(mark, place)
        paid = {
            c.part or c.role: x for c, x in self.numbers.items() if c.role in ("cost", "reward")
        }
        parts, numeric = list(paid), [numeric[0], *paid.values()]

        def exact() -> tuple[list[Fraction], dict[str, list[Fraction]]]:
            probability, *costs = (column.fractions(mark, place) for column in numeric)
            return probability, dict(zip(parts, costs, strict=True))

        probability, *costs = (column.floats(mark, place) for column in numeric)
        table = OutcomeTable(
            states=states,
            actions=tuple(texts[_kind(action)]),
            state=state,
            action=codes[action],
            next_state=next_state,
            probability=probability,
            costs=dict(zip(parts, costs, strict=True)),
        )
        return TransitionList(table, "reward" in self.header.roles, place, exact, initial), rate

    def _initial(self, state: np.ndarray, mark: str, place: Place) -> dict[int, float]:
        if (column := self.header.plain("initial_probability")) is None:
            return {0: 1}
        chances = self.numbers[column].floats(mark, place)
        states, first, which = np.unique(state, return_index=True, return_inverse=True)
        for row in np.flatnonzero((chances != chances[first][which]) | (chances < 0))[:1]:
            raise InputError(
                f"{place(row)}: {column.title} is {chances[row]:g}. Give one number, 0 or more, "
                "on all the rows of a state."
            )
        if abs((total := chances[first].sum()) - 1) > 1e-9:
            raise InputError(
                f"{self.file}: over the states, {column.title} sums to {total:.12g}, not 1."
            )
        return {s: p for s, p in zip(states.tolist(), chances[first].tolist(), strict=True) if p}

    def _rate(self, mark: str, place: Place) -> Fraction | None:
        if (column := self.header.plain("uniformisation_rate")) is None:
            return None
        rates = self.numbers[column].floats(mark, place)
        for row in np.flatnonzero((rates != rates[0]) | (rates <= 0))[:1]:
            raise InputError(
                f"{place(row)}: {column.title} is {rates[row]:g}. Give one positive number on "
                "all the rows."
            )
        return short_fraction(rates[0])

    def _text_columns(
        self, place: Place
    ) -> tuple[dict[Hashable, list[str]], dict[Column, np.ndarray]]:
        cleaned = {kind: labels.cleaned() for kind, labels in self.labels.items()}
        codes = {}
        for column, pieces in self.codes.items():
            texts, places = cleaned[_kind(column)]
            codes[column] = places[np.concatenate(pieces)]
            pieces.clear()
            if "" in texts and (empty := np.flatnonzero(codes[column] == texts.index(""))).size:
                raise InputError(
                    f"{place(empty[0])}: {column.title} is empty. Fill it in on every row, "
                    "and remove rows that are not transitions, such as totals or units."
                )
        return {kind: texts for kind, (texts, _) in cleaned.items()}, codes


def _kind(column: Column) -> Hashable:
    """Columns of one kind, such as `state.age` and `next_state.age`, share their labels."""
    return column.role.removeprefix("next_"), column.part


def _states(
    header: Header, texts: dict[Hashable, list[str]], codes: dict[Column, np.ndarray], place: Place
) -> tuple[ListedStates, np.ndarray, np.ndarray]:
    """The states in order of first appearance, and each row's state and next state."""
    variables = header.parts("state")
    values = {}
    for name in variables:
        sides = {column: codes[column] for column in codes if _kind(column) == ("state", name)}
        values[name] = typed_values(_merge_spellings(texts["state", name], sides, place))
    source, target = header.plain("state"), header.plain("next_state")
    if source and target:
        keys = np.concatenate([codes[source], codes[target]])
    else:
        keys = np.zeros(2 * next(iter(codes.values())).size, dtype=np.int64)
        for name, column in variables.items():
            both = np.concatenate([codes[column], codes[header.parts("next_state")[name]]])
            keys = np.unique(keys * len(values[name]) + both, return_inverse=True)[1]
    first = np.full(keys.max() + 1, keys.size)
    np.minimum.at(first, keys, np.arange(keys.size))
    order = np.argsort(first)
    first = first[order]
    state, next_state = np.argsort(order).astype(np.int32)[keys].reshape(2, -1)

    if source and target:
        labels = [texts["state", None][key] for key in order.tolist()]
        if not variables or first[-1] >= state.size:  # a state without rows is refused later
            return named_states(labels), state, next_state
        columns = {}
        for name, column in variables.items():
            own = codes[column][first]
            for side, of in ((column, state), (header.parts("next_state").get(name), next_state)):
                if side and (wrong := np.flatnonzero(codes[side] != own[of])).size:
                    raise InputError(
                        f"{place(wrong[0])}: state {labels[of[wrong[0]]]!r} has another "
                        f"{name} here than at {place(first[of[wrong[0]]])}."
                    )
            columns[name] = values[name][own]
        return ListedStates(labels, columns), state, next_state
    columns = {
        name: values[name][
            np.concatenate([codes[column], codes[header.parts("next_state")[name]]])[first]
        ]
        for name, column in variables.items()
    }
    return ListedStates(tuples_of(columns), columns), state, next_state


def _merge_spellings(
    texts: list[str], columns: dict[Column, np.ndarray], place: Place
) -> list[str]:
    """Recode a numeric variable's columns so that 1 in one of them is 1.0 in the other.

    Within one column, two spellings may be meant as two values, as in versions 1.1 and 1.10.
    """
    if not all(map(PLAIN_DECIMAL.fullmatch, texts)):
        return texts
    exact = [Fraction(text.replace(",", ".")) for text in texts]
    numbers = {value: code for code, value in enumerate(dict.fromkeys(exact))}
    merged = np.array([numbers[value] for value in exact], dtype=np.int32)
    for column, codes in columns.items():
        seen: dict[int, str] = {}
        for code in np.unique(codes).tolist():
            if (other := seen.setdefault(merged[code], texts[code])) != texts[code]:
                raise InputError(
                    f"{place(int(np.argmax(codes == code)))}: {column.title} is written "
                    f"{texts[code]} here and {other} elsewhere. Write it one way."
                )
        codes[:] = merged[codes]
    spelling = dict(zip(exact, texts, strict=True))
    return [str(value) if value.denominator == 1 else spelling[value] for value in numbers]
