"""Wu et al.: age of information over unknown, costly channels."""
