"""Driving a plant over the wire, logging what it does, and leaving it safe."""

from collections.abc import Mapping
from math import isfinite, isnan, nan
from pathlib import Path
from time import perf_counter
from typing import Protocol

from controller.daemon.settings_file import SettingsFiles
from controller.decision import Decision, Mode
from controller.problem.input_set import safe_input
from controller.problem.tables import Problem
from msmpc.experiment.recording import log_step
from msmpc.experiment.trips import Stop
from protocol.errors import InputError
from protocol.process.clock import STOP_CHECK_SECONDS
from protocol.process.csvlog import SignalLog
from protocol.process.stopping import StopFlag
from protocol.transport.controller_link import Arrival, ControllerLink
from protocol.wire.actuators import SafeMismatch
from protocol.wire.following import DEFAULT_PLAN_STEPS
from protocol.wire.messages import Command, Sample, new_identity

# How long to wait for a sample: so many seconds, or so many times the longest wait so far if that is longer.
LOST_AFTER = 5.0
LAST_WAIT = 2.0  # for the sample after the last row, which a plant with as many steps never sends
FINAL_ANSWER_SECONDS = 0.2  # for one more sample to answer with the safe input

SIGNALLED = Stop("stopped by a signal", alarm=False)


class Experimenter(Protocol):
    """Whatever chooses an experiment's inputs."""

    def decide(self, sample: Sample) -> Decision | Stop:
        """Return this step's inputs, or why the experiment ends here. An empty plan holds the inputs."""

    def prepare(self) -> None:
        """Do what can wait until the inputs have been sent."""


def refuse_latched(file: Path, samples: str, problem: Problem) -> None:
    """Raise InputError if a controller of this loop has latched a shutdown, or the distrust of a sensor."""
    record = SettingsFiles(file, samples, False, problem.inputs).read("")
    remedy = "with `msmpc run --operator` and `msmpc set --mode auto`, and then stop that controller."
    if record.settings.shutdown or record.faults:
        reason = record.faults[0] if record.faults else f"{record.paths[-1]} holds a shutdown"
        raise InputError(f"this loop counts as shut down, since {reason}. Clear that {remedy}")
    for name in record.settings.distrusted:
        raise InputError(
            f"the reading of {name!r} did not answer the inputs, as {record.paths[-1]} says, so nothing would end the "
            f"experiment in time. Check the sensor. Clear the latch {remedy}"
        )


def first_sample(link: ControllerLink, stop: StopFlag) -> Sample | None:
    """Wait for the plant, and return its first sample. Return None if a signal comes first."""
    while not stop.requested:
        if (arrival := link.receive(STOP_CHECK_SECONDS)) is not None:
            return arrival.sample
        if "misfit" in link.dropped:
            raise InputError("the plant's samples do not fit the problem file. The line above says how.")
    return None


class Experiment:
    """Answers a plant's samples for an experimenter, and logs each step once the next tells what really acted in it.

    With ``parting`` "track", the plant is left to its own controller, unless there is an alarm.
    """

    def __init__(
        self, link: ControllerLink, problem: Problem, log: SignalLog, stop: StopFlag, parting: Mode = "auto"
    ) -> None:
        self._link, self._log, self._stop = link, log, stop
        self._max_move = {name: signal.max_move for name, signal in problem.inputs.items() if signal.max_move}
        self._without_safe = [name for name, signal in problem.inputs.items() if signal.safe is None]
        self._safe = dict(zip(problem.inputs, safe_input(problem).tolist(), strict=True))
        self._final = Decision(dict(self._safe), {}, "safe", None, parting)  # on which the plant is left
        self._mismatch = SafeMismatch()
        self._identity = new_identity()
        self._longest_wait = 0.0
        self._unanswered: Sample | None = None

    def run(self, first: Sample, experimenter: Experimenter, steps: int) -> Stop | None:
        """Log ``steps`` rows and leave the plant safe, whatever happens. Return why it ended early, if it did."""
        self._note_start(first)
        try:
            return self._drive(first, experimenter, steps)
        finally:
            if self._unanswered is not None:
                self._answer(self._unanswered, self._final)
            if (arrival := self._link.receive(FINAL_ANSWER_SECONDS)) is not None:
                self._answer(arrival.sample, self._final)

    def _drive(self, sample: Sample, experimenter: Experimenter, steps: int) -> Stop | None:
        self._unanswered = sample
        while not isinstance(decision := experimenter.decide(sample), Stop):
            self._answer(sample, decision)
            self._mismatch.compare(sample.safe, self._safe)
            following = None
            try:
                experimenter.prepare()
                arrival = self._next(sample, LAST_WAIT if self._log.rows + 1 == steps else LOST_AFTER)
                self._unanswered = None if arrival is None else arrival.sample
                following = None if arrival is None or arrival.reset else arrival.sample
            finally:
                log_step(self._log, sample, following, sent_inputs(sample, decision), steps)
            if following is None or self._log.rows == steps:
                return None if self._log.rows == steps else self._interruption(arrival)
            sample = following
        if decision.alarm:
            self._final = Decision(self._safe, {}, "safe", "shutdown" if decision.shutdown else None)
        self._answer(sample, self._final)
        log_step(self._log, sample, None, sent_inputs(sample, self._final), steps)
        return decision

    def _note_start(self, first: Sample) -> None:
        """Arrange to return each input that the plant holds, and that has no `safe` here, to where it started."""
        positions = first.applied | first.held
        for name in self._without_safe:
            if isnan(first.safe.get(name, 0.0)) and isfinite(positions.get(name, nan)):
                self._final.inputs[name] = positions[name]

    def _next(self, last: Sample, multiple: float) -> Arrival | None:
        began = perf_counter()
        # A sped-up plant's pace is known only once it has been seen.
        pace = self._longest_wait if last.lockstep or self._log.rows > 1 else last.period
        deadline = began + multiple * max(1.0, pace)
        while not self._stop.requested and perf_counter() < deadline:
            if (arrival := self._link.receive(STOP_CHECK_SECONDS)) is not None:
                self._longest_wait = max(self._longest_wait, perf_counter() - began)
                return arrival
        return None

    def _interruption(self, arrival: Arrival | None) -> Stop:
        if self._stop.requested:
            return SIGNALLED
        cause = "the plant fell silent" if arrival is None else "the plant restarted, or lost count of its steps"
        return Stop(cause, alarm=False)

    def _answer(self, sample: Sample, decision: Decision) -> None:
        inputs = decision.inputs
        plan = decision.plan or {name: [value] * DEFAULT_PLAN_STEPS for name, value in inputs.items()}
        command = Command(sample.run, sample.k, dict(inputs), plan, decision.status, self._identity, self._max_move)
        command.mode, command.shutdown = decision.mode, decision.cause == "shutdown"
        # No input may be left at a level of the experiment.
        command.override_hold = decision.status == "safe" and decision.mode == "auto"
        command.safe = self._safe if sample.safe else {}
        self._link.answer(command)
        self._unanswered = None


def sent_inputs(sample: Sample, decision: Decision) -> Mapping[str, float]:
    """Return the inputs that act after a sample unless the plant reports others. In track they are not known."""
    return {} if "track" in (sample.mode, decision.mode) else decision.inputs
