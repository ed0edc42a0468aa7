"""Models, and the ways to describe them."""

from typing import TypeAlias

from mdp_core.model.assemble import AssembledRows, OutcomeTable, assemble, assemble_rows
from mdp_core.model.budgets import Budget
from mdp_core.model.build import build
from mdp_core.model.build_arrays import from_arrays
from mdp_core.model.build_on_grid import build_vectorised
from mdp_core.model.coupled import Coupled
from mdp_core.model.family import Family, Origin, family
from mdp_core.model.mdp import MDP, Fractions, Initial
from mdp_core.model.shared_state import Shared
from mdp_core.model.states import ListedStates, StateSpace
from mdp_core.runtime.limits import fits_in_memory, limits, require_memory
from mdp_core.runtime.numbers import Ints, Mask, Number, Outcomes, Vector, as_fraction

Model: TypeAlias = MDP | Coupled

__all__ = [
    "MDP",
    "AssembledRows",
    "Budget",
    "Coupled",
    "Family",
    "Fractions",
    "Initial",
    "Ints",
    "ListedStates",
    "Mask",
    "Model",
    "Number",
    "Origin",
    "OutcomeTable",
    "Outcomes",
    "Shared",
    "StateSpace",
    "Vector",
    "as_fraction",
    "assemble",
    "assemble_rows",
    "build",
    "build_vectorised",
    "family",
    "fits_in_memory",
    "from_arrays",
    "limits",
    "require_memory",
]  # fmt: skip
