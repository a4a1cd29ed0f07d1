"""The loop that answers a plant: receive, decide, send, and only then do everything else."""

from collections.abc import Callable, Mapping, Sequence
from math import inf
from time import perf_counter

from controller.daemon.cadence import Cadence
from controller.daemon.journal import Journal
from controller.daemon.plant_view import PlantView
from controller.daemon.stopwatch import Stopwatch
from controller.daemon.supervisor import Supervisor
from controller.runlog.writing import RunWriter
from controller.runtime.commands import command_for, safe_values
from protocol.process.stopping import StopFlag
from protocol.transport.controller_link import Arrival, ControllerLink

# Seconds between two rounds of housekeeping. The second applies while a job has work under way.
HOUSEKEEPING_SECONDS, BUSY_SECONDS = 0.05, 0.004
# Work between steps begins only after so long a pause, since ZeroMQ's thread and the plant may need this core to
# deliver the answer.
DELIVERY_SECONDS = 200e-6
# The loop wakes ahead of samples that come so many seconds apart. A faster one would never sleep, and in a slower one
# the 30 µs that it takes to wake for a sample do not matter.
POLLED_FROM, POLLED_UP_TO = 0.4e-3, 5e-3
SMALL_BATCH, LARGE_BATCH = 4, 16  # steps that are logged together: in a pause, and where the plant leaves none
# The solver gives up this long before the budget ends, which leaves time for the fallback: a share, and a least time.
RESERVE_SHARE, LEAST_RESERVE = 0.2, 20e-6

Job = Callable[[], bool | None]  # a piece of housekeeping, which returns True while it has work under way


class Daemon:
    """Answers each of a plant's samples with one controller's decision."""

    def __init__(self, supervisor: Supervisor, link: ControllerLink, identity: str, writer: RunWriter | None) -> None:
        self.supervisor, self.link, self.identity = supervisor, link, identity
        self.journal = Journal(supervisor, writer)
        self.tally = self.journal.tally
        self.plant = PlantView(link, identity, supervisor.controller.stepper.shadow)
        self.housekeeping: Sequence[Job] = ()  # done some twenty times a second, never between a sample and its answer
        self.on_latch: Callable[[], object] = lambda: None  # called after a step that may have changed a latch
        self._cadence, self._stopwatch = Cadence(), Stopwatch(self.journal.origin)
        # After so many steps this is called, and no sample is taken for as long as it returns True. It is for lockstep.
        self.appointment: float = inf
        self.on_appointment: Callable[[], bool] = lambda: False
        self._run, self._k = "", -1  # of the last sample
        self._latches: tuple[bool, Mapping[str, str]] = False, {}  # the shutdown and the distrusted sensors after it
        self._allowance = _allowance(supervisor.controller.budget)

    def serve(self, stop: StopFlag, steps: int | None = None) -> None:
        """Answer samples until ``stop`` is set, or until so many ``steps`` have been taken."""
        journal, link, stopwatch = self.journal, self.link, self._stopwatch
        due, longest, left = 0.0, HOUSEKEEPING_SECONDS, inf if steps is None else steps
        try:
            journal.flush(link.dropped)
            with stopwatch:
                while left and not stop.requested:
                    if self.tally.steps + len(journal.notes) >= self.appointment:
                        self._keep_appointment(stop)
                        stopwatch.waited("housekeeping")
                    now = perf_counter()
                    has_work = len(journal.notes) >= SMALL_BATCH or now >= due
                    timeout = DELIVERY_SECONDS if has_work else self._cadence.timeout(now, longest)
                    if (arrival := link.receive(timeout, self._expected(now))) is None:
                        stopwatch.waited_in_vain(now + timeout)
                    else:
                        self._answer(arrival, now + timeout)
                        left -= 1
                        if len(journal.notes) < min(journal.capacity, LARGE_BATCH):
                            continue
                    has_notes = bool(journal.notes)
                    journal.flush(link.dropped)
                    if has_notes:
                        stopwatch.worked("log")
                    if perf_counter() >= due:
                        longest = BUSY_SECONDS if self._keep_house() else HOUSEKEEPING_SECONDS
                        stopwatch.worked("housekeeping")
                        due = perf_counter() + 0.8 * longest
        finally:
            journal.flush(link.dropped)

    def change_design(self, supervisor: Supervisor) -> None:
        """Let another controller answer from the next sample on. Call it only from housekeeping."""
        self.supervisor, problem = supervisor, supervisor.controller.design.problem
        self._allowance = _allowance(supervisor.controller.budget)
        self.journal.change_design(supervisor)
        self.link.expect([*problem.outputs, *problem.disturbances])

    def _expected(self, now: float) -> float:
        """Return when to be awake for the next sample, or infinity if that is not worth the processor's time."""
        worthwhile = POLLED_FROM < self._cadence.interval < POLLED_UP_TO and now > self._stopwatch.crowded_until
        return self._cadence.due if worthwhile else inf

    def _keep_appointment(self, stop: StopFlag) -> None:
        self.journal.flush(self.link.dropped)
        due = perf_counter() + HOUSEKEEPING_SECONDS
        while not stop.requested and self.on_appointment():
            if perf_counter() >= due:
                due = perf_counter() + (BUSY_SECONDS if self._keep_house() else HOUSEKEEPING_SECONDS)

    def _keep_house(self) -> bool:
        """Do each job once, and return whether any has work under way."""
        self.supervisor.warn_of_extrapolation()
        self.plant.report(safe_values(self.supervisor.controller))
        busy = [job() for job in self.housekeeping]
        return any(busy)

    def _answer(self, arrival: Arrival, deadline: float) -> None:
        """Take the step for a sample that ended a wait until ``deadline``."""
        decoded = perf_counter()
        sample, supervisor = arrival.sample, self.supervisor
        controller, stepper = supervisor.controller, supervisor.controller.stepper
        steps = sample.k - self._k if sample.run == self._run and sample.k > self._k else 0
        supervisor.begin_step(sample, steps or 1, arrival.reset)
        decision = controller.decide(
            sample.measured,
            sample.applied,
            sample.held,
            supervisor.track or sample.mode == "track",
            inf if sample.lockstep else arrival.received + self._allowance,
            None,
            sample.age,
        )
        if not stepper.shadow:
            self.link.answer(command_for(controller, sample, decision, self.identity))
        sent = perf_counter()

        self._stopwatch.answered(deadline, self.link.spun, arrival.received, sent)
        overdue = self._cadence.note(arrival.received, steps)
        self._run, self._k = sample.run, sample.k
        self.plant.note(sample, arrival.reset)
        controller.prepare()
        step = self.journal.note(arrival, decision, decoded, sent, overdue)
        latches = stepper.shutdown, stepper.sensors.distrusted
        if latches != self._latches or supervisor.rearmed:
            self._latches = latches
            self.on_latch()
        supervisor.look_ahead(sample)
        self._stopwatch.complete(step)


def _allowance(budget: float) -> float:
    """Return the seconds from a sample's arrival after which the solver gives up."""
    return min((1 - RESERVE_SHARE) * budget, budget - LEAST_RESERVE)
