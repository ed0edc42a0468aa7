"""Model × criterion × (plain, exact, constrained) × feature, against a linear program.

The program is written here from the step functions, on the jump chain where time is continuous.
"""

import itertools
import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import structmdp as sm
from structmdp import verify

pytestmark = pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")
SPEEDS = {"slow": Fraction(2, 5), "fast": Fraction(7, 10)}
ARRIVAL, START, DISCOUNT, STAGES, CAP = Fraction(1, 10), 2, 0.8, 4, 4

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class State(NamedTuple):
    jobs: int


def moves(s, action, cap):
    """(chance or rate, next state): a job arrives, or one is served."""
    return [(ARRIVAL, State(min(s.jobs + 1, cap))), (SPEEDS[action], State(max(s.jobs - 1, 0)))]


def costs(s, action):
    return {"waiting": s.jobs, "energy": Fraction(action == "fast", 4)}


def step(s, action, cap):
    stay = 1 - ARRIVAL - SPEEDS[action]
    return [(p, t, costs(s, action)) for p, t in [*moves(s, action, cap), (stay, s)]]


def duration(s, action):
    return 2 if action == "slow" else Fraction(1, 2)


capped = sm.family(caps={"jobs": "cap"})


@capped
def mdp(cap=CAP):
    return sm.build(State(START), SPEEDS, lambda s, a: step(s, a, cap))


@capped
def coupled(cap=CAP):
    return sm.Coupled([mdp(cap), mdp(cap)], [sm.Budget(["fast"], 1)])


@capped
def continuous(cap=CAP):
    def events(s, action):
        return [(3 * rate, target, 0) for rate, target in moves(s, action, cap)]

    return sm.ContinuousTime(State(START), SPEEDS, events, costs)


@capped
def semi_markov(cap=CAP):
    def timed(s, action):
        return [(*outcome, duration(s, action)) for outcome in step(s, action, cap)]

    return sm.SemiMarkov(State(START), SPEEDS, timed)


@capped
def factored(cap=CAP):
    def draw(action):
        rest = 1 - ARRIVAL - SPEEDS[action]
        for chance, change in (ARRIVAL, 1), (SPEEDS[action], -1), (rest, 0):
            yield chance, {"change": change}, {"energy": costs(State(0), action)["energy"]}

    def move(jobs, change):
        yield 1, {"jobs": min(max(jobs + change, 0), cap)}, {"waiting": jobs}

    return sm.build_factored({"jobs": range(cap + 1)}, SPEEDS, [draw, move], initial=State(START))


FAMILIES = {family.name: family for family in (mdp, coupled, continuous, semi_markov, factored)}


def is_empty(state):
    return not np.any(state)


CRITERIA = {
    "average": {},
    "discounted": {"discount": DISCOUNT},
    "horizon": {"horizon": STAGES},
    "until": {"until": is_empty},
}
REFUSED = {("continuous", "horizon"): "has none", ("semi_markov", "discounted"): "only their means"}


def rows(kind, criterion, cap):
    """(state, {next state: weight}, waiting, energy, time), with any discount in the weights."""
    users = 2 if kind == "coupled" else 1
    for state in itertools.product(map(State, range(cap + 1)), repeat=users):
        for actions in itertools.product(SPEEDS, repeat=users):
            if actions.count("fast") > 1:
                continue
            paid = [
                sum(costs(s, a)[k] for s, a in zip(state, actions, strict=True))
                for k in ("waiting", "energy")
            ]
            factor, time, after = DISCOUNT if criterion == "discounted" else 1, 1, {}
            own = [step(s, a, cap) for s, a in zip(state, actions, strict=True)]
            if kind == "continuous":
                own = [moves(state[0], actions[0], cap)]
                time = 1 / (3 * sum(rate for rate, _ in own[0]) - math.log(factor))
                factor, paid = 3 * time, [x * time for x in paid]
            elif kind == "semi_markov":
                time = duration(state[0], actions[0])
            for outcomes in itertools.product(*own):
                target = tuple(outcome[1] for outcome in outcomes)
                after[target] = after.get(target, 0) + factor * math.prod(o[0] for o in outcomes)
            yield state, after, *paid, time


def linear_program(kind, criterion, weights, limit=None, cap=CAP):
    """The least weighted sum of waiting and energy; and the energy that it takes."""
    stages = STAGES if criterion == "horizon" else 1
    every = [
        row for row in rows(kind, criterion, cap) if criterion != "until" or not is_empty(row[0])
    ]
    line = {
        key: k
        for k, key in enumerate(dict.fromkeys((t, r[0]) for t in range(stages) for r in every))
    }
    balance = sp.lil_array((len(line) + 1, stages * len(every)))
    for column, (t, (state, after, _, _, time)) in enumerate(
        itertools.product(range(stages), every)
    ):
        balance[line[t, state], column] += 1
        for target, weight in after.items():
            if (key := (t + (criterion == "horizon"), target)) in line:
                balance[line[key], column] -= float(weight)
        balance[-1, column] = time * (criterion == "average")
    side = np.zeros(len(line) + 1)
    side[-1 if criterion == "average" else line[0, (State(START),) * len(every[0][0])]] = 1
    parts = np.array([row[2:4] for row in every] * stages, dtype=float)
    bound = {} if limit is None else {"A_ub": [parts[:, 1]], "b_ub": [limit]}
    found = linprog(parts @ weights, A_eq=balance, b_eq=side, options=TIGHT, **bound)
    return found.fun, found.x @ parts[:, 1]


class Cell(NamedTuple):
    kind: str
    criterion: str
    mode: str

    @property
    def family(self):
        return FAMILIES[self.kind]

    @property
    def posing(self):
        return CRITERIA[self.criterion]

    @property
    @cache  # noqa: B019
    def limit(self):
        """Some of what the policy that waits least would use, so that it binds."""
        return 0.4 * linear_program(*self[:2], [1, 1e-4])[1] if self.mode == "constrained" else None

    @property
    def options(self):
        limits = {} if self.limit is None else {"subject_to": {"energy": self.limit}}
        return self.posing | limits | ({"exact": True} if self.mode == "exact" else {})

    @cache  # noqa: B019
    def expected(self, cap=CAP):
        return linear_program(*self[:2], [1, self.limit is None], self.limit, cap)[0]

    @cache  # noqa: B019
    def solved(self):
        return sm.solve(self.family(), **self.options)

    def answer(self, result):
        return result.gain if self.criterion == "average" else result.value

    def optimised(self, parts):
        return parts["waiting"] + (parts["energy"] if self.limit is None else 0)


def solve(cell, tmp_path):
    result = cell.solved()

    assert result.converged and result.lower <= cell.answer(result) <= result.upper
    assert isinstance(cell.answer(result), Fraction) == (cell.mode == "exact")
    assert cell.answer(result) == pytest.approx(cell.expected(), rel=1e-7)
    assert cell.limit is None or result.averages["energy"] == pytest.approx(cell.limit)


def evaluate(cell, tmp_path):
    exact = cell.mode == "exact"
    found = sm.evaluate(cell.family(), cell.solved(), exact=exact, **cell.posing)

    assert cell.optimised(found.parts) == pytest.approx(cell.expected(), rel=1e-7)
    assert cell.answer(found) == pytest.approx(sum(found.parts.values()), rel=1e-7)
    assert not exact or cell.answer(found) == cell.answer(cell.solved())


def check(cell, tmp_path):
    # More jobs cost more, under any of these criteria.
    result = cell.solved()
    along = result.model.states.variables[0]

    assert verify.monotone_value(result, along, truncation=False).holds
    assert verify.monotone_value(result, along, direction="decreasing", truncation=False).fails
    whose = {"component": 0} if cell.kind == "coupled" else {}
    assert not verify.dominated(result, "fast", truncation=False, **whose).holds


def equal(cell, tmp_path):
    assert not verify.equal(cell.solved(), cell.expected(), tol=1e-6).fails
    assert verify.equal(cell.solved(), 2 * cell.expected()).fails


def plot(cell, tmp_path):
    result = cell.solved()
    grid = sm.figures.policy_grid(result)
    plt.close(sm.figures.policy_map(result).figure)

    ended = [cell.criterion == "until" and is_empty(s) for s in result.model.states]
    shown = np.where(ended, result.model.n_actions, result.policy.actions_taken)
    assert sorted(grid.cells.ravel()) == sorted(shown)


def report(cell, tmp_path):
    sm.figures.report(cell.solved(), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")

    assert f"{float(cell.answer(cell.solved())):.10g}" in page and "Not checked:" not in page


def display(cell, tmp_path):
    result = cell.solved()
    word = {"horizon": "4 stages"}.get(cell.criterion, cell.criterion)
    for text in (result._repr_html_(), str(result)):
        assert word in text and f"{float(cell.answer(result)):.10g}" in text and "jobs" in text
    assert len(result.to_frame()) == result.model.n_states


def save(cell, tmp_path):
    result = cell.solved()
    sm.save_solution(result, tmp_path / "r.npz")
    loaded = sm.load_solution(tmp_path / "r.npz")

    assert type(loaded) is type(result) and cell.answer(loaded) == cell.answer(result)
    assert dict(loaded.policy) == dict(result.policy) and str(loaded) == str(result)
    assert loaded.parts == pytest.approx(result.parts)
    assert cell.criterion != "horizon" or loaded.at(2).value == pytest.approx(result.at(2).value)


def simulate(cell, tmp_path):
    size = {"steps": 600, "runs": 10} if cell.criterion == "average" else {"runs": 60}
    run = sm.simulate(cell.family(), cell.solved(), **size, **cell.posing)
    expected = cell.expected()

    for whole in (run, run.plain):  # a control variate could hide a fault in the steps
        own = whole if cell.limit is None else whole.parts["waiting"]
        assert abs(cell.answer(own) - expected) <= own.upper - own.lower + 1e-7 < 0.8 * expected
        assert sum(part.means for part in whole.parts.values()) == pytest.approx(whole.means)


def sweep(cell, tmp_path):
    with sm.Executor(1) as executor:
        table = sm.sweep(cell.family, {"cap": [CAP, CAP + 1]}, executor=executor, **cell.options)
    assert not table["error"].any(), table["error"][0]
    found = table["gain" if cell.criterion == "average" else "value"]

    assert list(found) == pytest.approx([cell.expected(), cell.expected(CAP + 1)], rel=1e-7)


def grow_caps(cell, tmp_path):
    grown = sm.grow_caps(cell.family(), tol=3e-3, **cell.options)

    assert grown.converged and grown.model.n_states > cell.solved().model.n_states
    assert cell.answer(grown) == pytest.approx(cell.expected(14), rel=1e-3)


FEATURES = solve, evaluate, check, equal, plot, report, display, save, simulate, sweep, grow_caps
CELLS = itertools.product(FAMILIES, CRITERIA, ("plain", "exact", "constrained"))


@pytest.mark.parametrize("feature", FEATURES, ids=lambda feature: feature.__name__)
@pytest.mark.parametrize("cell", list(itertools.starmap(Cell, CELLS)), ids="-".join)
@pytest.mark.filterwarnings("ignore:Some of the model's numbers were rounded")  # ln 0.8
def test_a_cell_agrees_with_the_linear_program(cell, feature, tmp_path):
    if cell[:2] not in REFUSED:
        return feature(cell, tmp_path)
    model, policy = cell.family(), lambda state: "slow"
    for call in (
        lambda: sm.solve(model, **cell.posing),
        lambda: sm.evaluate(model, policy, **cell.posing),
        lambda: sm.simulate(model, policy, **cell.posing),
    ):
        with pytest.raises(sm.InputError, match=REFUSED[cell[:2]]):
            call()
    return None
