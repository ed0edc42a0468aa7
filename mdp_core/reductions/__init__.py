"""Models made from others, whose answers map back."""
