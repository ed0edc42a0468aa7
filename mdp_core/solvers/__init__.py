"""From a problem to its result. `solve` is the way in, and `strategy` picks the method."""
