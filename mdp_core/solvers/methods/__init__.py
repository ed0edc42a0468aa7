"""Ways to find an optimum, and to bracket it. They see a model only as an operator."""
