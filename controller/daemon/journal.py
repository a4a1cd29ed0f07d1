"""Keeping account of the steps. A step is only noted when it is taken, and logged later in a batch."""

from collections import deque
from collections.abc import Callable
from math import isnan
from time import perf_counter
from typing import Any, NamedTuple

from msgspec.structs import replace

from controller.daemon.notices import Notices
from controller.daemon.supervisor import Supervisor
from controller.daemon.tally import Tally
from controller.decision import Decision
from controller.parameters.layers import Updates
from controller.runlog import Step
from controller.runlog.lines import Adaptation
from controller.runlog.writing import RunWriter
from protocol.transport.controller_link import Arrival

HISTORY_STEPS = 1000  # that a reloaded design tracks before it takes over; enough for a slow disturbance observer
_STANDING = 1.5  # intervals for which a slow sensor's reading is shown; the next may come a little late


class PastStep(NamedTuple):
    """A logged step, with what another controller's filter needs to follow it."""

    step: Step
    acted: dict[str, Any]  # the inputs over the period before, by the plant's report or else by the last command
    steps: int  # since the step before


class Note(NamedTuple):
    """A step that has yet to be logged, with what its line in the run log does not hold."""

    step: Step
    updates: Updates
    now: int  # the step from which the updates' previews are counted
    violated: list[bool | None]  # by limit
    rejected: dict[str, str]  # why a reading was not used
    health_cause: str
    overdue: float  # seconds since the sample, or one that it overtook, should have come


class Journal:
    """Feeds each step to the totals, the notices, the run log and the recent history."""

    def __init__(self, supervisor: Supervisor, writer: RunWriter | None) -> None:
        self.tally = Tally(supervisor.controller.stepper.limits, supervisor.controller.budget)
        self.history: deque[PastStep] = deque(maxlen=HISTORY_STEPS)
        self.decision: Decision | None = None  # the latest
        self.notes: list[Note] = []
        self.adaptations: tuple[Adaptation, ...] = ()  # for the next step's line
        self.capacity = 2**31  # notes that the present part of the run log has room for
        self.on_flush: Callable[[list[Note]], object] = lambda notes: None  # before the controller goes on
        self._supervisor, self._writer = supervisor, writer
        self._notices = Notices()
        self._dropped: dict[str, int] = {}
        self._slow_readings: dict[str, tuple[float, float]] = {}  # by output: the last one, and until when it stands
        self.origin = perf_counter() if writer is None else writer.origin  # from which the steps' times count

    def note(self, arrival: Arrival, decision: Decision, decoded: float, sent: float, overdue: float) -> Step:
        """Note the step that the controller has just prepared. ``decoded`` and ``sent`` are by ``perf_counter``."""
        supervisor, sample, received = self._supervisor, arrival.sample, arrival.received
        controller, stepper, budget = supervisor.controller, supervisor.controller.stepper, supervisor.controller.budget
        step = Step(  # by position, since so many keywords would take longer than all the rest
            sample.k,
            sample.t,
            sample.run,
            self.tally.steps + len(self.notes),
            sample.measured,  # type: ignore[arg-type]
            sample.applied,  # type: ignore[arg-type]
            stepper.setpoints,
            decision.inputs,
            decision.status,
            stepper.margins,
            controller.health,
            stepper.health.mismatch,
            round((received - self.origin) * 1e9) / 1e9,  # whole nanoseconds are shorter to write
            round((decoded - received) * 1e9) / 1e9,
            round((stepper.solve_began - decoded) * 1e9) / 1e9,
            round((stepper.solve_ended - stepper.solve_began) * 1e9) / 1e9,
            round((sent - stepper.solve_ended) * 1e9) / 1e9,
            latency := round((sent - received) * 1e9) / 1e9,
            budget,
            latency > budget,
        )
        step.cause, step.shutdown, step.rearmed = decision.cause, decision.cause == "shutdown", supervisor.rearmed
        step.reset, step.lockstep, step.held = arrival.reset, sample.lockstep, sample.held
        step.age, step.manual, step.dither = sample.age, stepper.manual, stepper.offsets
        step.rejected, step.suffering = tuple(stepper.rejected), stepper.health.suffering
        step.frozen, step.lost, step.distrusted, step.probed, step.readbacks = stepper.sensors
        step.adaptation, self.adaptations = self.adaptations, ()
        if decision.mode == "track":
            step.mode, step.mode_source = "track", "operator" if supervisor.track else "plant"
        self.decision, now = decision, controller.parameters.now
        self.notes.append(
            Note(step, controller.updates, now, stepper.violated, stepper.rejected, stepper.health.cause, overdue)
        )
        return step

    def flush(self, dropped: dict[str, int]) -> None:
        """Count, announce and log the noted steps. ``dropped`` counts the messages that were dropped so far."""
        notes, self.notes, stepper = self.notes, [], self._supervisor.controller.stepper
        slow = [(name, y.interval) for name, y in stepper.design.problem.outputs.items() if y.interval]
        for step, updates, now, violated, rejected, health_cause, overdue in notes:
            if step.reset:
                self._slow_readings.clear()
            for name, interval in slow:
                if (reading := step.measured[name]) is not None and not isnan(reading):
                    self._slow_readings[name] = reading, step.t + _STANDING * interval
            if dropped != self._dropped:
                step.dropped = self._dropped = dropped
            if (last := self.tally.last) is None or step.reset:
                self.history.append(PastStep(step, step.applied, 1))
            else:
                acted = step.applied or ({} if stepper.shadow else last.inputs)
                self.history.append(PastStep(step, acted, step.k - last.k))
            self.tally.add(step, violated, overdue)
            self.tally.changed.update(updates)
            self._notices.note(step, stepper.design.problem, rejected, health_cause)
            if self._writer is not None:
                self._writer.write(step, updates, now)
        if self._writer is not None:
            self._writer.end_batch(self._supervisor.controller)
            self.capacity = self._writer.capacity
        self.on_flush(notes)

    def as_shown(self, step: Step) -> Step:
        """Return the last logged step with each slow sensor's latest reading, unless the next one is overdue."""
        standing = {name: reading for name, (reading, until) in self._slow_readings.items() if step.t <= until}
        return replace(step, measured=step.measured | standing) if standing else step

    def change_design(self, supervisor: Supervisor) -> None:
        """Follow another controller from now on. All the old one's steps must have been flushed."""
        self._supervisor, controller = supervisor, supervisor.controller
        self.decision = None  # its prediction has the old design's horizon and outputs
        self.tally.change_design(controller.stepper.limits, controller.budget)
        if self._writer is not None:
            problem, lookahead = controller.design.problem, controller.design.lookahead
            self._writer.change_design(controller, supervisor.fingerprint, problem, lookahead, controller.budget)
