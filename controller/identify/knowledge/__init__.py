"""Fits that respect what the engineer knows of single pairs, and tests of that knowledge against the log."""
