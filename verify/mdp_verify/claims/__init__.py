"""Claims over parameter domains: sampling, shrinking, and the tables of their verdicts."""
