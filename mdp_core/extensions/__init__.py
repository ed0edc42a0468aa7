"""Problems that reduce to a discrete-time MDP: continuous time, semi-Markov, and total cost."""
