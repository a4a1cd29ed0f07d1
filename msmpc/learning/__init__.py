"""Learning a plant while it runs."""
