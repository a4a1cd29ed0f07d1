"""The step that runs every period."""
