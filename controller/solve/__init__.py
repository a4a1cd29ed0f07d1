"""Cone program to plan; one module a solver."""
