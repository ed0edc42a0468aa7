"""Factored MDPs: a step as stages, each of which reads and sets only some of the variables."""
