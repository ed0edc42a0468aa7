"""What a solve returns: `Evaluation`, and the kinds that add to it."""
