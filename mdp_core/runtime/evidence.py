"""The words for how certain an answer is."""

from typing import Literal

Evidence = Literal["proved", "exact", "bounded", "estimated"]
"""`proved`: of a model without its caps, by a drift function. `exact`: in rational arithmetic.
`bounded`: by a bracket or a bound that allows for rounding. `estimated`: the error has no bound."""
