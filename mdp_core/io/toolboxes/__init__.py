"""Models to and from the arrays and tables of other Python packages, which all maximise."""
