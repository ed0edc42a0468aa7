"""Shapes of the value across variables, against brute force on their definitions."""

from itertools import accumulate, combinations, product
from typing import NamedTuple

import numpy as np
import pytest

import structmdp as sm
from checks.examples import Pair, sensor, valued
from structmdp import verify

pytestmark = pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")


class Triple(NamedTuple):
    x: int
    y: int
    z: int


def solved(table, **options):
    return valued(list(table.values()), list(table), **options)


def nearly_quadratic(seed, points):
    """A quadratic form near the border of each shape, with one value disturbed."""
    random, n = np.random.default_rng(seed), len(points[0])
    form = np.triu(random.integers(0, 3, (n, n)), 1) * random.choice([-1, 1])
    form += np.diag(random.integers(0, 4, n))
    table = {p: int(np.array(p) @ form @ np.array(p)) for p in points}
    table[points[random.integers(len(points))]] += int(random.integers(-1, 2))
    return table


def midpoint_convex(f):
    for p, q in combinations(f, 2):
        up, down = (tuple((a + b + r) // 2 for a, b in zip(p, q, strict=True)) for r in (1, 0))
        if f[p] + f[q] < f[up] + f[down]:
            return False
    return True


def supermodular(f):
    corners = ((p, q, tuple(map(max, p, q)), tuple(map(min, p, q))) for p, q in combinations(f, 2))
    return all(f[a] + f[b] >= f[p] + f[q] for p, q, a, b in corners if a in f and b in f)


DEFINITIONS = {
    verify.supermodular_value: supermodular,
    verify.submodular_value: lambda f: supermodular({p: -v for p, v in f.items()}),
    verify.l_natural_convex_value: midpoint_convex,
    # Murota: multimodular is L♮-convex in the partial sums.
    verify.multimodular_value: lambda f: midpoint_convex({tuple(accumulate(p)): f[p] for p in f}),
}


@pytest.mark.parametrize("check", DEFINITIONS)
@pytest.mark.parametrize("state, sides", [(Pair, (4, 3)), (Triple, (3, 2, 3))])
def test_shapes_on_a_box_agree_with_their_definitions(check, state, sides):
    points, seen = [state(*p) for p in product(*map(range, sides))], set()
    for seed in range(50):
        table = nearly_quadratic(seed, points)
        verdict = check(solved(table, rewards=seed % 2 == 1))
        seen.add(verdict.status)

        assert verdict.holds == DEFINITIONS[check](table), seed
    assert seen == {"holds", "fails"}


def test_supermodularity_is_seen_across_missing_states():
    random, seen = np.random.default_rng(0), set()
    for _ in range(80):
        points = [Pair(*p) for p in product(range(4), repeat=2) if random.random() < 0.6]
        table = {p: p.x * p.y + int(random.integers(4)) for p in points}
        verdict = verify.supermodular_value(solved(table))
        seen.add(verdict.status)

        assert verdict.fails != supermodular(table)
    assert {"holds", "fails"} <= seen


def test_other_variables_are_held_and_a_region_is_respected():
    points = [Triple(*p) for p in product(range(3), repeat=3)]
    solution = solved({p: p.x * p.y * (1 - p.z) for p in points})
    verdict = verify.supermodular_value(solution, ["x", "y"])

    assert verdict.fails and {s.z for s in verdict.counterexample.states} == {2}
    assert verify.supermodular_value(solution, ["x", "y"], where={"z": [0, 1]})
    assert verify.supermodular_value(solution, ["x", lambda s: -s.y], where={"z": 2})


def test_negated_shapes_and_refusals():
    points = [Pair(*p) for p in product(range(4), repeat=2)]
    solution = solved({p: -((p.x - p.y) ** 2) for p in points})

    assert verify.l_natural_convex_value(solution, negated=True)
    assert verify.l_natural_convex_value(solution).fails
    assert verify.multimodular_value(solution, ["x", lambda s: -s.y], negated=True)
    with pytest.raises(sm.InputError, match="evenly spaced"):
        verify.multimodular_value(solution, ["x", lambda s: 0.7**s.y])
    with pytest.raises(sm.InputError, match="two or more different"):
        verify.supermodular_value(solution, ["x", "x"])


def test_two_sensors_on_one_channel_are_supermodular_at_larger_caps_too():
    net = sm.Coupled([sensor(0.7, 0, 8), sensor(0.5, 0, 8)], [sm.Budget(["send"], 1)])
    verdict = verify.supermodular_value(net, ["age_0", "age_1"], where=lambda s: s.age_0 < 4)

    assert verdict.status != "fails" and len(verdict.caps) == 3


@pytest.mark.parametrize(
    "value, line",
    [
        (lambda x, y, z: (x + z) ** 2 + (z + y) ** 2 + (x + y + z) ** 2, "multimodular in x, z"),
        (lambda x, y, z: (x - y) ** 2 + (y - z) ** 2 + (x - z) ** 2, "L♮-convex in x, y and z"),
        (lambda x, y, z: x * y - y * z, "submodular in y and z"),
    ],
)
def test_discovery_names_the_strongest_shape(value, line):
    solution = solved({Triple(*p): value(*p) for p in product(range(4), repeat=3)})

    assert [v for v in verify.discover(solution) if v.holds and line in v.statement]
