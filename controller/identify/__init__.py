"""Identification: from a log to a state-space model, multi-step predictors with covariance, and held-out checks."""
