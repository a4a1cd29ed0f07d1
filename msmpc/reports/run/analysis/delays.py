"""Which steps reached the plant late, where their time went, and why."""

from math import nan

import numpy as np
from msgspec import Struct

from controller.arrays import Indices, Vector
from controller.runlog.causes import PREDICATES
from controller.wording import counted, duration, listed
from msmpc.reports.run.analysis.attribution import (
    INJECTED,
    LATE_TICK,
    NETWORK,
    TRANSIT,
    UNRECORDED,
    UNTIMED,
    Cause,
    injected_during,
    is_network_fault,
    share_out,
    ticks_during,
)
from msmpc.reports.run.columns import PHASES
from msmpc.reports.run.data import RunData
from msmpc.reports.run.journeys import trace_journeys
from msmpc.reports.run.timing import SOURCES, PlantTiming
from protocol.wire.following import DEFAULT_CUTOFF

LATE_SECONDS = 2e-3  # from tick to command. An idle machine stays below this, so a longer delay has a cause to name
SLOW_WRITE_SECONDS = 20e-3  # a write to a sound disk goes to the cache, in far less
RESTART_SECONDS = 0.5  # a controller takes longer to start, and loses less of its log when it is killed
LISTED_DELAYS = 5
_SEARCHED = 2000  # of the longest delays, for those that do not overlap

_PHRASES = {
    LATE_TICK: "the plant ticked late",
    NETWORK: "the network was late",
    TRANSIT: "time was lost in transit",
    UNTIMED: "the sample came late",
    UNRECORDED: "time was lost in the controller",
    Cause("controller", "housekeeping"): "the controller did housekeeping",
}
_REMARKS = {
    NETWORK: "Both processes were running.",
    TRANSIT: "The logs cannot tell whether the network or this machine held it up.",
    UNTIMED: "The controller was waiting for it, and without --timing the log cannot tell the plant from the network.",
    UNRECORDED: "This log cannot tell whether the process was running.",
    Cause("controller", "descheduled"): "It was ready, and something else had the processor.",
    Cause("controller", "paused"): "The system gives no reason, as when a virtual machine or a container is held.",
}
_UNRECORDED_WAIT = "This log cannot tell the plant, the network and a stall of the controller apart."
_UNEXPLAINED = (TRANSIT, UNTIMED, UNRECORDED)


class StepDelay(Struct):
    """A step's way from the plant's tick back to the plant. A part that the logs lack is NaN."""

    n: int
    k: int
    first_k: int  # the first of the samples that it stands for
    delay_s: float
    parts_s: dict[str, float]  # where the time went
    causes_s: dict[str, float]  # why, by ``where.cause``
    where: str  # of the largest cause: "controller", "plant", "wire" or "faults"
    cause: str
    text: str
    preemptions: int | None  # of the controller, around the step
    page_faults: int | None


class DelayCause(Struct):
    """The late steps for which one cause took the most time."""

    where: str
    cause: str
    steps: int
    missed_ticks: int  # steps of the plant that had no command in time
    longest_s: float
    longest_k: int
    text: str


class Delays(Struct):
    late_s: float  # a step is late beyond this, or if it missed its budget or the plant's cut-off
    causes: list[DelayCause]  # the worst first
    longest: list[StepDelay]
    stops: list[str]  # a sentence for each process that a signal stopped
    disk: str | None  # a sentence, if the log's disk was slow
    longest_write_s: float
    unlogged_ticks: int  # for which the plant went on getting commands after the end of a log that is not closed
    shared_clock: bool | None  # of the two logs. If not, the split between the two ways is an estimate


class DelayAnalysis:
    """Finds the largest cause of each step's delay."""

    def __init__(self, run: RunData, timing: PlantTiming | None) -> None:
        self._run, self._timing = run, timing
        self.way = way = trace_journeys(run, timing)
        self._shares = share_out(run, timing, way)
        self._causes = list(dict.fromkeys([*self._shares, UNRECORDED, UNTIMED, INJECTED]))
        seconds = np.array([self._shares.get(cause, np.zeros(run.steps)) for cause in self._causes])
        self._delay, self._largest = seconds.sum(axis=0), seconds.argmax(axis=0)
        self._missed = self._missed_ticks()
        if run.lockstep.any():  # only an injected fault can make such a plant go without, and it takes no time
            self._largest[self._missed > 0] = self._causes.index(INJECTED)

    def figures(self) -> Delays:
        late_from = min(LATE_SECONDS, DEFAULT_CUTOFF * self.way.interval)
        late = (self._delay > late_from) | self._run.missed | (self._missed > 0)
        groups = [np.flatnonzero(late & (self._largest == place)) for place in np.unique(self._largest[late])]
        # The square of a delay measures for how long the plant's input was how stale.
        groups.sort(key=lambda steps: -np.square(self._delay[steps]).sum())
        disk, longest_write = self._disk()
        causes, longest = list(map(self._summed_up, groups)), list(map(self._delay_of, self._longest()))
        unlogged, shared = self._unlogged_ticks(), self.way.shared_clock
        return Delays(late_from, causes, longest, self._stops(), disk, longest_write, unlogged, shared)

    def latency_cause(self, place: int) -> tuple[str, str]:
        """Return what took most of a step's own latency, as a code and in words."""
        run = self._run
        start, latency = run.seconds["received"][place : place + 1], run.seconds["latency"][place]
        stalls = PREDICATES.keys() & run.loop.spans.keys()
        seconds = {kind: float(run.loop.spans[kind].within(start, start + latency)[0]) for kind in sorted(stalls)}
        seconds["unknown" if np.isnan(run.loop.cpu[place]) else "computing"] = latency - sum(seconds.values())
        cause = Cause("controller", max(seconds, key=seconds.__getitem__))
        return cause.what, self._text(cause, place)

    def counts(self, place: int) -> tuple[int | None, int | None]:
        """Return the preemptions and the page faults around a step, if the log has them."""
        loop = self._run.loop
        return (
            (None, None) if np.isnan(loop.cpu[place]) else (int(loop.preemptions[place]), int(loop.page_faults[place]))
        )

    def _missed_ticks(self) -> Indices:
        """Count for each step the ticks that it stands for and that had no command in time."""
        run, way, timing = self._run, self.way, self._timing
        # Ticks are also missed for reasons that no delay shows, as when a plant sends its samples in a burst.
        explained = (way.timed | (self._delay > way.interval / 2)) & (not run.header.shadow)
        missed = run.k - way.first_k
        if timing is None:
            return missed * explained
        ticks = timing.ticks
        injected = injected_during(timing, way, way.tick_times, way.tick_times) if run.lockstep.any() else False
        unanswered = np.isnan(ticks.round_trip) & ~np.isnan(ticks.jitter)
        without = (ticks.source != SOURCES.index("command")) & (unanswered | injected)
        for place in timing.records:
            own, k = run.plant == place, ticks.k[without & (ticks.plant == place)]
            missed[own] = np.searchsorted(k, run.k[own], "right") - np.searchsorted(k, way.first_k[own])
        return missed * explained

    def _longest(self) -> list[int]:
        """Return the steps with the longest delays. Of those that one event held up together, only the first is."""
        chosen: list[int] = []
        due, taken = self.way.due, self.way.taken
        for place in np.argsort(-self._delay, kind="stable")[:_SEARCHED].tolist():
            overlapping = (other for other in chosen if due[place] < taken[other] and due[other] < taken[place])
            if len(chosen) < LISTED_DELAYS and all(self._largest[one] != self._largest[place] for one in overlapping):
                chosen.append(place)
        return chosen

    def _delay_of(self, place: int) -> StepDelay:
        run, way, cause = self._run, self.way, self._causes[self._largest[place]]
        phases = {phase: float(run.seconds[phase][place]) for phase in PHASES}
        phases["send"] = max(phases["send"] - (sum(phases.values()) - (way.sent - way.received)[place]), 0.0)
        unless_untimed = 0.0 if way.timed[place] else nan
        parts = {
            "tick": way.ticked[place] - way.due[place] + unless_untimed,
            "sample": way.received[place] - way.ticked[place],
            **phases,
            "command": way.taken[place] - way.sent[place] + unless_untimed,
        }
        if not way.timed[place]:  # in lockstep, the wait counts only as far as a stall explains it
            parts["sample"] = max(self._delay[place] - sum(phases.values()), 0.0)
        causes = {".".join(one): float(seconds[place]) for one, seconds in self._shares.items() if seconds[place] > 0}
        return StepDelay(
            int(run.n[place]),
            int(run.k[place]),
            int(way.first_k[place]),
            float(self._delay[place]),
            {name: float(seconds) for name, seconds in parts.items()},
            dict(sorted(causes.items(), key=lambda item: -item[1])),
            cause.where,
            cause.what,
            self._text(cause, place),
            *self.counts(place),
        )

    def _summed_up(self, steps: Indices) -> DelayCause:
        run, cause = self._run, self._causes[self._largest[steps[0]]]
        worst, missed = steps[self._delay[steps].argmax()], int(self._missed[steps].sum())
        longest, k = float(self._delay[worst]), int(self.way.first_k[worst])
        phrase = self._phrase(cause, steps)
        effects = [f"{counted(len(steps), 'step')} took {'up to ' * (len(steps) > 1)}{duration(longest)} (k = {k})"]
        if cause == INJECTED and run.lockstep.any():
            effects, longest = [], nan
        effects += [f"the plant had no command in time on {counted(missed, 'step')}"] * bool(missed)
        remark = _UNRECORDED_WAIT if cause == UNTIMED and np.isnan(run.loop.cpu[worst]) else _REMARKS.get(cause, "")
        text = f"{phrase[0].upper()}{phrase[1:]}: {', and '.join(effects)}. {remark}".strip()
        return DelayCause(cause.where, cause.what, len(steps), missed, longest, k, text)

    def _text(self, cause: Cause, place: int) -> str:
        return self._phrase(cause, np.array([place])) + "; cause unknown" * (cause in _UNEXPLAINED)

    def _phrase(self, cause: Cause, steps: Indices) -> str:
        """Say in a few words what held up these steps."""
        if cause == INJECTED and self._timing is not None:
            first, beyond = ticks_during(self.way, self.way.ticked[steps], self.way.taken[steps])
            faults = self._timing.ticks.faults
            marks = np.bincount(first, minlength=len(faults) + 2) - np.bincount(beyond, minlength=len(faults) + 2)
            acting = {faults[tick] for tick in np.flatnonzero(np.cumsum(marks)[: len(faults)]).tolist()}
            names = sorted({name for names in acting for name in names if is_network_fault(name)})
            return f"the network had an injected {listed(names) or 'fault'}"
        if cause.what == "computing" and cause.where == "controller":
            phase = max(PHASES, key=lambda phase: self._run.seconds[phase][steps].sum())
            return f"the controller was computing ({phase})"
        return _PHRASES.get(cause) or f"the {cause.where} {PREDICATES[cause.what]}"

    def _stops(self) -> list[str]:
        """Say how often a signal stopped each process, whether or not a step was late for it."""
        sentences, received = [], self.way.received
        for process, spans in (("controller", self._run.loop.spans), ("plant", self.way.plant_spans)):
            stops = spans["stopped"]
            during = np.flatnonzero(stops.end >= received[0]) if received.size else np.array([], int)
            if during.size:
                worst = during[stops.seconds[during].argmax()]
                k = self._run.k[max(np.searchsorted(received, stops.start[worst], "right") - 1, 0)]
                times = "once" if during.size == 1 else f"{during.size:,} times"
                sentences.append(
                    f"The {process} was stopped by a signal {times}, "
                    f"for at most {duration(stops.seconds[worst])} (after k = {k})."
                )
        return sentences

    def _unlogged_ticks(self) -> int:
        """Count the plant's steps on a command after the log's last line, up to a silence that a restart would make."""
        run, timing = self._run, self._timing
        if run.ended is not False or timing is None or (record := timing.records.get(int(run.plant[-1]))) is None:
            return 0
        times = record.time[(record.k >= run.k[-1]) & (record.source == SOURCES.index("command"))]
        longest_gap = max(RESTART_SECONDS, 1.5 * float(np.median(np.diff(record.time)))) if times.size > 1 else 0.0
        count = int(np.argmin(np.append(np.diff(times) < longest_gap, False)))
        return count if count and times[count] - times[0] > RESTART_SECONDS and not run.header.shadow else 0

    def _disk(self) -> tuple[str | None, float]:
        """Return a sentence if the log's disk was slow, and the longest time that a write took."""
        spans = self._run.loop.spans
        writes, lost = spans["write"], self._run.lost
        # While the loop is stalled the log's thread is too, or it waits for the interpreter's lock.
        stalls = [spans[kind] for kind in ("stopped", "paused", "descheduled", "blocked")]
        waited: Vector = writes.seconds - sum(stall.within(writes.start, writes.end) for stall in stalls)
        lengths = writes.end - writes.start
        if not (slow := waited > SLOW_WRITE_SECONDS).any():
            return None, float(lengths.max()) if lengths.size else nan
        count, longest = int(slow.sum()), float(lengths[slow].max())
        losses = f", and {counted(lost, 'line')} did not get through" * bool(lost)
        return (
            f"The log's disk or pipe was slow: {counted(count, 'write')} took {'up to ' * (count > 1)}"
            f"{duration(longest)}{losses}. The log has its own thread, so no step waited for it."
        ), float(lengths.max())
