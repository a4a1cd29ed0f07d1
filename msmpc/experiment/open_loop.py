"""Driving a plant open loop over the wire, and logging what it does."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from math import isfinite, isnan, nan
from time import perf_counter

from controller.problem.tables import Problem
from controller.wording import quoted
from msmpc.experiment.excitation import Excitation
from msmpc.experiment.recording import log_step
from msmpc.experiment.trips import Trips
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
UNMOVED_LEVELS = 10  # that an input may ignore in a row, before a warning

logger = logging.getLogger("msmpc")


class OpenLoopExperiment:
    """Answers a plant's samples with an excitation, and logs each step once the next tells what really acted in it."""

    def __init__(
        self, link: ControllerLink, excitation: Excitation, problem: Problem, log: SignalLog, stop: StopFlag
    ) -> None:
        self._link, self._excitation, self._log, self._stop = link, excitation, log, stop
        self._trips = Trips(problem.outputs, problem.data.period or 1.0)
        self._max_move = {name: signal.max_move for name, signal in problem.inputs.items() if signal.max_move}
        self._without_safe = [name for name, signal in problem.inputs.items() if signal.safe is None]
        self._final_inputs = dict(excitation.safe)  # the inputs on which the plant is left
        self._shutdown = False
        self._mismatch = SafeMismatch()
        self._mode = "auto"
        self._identity = new_identity()
        self._longest_wait = 0.0
        self._sent: dict[str, float] = {}
        self._unmoved: Counter[str] = Counter()

    def run(self, steps: int, progress: Callable[[str, float], None] | None = None) -> str | None:
        """Log ``steps`` rows and leave the plant on its safe input. Return the cause if it ended early."""
        try:
            first = self._first_sample()
            return "stopped by a signal" if first is None else self._drive(first, steps, progress)
        finally:
            self._go_safe(self._link.receive(FINAL_ANSWER_SECONDS))

    def _first_sample(self) -> Sample | None:
        while not self._stop.requested:
            if (arrival := self._link.receive(STOP_CHECK_SECONDS)) is not None:
                return arrival.sample
            if "misfit" in self._link.dropped:
                raise InputError("the plant's samples do not fit the problem file. The line above says how.")
        return None

    def _drive(self, sample: Sample, steps: int, progress: Callable[[str, float], None] | None) -> str | None:
        self._note_start(sample)
        while (stop := self._trips.check(sample.measured)) is None:
            inputs = self._excitation.next_inputs(sample.applied | sample.held)
            self._watch_mode(sample)
            self._answer(sample, inputs, "optimal")
            self._mismatch.compare(sample.safe, self._excitation.safe)
            arrival = self._next(sample, LAST_WAIT if self._log.rows + 1 == steps else LOST_AFTER)
            following = None if arrival is None or arrival.reset else arrival.sample
            log_step(self._log, sample, following, inputs, steps)
            if progress is not None:
                progress("Exciting", self._log.rows / steps)
            if following is None or self._log.rows == steps:
                self._go_safe(arrival)
                return None if self._log.rows == steps else self._interruption(arrival)
            self._watch_actuators(sample, inputs, following)
            sample = following
        self._final_inputs, self._shutdown = self._excitation.safe, stop.shutdown
        self._answer(sample, self._final_inputs, "safe")
        log_step(self._log, sample, None, self._final_inputs, steps)
        return stop.cause

    def _note_start(self, first: Sample) -> None:
        """Arrange to return each input that the plant holds, and that has no `safe` here, to where it started."""
        positions = first.applied | first.held
        for name in self._without_safe:
            if isnan(first.safe.get(name, 0.0)) and isfinite(positions.get(name, nan)):
                self._final_inputs[name] = positions[name]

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

    def _watch_mode(self, sample: Sample) -> None:
        if sample.mode == "track" and self._mode != "track":
            logger.warning("the plant is in track, so it ignores the experiment's inputs. Put it in auto.")
        self._mode = sample.mode

    def _watch_actuators(self, sample: Sample, sent: dict[str, float], following: Sample) -> None:
        """Warn early of an input that does not follow its commands, since an experiment can take hours."""
        for name, value in sent.items():
            if following.applied.get(name, nan) != sample.applied.get(name, nan):
                self._unmoved[name] = 0
            elif value != self._sent.get(name):
                self._unmoved[name] += 1
                if self._unmoved[name] == UNMOVED_LEVELS:
                    logger.warning(
                        "%s does not follow its commands: the plant keeps reporting %g. Check the actuator, the "
                        "plant's own limits, and that no other controller is in charge.",
                        quoted(name),
                        sample.applied[name],
                    )
        self._sent = sent

    def _interruption(self, arrival: Arrival | None) -> str:
        if self._stop.requested:
            return "stopped by a signal"
        return "the plant fell silent" if arrival is None else "the plant restarted, or lost count of its steps"

    def _go_safe(self, arrival: Arrival | None) -> None:
        if arrival is not None:
            self._answer(arrival.sample, self._final_inputs, "safe")

    def _answer(self, sample: Sample, inputs: Mapping[str, float], status: str) -> None:
        plan = {name: [value] * DEFAULT_PLAN_STEPS for name, value in inputs.items()}
        command = Command(sample.run, sample.k, dict(inputs), plan, status, self._identity, self._max_move)
        command.shutdown = self._shutdown
        command.override_hold = status == "safe"  # no input may be left at a random level
        command.safe = self._excitation.safe if sample.safe else {}
        self._link.answer(command)
