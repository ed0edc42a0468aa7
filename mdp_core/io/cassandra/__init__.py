"""Cassandra's format for POMDPs and MDPs: that of pomdp-solve and SARSOP."""
