"""The algorithms, one to a file. They see a model only as its Bellman operator."""
