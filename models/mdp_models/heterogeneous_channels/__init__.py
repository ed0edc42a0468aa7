"""Zou, Kim, Lin and Chiang, "Minimizing Age-of-Information in Heterogeneous Multi-Channel
Systems: A New Partial-Index Approach"."""
