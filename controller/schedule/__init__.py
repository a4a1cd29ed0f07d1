"""Schedule files: parameters as a function of time."""
