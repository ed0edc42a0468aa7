"""The Bellman operator, or a part of it, for which a lemma's step can be shown alone."""

from __future__ import annotations

from dataclasses import dataclass

from mdp_core.symbolic import Fork, Poly, Trace
from mdp_core.symbolic.decision_trees import RowTree


@dataclass(frozen=True, eq=False)
class Operator:
    """total × TV(x) is the least over the trees of cost + Σ weight × V(next)."""

    trees: tuple[RowTree, ...]
    total: Poly
    after: bool = False  # its V is the value after the decision, and not before
    chooses: bool = False  # the trace's quantity
    draws: bool = False  # it is a mean over the trace's draw

    @staticmethod
    def of(trace: Trace) -> Operator:
        trees = tuple(trace.rows.values())
        return Operator(trees, trace.total, False, bool(trace.quantity), bool(trace.draw))


def tree_data(node: RowTree) -> dict[str, object] | None:
    """As a certificate holds it."""
    if isinstance(node, Fork):
        then, otherwise = tree_data(node.then), tree_data(node.otherwise)
        return {"if": str(node.test), "then": then, "else": otherwise}
    return node and {
        "cost": str(node.cost),
        "moves": [[str(weight), [*map(str, target)]] for weight, target in node.moves],
    }
