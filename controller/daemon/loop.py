"""The loop that answers a plant: receive, decide, send, and only then everything else."""

from collections.abc import Callable, Sequence
from math import inf
from time import perf_counter

from controller.core.stepper import Stepper
from controller.daemon.journal import Journal
from controller.daemon.setpoints import Setpoints
from protocol.process.linelog import LineLog
from protocol.process.stopping import StopFlag
from protocol.transport.controller_link import Arrival, ControllerLink
from protocol.wire.messages import Command

CHORE_SECONDS = 0.05
SMALL_BATCH = 4  # steps that can be written up in the pause between two samples, if there is one
# The solver must give up this long before the budget ends, to leave time for the fallback: a share, within bounds.
RESERVE_SHARE, LEAST_RESERVE = 0.2, 20e-6


class Daemon:
    def __init__(
        self, stepper: Stepper, link: ControllerLink, identity: str, budget: float, log: LineLog | None
    ) -> None:
        self.stepper, self.link = stepper, link
        self.setpoints = Setpoints(stepper.design.problem)
        self._journal = Journal(stepper, budget, log)
        self.tally = self._journal.tally
        self._allowance = budget - max(RESERVE_SHARE * budget, LEAST_RESERVE)
        self._aimed = self.setpoints.current
        self._command = Command("", -1, {}, {}, "safe", identity)  # the last one; it is filled anew for each step

    def serve(self, stop: StopFlag, steps: int | None = None, chores: Sequence[Callable[[], None]] = ()) -> None:
        """Answer until told to stop. The ``chores`` run some twenty times a second, never between sample and reply."""
        due, left = 0.0, inf if steps is None else steps
        try:
            while left and not stop.requested:
                arrival = self.link.receive(CHORE_SECONDS)
                if arrival is not None:
                    self._answer(arrival)
                    left -= 1
                    if not self.link.brisk and len(self._journal) >= SMALL_BATCH:
                        self._journal.write_up(self.link.dropped)
                if perf_counter() >= due:
                    due = perf_counter() + 0.8 * CHORE_SECONDS
                    self._journal.write_up(self.link.dropped)
                    for chore in chores:
                        chore()
        finally:
            self._journal.write_up(self.link.dropped)

    def _answer(self, arrival: Arrival) -> None:
        decoded = perf_counter()
        sample, stepper, setpoints, command = arrival.sample, self.stepper, self.setpoints, self._command
        if arrival.reset and command.k >= 0:
            stepper.reset()
        if sample.setpoints or arrival.reset:
            setpoints.hear(sample.setpoints, arrival.reset)
        if setpoints.current is not self._aimed:
            self._aimed = setpoints.current
            stepper.aim(self._aimed)
        decision = stepper.decide(
            sample.measured,
            sample.applied,
            1 if arrival.reset else sample.k - command.k,
            inf if sample.lockstep else arrival.received + self._allowance,
        )
        command.run, command.k = sample.run, sample.k
        command.inputs, command.plan, command.status = decision.inputs, decision.plan, decision.status
        if not stepper.shadow:
            self.link.answer(command)
        sent = perf_counter()
        stepper.digest()
        self._journal.note(arrival, decision, decoded, sent)
