"""How certain an answer is: one vocabulary for solutions, indices, verdicts, proofs and formulas.

| Evidence | What it rests on |
|---|---|
| `proved` | A theorem, for all parameters or with no cap, that a second opinion has confirmed |
| `exact` | Rational arithmetic, or the model's graph alone |
| `bounded` | A bracket or a margin that allows for every rounding error |
| `fitted` | A formula that is exact at fresh sample points, with some inequality left unproved |
| `estimated` | An estimate of the error, which is not a bound |
| `within` | A tolerance, up to which differences were taken for ties |
"""

from collections.abc import Iterable
from typing import Literal, get_args

Evidence = Literal["proved", "exact", "bounded", "fitted", "estimated", "within"]
"""The strongest first."""


def weakest(kinds: Iterable[Evidence | None]) -> Evidence | None:
    """That of a conjunction. None, which is no evidence at all, is weaker than any."""
    return max(kinds, key=[*get_args(Evidence), None].index)
