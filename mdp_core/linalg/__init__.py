"""One policy's Markov chain: Poisson equations and occupancy, in floats and rationals."""
