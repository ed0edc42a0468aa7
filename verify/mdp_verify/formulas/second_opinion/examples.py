"""Functions to try in the place of an unknown one."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from mdp_core.second_opinion.reading import read

# Each is nondecreasing. Their rises are uneven, lest a term out of place go unseen.
_RISING = {
    "max(t, 0)**2 + 3*min(max(t, 0), 2) + 7*(t > 3) + 1": {"nonnegative"},
    "(2 + (t > 0) + 4*(t > 1) + 2*(t > 2) + 5*(t > 5))/16": {"nonnegative", "probability"},
    "max(t, 0)**2 + 5*max(t - 2, 0) + 1": {"nonnegative", "convex"},
    "t + 3*min(t, 2) + 2*min(t, 5) + 1": {"concave"},
    "3*t + 1": {"convex", "concave"},
}
_MIRRORED = {"convex": "concave", "concave": "convex", "nonincreasing": "nondecreasing"}


@dataclass(frozen=True, repr=False)
class MonotoneExample:
    text: str

    def __call__(self, t: Any) -> Any:
        return read(self.text)({"t": t})

    def __repr__(self) -> str:
        return f"lambda t: {self.text}"


def examples(shapes: Collection[str]) -> list[MonotoneExample]:
    """Up to two with these shapes, of which one shape says that it is monotone."""
    rises = "nondecreasing" in shapes
    wanted = {shape if rises else _MIRRORED.get(shape, shape) for shape in shapes}
    if not rises and "nonnegative" in wanted:
        wanted.add("probability")
    fitting = [text for text, own in _RISING.items() if wanted <= {"nondecreasing", *own}]
    return [MonotoneExample(text if rises else f"1 - ({text})") for text in fitting[:2]]
