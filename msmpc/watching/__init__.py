"""Showing a running loop to its operator."""
