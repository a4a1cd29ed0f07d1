"""Identification for outputs that are read seldom or late."""
