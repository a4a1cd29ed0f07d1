"""Signals to a state-space surrogate, multi-step predictors with covariance, and held-out checks."""
