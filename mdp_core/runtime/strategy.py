"""An ordered table of methods, each with when it applies. Every choice of algorithm is one."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Generic, TypeVar

Input = TypeVar("Input")
Output = TypeVar("Output")


def _always(given: object) -> bool:
    return True


@dataclass(frozen=True)
class Method(Generic[Input, Output]):
    """`run` gives None to hand over to the next method. `valid` says where its answer is right,
    and `suits` where it is also the one to prefer, which is a matter of tuning."""

    name: str
    run: Callable[[Input], Output | None]
    suits: Callable[[Input], bool] = _always
    valid: Callable[[Input], bool] = _always


class Strategy(Generic[Input, Output]):
    def __init__(self, *methods: Method[Input, Output]):
        self.methods = {method.name: method for method in methods}
        self._forced: tuple[str, ...] = ()
        self._barred: tuple[str, ...] = ()
        self._log: list[str] | None = None

    def applicable(self, given: Input) -> Iterator[Method[Input, Output]]:
        """In order. Each is judged only when it is reached, since that may take work."""
        for name in dict.fromkeys((*self._forced, *self.methods)):
            method = self.methods[name]
            if name in self._barred or not method.valid(given):
                continue
            if name in self._forced or method.suits(given):
                if self._log is not None:
                    self._log.append(name)
                yield method

    def first(self, given: Input) -> Output | None:
        """The answer of the first method that applies, and does not hand over."""
        answers = (method.run(given) for method in self.applicable(given))
        return next((answer for answer in answers if answer is not None), None)

    def run(self, given: Input) -> Output:
        """`first`, for a table whose last method always answers."""
        answer = self.first(given)
        assert answer is not None, "every method handed over"
        return answer

    def forced(self, *names: str) -> AbstractContextManager[list[str]]:
        """For tests and benchmarks: try these first wherever they are valid, whether or not they
        suit. It gives the list of the methods that are then tried."""
        return self._changed(names, self._barred)

    def without(self, *names: str) -> AbstractContextManager[list[str]]:
        """Likewise, never try these."""
        return self._changed(self._forced, (*self._barred, *names))

    @contextmanager
    def _changed(self, forced: tuple[str, ...], barred: tuple[str, ...]) -> Iterator[list[str]]:
        if unknown := {*forced, *barred} - self.methods.keys():
            raise KeyError(f"{sorted(unknown)} are not among the methods {list(self.methods)}.")
        before = self._forced, self._barred, self._log
        log = [] if self._log is None else self._log
        self._forced, self._barred, self._log = forced, barred, log
        try:
            yield log
        finally:
            self._forced, self._barred, self._log = before
