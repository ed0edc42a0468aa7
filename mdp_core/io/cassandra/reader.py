"""Read a POMDP, or an MDP, in Cassandra's format: that of pomdp-solve and SARSOP."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import chain, product
from numbers import Real
from pathlib import Path
from typing import Literal, NamedTuple

from mdp_core.io.cassandra.syntax import PREAMBLE, FileStatement, Names, Word, statements
from mdp_core.io.cassandra.wildcard_tables import Row, WildcardTable
from mdp_core.io.input_files import PathLike, open_text
from mdp_core.io.transition_list import MOST_ROUNDING
from mdp_core.model import MDP, build
from mdp_core.model.sources import Source, marked
from mdp_core.model.stated_discount import StatedDiscount, stating
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.limits import count_text, limits, require_memory
from mdp_core.solvers.pomdp.building import _MOST_HIDDEN, build_beliefs

Label = str | int
_ROUNDING = Fraction(1, 100_000)  # what pomdp-solve lets a sum miss 1 by
_OUTCOME_BYTES = 500  # about what an outcome takes in fractions, here and in the builder
_EXAMPLES = {"discount": "0.95", "values": "reward", "states": "3", "actions": "wait send"}


def read_pomdp(
    path: PathLike,
    *,
    grid: int | None = None,
    rescale: bool = False,
    discount: float | Literal["file"] | None = "file",
) -> MDP:
    """Read a file in Cassandra's format, as `build_beliefs` makes it; or, if it has no
    `observations:`, as `build` does.

    The file's discount is the model's default criterion. `discount` replaces it, and None leaves
    the model with none. Probabilities that miss 1 by up to 1e-5 are divided by their sum; with
    `rescale`, by up to 0.02. `grid` is as for `build_beliefs`.
    """
    is_number = isinstance(discount, Real) and not isinstance(discount, bool)
    if discount not in ("file", None) and not (is_number and 0 <= float(discount) <= 1):
        raise InputError(f"discount is {discount!r}; give a number from 0 to 1, or none.")
    file = PomdpFile(path, rescale)
    if file.has_observations:
        model = build_beliefs(
            file.initial, file.actions, file.step, file.observe, rewards=file.rewards, grid=grid
        )
    elif grid is None:
        in_order = dict.fromkeys(file.states, Fraction(0)) | file.initial
        model = build(in_order, file.actions, file.step, rewards=file.rewards)
    else:
        raise InputError(f"{path} has no `observations:`, so it has no beliefs. Leave out grid.")
    own = file.discount if discount == "file" else None
    if discount not in ("file", None):
        own = StatedDiscount(float(discount), str(path))
    options = {} if grid is None else {"grid": grid}
    return stating(marked(model, Source.of(Path(path).name, options, {})), own)


class _Parsed(NamedTuple):
    discount: StatedDiscount
    rewards: bool
    start: Row
    tables: dict[str, WildcardTable]
    rescale: bool
    last: Word  # the keyword of the last statement


def _parsed(found: Iterable[FileStatement], path: str, rescale: bool) -> _Parsed:
    found, preamble, first = iter(found), dict[str, FileStatement](), list[FileStatement]()
    last = Word("", 1, path)
    for statement in found:
        last = statement.keyword
        if last.text not in PREAMBLE:
            first.append(statement)
            break
        if (earlier := preamble.setdefault(last.text, statement)) is not statement:
            raise last.error(f"`{last.text}:` is on line {earlier.keyword.line} too. Remove one.")
    file = _begun(preamble, last, rescale)
    for statement in chain(first, found):
        last = statement.keyword
        if last.text in PREAMBLE:
            raise last.error(
                f"`{last.text}:` comes after an entry. Give it once, above line {file.last.line}."
            )
        if last.text not in file.tables:
            raise last.error("`O:` needs observations. Add `observations:` above the first entry.")
        file.tables[last.text].read(statement)
    return file._replace(last=last)


def _begun(preamble: dict[str, FileStatement], end: Word, rescale: bool) -> _Parsed:
    """What the preamble says, with empty tables."""
    for keyword, example in _EXAMPLES.items():
        if keyword not in preamble:
            raise end.error(
                f"`{keyword}:` has not been given by here. Add a line such as "
                f"`{keyword}: {example}`, above the first entry."
            )
    discount, values = (preamble[key].only(_EXAMPLES[key]) for key in ("discount", "values"))
    if not 0 <= discount.number() <= 1:
        raise discount.error(f"the discount is {discount.shown}. Give one from 0 to 1.")
    if (kind := values.text.lower().removesuffix("s")) not in ("reward", "cost"):
        raise values.error(f"`values:` is {values.shown}. Write reward or cost.")
    states, actions, *seen = _sized(preamble)
    start = _start(preamble.get("start"), states, rescale)
    tables = [
        WildcardTable("T", [actions, states, states], start),
        WildcardTable("R", [actions, states, states, *seen]),
        *(WildcardTable("O", [actions, states, observations]) for observations in seen),
    ]
    stated = StatedDiscount(float(discount.number()), discount.place)
    return _Parsed(stated, kind == "reward", start, {t.keyword: t for t in tables}, rescale, end)


def _sized(preamble: dict[str, FileStatement]) -> list[Names]:
    """The states, the actions and any observations, if a model of that size can be built."""
    given = [preamble[key] for key in ("states", "actions", "observations") if key in preamble]
    states, actions, *seen = found = [Names.of(statement) for statement in given]
    places = [statement.keyword.place for statement in given]
    if seen and states.size > _MOST_HIDDEN:
        raise TooLargeError(
            f"{places[0]}: there are {count_text(states.size)} hidden states, and beliefs are "
            f"built on up to {_MOST_HIDDEN}. Merge states; or, if a part of the state is seen, "
            "write the model with build_beliefs and name that part in visible=."
        )
    limits.require("explored_states", states.size, f"{places[0]}: the model")
    fewest = [states.size, states.size * actions.size, *(names.size for names in seen)]
    for outcomes, place in zip(fewest, places, strict=True):
        _require_room(outcomes, place)
    return found


def _require_room(outcomes: int, place: str) -> None:
    limits.require("transitions", outcomes, f"{place}: the model")
    require_memory(_OUTCOME_BYTES * outcomes, f"{place}: the model")


def _require_room_for_rows(tables: dict[str, WildcardTable]) -> None:
    """A few wildcards can stand for more outcomes than there is memory to list."""
    actions, states, _ = tables["T"].axes
    outcomes = checked = 0
    for a, s in product(range(actions.size), range(states.size)):
        width, word = tables["T"].width(a, s)
        outcomes += width * (tables["O"].width(a, s)[0] if "O" in tables else 1)
        if word is not None and outcomes > 2 * checked:
            _require_room(checked := outcomes, word.place)


def _start(statement: FileStatement | None, states: Names, rescale: bool) -> Row:
    everywhere = range(states.size)
    if statement is None:
        return _uniform(everywhere)
    keyword, words, variant = statement
    if variant and words:
        named = {states.index(word) for word in words}
        chosen = [s for s in everywhere if (s in named or None in named) == (variant == "include")]
        if not chosen:
            raise keyword.error("every state is excluded from the start. Leave one in.")
        return _uniform(chosen)
    if len(words) == 1:
        (word,) = words
        if word.text.lower() == "uniform":
            if word.text in states.numbers:
                raise word.error("`uniform` is also a state. Rename it, or give the start's row.")
            return _uniform(everywhere)
        if states.size > 1 or not word.is_number or word.whole() == 0:
            state = states.index(word)
            return _uniform(everywhere if state is None else [state])
    if len(words) != states.size or any(word.text in states.numbers for word in words):
        raise keyword.error(
            f"`start:` takes {states.size:,} probabilities, one state or `uniform`; for some "
            f"states, list them after `start include:` or `start exclude:`. {statement.found}"
        )
    row = {s: p for s, word in enumerate(words) if (p := word.probability())}
    return _rescaled(row, words[0], "the start", rescale)


def _uniform(states: Sequence[int]) -> Row:
    return dict.fromkeys(states, Fraction(1, len(states)))


def _rescaled(row: Row, word: Word, what: str, rescale: bool) -> Row:
    total = sum(row.values(), Fraction(0))
    if total == 1:
        return row
    if (miss := abs(total - 1)) > Fraction(MOST_ROUNDING if rescale else _ROUNDING):
        rounded = " If they are rounded, pass rescale=true." * (miss <= MOST_ROUNDING)
        shown = f"{float(total):.10g}" if total < 10**9 else "far more"
        raise word.error(
            f"the probabilities of {what} sum to {shown}, not 1. Correct one, or add what is "
            f"missing.{rounded}"
        )
    return {k: p / total for k, p in row.items()}


class PomdpFile:
    """What a file says, checked, in the form that `build_beliefs` takes."""

    def __init__(self, path: PathLike, rescale: bool = False):
        with open_text(path) as lines:
            file = _parsed(statements(lines, str(path)), str(path), rescale)
        _require_room_for_rows(file.tables)
        actions, states, _, *seen = file.tables["R"].axes
        self.states, self.actions = states.labels, actions.labels
        self.initial = {self.states[s]: p for s, p in file.start.items()}
        self.discount, self.rewards, self.has_observations = file.discount, file.rewards, bool(seen)
        self._outcomes: dict[tuple[Label, Label], list[tuple[Fraction, Label, Fraction]]] = {}
        self._signals: dict[tuple[Label, Label], list[tuple[Fraction, Label]]] = {}
        signals = seen[0].labels if seen else ()
        for a, action in enumerate(self.actions):
            shown = [self._row(file, "O", a, s) for s in range(states.size) if seen]
            for state, row in zip(self.states, shown, strict=False):
                self._signals[action, state] = [(q, signals[o]) for o, q in row.items()]
            for s, state in enumerate(self.states):
                row = self._row(file, "T", a, s)
                paid = _rewards(file.tables["R"], a, s, list(row), shown)
                targets = (self.states[after] for after in row)
                self._outcomes[state, action] = list(zip(row.values(), targets, paid, strict=True))

    def _row(self, file: _Parsed, keyword: str, a: int, s: int) -> Row:
        row, word = file.tables[keyword].row(a, s)
        what = f"`{keyword}: {self.actions[a]} : {self.states[s]}`"
        if word is None:
            raise file.last.error(f"the file ends with no entry for {what}. Add that row.")
        return _rescaled(row, word, f"{what}, last set here,", file.rescale)

    def step(self, state: Label, action: Label) -> list[tuple[Fraction, Label, Fraction]]:
        return self._outcomes[state, action]

    def observe(self, state: Label, action: Label, after: Label) -> list[tuple[Fraction, Label]]:
        return self._signals[action, after]


def _rewards(
    table: WildcardTable, a: int, s: int, targets: list[int], shown: list[Row]
) -> list[Fraction]:
    """By next state. A reward is not seen, so its mean over the observations serves for it."""
    if not shown:
        return table.at((a, s), targets)
    means = []
    for after in targets:
        paid = zip(shown[after].values(), table.at((a, s, after), list(shown[after])), strict=True)
        means.append(sum((q * reward for q, reward in paid if reward), Fraction(0)))
    return means
