"""Checks of structure, and claims. This is `structmdp.verify`: every name here is public."""

from mdp_verify.claims.citing import claims_of, corrected
from mdp_verify.claims.claim import Claim
from mdp_verify.claims.domains import Between, Integers, Lists, OneOf
from mdp_verify.claims.for_all import ForAll
from mdp_verify.discovery import Discovery, discover
from mdp_verify.formulas.formula import formula
from mdp_verify.proofs.prove import prove, recheck
from mdp_verify.proofs.results import Proof, Proofs
from mdp_verify.properties.chains import aperiodic, communicating, unichain
from mdp_verify.properties.comparisons import at_most, equal
from mdp_verify.properties.conditions import (
    monotone_cost,
    stochastically_monotone,
    submodular_cost,
    submodular_transitions,
)
from mdp_verify.properties.custom import values_satisfy
from mdp_verify.properties.indices import indexable
from mdp_verify.properties.inventory import base_stock, s_S
from mdp_verify.properties.k_convexity import k_convex
from mdp_verify.properties.lattice import (
    l_natural_convex_value,
    multimodular_value,
    submodular_value,
    supermodular_value,
)
from mdp_verify.properties.likelihood_ratio import mlr_monotone_policy, mlr_monotone_value
from mdp_verify.properties.policy import (
    always,
    dominated,
    interval,
    monotone_policy,
    multi_threshold,
    persists,
    policy_satisfies,
    threshold,
)
from mdp_verify.properties.values import (
    concave_value,
    convex_value,
    monotone_value,
    submodular,
    supermodular,
)
from mdp_verify.verdict import Counterexample, Verdict, all_of

__all__ = [
    "Between",
    "Claim",
    "Counterexample",
    "Discovery",
    "ForAll",
    "Integers",
    "Lists",
    "OneOf",
    "Proof",
    "Proofs",
    "Verdict",
    "all_of",
    "always",
    "aperiodic",
    "at_most",
    "base_stock",
    "claims_of",
    "communicating",
    "concave_value",
    "convex_value",
    "corrected",
    "discover",
    "dominated",
    "equal",
    "formula",
    "indexable",
    "interval",
    "k_convex",
    "l_natural_convex_value",
    "mlr_monotone_policy",
    "mlr_monotone_value",
    "monotone_cost",
    "monotone_policy",
    "monotone_value",
    "multi_threshold",
    "multimodular_value",
    "persists",
    "policy_satisfies",
    "prove",
    "recheck",
    "s_S",
    "stochastically_monotone",
    "submodular",
    "submodular_cost",
    "submodular_transitions",
    "submodular_value",
    "supermodular",
    "supermodular_value",
    "threshold",
    "unichain",
    "values_satisfy",
]  # fmt: skip
