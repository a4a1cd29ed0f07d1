"""The same cone program in cvxpy, for solvers that serve as references."""
