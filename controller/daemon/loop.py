"""The loop that answers a plant: receive, decide, send, and only then everything else."""

from collections.abc import Callable, Sequence
from math import inf, nan
from time import perf_counter

from controller.daemon.journal import Journal
from controller.daemon.runlog.writing import RunWriter
from controller.daemon.supervisor import Supervisor
from protocol.process.stopping import StopFlag
from protocol.transport.controller_link import Arrival, ControllerLink
from protocol.wire.messages import Command, Sample

CHORE_SECONDS, BUSY_SECONDS = 0.05, 0.004  # between two rounds of chores; the second while one is under way
SMALL_BATCH = 4  # steps that can be written up in the pause between two samples, if there is one
# The solver must give up this long before the budget ends, to leave time for the fallback: a share, within bounds.
RESERVE_SHARE, LEAST_RESERVE = 0.2, 20e-6

Chore = Callable[[], bool | None]  # true if it has work under way


class Daemon:
    def __init__(self, supervisor: Supervisor, link: ControllerLink, identity: str, writer: RunWriter | None) -> None:
        self.link, self.identity = link, identity
        self.journal = Journal(supervisor, writer)
        self.tally = self.journal.tally
        self.on_shutdown: Callable[[], object] = lambda: None  # right after the step that latches it
        self._command = Command("", -1, {}, {}, "safe", identity)  # the last one; it is filled anew for each step
        self._use(supervisor)

    def serve(self, stop: StopFlag, steps: int | None = None, chores: Sequence[Chore] = ()) -> None:
        """Answer until told to stop. The ``chores`` run some twenty times a second, never between sample and reply."""
        journal, link = self.journal, self.link
        due, pause, left = 0.0, CHORE_SECONDS, inf if steps is None else steps
        try:
            journal.write_up(link.dropped)
            while left and not stop.requested:
                arrival = link.receive(pause)
                if arrival is not None:
                    self._answer(arrival)
                    left -= 1
                    noted = len(journal.notes)
                    if noted >= journal.capacity or (noted >= SMALL_BATCH and not link.back_to_back):
                        journal.write_up(link.dropped)
                if perf_counter() >= due:
                    journal.write_up(link.dropped)
                    self.supervisor.assess()
                    busy = [chore() for chore in chores]
                    pause = BUSY_SECONDS if any(busy) else CHORE_SECONDS
                    due = perf_counter() + 0.8 * pause
        finally:
            journal.write_up(link.dropped)

    def change_design(self, supervisor: Supervisor) -> None:
        """From a chore: the next sample is this one's to answer."""
        problem = supervisor.stepper.design.problem
        self.journal.change_design(supervisor)
        self.link.expect([*problem.outputs, *problem.disturbances])
        self._use(supervisor)

    def _use(self, supervisor: Supervisor) -> None:
        self.supervisor, budget = supervisor, supervisor.budget
        self._allowance = budget - max(RESERVE_SHARE * budget, LEAST_RESERVE) if budget < inf else inf

    def _answer(self, arrival: Arrival) -> None:
        decoded = perf_counter()
        sample, reset, supervisor, command = arrival.sample, arrival.reset, self.supervisor, self._command
        stepper, steps = supervisor.stepper, sample.k - command.k
        if reset:
            if command.k >= 0:
                stepper.reset()
            if sample.run != command.run or steps < 1:
                steps = 1
        applied = supervisor.hear(sample, steps, reset)
        decision = stepper.feedback(
            sample.measured,
            sample.applied,
            1 if reset else steps,
            inf if sample.lockstep else arrival.received + self._allowance,
            None,
            sample.held or None,
            supervisor.track or sample.mode == "track",
        )
        latched = command.shutdown and not supervisor.rearmed
        command.run, command.k, command.mode = sample.run, sample.k, decision.mode
        command.inputs, command.plan, command.status = decision.inputs, decision.plan, decision.status
        command.shutdown = decision.cause == "shutdown"
        command.max_move = supervisor.max_move and _moves(supervisor.max_move, command, sample)
        if not stepper.shadow:
            self.link.answer(command)
        sent = perf_counter()
        stepper.prepare()
        self.journal.note(arrival, decision, applied, decoded, sent)
        supervisor.look_ahead(sample)
        if command.shutdown and not latched:
            self.on_shutdown()


def _moves(limits: dict[str, float], command: Command, sample: Sample) -> dict[str, float]:
    """The move limits for the plant's end. A bound outranks one, and the plant must not undo that."""
    for name, limit in limits.items():
        move = abs(command.inputs[name] - sample.held.get(name, sample.applied.get(name, nan)))
        if limit * (1 + 1e-9) < move < inf and command.status != "safe":
            limits = limits | {name: move}
    return limits
