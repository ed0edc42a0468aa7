"""Models and properties in the PRISM and JANI languages, which Storm expands."""
