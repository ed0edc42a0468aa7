"""Whittle, Gittins and partial indices of one arm of a restless bandit."""
