"""Stop a step function whose state space is unbounded, and name the variable that grows."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from fractions import Fraction
from numbers import Real
from typing import Any

from mdp_core.model.states import State, named_values
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.limits import limits, require_memory
from mdp_core.runtime.numbers import Number

_WALK_AT = 2**17  # states explored before one path is followed to its end
_SAMPLES = 1_500  # tuned: states of each age that are read to see what grows
_LARGEST_VALUE = 10_000  # digits of a number, or items of a tuple, inside one state
_BYTES_PER_OUTCOME = 100  # the lists that hold it, and the arrays they become


def _sizes(state: State, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """How large each variable is: a number itself, or the length of a sequence."""
    if type(state) is tuple and not prefix:
        yield "the length of the state", len(state)
    for name, value in named_values(state).items():
        if isinstance(value, Real):
            yield prefix + name, abs(value)
        elif isinstance(value, Sized):
            yield f"the length of {prefix}{name}", len(value)
            if isinstance(value, tuple) and len(value) <= 64:
                yield from _sizes(value, f"{prefix}{name}.")


def _is_bloated(name: str, size: Number) -> bool:
    if name.startswith("the length"):
        return bool(size > _LARGEST_VALUE)
    whole = max(size.numerator, size.denominator) if isinstance(size, int | Fraction) else 0
    return whole.bit_length() > 3.3 * _LARGEST_VALUE


class GrowthWatch:
    """Looks at a breadth-first list of states now and then, as `build` extends it."""

    EVERY = 2**12

    def __init__(
        self,
        states: Sequence[Any],
        actions: Iterable[Any] | Callable[[Any], Iterable[Any]],
        step: Callable[[Any, Any], Any],
    ):
        self.states, self.actions, self.step = states, actions, step
        self.roots = len(states)
        self.depth = 0.0

    def check(self, done: int, outcomes: int) -> None:
        """`outcomes` are those that are held in lists."""
        found = len(self.states)
        if found > limits.value("explored_states") or found > limits.value("states"):
            name = "states" if found > limits.value("states") else "explored_states"
            raise self._refusal(f"has made {found:,} states", name, self._growing())
        if not done:
            return
        limits.require("transitions", outcomes, "The model")
        for name, size in _sizes(self.states[-1]):
            if _is_bloated(name, size):
                raise TooLargeError(
                    f"The step function never stops making states: {name} keeps growing, past "
                    f"{_LARGEST_VALUE:,} digits or items. Cap or round it."
                )
        # The queue holds about one level of the search, so this counts levels.
        self.depth += self.EVERY / (found - done)
        if self.depth > limits.value("path_length"):
            raise self._refusal(f"has made {found:,} states", "path_length", self._growing())
        if done == _WALK_AT and self.depth < done / 2:
            self._walk(self._growing())
        if not done % _WALK_AT:
            what = f"Building on past {found:,} states"
            require_memory(outcomes * _BYTES_PER_OUTCOME, what, "Lower the caps")

    def _growing(self) -> list[str]:
        """The variables that are larger among the newest states than ever before."""
        cut = max(len(self.states) * 3 // 4, 1)
        early: dict[str, Any] = {}
        late: dict[str, Any] = {}
        for peaks, states in ((early, self.states[:cut]), (late, self.states[cut:])):
            for state in states[:: max(len(states) // _SAMPLES, 1) | 1]:
                for name, size in _sizes(state):
                    peaks[name] = max(size, peaks.get(name, size))
        return [name for name in late if name in early and late[name] > early[name]]

    def _walk(self, growing: list[str]) -> None:
        """Follow each growing variable upwards: breadth first, a wide model would take hours."""
        for name in growing:
            state = max(self.states[-self.EVERY :], key=_reader(self.states[-1], name))
            size = _reader(state, name)
            for count in range(limits.value("path_length")):
                reached = size(state)
                state = self._larger(state, size, reached)
                if state is None:
                    break
                if not count % self.EVERY and _is_bloated(name, reached):
                    raise self._refusal("never stops making states", "path_length", [name])
            else:
                raise self._refusal(f"has reached {state!r:.200}", "path_length", [name])

    def _larger(self, state: State, size: Callable[[Any], Any], reached: object) -> Any:
        for action in self.actions(state) if callable(self.actions) else self.actions:
            for probability, successor, _ in self.step(state, action):
                if probability and size(successor) > reached:
                    return successor
        return None

    def _refusal(self, what: str, limit: str, growing: list[str]) -> TooLargeError:
        cause = "No single variable stands out; round any real-valued one"
        if growing:
            cause = (
                f"{' and '.join(growing)} keep{'s' * (len(growing) == 1)} growing. "
                "Cap it, as in min(age + 1, cap)"
            )
        return TooLargeError(
            f"The step function {what} and is still making more: {cause}. "
            f"If the model is finite, {limits.way_out(limit)}, or use build_vectorised."
        )


def _reader(sample: object, name: str) -> Callable[[Any], Any]:
    def slowly(state: State) -> Any:
        return dict(_sizes(state)).get(name, 0)

    def quickly(state: Any) -> Any:
        try:
            return abs(state[place])
        except (TypeError, IndexError):
            return slowly(state)

    names = list(named_values(sample))
    if not isinstance(sample, tuple) or name not in names:
        return slowly
    place = names.index(name)
    return quickly
