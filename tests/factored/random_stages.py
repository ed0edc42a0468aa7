"""Seeded factored models, and their flat twins: the stages composed by brute force, for `build`."""

import inspect
import itertools
import random
from collections import namedtuple
from fractions import Fraction

import structmdp as sm

DOMAINS = [range(3), range(2, 6), ["low", "high"], list(itertools.product((0, 1), repeat=2)), [7]]


def function_of(names, table):
    def stage(*values):
        return table[values]

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    stage.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return stage


def described(seed, *, large=False):
    """Variables, actions and stages, with temporaries, kept values and several readers."""
    rng = random.Random(seed)
    variables = {name: list(rng.choice(DOMAINS)) for name in "xyz"[: rng.randint(1, 3)]}
    if large:  # lanes that go through the stages in vectors
        variables["wide"] = list(range(rng.choice([9, 37, 270])))
        variables = dict(rng.sample(list(variables.items()), len(variables)))
    actions = list(range(rng.randint(2, 4)))
    known, stages, pending = variables | {"action": actions}, [], []
    count = rng.randint(1, 4)
    for k in range(count):
        small = [name for name in known if name != "wide"]
        reads = rng.sample(small, rng.randint(0, min(3, len(small))))
        reads = list(dict.fromkeys(reads + pending + ["action"] * (k == seed % count)))
        rng.shuffle(reads)
        own = [name for name in small if name != "action"]
        sets = {name: known[name] for name in rng.sample(own, rng.randint(0, min(2, len(own))))}
        sets = {name: values for name, values in sets.items() if name in variables or k < count - 1}
        if k < count - 1 and rng.random() < 0.5:
            sets[f"t{k}"] = list(rng.choice(DOMAINS))
        most, table = rng.choice([1, 1, 3, 4]), {}
        for point in itertools.product(*(known[name] for name in reads)):
            weights = [rng.randint(1, 9) for _ in range(rng.randint(1, most))]
            table[point] = [
                (
                    Fraction(weight, sum(weights)),
                    {x: rng.choice(sets[x]) for x in sets if x not in known or rng.random() < 0.8},
                    {"work": rng.randint(0, 9), "fuel": rng.randint(0, 3)},
                )
                for weight in weights
            ]
        if most == 1 and k and seed % 2:  # a stage that only sets variables joins the one before
            table = {point: [(1, own[0][1], {})] for point, own in table.items()}
        pending, known = [name for name in sets if name not in variables], known | sets
        stages.append(function_of(reads, table))
    if large:
        size, place = len(variables["wide"]), rng.randint(0, count)
        turn = {
            (w,): [(Fraction(1, 2), {"wide": x % size}, {"work": w % 5}) for x in (w + 1, 0)]
            for w in range(size)
        }
        stages.insert(place, function_of(["wide"], turn))
    if rng.random() < 0.5:
        reads = rng.sample(list(variables), 1)
        offers = {(x,): sorted(rng.sample(actions, rng.randint(1, 2))) for x in variables[reads[0]]}
        actions = function_of(reads, offers)
    return variables, actions, stages


def called(function, values):
    return function(*(values[name] for name in inspect.signature(function).parameters))


def twin(variables, actions, stages, **options):
    State = namedtuple("State", variables)

    def paths(values, left):
        if not left:
            yield 1, State(*(values[name] for name in variables)), {}
        for chance, sets, cost in called(left[0], values) if left else ():
            cost = cost if isinstance(cost, dict) else {"cost": cost}
            for later, state, more in paths(values | sets, left[1:]) if chance else ():
                yield (
                    chance * later,
                    state,
                    {x: cost.get(x, 0) + more.get(x, 0) for x in cost | more},
                )

    states = [State(*point) for point in itertools.product(*variables.values())]
    return sm.build(
        states[0],
        (lambda s: called(actions, s._asdict())) if callable(actions) else actions,
        lambda s, action: paths(s._asdict() | {"action": action}, stages),
        states=states,
        **options,
    )
