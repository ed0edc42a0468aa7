"""POMDPs with default settings: the answer, the width of its bracket, and the time.

The files are in `pomdp/`, in the folder that `--public` names. An answer is right within 0.1% of
the reference, or of the range in which that is known to lie.
"""

import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import structmdp as sm
from benchmarks.case import OURS, PUBLIC_FOLDER, Case, Clock, Goal
from mdp_core.io.cassandra.reader import PomdpFile

_WIDTH = "bracket, %"
_TOL = 1e-3
_FILES = {
    "tiger_aaai": [1.933439],
    "tiger-alt-start": [3.7701893],
    "shuttle_95": [32.889725],
    "cheese.95": [3.4862068],
    "4x3.95": [1.8896, 1.8934],
    "cheng.D3-5": [8672.65, 8672.77],
}
_DISCOUNTS = {"cheng.D3-5": 0.999}  # its own is 1


class Hidden(NamedTuple):
    """The arguments of `build_beliefs`, and those of `solve`."""

    initial: Mapping[Any, Any]
    actions: Any
    step: Callable[..., Any]
    observe: Callable[..., Any]
    criterion: Mapping[str, Any]
    rewards: bool = False
    visible: tuple[str, ...] = ()
    path: Path | None = None  # then we read the file, and only the peer takes the functions


def box_search() -> Hidden:
    def step(place: str, box: str):
        if place == box:
            return [(0.7, "found", 1), (0.3, place, 1)]
        return [(1, place, int(place != "found"))]

    def observe(place: str, box: str, after: str):
        yield 1, after == "found"

    prior = {"a": 0.5, "b": 0.3, "c": 0.2}
    return Hidden(prior, list(prior), step, observe, {"until": lambda belief: belief.p_found == 1})


def screening() -> Hidden:
    untreated = {
        "well": {"well": 0.97, "early": 0.03},
        "early": {"early": 0.85, "late": 0.15},
        "late": {"late": 0.5, "gone": 0.5},
        "gone": {"gone": 1},
    }
    treated = untreated | {
        "early": {"well": 0.7, "early": 0.3},
        "late": {"well": 0.25, "late": 0.55, "gone": 0.2},
    }
    quality = {"wait": 1, "test": 0.8, "treat": 0.1}
    alarms = {"test": {"well": 0.1, "early": 0.75, "late": 1}, "treat": {"early": 1, "late": 1}}

    def step(health: str, action: str):
        for after, p in (treated if action == "treat" else untreated)[health].items():
            yield p, after, quality[action] * (health != "gone")

    def observe(health: str, action: str, after: str):
        alarm = alarms.get(action, {}).get(after, 0)
        return [(alarm, True), (1 - alarm, False)]

    return Hidden({"well": 1}, list(quality), step, observe, {"discount": 0.99}, rewards=True)


def hidden_wear(levels: int) -> Hidden:
    worst = levels - 1

    def step(wear: int, action: str):
        if action == "replace":
            return [(1, 0, 10)]
        cost = 6 * (wear / worst) ** 2
        return [(0.85, wear, cost), (0.15, min(wear + 1, worst), cost)]

    def observe(wear: int, action: str, after: int):
        noisy = 0.2 + 0.6 * after / worst
        return [(noisy, "noisy"), (1 - noisy, "quiet")]

    return Hidden({0: 1}, ["run", "replace"], step, observe, {})


class Source(NamedTuple):
    age: int
    slot: int
    good: int


def unsensed_channel() -> Hidden:
    """An update is made every third slot, and the channel is seen only by sending."""

    def actions(s: Source):
        return ["wait", "send"] if s.age >= 3 else ["wait"]

    def step(s: Source, action: str):
        on = 0.9 if s.good else 0.1
        for good, p in ((1, on), (0, 1 - on)):
            age = s.slot if good and action == "send" else min(s.age + 1, 60)
            cost = {"age": s.age, "energy": int(action == "send")}
            yield p, Source(age, s.slot % 3 + 1, good), cost

    def observe(s: Source, action: str, after: Source):
        yield 1, after.good if action == "send" else None

    limit = {"subject_to": {"energy": 0.2}}
    return Hidden({Source(3, 1, 1): 1}, actions, step, observe, limit, visible=("age", "slot"))


def two_doors() -> Hidden:
    def step(prize: str, door: str):
        yield 1, prize, int(door == prize)

    def observe(prize: str, door: str, after: str):
        yield 1, None

    return Hidden({"a": 0.7, "b": 0.3}, ["a", "b"], step, observe, {"discount": 0.5}, rewards=True)


def from_file(name: str) -> Hidden:
    file = PomdpFile(path := Path(os.environ[PUBLIC_FOLDER], "pomdp", f"{name}.POMDP"))
    criterion = {"discount": _DISCOUNTS.get(name, file.discount.value)}
    return Hidden(
        file.initial, file.actions, file.step, file.observe, criterion, file.rewards, path=path
    )


def _note(clock: Clock, answer: float, lower: float, upper: float) -> float:
    width = 100 * (upper - lower) / abs(answer)
    clock.notes |= {"answer": answer, "lower": lower, "upper": upper, _WIDTH: width}
    return answer


def ours(hidden: Hidden, clock: Clock) -> float:
    if hidden.path:
        model = sm.read_model(hidden.path)
    else:
        model = sm.build_beliefs(*hidden[:4], rewards=hidden.rewards, visible=hidden.visible)
    clock.built()
    with warnings.catch_warnings(action="ignore", category=sm.AccuracyWarning):  # the notes say it
        found = sm.solve(model, **hidden.criterion)
    return _note(clock, float(found.answer), float(found.lower), float(found.upper))


def _storm_model(hidden: Hidden) -> tuple[Any, Callable[[float], float]]:
    """A POMDP as Storm takes it, and the way back from its value.

    A state holds its observation; the discount is a chance of ending; and costs are raised to 0 or
    more. State 0 draws the start, and state 1 is the end.
    """
    from stormpy import datastructures, models

    discount, sign = hidden.criterion["discount"], -1 if hidden.rewards else 1
    numbers: dict[Any, int] = {"start": 0, "end": 1}
    start = {numbers.setdefault((s, "start"), len(numbers)): p for s, p in hidden.initial.items()}
    rows, costs, done = [[start], [{1: 1}]], [], 2
    while done < len(numbers):
        (state, _), done = list(numbers)[done], done + 1
        rows.append([defaultdict(float, {1: 1 - discount}) for _ in hidden.actions])
        for action, row in zip(hidden.actions, rows[-1], strict=True):
            outcomes = list(hidden.step(state, action))
            costs.append(sign * float(sum(p * cost for p, _, cost in outcomes)))
            for p, after, _ in outcomes:
                for q, seen in hidden.observe(state, action, after):
                    if p * q:
                        row[numbers.setdefault((after, (seen,)), len(numbers))] += discount * p * q
    builder = datastructures.SparseMatrixBuilder[float](0, 0, 0, False, True, 0)
    choices, row_numbers = models.ChoiceLabeling(2 + len(costs)), count()
    for k in range(len(hidden.actions)):
        choices.add_label(f"a{k}")
    for group in rows:
        for k, (row, number) in enumerate(zip(group, row_numbers, strict=False)):
            if k == 0:
                builder.new_row_group(number)
            choices.add_label_to_choice(f"a{k}", number)
            for target in sorted(row):
                builder.add_next_value(number, target, float(row[target]))
    labels, least = models.StateLabeling(len(rows)), min(costs)
    for state, label in enumerate(("init", "end")):
        labels.add_label(label)
        labels.add_label_to_state(label, state)
    paid = models.SparseRewardModel[float](None, [0, 0, *(cost - least for cost in costs)])
    parts = models.SparseModelComponents[float](builder.build(), labels, {"cost": paid})
    classes: dict[Any, int] = {}
    shown = (classes.setdefault(seen, len(classes) + 2) for _, seen in list(numbers)[2:])
    parts.observability_classes, parts.choice_labeling = [0, 1, *shown], choices
    return models.SparsePomdp[float](parts), lambda value: sign * (value + least / (1 - discount))


def storm(hidden: Hidden, clock: Clock) -> float:
    """Belief unfolding for the answer, and a grid for the other side. Both are refined until the
    bracket is under 1% wide."""
    import stormpy
    from stormpy import pomdp

    model, restored = _storm_model(hidden)
    (query,) = stormpy.parse_properties('Rmin=? [F "end"]')
    clock.built()
    for k in count(1):
        size = 25 * 4**k
        unfolded = pomdp.verify_with_belief_unfolding(model, query, max_exploration_size=size)
        answer = bound = restored(unfolded.value)
        if not unfolded.completed_exploration:
            bound = restored(pomdp.verify_with_belief_discretization(model, query, 2**k).value)
        if abs(answer - bound) < 0.01 * abs(answer):
            break
    return _note(clock, answer, *sorted((answer, bound)))


def _case(
    name: str, make: Callable[[], Hidden], known: list[float], peer: bool = True, width: float = 1
) -> Case:
    """`known` is the reference, or the ends of its range. The peer is given discounts only."""
    middle = sum(known) / len(known) if known else None
    small = hidden_wear(2)._replace(criterion={"discount": 0.5})
    return Case(
        f"POMDP, {name}",
        lambda warm_up: small if warm_up else make(),
        {OURS: ours} | ({"Storm": storm} if peer else {}),
        [Goal("total", "at most", 30), Goal(_WIDTH, "at most", width)],
        answer=middle,
        tol=_TOL + (known[-1] / middle - 1 if middle else 0),
        seconds=60,
        gigabytes=6,
    )


_WRITTEN = [
    _case("box search", box_search, [2.9857143], peer=False),
    _case("screening", screening, [69.993, 70.006]),
    _case("hidden wear, 3 levels", partial(hidden_wear, 3), [1.66616, 1.66675], peer=False),
    _case("hidden wear, 6 levels", partial(hidden_wear, 6), [], peer=False, width=0.5),
    _case("AoI with no sensing, energy 0.2", unsensed_channel, [10.0079], peer=False),
    _case("two doors", two_doors, [1.4]),
]
_READ = [_case(f"`{name}`", partial(from_file, name), known) for name, known in _FILES.items()]
# Without the files there are none, so that a run does not drop their rows from the scoreboard.
CASES = [*_WRITTEN, *_READ] if PUBLIC_FOLDER in os.environ else []
