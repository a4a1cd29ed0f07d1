"""The fit of a smooth nonlinear model to a log, and the choice of its structure."""
