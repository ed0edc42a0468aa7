"""One policy's Markov chain: Poisson equations and occupancy, in floats and rationals.

`poisson.CHAIN_SOLVERS` chooses among the ways in floats.
"""
