"""A model as CSV: a line for each outcome of each action in each state."""
