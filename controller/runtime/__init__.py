"""The estimator, the control step, the run log and the daemon."""
