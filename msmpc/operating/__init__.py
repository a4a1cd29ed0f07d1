"""Watching and changing a running loop."""
