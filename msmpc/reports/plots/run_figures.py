"""The picture of a run, for modules that still import it from here."""

from msmpc.reports.run.picture import picture

__all__ = ["picture"]
