"""The closed-loop benchmark: default designs from a log, beside the LQG that knows the true plant."""
