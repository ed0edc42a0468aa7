"""The compiled search gives what the plain one gives, bit for bit, or leaves the model to it."""

import bisect
import enum
import functools
import importlib
import math
import pickle
import random
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest
import scipy.stats

import structmdp as sm
from mdp_core.base.jit import COMPILED
from mdp_core.model.compiled import recording, search
from mdp_core.model.compiled.forms import PackedStates

pytestmark = pytest.mark.skipif(not COMPILED, reason="without numba there is only the plain search")
building = importlib.import_module("mdp_core.model.build")


class Pair(NamedTuple):
    x: int
    y: int

    @property
    def size(self):
        return math.sqrt(self.x * self.x + self.y * self.y)

    def moved(self, step):
        return self._replace(x=min(self.x + step, 9))


@dataclass(frozen=True, slots=True)
class Box:
    x: int
    y: int


class Mode(enum.Enum):
    UP = 1
    DOWN = 2


class Level(enum.IntEnum):
    LOW = 0
    HIGH = 1


@pytest.fixture
def both(monkeypatch):
    """What `make` gives or raises on the plain search, and with the compiled one tried at once."""

    def attempt(make, at):
        monkeypatch.setattr(building, "COMPILE_AT", at)
        try:
            return make()
        except Exception as error:
            return type(error), str(error), getattr(error, "__notes__", None)

    monkeypatch.setattr(search, "_PATH_PRICE", 0)
    monkeypatch.setattr(search, "_CALL_PRICE", 0)
    return lambda make: (attempt(make, math.inf), attempt(make, 1))


def is_compiled(model):
    return isinstance(model.states, PackedStates)


def assert_same(plain, fast):
    assert not is_compiled(plain)
    assert list(map(repr, fast.states)) == list(map(repr, plain.states))
    assert fast.fingerprint == plain.fingerprint
    assert fast.states.variables == plain.states.variables
    for name in plain.states.variables:
        assert repr(fast.states.column(name).tolist()) == repr(plain.states.column(name).tolist())
    assert [fast.states.index(state) for state in plain.states] == list(range(plain.n_states))


WHOLE = """({i} + {i}); ({i} - {i}); ({i} * {i}); ({i} // 3); ({i} % -4); min({i}, {i}); abs({i});
max({i}, {i}, 2); ({i} if {t} else {i}); int({f}); math.floor({f}); math.ceil({f}); round({f});
({i} % 5) ** 2; 2 ** ({i} % 5); COUNTS[{i} % 7 - 3]; NAMED[{i} % 3]; ({i} & 5); ({t}) * {i}; (-{i});
sum([{i}, {i}]); NAMED.get({i}, 4); (3, 1, 2)[{i} % 3]; int(np.minimum({i}, {i}))"""
REAL = """({f} + {f}); ({f} - {i}); ({f} * {f}); ({i} / 7); min({f}, {f}); max({f}, {i}); (-{f});
abs({f}) ** 1.3; 0.9 ** abs({i}); math.exp(-abs({f})); math.log(1 + abs({f})); math.sin({f});
math.sqrt(abs({i})); PRICES[{i} % 4]; MIXED[{i} % 3]; TABLE[{i} % 3, {i} % 4 - 2]; ({f} // 0.7);
TABLE[{i} % 3][{i} % 4]; sum([{f}, {f}, {i}, {f}]); float({i}); np.tanh({f}); round({f}, 1);
({f} if {t} else {i}); math.copysign(1, {f}); ({i} % 3 + 1) ** ({i} % 3 - 1); math.cos({f});
math.tanh({f}); math.log1p(abs({f})); math.expm1(-abs({f})); math.pow(abs({i}), 0.7); np.floor({f});
np.sqrt(abs({i})); math.fabs({i}); math.log2(1 + abs({f}))"""
TESTS = "{i} < {i}; {f} >= {i}; {i} == {i}; {i} != a; not {i}; {i} in (1, 4); 0 < {i} <= 5"
GRAMMAR = {"i": (WHOLE, "x y a 1 3"), "f": (REAL, "x*.1 y/3 0.3 -1.5"), "t": (TESTS, "x>y")}
CONSTANTS = {
    "COUNTS": [3, 1, 4, 1, 5], "NAMED": {0: 2, 1: -1, 2: 7}, "PRICES": (0.1, 0.25, -3.0, 1e-3),
    "MIXED": [1, 2.5, True], "TABLE": np.arange(12).reshape(3, 4) / 7,
}  # fmt: skip
STATES = [
    ("Pair({}, {})", "s.x, s.y"), ("({}, {})", "s"), ("Box({}, {})", "s.x, s.y"),
    ("{} * 8 + {}", "divmod(s, 8)"), ("(({}, 'on'), {} / 2)", "s[0][0], int(2 * s[1])"),
]  # fmt: skip


def written(rng, text, depth):
    """The text, with a random expression for each {i}, {f} and {t}."""
    head, *pieces = text.split("{")
    for piece in pieces:
        forms, ends = GRAMMAR[piece[0]]
        form = rng.choice(forms.split(";") if depth and rng.random() < 0.8 else ends.split())
        head += f"({written(rng, form.strip(), depth - 1)}){piece[2:]}"
    return head


def random_model(seed):
    rng = random.Random(seed)
    make, read = rng.choice(STATES)
    kind = ("build", "ContinuousTime", "SemiMarkov")[seed % 3]
    costs = ["{f}", "{i}", "0", "dict(u={f}, v={i})", "dict(v={f}) if {t} else {i}"]
    costs = costs[: rng.choice([3, 5])]
    lines = [f"x, y = {read}", "p = 1 / (1 + abs({f}))"]
    weights = ["abs({i})", "abs({f})", "2"] if seed % 3 == 1 else ["p / 2", "1 - p", "p / 2"]
    targets = [("(x + 1) % 8", "y"), ("{i} % 8", "{i} % 8"), ("x", "min(y + a + 1, 7)")]
    for weight, target in zip(weights, targets, strict=True):
        duration = ", " + rng.choice(["1 + abs({i})", "0.1 + abs({f})"]) if seed % 3 == 2 else ""
        lines.append(f"yield {weight}, {make.format(*target)}, ({rng.choice(costs)}){duration}")
    source = "def step(s, a):\n    " + "\n    ".join(lines)
    source += f"\ndef offered(s):\n    x, y = {read}\n    a = 1\n    return "
    source += rng.choice(["[0, 1]", "[2, 0] if {t} else [0]", "range(1 + {i} % 3)"])
    source += f"\ndef rate(s, a):\n    x, y = {read}\n    return {rng.choice(costs)}"
    source += f"\ndef model():\n    return sm.{kind}({make.format(0, 0)}, offered, step"
    source += ", rate" * (seed % 3 == 1) + ")"
    names = globals() | CONSTANTS
    exec(written(rng, source, 2), names)
    return names["model"]


@pytest.mark.parametrize("seed", range(45))
def test_random_step_functions_give_the_same_bits(both, seed):
    plain, fast = both(random_model(seed))

    assert is_compiled(fast)
    assert_same(plain, fast)
    if seed % 3:
        assert plain.in_total().fingerprint == fast.in_total().fingerprint
        plain, fast = plain.uniformise(), fast.uniformise()
    if seed < 9:
        assert fast.rational() == plain.rational()


class Server:
    def __init__(self):
        self.rates = np.linspace(0.1, 0.9, 10)

    @property
    def top(self):
        return len(self.rates) - 1

    def step(self, s, action):
        yield self.rates[s], min(s + 1, self.top), s
        yield 1 - self.rates[s], 0, action


@functools.cache
def factorial(n):
    return n * factorial(n - 1) if n else 1


def ladder(cost=lambda s: s, state=lambda k: k, rung=lambda s: s, chance=0.25, top=400):
    def step(s, action):
        yield chance, state(min(rung(s) + 1, top)), cost(s)
        yield 1 - chance, state(0), 0

    return sm.build(state(0), ["go"], step)


TRACED = {
    "a bound method": lambda: sm.build(0, [0, 1], Server().step),
    "a state's methods": lambda: sm.build(
        Pair(0, 1), [1, 2], lambda s, a: [(1, s.moved(a), s.size)]
    ),
    "replace": lambda: ladder(lambda s: s.x, lambda k: replace(Box(0, 0), x=k), lambda s: s.x),
    "a field by its name": lambda: ladder(
        lambda s: sum(getattr(s, name) for name in "xx"), lambda k: Box(k, 0), lambda s: s.x
    ),
    "enums": lambda: ladder(
        lambda s: s[1] is Mode.UP,
        lambda k: (k, Mode.UP if k % 2 else Mode.DOWN, Level.HIGH if k > 5 else Level.LOW, k > 2),
        lambda s: s[0],
    ),
    "a final label": lambda: sm.build(
        0, [0], lambda s, a: [(1, "end" if s == "end" or s > 50 else s + 1, 1)]
    ),
    "equal states of two types": lambda: sm.build(
        0, [0], lambda s, a: [(0.5, np.minimum(s + 2, 30), s), (0.5, min(int(s) + 1, 30), 0)]
    ),
    "a cached function": lambda: ladder(lambda s: 1 / factorial(s % 12)),
    "a law of scipy's": lambda: ladder(lambda s: scipy.stats.poisson.pmf(s % 4, mu=2.5)),
    "bisect": lambda: ladder(lambda s: bisect.bisect([3, 50, 200], s)),
    "asking for types": lambda: ladder(lambda s: isinstance(s, int) + 2 * (type(s / 2) is float)),
    "text": lambda: ladder(lambda s: len(f"{s}"), top=120),
    "a loop": lambda: ladder(lambda s: sum(1 / (1 + k) for k in range(s % 6))),
    "fractions": lambda: ladder(chance=Fraction(1, 3)),
    "several starts": lambda: sm.build(
        {5: 0.5, 2: 0.5}, [0], lambda s, a: [(1, (s + 3) % 40, s)], states=[77], rewards=True
    ),
}


@pytest.mark.parametrize("name", TRACED)
def test_ordinary_python_is_traced(both, name):
    plain, fast = both(TRACED[name])

    assert is_compiled(fast)
    assert_same(plain, fast)
    assert_same(plain, pickle.loads(pickle.dumps(fast)))
    assert fast.rational() == plain.rational()
    assert "nowhere" not in fast.states


def caught(s):
    try:
        return RARE[s]
    except:  # noqa: E722
        return 0


ONE, RARE = 1, {301: 5}
UNTRACED = {
    "a handler": caught,
    "whole numbers past 2**53": lambda s: (3**s + 1) % 7,
    "identity": lambda s: s % 301 is ONE,
    "a class": lambda s: s.__class__ is int,
    "a private name": lambda s: s + len(getattr((), "__doc__")),  # noqa: B009
    "an attribute that may be missing": lambda s: getattr(s, "denominator", 1) + getattr(s, "x", s),
    "a fraction of the state": lambda s: Fraction(s, 3) * 2**70 // 1,
}


@pytest.mark.parametrize("name", UNTRACED)
def test_what_cannot_be_traced_is_explored_state_by_state(both, name):
    plain, other = both(lambda: ladder(UNTRACED[name]))

    assert not is_compiled(other)
    assert_same(plain, other)


def test_side_effects_happen_once_and_on_real_numbers(both):
    def make(effect):
        seen, table, array, count = [], {}, np.zeros(1), 0
        rng = random.Random(0)

        def counted(s):
            nonlocal count
            count += 1

        def cost(s):
            effects = [seen.append, lambda s: table.setdefault(s, s), counted, array.fill]
            return (
                (rng.random() if effect == 4 else effects[effect](s) or 0) if 300 < s < 320 else 0
            )

        return ladder(cost).fingerprint, repr((seen, table, array, count)), rng.random()

    for effect in range(5):
        plain, other = both(functools.partial(make, effect))
        assert other == plain
        assert len(plain[0]) == 64


def test_a_wrong_record_is_found_out(both, monkeypatch):
    monkeypatch.setattr(recording.Recorded, "__mul__", recording.Recorded.__add__)
    plain, other = both(lambda: ladder(lambda s: s * 2 if s > 1 else 0))  # right at first: 2 + 2

    assert not is_compiled(other)
    assert_same(plain, other)


def late(outcomes, actions=lambda s: [0], kind=sm.build, rest=()):
    """A model that is sound but for state 301."""

    def step(s, action):
        return outcomes(s) if s == 301 else [(1, min(s + 1, 400), s, *rest)]

    return lambda: kind(0, actions, step)


SHORT = dict.fromkeys(range(301), 1)
BAD = {
    "sum": late(lambda s: [(0.9, 0, 0)]),
    "negative": late(lambda s: [(s / 100, 0, 0), (1 - s / 100, 1, 0)]),
    "nothing": late(lambda s: [(s - 301, 0, 0)]),
    "malformed": late(lambda s: [(1, s)]),
    "unhashable": late(lambda s: [(1, [s], 0)]),
    "nan": late(lambda s: [(1, 0, math.nan)]),
    "text": late(lambda s: [(1, 0, "3")]),
    "twice": late(lambda s: [(1, 0, 0)], lambda s: [0, 0] if s > 200 else [0]),
    "dead end": late(lambda s: [(1, 0, 0)], lambda s: [] if s > 200 else [0]),
    "division": lambda: ladder(lambda s: 1 / (s - 301)),
    "remainder": lambda: ladder(lambda s: 1 % (s - 301)),
    "logarithm": lambda: ladder(lambda s: math.log(301 - s)),
    "overflow": lambda: ladder(lambda s: 1 / math.exp(2 * s)),
    "index": lambda: ladder(lambda s, table=[1.0] * 301: table[s]),
    "key": lambda: ladder(lambda s: SHORT[s]),
    "rate": late(lambda s: [(300 - s, 0, 0)], kind=sm.ContinuousTime),
    "duration": late(lambda s: [(1, 0, 0, 300 - s)], kind=sm.SemiMarkov, rest=[1]),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_model_gets_the_same_error(both, name):
    plain, fast = both(BAD[name])

    assert issubclass(plain[0], ArithmeticError | LookupError | ValueError | sm.ModelError)
    assert fast == plain


def test_a_model_without_end_gets_the_same_refusal(both, monkeypatch):
    monkeypatch.setattr(sm.limits, "explored_states", 9_000)
    plain, fast = both(lambda: ladder(top=math.inf))

    assert "state keeps growing" in plain[1]
    assert fast == plain


def test_only_a_large_model_is_compiled():
    assert not is_compiled(ladder(top=5_000))
    assert is_compiled(ladder(top=50_000))
    assert not is_compiled(ladder(lambda s: len(str(s)), top=25_000))  # a path for each state


@pytest.mark.parametrize("kind", [sm.ContinuousTime, sm.SemiMarkov])
def test_a_timed_model_calls_its_function_once_for_each_pair(kind):
    calls = []

    def step(s, action):
        calls.append((s, action))
        yield 1, (s + action) % 5, s, *[0.5 + s] * (kind is sm.SemiMarkov)

    model = kind(0, [1, 2], step)
    sm.solve(model), model.in_total(), model.fingerprint, model.parts

    assert sorted(calls) == [(s, action) for s in range(5) for action in (1, 2)]


@pytest.mark.parametrize("kind", [sm.ContinuousTime, sm.SemiMarkov])
def test_a_timed_model_without_actions_says_so(kind):
    with pytest.raises(sm.ModelError, match="no transitions"):
        kind(0, [], lambda s, action: [])


def test_a_compiled_queue_has_its_closed_form():
    # M/M/1 at load 3/4 holds 3 on average, and a cap of 20,000 is out of reach.
    def events(jobs, action):
        yield 3 * (jobs < 20_000), jobs + 1, 0
        yield 4 * min(jobs, 1), jobs - 1, {"served": 1}

    queue = sm.ContinuousTime(0, ["serve"], events, lambda jobs, action: {"held": jobs})
    model = queue.uniformise()
    shares = 0.25 * 0.75 ** model.states.column("state")

    assert is_compiled(queue)
    assert shares @ model.transitions == pytest.approx(shares, abs=1e-15)
    assert [shares @ model.part(name) for name in ("held", "served")] == pytest.approx([3, 3])
