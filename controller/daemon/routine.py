"""Routine steps: runs of samples in which nothing changes but the readings.

After a pause every line of Python costs microseconds, since the processor's caches are cold. So such a step is one
call into C from bytes to bytes, and all that can be is put off until its run is written up.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf
from time import perf_counter
from typing import NamedTuple

from controller.core.routine import ANSWERED, DECIDED, MOST_STEPS, Records, RoutineStep
from controller.core.stepper import VIOLATED
from controller.daemon.journal import Condition, Note
from controller.daemon.supervisor import NOTHING, Supervisor
from controller.decision import Decision
from protocol.process.stopping import StopFlag
from protocol.transport.controller_link import BACK_TO_BACK_SECONDS, Arrival, ControllerLink
from protocol.wire.messages import Command, Sample
from protocol.wire.patterns import find_spans

Answered = tuple[bytes, float, float]  # a frame, when it was received, and when its answer was sent


class Run(NamedTuple):
    answered: list[Answered]
    records: Records
    last: bytes | None  # a frame that was taken and not answered
    received: float  # when
    decided: bool  # its step has been taken
    idle: bool  # the run ended since no sample came


def setting_of(sample: Sample, command: Command, supervisor: Supervisor) -> tuple[object, ...] | None:
    """What a routine takes for granted, after a step on the general path. None if none can follow this step."""
    if sample.parameters or sample.held or sample.safe or command.mode != "auto":
        return None
    tables = id(supervisor.stepper.tuning.tables)
    return sample.run, sample.obeys, sample.setpoints, bool(sample.applied), supervisor.max_move, tables


class Routine:
    def __init__(self, link: ControllerLink, step: RoutineStep, setting: tuple[object, ...]) -> None:
        self._link, self._step, self.setting = link, step, setting
        self._back_to_back = False

    @staticmethod
    def after(
        arrival: Arrival, command: Command, link: ControllerLink, supervisor: Supervisor, allowance: float
    ) -> "Routine | None":
        """For the samples that follow the last one, if that was a plain one and got this command."""
        sample, frame = arrival.sample, arrival.frame if isinstance(arrival.frame, bytes) else arrival.frame.bytes
        setting = setting_of(sample, command, supervisor)
        if setting is None or (numbers := find_spans(frame, ("k", "t"), ("measured", "applied"))) is None:
            return None
        usual = replace(command, status="optimal", max_move=supervisor.max_move, shutdown=False, rejected=())
        reply = link.encode(usual)
        allowance = inf if sample.lockstep else allowance
        step = RoutineStep(supervisor.stepper, frame, numbers, reply, supervisor.max_move, allowance)
        return Routine(link, step, setting)

    def run(self, k: int, most: int, patient: int, waits: tuple[float, float], due: float, stop: StopFlag) -> Run:
        """Answer ``most`` samples from the one after ``k``, unless there is news or a pause first.

        It waits ``waits[0]`` for each of the first ``patient``, and ``waits[1]`` for the others and after ``due``.
        """
        step, answered = self._step, list[Answered]()
        next_bytes, pending, send = self._link.direct()
        answer, prepare, reply, keep = step.answer, step.prepare, step.reply, answered.append
        step.c.k, sent, outcome = k, perf_counter(), ANSWERED
        awake: float | None = BACK_TO_BACK_SECONDS if self._back_to_back else 0.0
        for count in range(min(most, MOST_STEPS)):
            frame = next_bytes(waits[count >= patient or sent > due], awake)
            if frame is None:
                self._back_to_back = False
                return Run(answered, step.take_records(), None, 0.0, False, True)
            overtaken = pending()
            received = perf_counter()
            if overtaken or (outcome := answer(frame, len(frame))):
                return Run(answered, step.take_records(), frame, received, outcome == DECIDED, False)
            send(reply)
            self._back_to_back = received - sent < BACK_TO_BACK_SECONDS
            sent, awake = perf_counter(), BACK_TO_BACK_SECONDS if self._back_to_back else None
            keep((frame, received, sent))
            if prepare() or stop.requested:
                break
        return Run(answered, step.take_records(), None, 0.0, False, False)

    @property
    def reply(self) -> bytes:
        """The last one that was sent."""
        return bytes(self._step.reply)

    def notes(self, run: Run, names: list[str], now: int, before: Condition, after: Condition) -> Iterator[Note]:
        """The journal's, worked out as they are read. Only the last step of a run can change the condition."""
        steps = zip(run.answered, *run.records, strict=False)
        for count, ((frame, received, sent), seconds, inputs, verdicts) in enumerate(steps, 1):
            yield Note(
                Arrival(self._link.decode(frame), received, False, frame),
                Decision(dict(zip(names, inputs, strict=True)), NOTHING, "optimal", None),
                NOTHING,
                now + count,
                [VIOLATED[verdict] for verdict in verdicts],
                (received + seconds[0], received + seconds[1], received + seconds[2], sent),
                after if count == len(run.answered) else before,
            )
