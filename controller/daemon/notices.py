"""Telling the operator when the controller's condition changes, without flooding the terminal."""

import logging
from collections.abc import Mapping

from controller.decision import Cause, Distrust
from controller.problem.tables import Problem
from controller.runlog import Step
from controller.wording import listed, quoted
from protocol.process.throttle import Throttle

_CAUSES: dict[Cause | None, str] = {
    "late": "the solver would overrun the budget. Raise --budget, shorten the horizon, or use the native solver",
    "failed": "the solver failed",
    "blind": "readings are missing or cannot be trusted. Check the sensors and their units",
}
_DISTRUSTS: dict[Distrust, str] = {
    "frozen": "it repeats exactly, whatever the inputs do",
    "low": "it stays low, whatever the inputs do",
    "high": "it stays high, whatever the inputs do",
}

logger = logging.getLogger("msmpc")


class Notices:
    """Logs a line whenever the mode, the status, a sensor or the model's health changes."""

    def __init__(self) -> None:
        self._allows = Throttle().allows
        self._owes_all_clear = self._drifted = self._suffering = self._shutdown = False
        self._mode = "auto"
        self._rejected_at: dict[str, int] = {}
        self._distrusted: dict[str, Distrust] = {}

    def note(self, step: Step, problem: Problem, rejected: Mapping[str, str], health_cause: str) -> None:
        """Announce what is new at this step. ``rejected`` says why a signal's reading was not used."""
        if step.shutdown != self._shutdown:
            self._shutdown = step.shutdown
            if step.shutdown:
                _tell_shutdown(step, problem)
        if step.mode != self._mode:
            self._mode = step.mode
            if self._allows(step.mode):
                asked = f"tracking, as the {step.mode_source} asks: something else drives the inputs"
                logger.info("step %d: %s.", step.k, asked if step.mode == "track" else "in auto")
        if step.cause is not None or self._owes_all_clear:
            self._note_status(step)
        if rejected or step.frozen or step.lost or step.probed or step.readbacks:
            self._note_sensors(step, rejected)
        if step.distrusted != self._distrusted:
            self._note_distrust(step)
        if (step.health == "drifted") != self._drifted or step.suffering != self._suffering:
            self._note_health(step, health_cause)

    def _note_status(self, step: Step) -> None:
        if step.cause is None:
            self._owes_all_clear = False
            logger.info("step %d: control has resumed.", step.k)
        elif step.cause in _CAUSES and self._allows(step.status + step.cause):
            action = "sending the safe input" if step.status == "safe" else "sending the regulator's input"
            logger.warning("step %d: %s: %s.", step.k, action, _CAUSES[step.cause])
            self._owes_all_clear |= step.status == "safe"

    def _note_sensors(self, step: Step, rejected: Mapping[str, str]) -> None:
        for name, why in rejected.items():
            lasting = "outlier" not in why or self._rejected_at.get(name) == step.n - 1  # noise has its outliers
            self._rejected_at[name] = step.n
            if lasting and name not in step.distrusted | self._distrusted and self._allows(f"{name} {why}"):
                reading = f"{step.measured[name]:.6g} of {quoted(name)}"
                logger.warning("step %d: the reading %s is not used: %s. Check the sensor.", step.k, reading, why)
        for name in step.frozen:
            if self._allows(f"frozen {name}"):
                message = "step %d: the reading of %s is frozen at %s while its prediction moves. Check the sensor."
                logger.warning(message, step.k, quoted(name), step.measured[name])
        for name in step.lost:
            if self._allows(f"lost {name} {step.cause}"):
                outcome = "Control goes on, and keeps its limits only by prediction"
                if step.cause is not None:
                    outcome = "Control cannot go on without it" if step.cause == "blind" else "Check the sensor"
                logger.warning("step %d: %s has no usable reading. %s.", step.k, quoted(name), outcome)
        if step.probed and self._allows(f"probed {step.probed}"):
            message = "step %d: the reading of %s has not followed the inputs, so they are held back to test it."
            logger.info(message, step.k, quoted(step.probed))
        for name in step.readbacks:
            if self._allows(f"read-back {name}"):
                message = "step %d: the read-back of %s is stuck while the plant follows the commands. It is not used."
                logger.warning(message, step.k, quoted(name))

    def _note_distrust(self, step: Step) -> None:
        for name, why in step.distrusted.items():
            if name not in self._distrusted:
                logger.warning(
                    "step %d: the reading of %s is not used: %s. Check the sensor and the actuators. That holds until "
                    "the reading shows itself sound, or until `msmpc set --mode auto`, which needs `run --operator`.",
                    step.k,
                    quoted(name),
                    _DISTRUSTS[why],
                )
        for name in self._distrusted:
            if name not in step.distrusted:
                logger.info("step %d: the reading of %s is used again.", step.k, quoted(name))
        self._distrusted = step.distrusted

    def _note_health(self, step: Step, cause: str) -> None:
        drifted, cause = step.health == "drifted", f": {cause}" if cause else ""
        if drifted and not self._drifted and self._allows("drifted"):
            remedy = "Log a new experiment, or a run with --dither, and design again"
            logger.warning("step %d: the plant has drifted from its model%s. %s.", step.k, cause, remedy)
        if step.suffering and not self._suffering and self._allows("suffering"):
            logger.warning("step %d: control is suffering%s. Check the actuators and sensors.", step.k, cause)
        self._drifted, self._suffering = drifted, step.suffering


def _tell_shutdown(step: Step, problem: Problem) -> None:
    beyond = []
    for name, output in problem.outputs.items():
        low, high = output.shutdown if isinstance(output.shutdown, tuple) else (None, output.shutdown)
        reading = step.measured.get(name)
        if reading is not None and high is not None and (reading > high or (low is not None and reading < low)):
            beyond.append(f"{quoted(name)} reads {reading:.6g}")
    cause = f"{listed(beyond)}, beyond its `shutdown` limit" if beyond else "it was latched earlier"
    logger.warning(
        "step %d: shutdown: %s. The safe input is sent until `msmpc set --mode auto`, which needs `run --operator`.",
        step.k,
        cause,
    )
