"""Keeping account of the steps. Each is only noted; a batch is then written up for a fraction of the cost."""

from collections import deque
from time import perf_counter
from typing import Any, NamedTuple

from controller.core.decision import Decision
from controller.daemon.notices import Notices
from controller.daemon.parameters.layers import Applied
from controller.daemon.runlog import Step
from controller.daemon.runlog.writing import RunWriter
from controller.daemon.supervisor import Supervisor
from controller.daemon.tally import Tally
from protocol.transport.controller_link import Arrival

HISTORY_STEPS = 1000  # that a reloaded design tracks before it takes over; enough for a slow disturbance observer
_NO_LIMIT = 2**31


class Past(NamedTuple):
    """A step, as a filter needs it."""

    step: Step
    acted: dict[str, Any]  # over the period before it, by the plant's report or else by the last command
    steps: int  # since the one before


class Journal:
    def __init__(self, supervisor: Supervisor, writer: RunWriter | None) -> None:
        self.tally = Tally(supervisor.stepper.limits, supervisor.budget)
        self.history: deque[Past] = deque(maxlen=HISTORY_STEPS)
        self.decision: Decision | None = None  # the last one that was written up
        self.capacity = _NO_LIMIT  # steps that may be noted before they must be written up
        self.notes: list[tuple[Any, ...]] = []
        self._supervisor, self._writer = supervisor, writer
        self._notices = Notices()
        self._dropped: dict[str, int] = {}
        self._began = perf_counter()

    def note(self, arrival: Arrival, decision: Decision, applied: Applied, decoded: float, sent: float) -> None:
        """After the step's ``prepare``. What is noted here is replaced by the next step, and never changed."""
        supervisor = self._supervisor
        stepper = supervisor.stepper
        self.notes.append(
            (
                (arrival, decision, applied, supervisor.parameters.now, stepper.violated, stepper.rejected),
                (decoded, stepper.solve_began, stepper.solve_ended, sent),
                (stepper.setpoints, stepper.margins, stepper.health, stepper.frozen),
                (supervisor.track, supervisor.rearmed, supervisor.manual, supervisor.offsets),
            )
        )

    def write_up(self, dropped: dict[str, int]) -> None:
        """Count, log and tell of the steps that were noted. ``dropped`` counts the messages so far."""
        notes, self.notes = self.notes, []
        stepper = self._supervisor.stepper
        for (arrival, decision, applied, now, violated, rejected), times, state, asked in notes:
            step = self._step(arrival, decision, times, state, asked)
            if rejected:
                step.rejected = tuple(rejected)
            if dropped != self._dropped:
                step.dropped = self._dropped = dropped
            last, self.decision = self.tally.last, decision
            if last is None or step.reset:
                self.history.append(Past(step, step.applied, 1))
            else:
                self.history.append(
                    Past(step, step.applied or ({} if stepper.shadow else last.inputs), step.k - last.k)
                )
            self.tally.add(step, violated)
            if applied:
                self.tally.changed.update(applied)
            self._notices.note(step, stepper.design.problem, rejected, state[2].cause)
            if self._writer is not None:
                self._writer.write(step, applied, now)
        if self._writer is not None:
            self._writer.settle(stepper)
            self.capacity = self._writer.capacity

    def change_design(self, supervisor: Supervisor) -> None:
        """All steps of the old one must have been written up."""
        self._supervisor = supervisor
        self.tally.change_design(supervisor.stepper.limits, supervisor.budget)
        if self._writer is not None:
            self._writer.change_design(supervisor.stepper, supervisor.fingerprint, supervisor.budget)

    def _step(self, arrival: Arrival, decision: Decision, times: Any, state: Any, asked: Any) -> Step:
        sample, received, budget = arrival.sample, arrival.received, self._supervisor.budget
        decoded, began, ended, sent = times
        setpoints, margins, health, frozen = state
        track, rearmed, manual, offsets = asked
        return Step(
            k=sample.k,
            t=sample.t,
            run=sample.run,
            n=self.tally.steps,
            measured=sample.measured,  # type: ignore[arg-type]
            applied=sample.applied,  # type: ignore[arg-type]
            setpoints=setpoints,
            inputs=decision.inputs,
            status=decision.status,
            margins=margins,
            health="drifted" if health.drifted else "ok",
            mismatch=health.mismatch,
            received_s=received - self._began,
            decode_s=decoded - received,
            filter_s=began - decoded,
            solve_s=ended - began,
            send_s=sent - ended,
            latency_s=sent - received,
            budget_s=budget,
            missed=sent - received > budget,
            cause=decision.cause,
            reset=arrival.reset,
            lockstep=sample.lockstep,
            mode="track" if track or sample.mode == "track" else "auto",
            mode_source="operator" if track else "plant" if sample.mode == "track" else None,
            shutdown=decision.cause == "shutdown",
            rearmed=rearmed,
            held=sample.held,
            manual=manual,
            dither=offsets,
            frozen=tuple(frozen),
            suffering=health.suffering,
        )
