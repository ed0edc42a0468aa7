"""POMDPs: the belief MDP, and bounds on both sides of the true optimum."""
