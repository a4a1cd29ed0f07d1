"""The state-space surrogate: its structure, its maximum-likelihood fit and its Kalman filter."""
