"""A run's figures, and the verdict on them."""
