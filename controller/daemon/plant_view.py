"""What the plant's samples say of the plant's own end: whom it obeys, and its safe values."""

import logging
from collections.abc import Mapping

from controller.daemon.notices import Throttle
from protocol.transport.controller_link import ControllerLink
from protocol.wire.actuators import SafeMismatch
from protocol.wire.messages import Command, Sample

_ANOTHER = "the plant obeys another controller. Stop that one, and this one takes over."
_UNHEARD = "no plant listens for this controller's commands. Give both sides the same --commands."

logger = logging.getLogger("msmpc")


class PlantView:
    """Tells whether the plant follows this controller. ``command`` is the one that the loop fills for each step."""

    def __init__(self, link: ControllerLink, command: Command, shadow: bool) -> None:
        self._link, self._command, self._shadow = link, command, shadow
        self._obeys: str | None = None
        self._since = 0  # the first step at which the plant said so
        self._safe: dict[str, float] = {}
        self._mismatch, self._throttle = SafeMismatch(), Throttle()

    @property
    def obeys_another(self) -> bool:
        """Whether the plant's last command came from another controller, which may since have ended."""
        return not self._shadow and self._obeys not in (None, self._command.controller)

    @property
    def ignored(self) -> str | None:
        """Why this controller's commands move nothing, if that is known to be so."""
        if self.obeys_another and self._command.k > self._since:  # both answered a step, so the other is alive
            return _ANOTHER
        return _UNHEARD if self._link.unheard else None

    def hear(self, sample: Sample, reset: bool) -> None:
        if reset or sample.obeys != self._obeys:
            self._obeys, self._since = sample.obeys, sample.k
        if reset or sample.safe:
            self._safe = sample.safe

    def report(self, safe: Mapping[str, float]) -> None:
        """Warn, between steps, of another controller in charge, and where the plant's safe values are not these."""
        self._mismatch.compare(self._safe, safe)
        if self.ignored == _ANOTHER and self._throttle.allows(_ANOTHER):
            logger.warning("%s", _ANOTHER)
