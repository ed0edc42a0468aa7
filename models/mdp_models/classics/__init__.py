"""Textbook problems whose optimal policies have a known structure."""
