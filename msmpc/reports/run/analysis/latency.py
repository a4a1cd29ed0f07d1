"""The latency of a run: its percentiles, its phases and its slowest steps."""

from math import nan

import numpy as np
from msgspec import Struct

from controller.arrays import Vector
from msmpc.reports.run.analysis.delays import DelayAnalysis, Delays
from msmpc.reports.run.columns import PHASES
from msmpc.reports.run.data import RunData
from msmpc.reports.run.timing import PlantTiming
from protocol.wire.following import DEFAULT_CUTOFF
from protocol.wire.messages import STATUSES

_WORST_STEPS = 5


class DurationPercentiles(Struct):
    """Percentiles in seconds, by nearest rank, so that each is a time that was measured."""

    p50: float
    p90: float
    p99: float
    p99_9: float
    max: float


class SlowStepFigures(Struct):
    n: int
    k: int
    status: str
    latency_s: float
    phases_s: dict[str, float]
    cpu_s: float  # this and the two counts are missing from the log of an earlier release
    preemptions: int | None
    page_faults: int | None
    cause: str  # of most of the latency
    text: str


class PlantSideFigures(Struct):
    sources: dict[str, int]
    round_trip_s: DurationPercentiles
    tick_jitter_s: DurationPercentiles


class LatencyFigures(Struct):
    budget_s: float
    missed: int
    latency_s: DurationPercentiles
    phases_s: dict[str, DurationPercentiles]
    worst_steps: list[SlowStepFigures]
    shortest_period_s: float  # at which 999 answers in 1,000 would come before the plant's default cut-off
    plant: PlantSideFigures | None
    delays: Delays


def latency_figures(run: RunData, timing: PlantTiming | None) -> LatencyFigures:
    latency = needed = run.seconds["latency"]
    plant, delays = None, DelayAnalysis(run, timing)
    if timing is not None:
        plant = PlantSideFigures(timing.sources, percentiles(timing.round_trip), percentiles(timing.jitter))
        # Of an answer that did not come in time, only the controller's own part is known.
        needed = np.fmax(timing.round_trip, latency) + np.nan_to_num(timing.jitter)
    return LatencyFigures(
        run.header.budget_s,
        int(run.missed.sum()),
        percentiles(latency),
        {phase: percentiles(run.seconds[phase]) for phase in PHASES},
        [_slow_step(run, delays, int(place)) for place in np.argsort(-latency, kind="stable")[:_WORST_STEPS]],
        percentiles(needed).p99_9 / DEFAULT_CUTOFF,
        plant,
        delays.figures(),
    )


def percentiles(seconds: Vector) -> DurationPercentiles:
    ordered = np.sort(seconds[~np.isnan(seconds)])
    ranks = [-(-ordered.size * thousandths // 1000) for thousandths in (500, 900, 990, 999, 1000)]
    return DurationPercentiles(*(float(ordered[rank - 1]) if rank else nan for rank in ranks))


def _slow_step(run: RunData, delays: DelayAnalysis, place: int) -> SlowStepFigures:
    phases = {phase: float(run.seconds[phase][place]) for phase in PHASES}
    status, latency = STATUSES[run.status[place]], float(run.seconds["latency"][place])
    usage = float(run.loop.cpu[place]), *delays.counts(place)
    return SlowStepFigures(
        int(run.n[place]), int(run.k[place]), status, latency, phases, *usage, *delays.latency_cause(place)
    )
