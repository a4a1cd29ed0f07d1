"""Stress trials: set-point steps, load steps and overloads on the design's model, and on its tolerance's corners."""
