"""What a workload declares."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

OURS = "structmdp"
PUBLIC_FOLDER = "STRUCTMDP_PUBLIC"  # the variable by which entries learn of `--public`
MDPAX_PYTHON = "STRUCTMDP_MDPAX"  # and of `--mdpax`


class Clock:
    """Handed to an entry, which calls `built()` between making the model and solving it."""

    def __init__(self) -> None:
        self.began = self.solve_began = time.perf_counter()
        self.notes: dict[str, float] = {}  # any other figures, to be printed and held to goals

    def built(self) -> None:
        self.solve_began = time.perf_counter()


class Goal(NamedTuple):
    """`measure` is "total" or "solve" (seconds), "memory" (MB beyond imports), "peak" (MB in all)
    or the name of a note. "ratio" asks for the best right rival's over ours to reach `target`."""

    measure: str
    kind: Literal["ratio", "at most", "at least"]
    target: float


@dataclass(frozen=True)
class Case:
    """One problem, and the entries that solve it: `OURS` first, then its rivals.

    `describe(warm_up)` makes the input, untimed; a small one when warming up. An entry takes that
    and a `Clock`, and returns a number, a list of numbers, or an untimed function that reads them
    off its result. It is right if they are within `tol`, relative, of `answer`, or of our own
    where no answer is known.
    """

    name: str
    describe: Callable[[bool], Any]
    entries: Mapping[str, Callable[[Any, Clock], Any]]
    goals: Sequence[Goal] = ()
    answer: Any = None
    tol: float = 1e-6
    seconds: float = 120  # for each entry
    gigabytes: float = 12  # of address space
    headline: bool = False  # whether the README shows it
    threads: Mapping[str, int] = field(default_factory=dict)  # by entry; else every core
