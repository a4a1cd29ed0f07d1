"""The loop of ``msmpc plant``, and what it records."""

from itertools import count
from math import isnan

from plant_sim.pacing import Lockstep, RealTime
from plant_sim.rig import Rig
from protocol.process.csvlog import SignalLog
from protocol.process.durations import Durations
from protocol.process.linelog import LineLog
from protocol.process.stopping import StopFlag
from protocol.transport.plant_end import closing_lines

TIMING_HEADER = b"run,k,source,round_trip_s,tick_jitter_s\n"


class Server:
    """A rig that is stepped at a pace. Timing has its own log, so that the signals' log repeats byte for byte."""

    def __init__(self, rig: Rig, pace: Lockstep | RealTime, log: LineLog | None, timing: LineLog | None) -> None:
        self._rig, self._pace, self._timing = rig, pace, timing
        self._log = None if log is None else SignalLog(log, rig.applied, rig.measured)
        self._round_trips, self._tick_jitter = Durations(), Durations()

    def serve(self, steps: int | None, stop: StopFlag) -> None:
        rig = self._rig
        for k in count() if steps is None else range(steps):
            measured = rig.measured
            arrival = self._pace.exchange()
            if stop.requested:
                return
            rig.finish(arrival)
            if self._log is not None:
                self._log.write(k * rig.spec.period, rig.applied, measured)
            self._record_timing(k)

    def summary(self) -> str:
        sources, follower = self._rig.sources, self._rig.follower
        own = f"{sources['fallback']} on the plant's PID, " if sources["fallback"] else ""
        lines = [
            f"steps: {sources.total()} ({sources['command']} on a command, {sources['plan']} on the plan, "
            f"{own}{sources['safe']} on the safe input)"
        ]
        if self._round_trips.count:
            lines.append(f"round trip: {self._round_trips}")
        lines += closing_lines(self._tick_jitter, self._pace.late_ticks, follower.clipped, follower.drops.counts)
        return "\n".join(lines)

    def _record_timing(self, k: int) -> None:
        times = self._pace.round_trip, self._pace.tick_jitter
        self._round_trips.add(times[0])
        self._tick_jitter.add(times[1])
        if self._timing is not None:
            if self._timing.new_part_due:
                self._timing.start_part(TIMING_HEADER)
            cells = ",".join(["" if isnan(seconds) else f"{seconds:.7f}" for seconds in times])
            self._timing.write(f"{self._rig.follower.run},{k},{self._rig.source},{cells}\n".encode())
