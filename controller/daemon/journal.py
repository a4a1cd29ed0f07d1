"""Keeping account of the steps. Each is only noted; a batch is then written up for a fraction of the cost."""

from time import perf_counter
from typing import Any

from controller.core.decision import Decision
from controller.core.stepper import Stepper
from controller.daemon.notices import Notices
from controller.daemon.runlog import Step, encode_line
from controller.daemon.tally import Tally
from protocol.process.linelog import LineLog
from protocol.transport.controller_link import Arrival


class Journal:
    def __init__(self, stepper: Stepper, budget: float, log: LineLog | None) -> None:
        self.tally = Tally(stepper.limits, budget)
        self._stepper, self._budget, self._log = stepper, budget, log
        self._notices = Notices()
        self._notes: list[tuple[Any, ...]] = []
        self._dropped: dict[str, int] = {}
        self._began = perf_counter()

    def __len__(self) -> int:
        return len(self._notes)

    def note(self, arrival: Arrival, decision: Decision, decoded: float, sent: float) -> None:
        """After the step has been digested. The stepper replaces what is noted here, and never changes it."""
        stepper = self._stepper
        times = decoded, stepper.solve_began, stepper.solve_ended, sent
        self._notes.append(
            (arrival, decision, times, stepper.setpoints, stepper.margins, stepper.violated, stepper.health.verdict)
        )

    def write_up(self, dropped: dict[str, int]) -> None:
        """Count, log and tell of the steps that were noted. ``dropped`` counts the messages so far."""
        notes, self._notes = self._notes, []
        for arrival, decision, (decoded, began, ended, sent), setpoints, margins, violated, verdict in notes:
            sample, received = arrival.sample, arrival.received
            step = Step(
                k=sample.k,
                t=sample.t,
                run=sample.run,
                n=self.tally.steps,
                measured=sample.measured,
                applied=sample.applied,
                setpoints=setpoints,
                inputs=decision.inputs,
                status=decision.status,
                margins=margins,
                health="drifted" if verdict.drifted else "ok",
                mismatch=verdict.mismatch,
                received_s=received - self._began,
                decode_s=decoded - received,
                filter_s=began - decoded,
                solve_s=ended - began,
                send_s=sent - ended,
                latency_s=sent - received,
                budget_s=self._budget,
                missed=sent - received > self._budget,
                cause=decision.cause,
                reset=arrival.reset,
                lockstep=sample.lockstep,
            )
            if dropped != self._dropped:
                step.dropped = self._dropped = dropped
            self.tally.add(step, violated)
            self._notices.note(sample.k, decision, verdict)
            if self._log is not None:
                self._log.write(encode_line(step) + b"\n")
