"""Chance-constrained predictive control from one logged experiment."""
