"""Explore a large model without calling its step function in each state.

The function is run once for each path through it, on numbers that record what is done to them
(`recording`), in a read-only copy of all that it can reach (`shadows`). The records make a
`program`, which a compiled breadth-first search interprets (`machine`), asking for each new path as
it meets it (`search`). Unlike `mdp_core.tracing`, which reasons about all parameters in exact
polynomials, this repeats one model's floating-point operations in their own order.
"""
