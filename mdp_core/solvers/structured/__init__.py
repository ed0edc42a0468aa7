"""Lines through a state space, and the solvers that use structure along them."""
