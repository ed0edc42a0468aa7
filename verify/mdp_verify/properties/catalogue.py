"""Each property's name, arguments, sentence and stencil. A new property starts here.

Checks, discovery, proofs and the command line all read this table. Two readers do not, so that a
slip here cannot become a false theorem: `proofs/checker.py` has its own definition of each
property, and `proofs/second_opinion/sentences.py` reads the printed sentence.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import combinations, pairwise
from typing import Literal, TypeVar

import numpy as np

from mdp_core.model import Ints
from mdp_verify.verdict import Verdict

Check = TypeVar("Check", bound=Callable[..., Verdict])
Steps = Callable[[Sequence[Ints]], Iterable[Sequence[Ints]]]
"""From the unit vectors of the variables named, the directions of each finite difference."""


@dataclass(eq=False)
class PropertyKind:
    """`sentence` is a template, in which `{way}` is one of `ways`: increasing, or decreasing.

    A property of the value says that each of its finite differences, along `steps`, has `sign`.
    """

    name: str
    about: Literal["policy", "action values", "value", "model"]
    sentence: str
    _: KW_ONLY
    theorem: str = ""  # where a theorem needs other words than a check
    convention: str = ""  # what a theorem's sentence leaves unsaid
    ways: tuple[str, str] = ("grows", "falls")
    directed: bool = False  # it takes a direction
    variables: int = 1  # how many it is along; of the value, the least number
    names_action: bool = False
    names_order: bool = False
    steps: Steps | None = None
    sign: int = 1
    check: Callable[..., Verdict] = field(init=False, repr=False)

    def checked_by(self, check: Check) -> Check:
        """A decorator, for the public function that checks it on one instance."""
        self.check = check
        return check

    def said(self, increasing: bool = True, *, proved: bool = False, **fields: object) -> str:
        template = (proved and self.theorem) or self.sentence
        return template.format(way=self.ways[not increasing], **fields)

    def stencils(self, axes: Sequence[Ints]) -> Iterator[list[tuple[int, Ints]]]:
        """Each is a list of (weight, offset), for which Σ weight × V(x + offset) ≥ 0."""
        assert self.steps is not None
        for steps in self.steps(axes):
            terms = [(self.sign, np.zeros_like(axes[0]))]
            for step in steps:
                terms = [*((-c, at) for c, at in terms), *((c, at + step) for c, at in terms)]
            yield terms


def _each_twice(axes: Sequence[Ints]) -> Iterable[Sequence[Ints]]:
    return zip(axes, axes, strict=True)


def _pairs(axes: Sequence[Ints]) -> Iterable[Sequence[Ints]]:
    return combinations(axes, 2)


def _multimodular_pairs(axes: Sequence[Ints]) -> Iterable[Sequence[Ints]]:
    """Of −e₁, e₁ − e₂, …, eₙ (Hajek, Extremal Splittings of Point Processes)."""
    return _pairs([-axes[0], *(u - w for u, w in pairwise(axes)), axes[-1]])


def _l_natural_pairs(axes: Sequence[Ints]) -> Iterable[Sequence[Ints]]:
    """Of e₁, …, eₙ and −(1, …, 1) (Murota, Discrete Convex Analysis)."""
    return _pairs([*axes, -np.sum(axes, axis=0)])


_TREND = "nondecreasing", "nonincreasing"
_MAY_BE_EMPTY = "An interval may be empty."
_LEVELS = "The policy may be the one that never orders."
_DIFFERENCES = (
    "in the order {order}{whose}, a later action's value less an earlier one's never %s as {along} "
    "{way} {step}, where both are available{alike}"
)

# fmt: off
PROVABLE = (
    THRESHOLD := PropertyKind(
        "threshold", "policy", "{policy} takes {actions} from a threshold in {along} {way}",
        convention="A threshold may lie below or above all the states.",
        ways=("upwards", "downwards"), directed=True, names_action=True,
    ),
    INTERVAL := PropertyKind(
        "interval", "policy", "{policy} takes {actions} on one interval of {along}",
        convention=_MAY_BE_EMPTY, names_action=True,
    ),
    PERSISTS := PropertyKind(
        "persists", "policy",
        "Where {joint}{actions} is {optimal}, it stays {optimal} as {along} {way}",
        theorem="once {joint}{actions} is optimal, it stays optimal as {along} {way}",
        directed=True, names_action=True,
    ),
    DOMINATED := PropertyKind(
        "dominated", "policy", "{policy} never takes {actions}", variables=0, names_action=True
    ),
    MONOTONE_POLICY := PropertyKind(
        "monotone_policy", "policy",
        "{policy} switches{whose} at thresholds in {along}, in the order {order}",
        theorem="{policy} switches{whose} only in the order {order} as {along} {way}",
        directed=True, names_order=True,
    ),
    MULTI_THRESHOLD := PropertyKind(
        "multi_threshold", "policy",
        "{policy} takes each {choice}{whose} on one interval of {along}",
        theorem="{policy} takes each action{whose} on one interval of {along}",
        convention=_MAY_BE_EMPTY,
    ),
    SUBMODULAR := PropertyKind(
        "submodular", "action values", "{values} are submodular in {along} and {order}{whose}",
        theorem=_DIFFERENCES % "rises", names_order=True, sign=-1,
    ),
    SUPERMODULAR := PropertyKind(
        "supermodular", "action values", "{values} are supermodular in {along} and {order}{whose}",
        theorem=_DIFFERENCES % "falls", names_order=True,
    ),
    MONOTONE_VALUE := PropertyKind(
        "monotone_value", "value", "{value} is {way} in {along}",
        ways=_TREND, directed=True, steps=lambda axes: [[u] for u in axes],
    ),
    CONVEX_VALUE := PropertyKind(
        "convex_value", "value", "{value} is convex in {along}", steps=_each_twice
    ),
    CONCAVE_VALUE := PropertyKind(
        "concave_value", "value", "{value} is concave in {along}", steps=_each_twice, sign=-1
    ),
    SUPERMODULAR_VALUE := PropertyKind(
        "supermodular_value", "value", "{value} is supermodular in {along}",
        variables=2, steps=_pairs,
    ),
    SUBMODULAR_VALUE := PropertyKind(
        "submodular_value", "value", "{value} is submodular in {along}",
        variables=2, steps=_pairs, sign=-1,
    ),
    MULTIMODULAR_VALUE := PropertyKind(
        "multimodular_value", "value", "{value} is {way}multimodular in {along}",
        ways=("", "anti-"), directed=True, variables=2, steps=_multimodular_pairs, sign=-1,
    ),
    L_NATURAL_CONVEX_VALUE := PropertyKind(
        "l_natural_convex_value", "value", "{value} is L♮-{way} in {along}",
        theorem="{value} is L-natural-{way} in {along}",
        ways=("convex", "concave"), directed=True, variables=2, steps=_l_natural_pairs, sign=-1,
    ),
)
OF_ORDERS = (  # these too are proved, by goals with a symbolic quantity or step
    BASE_STOCK := PropertyKind(
        "base_stock", "policy", "{policy} is {a} base-stock policy{whose} in {along}",
        theorem="{policy} is a base-stock policy in {along}, whose action is {meaning}",
        convention=_LEVELS,
    ),
    S_S := PropertyKind(
        "s_S", "policy", "{policy} is {a} (s, S) policy{whose} in {along}",
        theorem="{policy} is an (s, S) policy in {along}, whose action is {meaning}",
        convention=_LEVELS,
    ),
    K_CONVEX := PropertyKind(
        "k_convex", "value", "{value} is K-{way} in {along}, with K = {K}",
        ways=("convex", "concave"),
    ),
)
CHECKED_ONLY = (
    ALWAYS := PropertyKind(
        "always", "policy", "{policy} takes {actions} wherever it is allowed",
        variables=0, names_action=True,
    ),
    MLR_MONOTONE_VALUE := PropertyKind(
        "mlr_monotone_value", "value", "{value} is {way} in {along}", ways=_TREND
    ),
    MLR_MONOTONE_POLICY := PropertyKind(
        "mlr_monotone_policy", "policy", "{policy} is monotone in {along}, taking {order}"
    ),
    MONOTONE_COST := PropertyKind(
        "monotone_cost", "model", "{cost} is {way} in {along}", ways=_TREND
    ),
    SUBMODULAR_COST := PropertyKind(
        "submodular_cost", "model", "{cost} is submodular in {along} and the action"
    ),
    STOCHASTICALLY_MONOTONE := PropertyKind(
        "stochastically_monotone", "model", "The transitions are stochastically monotone in {along}"
    ),
    SUBMODULAR_TRANSITIONS := PropertyKind(
        "submodular_transitions", "model",
        "The transitions' tails are submodular in {along} and the action",
    ),
    COMMUNICATING := PropertyKind("communicating", "model", "The model is communicating."),
    UNICHAIN := PropertyKind("unichain", "model", "{which} policy's chain is unichain."),
    APERIODIC := PropertyKind("aperiodic", "model", "{which} policy's chain is aperiodic."),
)
# fmt: on

BY_NAME = {kind.name: kind for kind in (*PROVABLE, *OF_ORDERS, *CHECKED_ONLY)}

INEQUALITY = PropertyKind(
    "inequality",
    "value",
    "{value} meets {inequality}",
    theorem="{value} has {inequality}, wherever each of its points is a state",
)
"""The user's own, which is written out and not asked for by name."""
