"""What the plant's samples say of the plant's own end: whom it obeys, and its safe values."""

import logging
from collections.abc import Mapping

from protocol.process.throttle import Throttle
from protocol.transport.controller_link import ControllerLink
from protocol.wire.actuators import SafeMismatch
from protocol.wire.messages import Sample

_ANOTHER = "the plant obeys another controller. Stop that one, and this one takes over."
_UNHEARD = "no plant listens for this controller's commands. Give both sides the same --commands."

logger = logging.getLogger("msmpc")


class PlantView:
    """Tells from the samples whether the plant follows the controller that has this ``identity``."""

    def __init__(self, link: ControllerLink, identity: str, shadow: bool) -> None:
        self._link, self._identity, self._shadow = link, identity, shadow
        self._obeys: str | None = None
        self._since = self._k = 0  # the first step at which the plant said so, and the last step
        self._safe: dict[str, float] = {}
        self._mismatch, self._throttle = SafeMismatch(), Throttle()

    @property
    def obeys_another(self) -> bool:
        """Whether the plant's last command came from another controller, which may since have ended."""
        return not self._shadow and self._obeys not in (None, self._identity)

    @property
    def ignored(self) -> str | None:
        """Why this controller's commands move nothing, if that is known to be so."""
        if self.obeys_another and self._k > self._since:  # both answered a step, so the other is alive
            return _ANOTHER
        return _UNHEARD if self._link.unheard else None

    def note(self, sample: Sample, reset: bool) -> None:
        """Take note of a sample that has been answered."""
        self._k = sample.k
        if reset or sample.obeys != self._obeys:
            self._obeys, self._since = sample.obeys, sample.k
        if reset or sample.safe:
            self._safe = sample.safe

    def report(self, safe: Mapping[str, float]) -> None:
        """Warn if another controller is in charge, or if the plant's safe values differ from ``safe``."""
        self._mismatch.compare(self._safe, safe)
        if self.ignored == _ANOTHER and self._throttle.allows(_ANOTHER):
            logger.warning("%s", _ANOTHER)
