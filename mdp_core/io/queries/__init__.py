"""Properties in the languages of PRISM and JANI, answered with their meaning there."""
