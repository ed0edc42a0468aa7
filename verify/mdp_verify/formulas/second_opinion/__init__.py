"""The second witness to a formula: its printed text, held against a solve of the user's function.

It imports nothing of the tracer or the derivation, so that a fault in either shows here.
"""
