"""The multi-step predictors and their covariance."""
