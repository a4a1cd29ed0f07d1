"""Simulated plants. They are the truth in tests, so they share no mathematics with the controller."""
