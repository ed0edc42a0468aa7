"""A model as a function of one parameter: where its policy changes, and how its cost moves."""
