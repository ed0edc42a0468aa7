"""Zou et al., Section 2: groups of sources share several types of unreliable channel."""

from collections.abc import Sequence
from typing import NamedTuple

from structmdp import MDP, Budget, Coupled, InputError, Number, Outcomes, build, family, limits
from structmdp.parameters import (
    NUMBER,
    POSITIVE_PROBABILITY,
    is_list,
    require,
    require_each,
    require_one_each,
    require_rows,
    whole,
)


class Source(NamedTuple):
    age: int


def types(count: int) -> list[str]:
    return [f"type{m}" for m in range(1, count + 1)]


@family(caps={"age": "age_cap"})
def source(
    success: Sequence[Number] = (0.5, 0.8),
    age_cap: int = 6,
    age_exponent: int = 1,
    prices: Sequence[Number] = (),
) -> MDP:
    """One source, (2) and (3). With `prices` it is the sub-problem (8)."""
    require_each(POSITIVE_PROBABILITY, success=success)
    require(whole(1), age_cap=age_cap)
    require(NUMBER, age_exponent=age_exponent)
    require_each(NUMBER, prices=prices)
    if len(prices):
        require_one_each("channel type", success=success, prices=prices)
    names = types(len(success))
    delivers = {"idle": 0} | dict(zip(names, success, strict=True))
    paid = dict(zip(names, prices, strict=bool(len(prices))))

    def step(s: Source, action: str) -> Outcomes[Source]:
        cost = s.age**age_exponent + paid.get(action, 0)
        yield delivers[action], Source(1), cost
        yield 1 - delivers[action], Source(min(s.age + 1, age_cap)), cost

    return build(Source(1), delivers, step)


@family(caps={"age": "age_cap"})
def system(
    group_sizes: Sequence[int] = (2, 1),
    success: Sequence[Sequence[Number]] = ((0.9, 0.4), (0.3, 0.8)),
    channel_counts: Sequence[int] = (1, 1),
    age_cap: int = 10,
    age_exponent: int = 1,
) -> Coupled:
    """Group g has `group_sizes[g]` sources, and type m has `channel_counts[m]` channels.

    They deliver with probability `success[g][m]`; a flat list is read group by group. A slot
    costs the sum of the ages at its start, each raised to `age_exponent`.
    """
    require_each(whole(0), group_sizes=group_sizes, channel_counts=channel_counts)
    require(whole(1), **{"sum(group_sizes)": sum(group_sizes)})
    limits.require("components", sum(group_sizes), "With these group_sizes, the system")
    width = len(channel_counts)
    if width and is_list(success) and not any(map(is_list, success)):
        require_each(POSITIVE_PROBABILITY, success=success)
        success = [success[at : at + width] for at in range(0, len(success), width)]  # type: ignore[misc]
    require_rows(POSITIVE_PROBABILITY, success=success)
    if len(success) != len(group_sizes) or any(len(row) != width for row in success):
        raise InputError(
            f"success needs {len(group_sizes)} rows, one for each group, of {width} numbers, one "
            "for each channel type."
        )
    groups = [source(row, age_cap, age_exponent) for row in success]
    sources = [arm for arm, size in zip(groups, group_sizes, strict=True) for _ in range(int(size))]
    counts = zip(types(width), channel_counts, strict=True)
    return Coupled(sources, [Budget([name], at_most=count) for name, count in counts])  # (6a)


def section_5(scale: int = 1, age_cap: int = 50) -> Coupled:
    """The system of Figs. 3 to 5: 50 sources and 10 channels, times `scale`."""
    best_first = [0.9, 0.7, 0.5, 0.3, 0.1]
    return system(
        group_sizes=[size * scale for size in (15, 5, 10, 15, 5)],
        success=[best_first[5 - g :] + best_first[: 5 - g] for g in range(5)],
        channel_counts=[2 * scale] * 5,
        age_cap=age_cap,
    )
