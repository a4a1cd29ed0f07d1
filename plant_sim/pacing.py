"""Pacing a rig on the real wire, in real time or in lockstep."""

from abc import ABC, abstractmethod
from math import inf, isnan, nan
from time import perf_counter

from plant_sim.rig import Rig
from plant_sim.spec import MessageFault
from plant_sim.timing_log import Passage
from protocol.process.activity import Activity, overslept
from protocol.process.clock import Clock
from protocol.transport.plant_end import PlantEnd
from protocol.wire.messages import Command, Encoder, Sample

JOIN_SECONDS = 0.25  # before the first tick, for a controller that is already waiting to connect
CATCH_UP_SECONDS = 0.1  # a longer stall moves the schedule; either way no step of the simulation is left out
MOST_PASSAGES = 1000  # that are noted in one step, so that a flood cannot fill the memory


class Pace(ABC):
    """How a rig exchanges its messages. The attributes describe the last exchange, with times by ``perf_counter``."""

    def __init__(self, rig: Rig, end: PlantEnd) -> None:
        self.tick = self.round_trip = self.tick_jitter = nan
        self.passages: list[Passage] = []
        self._rig, self._end = rig, end
        self._encode = Encoder().sample
        self._due = self._cutoff = inf

    @property
    def late_ticks(self) -> int:
        return 0

    @abstractmethod
    def exchange(self) -> float | None:
        """Send a sample and wait for its command. Return the share of the period after which that came, or None."""

    def account(self, activity: Activity) -> None:
        """End the stretch of the last exchange, and name the stalls in its two waits."""
        used = activity.read()
        answer = overslept(self._cutoff, used.end)
        ready = max(self._due, used.start, used.start + used.cpu)  # the plant's own work is no stall
        activity.explain(used, overslept(ready, self.tick), answer, woke=answer[0])

    def _note(self, kind: str, k: int, time: float) -> None:
        if len(self.passages) < MOST_PASSAGES:
            self.passages.append(Passage(kind, k, time))


class Lockstep(Pace):
    """The pace at which the plant's time stands still until each sample is answered."""

    def exchange(self) -> float | None:
        self.tick, self.round_trip, self.passages = perf_counter(), nan, []
        return self._rig.exchange(self._ask, lambda sample: self._end.publish(self._encode(sample)))

    def _ask(self, sample: Sample) -> Command | None:
        frame, began = self._encode(sample), perf_counter()
        command = self._end.repeat_until_answered(frame, sample.k)
        self.round_trip = self._end.round_trip
        if not isnan(self.round_trip):  # the first sample waits for a controller to start
            self._note("sent", sample.k, began)
            self._note("taken", sample.k, perf_counter())
        return command


class RealTime(Pace):
    """The pace of ticks on an absolute schedule, ``speed`` times faster than the plant's own time."""

    def __init__(self, rig: Rig, end: PlantEnd, speed: float, busy_poll: bool) -> None:
        super().__init__(rig, end)
        self._speed = speed
        self._clock = Clock(rig.spec.period / speed, catch_up=CATCH_UP_SECONDS, busy_poll=busy_poll)
        self._faulty = any(isinstance(fault, MessageFault) for fault in rig.spec.faults)
        self._origin = 0.0  # perf_counter() at the plant's time 0, as the last tick puts it

    @property
    def late_ticks(self) -> int:
        return self._clock.late_ticks

    def exchange(self) -> float | None:
        rig, end, clock = self._rig, self._end, self._clock
        sample, self.passages = rig.sample(lockstep=False), []
        frame = self._encode(sample)
        if not sample.k:
            end.admit_peers(perf_counter() + JOIN_SECONDS)
        elif self._faulty:
            self._carry(sample.k - 1, clock.due, until_answered=False)
        elif isnan(self.round_trip):  # so that the log shows when the late command came
            self._collect(sample.k, clock.due)
        clock.tick(end.stopped)
        if end.stopped():
            return None
        self.tick = began = perf_counter()
        self._cutoff = cutoff = began + rig.spec.link.cutoff * clock.interval
        if self._faulty:
            self._origin = began - sample.t / self._speed
            rig.samples.put(sample, sample.t, rig.faults)
            answered = self._carry(sample.k, cutoff, until_answered=True)
        else:
            end.publish(frame)
            self._note("sent", sample.k, began)
            answered = self._collect(sample.k, cutoff)
        self.round_trip = perf_counter() - began if answered else nan
        self.tick_jitter = clock.lateness
        self._due = began - clock.lateness if sample.k else inf
        return self.round_trip / clock.interval if answered else None

    def _collect(self, k: int, deadline: float) -> bool:
        """Take commands until step ``k`` is answered or ``deadline`` passes. Return whether it was answered."""
        while (command := self._end.next_command(deadline)) is not None:
            if self._take(command, k):
                return True
        return False

    def _carry(self, k: int, deadline: float, *, until_answered: bool) -> bool:
        """Pass messages through the faulty network, each at its time. Return whether step ``k`` was answered."""
        rig, end = self._rig, self._end
        while not end.stopped():
            now = perf_counter()
            for _, sample in rig.samples.arrivals(self._plant_time(now)):
                end.publish(self._encode(sample))
                self._note("sent", sample.k, now)
            for _, arrived in rig.commands.arrivals(self._plant_time(now)):
                if self._take(arrived, k) and until_answered:
                    return True
            if now >= deadline:
                break
            next_arrival = self._origin + min(rig.samples.next_arrival, rig.commands.next_arrival) / self._speed
            if (command := end.next_command(min(deadline, next_arrival))) is not None:
                now = perf_counter()
                rig.commands.put(command, self._plant_time(now), rig.faults)
                if command.run == rig.follower.run:
                    self._note("held", command.k, now)
        return False

    def _take(self, command: Command, k: int) -> bool:
        """Offer a command to the follower, and return whether it is the answer to step ``k``."""
        if command.run == self._rig.follower.run:
            self._note("taken", command.k, perf_counter())
        return self._rig.follower.offer(command, k)

    def _plant_time(self, now: float) -> float:
        return (now - self._origin) * self._speed
