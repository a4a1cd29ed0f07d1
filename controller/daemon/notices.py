"""Telling the operator when the controller's condition changes, without flooding the terminal."""

import logging
from time import monotonic

from controller.core.decision import Cause, Decision, Verdict

FIRST_PAUSE, LONGEST_PAUSE = 10.0, 3600.0  # seconds between two notices of one kind; the pause doubles each time

_CAUSES: dict[Cause | None, str] = {
    "late": "the solver would overrun the budget. Raise --budget, shorten the horizon, or use the native solver",
    "failed": "the solver failed",
    "blind": "readings are missing, or absurdly far from those of the log. Check the sensors and their units",
}

logger = logging.getLogger("msmpc")


class Notices:
    def __init__(self) -> None:
        self._quiet: dict[str, tuple[float, float]] = {}  # kind: (until when, the next pause)
        self._owes_all_clear = self._drifted = False

    def note(self, k: int, decision: Decision, health: Verdict) -> None:
        if decision.cause is not None:
            if self._may_tell(decision.status + decision.cause):
                action = "sending the safe input" if decision.status == "safe" else "following the last good plan"
                logger.warning("step %d: %s: %s.", k, action, _CAUSES[decision.cause])
                self._owes_all_clear |= decision.status == "safe"
        elif self._owes_all_clear:
            self._owes_all_clear = False
            logger.info("step %d: control has resumed.", k)
        if health.drifted != self._drifted:
            self._drifted = health.drifted
            if health.drifted and self._may_tell("drifted"):
                logger.warning(
                    "step %d: the plant has drifted from its model: %s. Log a new experiment and design again.",
                    k,
                    health.cause,
                )

    def _may_tell(self, kind: str) -> bool:
        until, pause = self._quiet.get(kind, (0.0, FIRST_PAUSE))
        if monotonic() < until:
            return False
        self._quiet[kind] = monotonic() + pause, min(2 * pause, LONGEST_PAUSE)
        return True
