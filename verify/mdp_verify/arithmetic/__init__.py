"""The numbers that checks read: in floats with a bound on their error, or in rationals."""
