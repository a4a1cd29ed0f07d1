"""Keeping a repeated warning from flooding the terminal."""

from time import monotonic

FIRST_PAUSE, LONGEST_PAUSE = 10.0, 3600.0  # seconds between two warnings of one kind; the pause doubles each time
MOST_KINDS = 256  # any further kinds share one pause, so that memory stays bounded


class Throttle:
    """Lets the first warning of each kind through, and later ones ever more rarely."""

    def __init__(self) -> None:
        self._quiet: dict[str, tuple[float, float]] = {}  # by kind: until when it is quiet, and its next pause

    def allows(self, kind: str) -> bool:
        """Return whether a warning of this kind may be given now, and if so begin its pause."""
        if kind not in self._quiet and len(self._quiet) >= MOST_KINDS:
            kind = ""
        until, pause = self._quiet.get(kind, (0.0, FIRST_PAUSE))
        if monotonic() < until:
            return False
        self._quiet[kind] = monotonic() + pause, min(2 * pause, LONGEST_PAUSE)
        return True
