"""Run a family on symbols, to get its equations for all parameters and with no cap.

    found = trace(sensor, ["0 < success <= 1", "price >= 0"])
    for guard, row in found.outcomes(("send",)):
        print(guard, row.cost, row.moves)

Importing this package imports z3.
"""

from mdp_core.symbolic.decision_trees import Fork, Row, leaf_at, leaves
from mdp_core.symbolic.logic import Case, Inequality
from mdp_core.symbolic.paths import TraceError
from mdp_core.symbolic.polynomials import Point, Poly
from mdp_core.symbolic.trace import Trace, trace

__all__ = [
    "Case", "Fork", "Inequality", "Point", "Poly", "Row", "Trace", "TraceError", "leaf_at",
    "leaves", "trace",
]  # fmt: skip
