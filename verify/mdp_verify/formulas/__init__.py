"""Closed forms of an index or a gain, in the state and the parameters. Start at `formula`."""
