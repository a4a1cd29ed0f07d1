"""The text tables, for modules that still import them from here."""

from msmpc.terminal.tables import Rows, aligned, duration

__all__ = ["Rows", "aligned", "duration"]
