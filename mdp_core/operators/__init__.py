"""The Bellman operator of each kind of model, its brackets, and its graph."""
