"""Sockets, keys, and the two ends of the wire."""
