"""The loop that answers a plant: receive, decide, send, and only then everything else."""

from collections.abc import Callable, Sequence
from math import inf
from time import perf_counter

from controller.runtime.notices import Notices
from controller.runtime.runlog import Step, encode_line
from controller.runtime.setpoints import Setpoints
from controller.runtime.step import Stepper
from controller.runtime.tally import Tally
from protocol.controller_link import Arrival, ControllerLink
from protocol.linelog import LineLog
from protocol.messages import Command
from protocol.stopping import StopFlag

CHORE_SECONDS = 0.05
# The solver must give up this long before the budget ends, to leave time for the fallback: a share, within bounds.
RESERVE_SHARE, LEAST_RESERVE = 0.2, 20e-6


class Daemon:
    def __init__(
        self, stepper: Stepper, link: ControllerLink, identity: str, budget: float, log: LineLog | None
    ) -> None:
        self.stepper, self.link = stepper, link
        self.setpoints = Setpoints(stepper.design.problem)
        self.tally = Tally(stepper.limits, budget)
        self._identity, self._budget, self._log = identity, budget, log
        self._allowance = budget - max(RESERVE_SHARE * budget, LEAST_RESERVE)
        self._notices = Notices()
        self._aimed = self.setpoints.current
        self._k = 0
        self._fresh = True  # the stepper has seen nothing since its last reset
        self._dropped: dict[str, int] = {}
        self._unlogged_drops: dict[str, int] | None = None
        self._began = perf_counter()

    def serve(self, stop: StopFlag, steps: int | None = None, chores: Sequence[Callable[[], None]] = ()) -> None:
        """Answer until told to stop. The ``chores`` run some twenty times a second, never between sample and reply."""
        self._began, due, last = perf_counter(), 0.0, inf if steps is None else steps
        while not stop.requested and self.tally.steps < last:
            arrival = self.link.receive(CHORE_SECONDS)
            if arrival is not None:
                self._answer(arrival)
            if perf_counter() >= due:
                due = perf_counter() + 0.8 * CHORE_SECONDS
                self._count_drops()
                for chore in chores:
                    chore()

    def _answer(self, arrival: Arrival) -> None:
        decoded = perf_counter()
        sample, received, stepper, setpoints = arrival.sample, arrival.received, self.stepper, self.setpoints
        if arrival.reset and not self._fresh:
            stepper.reset()
        setpoints.hear(sample.setpoints, arrival.reset)
        if setpoints.current is not self._aimed:
            self._aimed = setpoints.current
            stepper.aim(self._aimed)
        decision = stepper.decide(
            sample.measured,
            sample.applied,
            1 if arrival.reset else sample.k - self._k,
            inf if sample.lockstep else received + self._allowance,
        )
        if not stepper.shadow:
            self.link.answer(
                Command(sample.run, sample.k, decision.inputs, decision.plan, decision.status, self._identity)
            )
        sent = perf_counter()

        self._k, self._fresh = sample.k, False
        stepper.digest()
        health = stepper.health
        step = Step(
            sample.k,
            sample.t,
            sample.run,
            self.tally.steps,
            sample.measured,  # type: ignore[arg-type]
            sample.applied,  # type: ignore[arg-type]
            self._aimed,
            decision.inputs,
            decision.status,
            stepper.margins,
            "drifted" if health.drifted else "ok",
            health.mismatch,
            received - self._began,
            decoded - received,
            stepper.solve_began - decoded,
            stepper.solve_ended - stepper.solve_began,
            sent - stepper.solve_ended,
            sent - received,
            self._budget,
            sent - received > self._budget,
            decision.cause,
            arrival.reset,
            sample.lockstep,
            self._unlogged_drops,
        )
        self._unlogged_drops = None
        self.tally.add(step, stepper.violated)
        self._notices.note(sample.k, decision, health)
        if self._log is not None:
            self._log.write(encode_line(step) + b"\n")

    def _count_drops(self) -> None:
        dropped = self.link.dropped
        if dropped != self._dropped:
            self._dropped = self._unlogged_drops = dropped
