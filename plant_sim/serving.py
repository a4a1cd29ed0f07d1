"""The loop of ``msmpc plant``, and what it records."""

from itertools import count

from plant_sim.pacing import Pace
from plant_sim.rig import Rig
from plant_sim.timing_log import TimingLog
from protocol.process.activity import Activity
from protocol.process.csvlog import SignalLog
from protocol.process.durations import Durations
from protocol.process.linelog import LineLog
from protocol.process.stopping import StopFlag
from protocol.transport.plant_end import closing_lines


class Server:
    """A rig that is stepped at a pace. Timing has its own log, so that the signals' log repeats byte for byte."""

    def __init__(self, rig: Rig, pace: Pace, log: LineLog | None, timing: LineLog | None) -> None:
        self._rig, self._pace = rig, pace
        self._log = None if log is None else SignalLog(log, rig.applied, rig.measured)
        self._timing = None if timing is None else TimingLog(timing, rig.follower.run)
        self._round_trips, self._tick_jitter = Durations(), Durations()

    def serve(self, steps: int | None, stop: StopFlag) -> None:
        rig, pace, timing = self._rig, self._pace, self._timing
        with Activity() as activity:
            for k in count() if steps is None else range(steps):
                measured, faults = rig.measured, rig.faults
                arrival = pace.exchange()
                if stop.requested:
                    return
                if timing is not None:
                    pace.account(activity)
                rig.finish(arrival)
                if self._log is not None:
                    self._log.write(k * rig.spec.period, rig.applied, measured)
                self._round_trips.add(pace.round_trip)
                self._tick_jitter.add(pace.tick_jitter)
                if timing is not None:
                    if k == 0:
                        activity.watch_transport()
                    activity.worked("simulate")
                    times = pace.round_trip, pace.tick_jitter, pace.tick
                    timing.write(k, rig.source, *times, faults, pace.passages, activity.take())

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
