"""Pacing a rig on the real wire, in real time or in lockstep."""

from math import nan
from time import perf_counter

from plant_sim.rig import Rig
from plant_sim.spec import MessageFault
from protocol.process.clock import Clock
from protocol.transport.plant_end import PlantEnd
from protocol.wire.messages import Command, Encoder, Sample

JOIN_SECONDS = 0.25  # before the first tick, for a controller that is already waiting to connect
CATCH_UP_SECONDS = 0.1  # a longer stall moves the schedule; either way no step of the simulation is left out


class Lockstep:
    """The pace at which the plant's time stands still until each sample is answered."""

    def __init__(self, rig: Rig, end: PlantEnd) -> None:
        self.round_trip = self.tick_jitter = nan
        self.late_ticks = 0
        self._rig, self._end = rig, end
        self._encode = Encoder().sample

    def exchange(self) -> float | None:
        """Publish the sample and wait for its command. The result is that of ``Rig.exchange``."""
        self.round_trip = nan
        return self._rig.exchange(self._ask, lambda sample: self._end.publish(self._encode(sample)))

    def _ask(self, sample: Sample) -> Command | None:
        command = self._end.repeat_until_answered(self._encode(sample), sample.k)
        self.round_trip = self._end.round_trip
        return command


class RealTime:
    """The pace of ticks on an absolute schedule, ``speed`` times faster than the plant's own time."""

    def __init__(self, rig: Rig, end: PlantEnd, speed: float, busy_poll: bool) -> None:
        self.round_trip = self.tick_jitter = nan
        self._rig, self._end, self._speed = rig, end, speed
        self._encode = Encoder().sample
        self._clock = Clock(rig.spec.period / speed, catch_up=CATCH_UP_SECONDS, busy_poll=busy_poll)
        self._faulty = any(isinstance(fault, MessageFault) for fault in rig.spec.faults)
        self._origin = 0.0  # perf_counter() at the plant's time 0, as the last tick puts it

    @property
    def late_ticks(self) -> int:
        return self._clock.late_ticks

    def exchange(self) -> float | None:
        """Wait for the tick and then for its command. Return the share of the period after which that came, or None."""
        rig, end, clock = self._rig, self._end, self._clock
        sample = rig.sample(lockstep=False)
        frame = self._encode(sample)
        if not sample.k:
            end.admit_peers(perf_counter() + JOIN_SECONDS)
        elif self._faulty:
            self._carry(sample.k - 1, clock.due, until_answered=False)
        clock.tick(end.stopped)
        if end.stopped():
            return None
        began = perf_counter()
        cutoff = began + rig.spec.link.cutoff * clock.interval
        if self._faulty:
            self._origin = began - sample.t / self._speed
            rig.samples.put(sample, sample.t, rig.faults)
            answered = self._carry(sample.k, cutoff, until_answered=True)
        else:
            end.publish(frame)
            answered = end.collect(sample.k, cutoff)
        self.round_trip = perf_counter() - began if answered else nan
        self.tick_jitter = clock.lateness
        return self.round_trip / clock.interval if answered else None

    def _carry(self, k: int, deadline: float, *, until_answered: bool) -> bool:
        """Pass messages through the faulty network, each at its time. Return whether step ``k`` was answered."""
        rig, end = self._rig, self._end
        while not end.stopped():
            now = perf_counter()
            for _, sample in rig.samples.arrivals(self._plant_time(now)):
                end.publish(self._encode(sample))
            for _, arrived in rig.commands.arrivals(self._plant_time(now)):
                if rig.follower.offer(arrived, k) and until_answered:
                    return True
            if now >= deadline:
                break
            next_arrival = self._origin + min(rig.samples.next_arrival, rig.commands.next_arrival) / self._speed
            if (command := end.next_command(min(deadline, next_arrival))) is not None:
                rig.commands.put(command, self._plant_time(perf_counter()), rig.faults)
        return False

    def _plant_time(self, now: float) -> float:
        return (now - self._origin) * self._speed
