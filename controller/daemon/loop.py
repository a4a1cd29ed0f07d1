"""The loop that answers a plant: receive, decide, send, and only then everything else."""

from collections.abc import Callable, Sequence
from math import inf, nan
from time import perf_counter

from controller.daemon.journal import Journal, Note
from controller.daemon.plant_view import PlantView
from controller.daemon.routine import Routine, Run, setting_of
from controller.daemon.supervisor import NOTHING, Supervisor
from controller.decision import Decision
from controller.parameters.layers import Applied
from controller.runlog.writing import RunWriter
from protocol.process.stopping import StopFlag
from protocol.transport.controller_link import Arrival, ControllerLink
from protocol.wire.messages import Command, Sample

CHORE_SECONDS, BUSY_SECONDS = 0.05, 0.004  # between two rounds of chores; the second while one is under way
# So many steps are written up, and the chores are done, in a pause between two samples. It must first last long enough
# for the answer to arrive, since ZeroMQ's thread and the plant may need this core for that.
SMALL_BATCH, DELIVERY_SECONDS = 4, 200e-6
LARGE_BATCH = 16  # are written up where there is no such pause
# The solver must give up this long before the budget ends, to leave time for the fallback: a share, within bounds.
RESERVE_SHARE, LEAST_RESERVE = 0.2, 20e-6

Chore = Callable[[], bool | None]  # true if it has work under way


class Daemon:
    def __init__(self, supervisor: Supervisor, link: ControllerLink, identity: str, writer: RunWriter | None) -> None:
        self.link, self.identity = link, identity
        self.journal = Journal(supervisor, writer)
        self.tally = self.journal.tally
        self.on_latch: Callable[[], object] = lambda: None  # right after a step that shuts down or distrusts a sensor
        self._distrusted = supervisor.stepper.sensors.distrusted
        self._command = Command("", -1, {}, {}, "safe", identity)  # the last one; it is filled anew for each step
        self.plant = PlantView(link, self._command, supervisor.stepper.shadow)
        self._use(supervisor)

    def serve(self, stop: StopFlag, steps: int | None = None, chores: Sequence[Chore] = ()) -> None:
        """Answer until told to stop. The ``chores`` run some twenty times a second, never between sample and reply."""
        journal, link = self.journal, self.link
        due, pause, end = 0.0, CHORE_SECONDS, inf if steps is None else self.tally.steps + steps
        try:
            journal.write_up(link.dropped)
            while (left := end - self.tally.steps - journal.waiting) and not stop.requested:
                room = min(journal.capacity, LARGE_BATCH)
                idle = self._take_steps(min(left, room - journal.waiting), pause, due, stop)
                if not idle and journal.waiting < room:
                    continue
                is_due = perf_counter() >= due
                if is_due or journal.waiting >= min(room, SMALL_BATCH):
                    journal.write_up(link.dropped)
                if is_due:
                    self._learn_routine()
                    self.supervisor.assess()
                    self.plant.report(self._safe)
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
        self._safe = {name: signal.safe or 0.0 for name, signal in supervisor.stepper.design.problem.inputs.items()}
        self._example: Arrival | None = None  # the last step's sample, if no routine took it or was made from it
        self._routine: Routine | None = None

    def _learn_routine(self) -> None:
        if self._example is not None and self.supervisor.routine_steps() > 0:
            self._routine = Routine.after(self._example, self._command, self.link, self.supervisor, self._allowance)
        self._example = None

    def _take_steps(self, most: float, pause: float, due: float, stop: StopFlag) -> bool:
        """Gives whether there was a pause. Once something is due, only a short one is waited for."""
        patient = SMALL_BATCH - self.journal.waiting if perf_counter() < due else 0
        routine, most, waits = self._routine, min(most, self.supervisor.routine_steps()), (pause, DELIVERY_SECONDS)
        if routine is None or most <= 0 or not self.link.is_settled():
            arrival = self.link.receive(waits[patient <= 0])
        else:
            run = routine.run(self._command.k, int(most), patient, waits, due, stop)
            if run.answered or run.decided:
                self._catch_up(routine, run)
            elif run.last is not None and self._example is not None:  # it has missed two samples in a row
                self._routine = None
            if run.last is None or run.decided:
                return run.idle
            arrival = self.link.newest(run.last)
        if arrival is not None:
            self._answer(arrival)
        return arrival is None

    def _catch_up(self, routine: Routine, run: Run) -> None:
        """With the steps that a routine has taken. One that it only decided is finished as any other."""
        supervisor, journal, count = self.supervisor, self.journal, len(run.answered)
        before, decision, now = journal.condition(), supervisor.stepper.decision(), supervisor.parameters.now
        if not run.decided:
            supervisor.stepper.observe()
        journal.note(routine.notes(run, list(decision.inputs), now, before, journal.condition()), count, decision)
        self.link.passed(steps := count + run.decided, routine.reply)
        supervisor.parameters.now += steps
        self._command.k += steps
        self._example = None
        if run.last is not None and run.decided:
            arrival = Arrival(self.link.decode(run.last), run.received, False, run.last)
            decoded, began, ended = (run.received + seconds for seconds in run.records.seconds[-1])
            self._send(arrival, decision, NOTHING, (decoded, began, ended))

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
        self._send(arrival, decision, applied, (decoded, stepper.solve_began, stepper.solve_ended))
        self._example = arrival
        if self._routine is not None and self._routine.setting != setting_of(sample, command, supervisor):
            self._routine = None

    def _send(self, arrival: Arrival, decision: Decision, applied: Applied, times: tuple[float, float, float]) -> None:
        """And then do the rest of the step."""
        sample, supervisor, command, journal = arrival.sample, self.supervisor, self._command, self.journal
        stepper, latched = supervisor.stepper, command.shutdown and not supervisor.rearmed
        command.run, command.k, command.mode = sample.run, sample.k, decision.mode
        command.inputs, command.plan, command.status = decision.inputs, decision.plan, decision.status
        command.shutdown = decision.cause == "shutdown"
        command.max_move = supervisor.max_move and _moves(supervisor.max_move, command, sample)
        if decision.mode == "track" or decision.status == "safe":
            stepper.observe()  # the plant's fallback may be called with these very readings, so it must hear now
        command.rejected, command.safe = tuple(stepper.rejected), self._safe if sample.safe else NOTHING
        if not stepper.shadow:
            self.link.answer(command)
        sent = perf_counter()
        self.plant.hear(sample, arrival.reset)
        stepper.prepare()
        now = supervisor.parameters.now
        note = Note(arrival, decision, applied, now, stepper.violated, (*times, sent), journal.condition())
        journal.note((note,), 1, decision)
        supervisor.look_ahead(sample)
        distrusted, self._distrusted = self._distrusted, stepper.sensors.distrusted
        if (command.shutdown and not latched) or distrusted != self._distrusted:
            self.on_latch()


def _moves(limits: dict[str, float], command: Command, sample: Sample) -> dict[str, float]:
    """The move limits for the plant's end. A bound outranks one, and the plant must not undo that."""
    for name, limit in limits.items():
        move = abs(command.inputs[name] - sample.held.get(name, sample.applied.get(name, nan)))
        if limit * (1 + 1e-9) < move < inf and command.status != "safe":
            limits = limits | {name: move}
    return limits
