"""Partial observation: the model on beliefs, and the bracket on its true optimum."""
