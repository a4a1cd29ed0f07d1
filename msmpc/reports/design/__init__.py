"""The design report."""
