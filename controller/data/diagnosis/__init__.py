"""Checks of a log's signals that need no model."""
