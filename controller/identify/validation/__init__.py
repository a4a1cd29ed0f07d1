"""Checks of the predictors on held-out rows, and the findings about a fit."""
