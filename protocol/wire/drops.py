"""Counting the messages that are dropped, and saying so without flooding the log."""

import logging
from collections import Counter

from protocol.process.throttle import Throttle

MAX_CAUSES = 16

logger = logging.getLogger("msmpc")


class Drops:
    """Counts dropped messages by reason. Reasons come from a fixed set, so a flood cannot make this grow."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._throttle = Throttle()
        self._causes: set[str] = set()

    def warn(self, reason: str, detail: str) -> None:
        """Count one message, with a warning for the first of its kind and ever more rarely after that."""
        self.counts[reason] += 1
        if self._throttle.allows(reason):
            logger.warning("dropped a message (%s, %d so far): %s", reason, self.counts[reason], detail)

    def warn_once(self, reason: str, cause: str) -> None:
        """Count one message, with a warning only if this very cause is new."""
        self.counts[reason] += 1
        if cause not in self._causes and len(self._causes) < MAX_CAUSES:
            self._causes.add(cause)
            logger.warning("%s", cause)


def describe_drops(counts: dict[str, int]) -> str:
    """Describe the counts for a summary, as "3 malformed, 1 old" or "none"."""
    return ", ".join(f"{count} {reason}" for reason, count in sorted(counts.items())) or "none"
