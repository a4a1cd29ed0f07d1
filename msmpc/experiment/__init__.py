"""Experiments on a plant, and predictions of their logs."""
