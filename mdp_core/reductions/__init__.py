"""Models made from others, each with the way to lift its answers back."""
