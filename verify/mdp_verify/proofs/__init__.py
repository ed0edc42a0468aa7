"""Proofs of structure for all parameters, by induction over value iteration.

Koole, Monotonicity in Markov Reward and Decision Chains. The search proposes; only `checker` can
accept. z3 and sympy are not imported until something is to be proved.
"""
