"""Predictors and limits to cone rows; one module a rule."""
