"""Sharing out each step's journey among its causes. A cause gets only time that the logs show it to have taken."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from controller.arrays import Indices, Vector
from controller.runlog.causes import cause_of
from msmpc.reports.run.data import Flags, RunData
from msmpc.reports.run.journeys import Journeys
from msmpc.reports.run.spans import Spans
from msmpc.reports.run.timing import PlantTiming

# A pause of either process for so long always shows in its log, so such a time in transit is the network's.
SURELY_NETWORK = 5e-3
# So is a shorter one that most of the steps around it have too, since the processes ran in between.
LASTING_TRANSIT, NEIGHBOURS, MOST_NEIGHBOURS = 0.5e-3, 5, 3
HANDOVER_SECONDS = 0.5e-3  # after a send, in which a stall of the sender can still hold the message back

_WHOLE_PROCESS = ("stopped", "paused")  # after these, the messages that have piled up come a few at a time
_ONE_THREAD = ("descheduled", "page_faults", "blocked")
_AS_CAUSE = {"prepare": "housekeeping", "log": "housekeeping", "simulate": "computing"}


class Cause(NamedTuple):
    where: str  # "controller", "plant", "wire", or "faults" for what the plant injected
    what: str


COMPUTING, UNRECORDED = Cause("controller", "computing"), Cause("controller", "unknown")
LATE_TICK, INJECTED = Cause("plant", "late_tick"), Cause("faults", "network")
NETWORK, TRANSIT, UNTIMED = Cause("wire", "network"), Cause("wire", "transit"), Cause("wire", "unknown")

Shares = dict[Cause, Vector]  # seconds, for each step


class _Leg:
    """One part of each journey, whose time is claimed by one cause after the other."""

    def __init__(self, shares: Shares, start: Vector, end: Vector) -> None:
        self._shares, self.start, self.end = shares, start, end
        self.length = self.left = end - start

    def claim(
        self, where: str, spans: dict[str, Spans], kinds: Iterable[str], touching: tuple[Vector, Vector] | None = None
    ) -> None:
        """Give the spans of these kinds their time in the leg. With ``touching``, only those that reach into it."""
        for kind in kinds:
            if spans[kind].start.size:
                cause = Cause(where, _AS_CAUSE.get(kind, cause_of(kind)))
                self.give(cause, spans[kind].within(self.start, self.end, touching))

    def give(self, cause: Cause, seconds: Vector) -> None:
        seconds = np.minimum(seconds, self.left)
        self._shares[cause] += seconds
        self.left = self.left - seconds

    def close(self, cause: Cause, where: Flags | bool = True) -> None:
        """Give a cause all that is left, of the steps that are flagged."""
        self.give(cause, self.left * where)


def share_out(run: RunData, timing: PlantTiming | None, way: Journeys) -> Shares:
    """Return how long each cause held up each step."""
    shares: Shares = defaultdict(partial(np.zeros, run.steps))
    own, plants = run.loop.spans, way.plant_spans
    recorded = ~np.isnan(run.loop.cpu)

    tick = _Leg(shares, way.due, way.ticked)
    tick.claim("plant", plants, (*_WHOLE_PROCESS, *_ONE_THREAD, "simulate"))
    tick.close(LATE_TICK)
    for start, end in ((way.ticked, way.published), (way.read, way.taken)):
        held = _Leg(shares, start, end)
        held.claim("plant", plants, ["stopped"])
        held.close(INJECTED, injected_during(timing, way, start, end))
        held.claim("plant", plants, (*_ONE_THREAD, "paused"))
        held.close(LATE_TICK)

    step = _Leg(shares, way.received, way.sent)
    step.claim("controller", own, (*_WHOLE_PROCESS, *_ONE_THREAD))
    step.close(COMPUTING, recorded)
    step.close(UNRECORDED)

    # What the receiver did before it last found its queue empty has delayed nothing.
    before = np.append(-np.inf, way.received[:-1])[: run.steps]
    since_look = np.fmax(np.fmax(before, run.loop.listened), way.published), way.received
    outward = _Leg(shares, way.published, way.received)
    outward.claim("controller", own, _WHOLE_PROCESS)
    outward.claim("plant", plants, (*_WHOLE_PROCESS, "io_descheduled"), _handover(way.published))
    outward.claim("controller", own, ["io_descheduled"], (np.maximum(before, way.published), way.received))
    outward.claim("controller", own, _ONE_THREAD, since_look)
    last_step = Spans(
        way.received, way.received + run.seconds["latency"], np.fmin(run.loop.cpu, run.seconds["latency"])
    )
    busy = last_step.within(way.published, way.received, since_look)
    outward.give(COMPUTING, busy * recorded)
    outward.give(UNRECORDED, busy * ~recorded)
    outward.claim("controller", own, ("prepare", "log", "housekeeping"), since_look)

    since_read = np.maximum(np.append(-np.inf, way.read[:-1])[: run.steps], way.sent), way.read
    since_read = np.minimum(since_read[0], way.read - HANDOVER_SECONDS), way.read
    inward = _Leg(shares, way.sent, way.read)
    inward.claim("plant", plants, _WHOLE_PROCESS)
    inward.claim("controller", own, (*_WHOLE_PROCESS, "io_descheduled"), _handover(way.sent))
    inward.claim("plant", plants, ("io_descheduled", *_ONE_THREAD, "simulate"), since_read)

    # The network is not blamed for what any other wait of ZeroMQ's threads could explain.
    doubts = [one["io_descheduled"].within(leg.start, leg.end) for one in (own, plants) for leg in (outward, inward)]
    transit = np.minimum(outward.left + inward.left, outward.length + inward.length - sum(doubts))
    around = np.convolve(np.append(transit > LASTING_TRANSIT, np.zeros(NEIGHBOURS)), np.ones(NEIGHBOURS), "same")
    lasting = (transit > LASTING_TRANSIT) & (around[: run.steps] >= MOST_NEIGHBOURS)
    watched = run.header.clock_s is not None  # an earlier release logged no stalls
    for leg in (outward, inward):
        leg.close(NETWORK, way.timed & watched & (lasting | (transit >= SURELY_NETWORK)))
        leg.close(TRANSIT, way.timed)
        leg.close(UNTIMED, ~run.lockstep)  # in lockstep, the plant may take as long as it likes
    return {cause: seconds for cause, seconds in shares.items() if seconds.any()}


def is_network_fault(name: str) -> bool:
    """Tell whether a fault in the plant's timing log acts on messages."""
    return name.endswith((" of samples", " of commands", " of messages"))


def ticks_during(way: Journeys, start: Vector, end: Vector) -> tuple[Indices, Indices]:
    """Return the first of the timing's ticks whose faults can have acted in each interval, and one past the last."""
    times = np.fmax.accumulate(np.nan_to_num(way.tick_times, nan=-np.inf))
    return (np.searchsorted(times, start, "right") - 1).clip(0), np.searchsorted(times, end, "right") + 1


def injected_during(timing: PlantTiming | None, way: Journeys, start: Vector, end: Vector) -> Flags:
    """Flag the intervals in which the plant injected a fault into the network."""
    faults = [] if timing is None else timing.ticks.faults
    acts = {names: any(map(is_network_fault, names)) for names in set(faults)}
    counts = np.cumsum([0, *map(acts.__getitem__, faults), 0])
    first, beyond = ticks_during(way, start, end)
    return counts[beyond] > counts[first]


def _handover(sent: Vector) -> tuple[Vector, Vector]:
    return sent, sent + HANDOVER_SECONDS
