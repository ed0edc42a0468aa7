"""The Lagrangian relaxation of a weakly coupled MDP, and the bound that it gives."""
