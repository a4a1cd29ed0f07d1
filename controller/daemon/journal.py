"""Keeping account of the steps. Each is only noted; a batch is then written up for a fraction of the cost."""

from collections import deque
from collections.abc import Iterable
from itertools import chain
from time import perf_counter
from typing import Any, NamedTuple

from msgspec import Struct

from controller.daemon.notices import Notices
from controller.daemon.supervisor import Supervisor
from controller.daemon.tally import Tally
from controller.decision import Decision, Health, SensorFaults
from controller.parameters.layers import Applied
from controller.runlog import Step
from controller.runlog.writing import RunWriter
from protocol.transport.controller_link import Arrival

HISTORY_STEPS = 1000  # that a reloaded design tracks before it takes over; enough for a slow disturbance observer
_NO_LIMIT = 2**31


class Past(NamedTuple):
    """A step, as a filter needs it."""

    step: Step
    acted: dict[str, Any]  # over the period before it, by the plant's report or else by the last command
    steps: int  # since the one before


class Condition(NamedTuple):
    """What changes only now and then. The controller replaces each of these, and never changes it."""

    setpoints: dict[str, float]
    margins: dict[str, float]
    health: Health
    sensors: SensorFaults
    rejected: dict[str, str]
    track: bool
    rearmed: bool
    manual: dict[str, float]
    offsets: dict[str, float]


class Note(Struct, gc=False):
    arrival: Arrival
    decision: Decision
    applied: Applied
    now: int
    violated: list[bool | None]
    times: tuple[float, float, float, float]  # decoded, solve begun and ended, sent
    condition: Condition


class Journal:
    def __init__(self, supervisor: Supervisor, writer: RunWriter | None) -> None:
        self.tally = Tally(supervisor.stepper.limits, supervisor.budget)
        self.history: deque[Past] = deque(maxlen=HISTORY_STEPS)
        self.decision: Decision | None = None  # the last one
        self.capacity = _NO_LIMIT  # steps that may be noted before they must be written up
        self.waiting = 0  # steps that have been noted
        self._notes: list[Iterable[Note]] = []
        self._supervisor, self._writer = supervisor, writer
        self._notices = Notices()
        self._dropped: dict[str, int] = {}
        self._began = perf_counter()

    def condition(self) -> Condition:
        asked, own = self._supervisor, self._supervisor.stepper
        learned = own.setpoints, own.margins, own.health, own.sensors, own.rejected
        return Condition(*learned, asked.track, asked.rearmed, asked.manual, asked.offsets)

    def note(self, notes: Iterable[Note], count: int, last: Decision) -> None:
        """After the last step's ``prepare``."""
        self._notes.append(notes)
        self.waiting += count
        self.decision = last

    def write_up(self, dropped: dict[str, int]) -> None:
        """Count, log and tell of the steps that were noted. ``dropped`` counts the messages so far."""
        notes, self._notes, self.waiting = self._notes, [], 0
        stepper = self._supervisor.stepper
        for note in chain.from_iterable(notes):
            step, condition, last = self._step(note), note.condition, self.tally.last
            if dropped != self._dropped:
                step.dropped = self._dropped = dropped
            if last is None or step.reset:
                self.history.append(Past(step, step.applied, 1))
            else:
                self.history.append(
                    Past(step, step.applied or ({} if stepper.shadow else last.inputs), step.k - last.k)
                )
            self.tally.add(step, note.violated)
            if note.applied:
                self.tally.changed.update(note.applied)
            self._notices.note(step, stepper.design.problem, condition.rejected, condition.health.cause)
            if self._writer is not None:
                self._writer.write(step, note.applied, note.now)
        if self._writer is not None:
            self._writer.settle(stepper)
            self.capacity = self._writer.capacity

    def change_design(self, supervisor: Supervisor) -> None:
        """All steps of the old one must have been written up."""
        self._supervisor = supervisor
        self.tally.change_design(supervisor.stepper.limits, supervisor.budget)
        if self._writer is not None:
            self._writer.change_design(supervisor.stepper, supervisor.fingerprint, supervisor.budget)

    def _step(self, note: Note) -> Step:
        arrival, decision, budget = note.arrival, note.decision, self._supervisor.budget
        sample, received = arrival.sample, arrival.received
        decoded, began, ended, sent = note.times
        setpoints, margins, health, sensors, rejected, track, rearmed, manual, offsets = note.condition
        step = Step(  # by position, since so many keywords would take longer than all the rest
            sample.k,
            sample.t,
            sample.run,
            self.tally.steps,
            sample.measured,  # type: ignore[arg-type]
            sample.applied,  # type: ignore[arg-type]
            setpoints,
            decision.inputs,
            decision.status,
            margins,
            "drifted" if health.drifted else "ok",
            health.mismatch,
            received - self._began,
            decoded - received,
            began - decoded,
            ended - began,
            sent - ended,
            sent - received,
            budget,
            sent - received > budget,
        )
        step.cause, step.shutdown, step.rearmed = decision.cause, decision.cause == "shutdown", rearmed
        step.reset, step.lockstep, step.held = arrival.reset, sample.lockstep, sample.held
        step.manual, step.dither = manual, offsets
        step.rejected, step.suffering = tuple(rejected), health.suffering
        step.frozen, step.lost, step.distrusted, step.probed, step.readbacks = sensors
        if track or sample.mode == "track":
            step.mode, step.mode_source = "track", "operator" if track else "plant"
        return step
