"""Closed-loop Monte Carlo of a design."""
