"""Brackets on a model with its declared caps removed. Importing its modules imports z3."""
