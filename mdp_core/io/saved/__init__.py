"""Saved solutions and checkpoints."""
