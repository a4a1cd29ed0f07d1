"""Putting each step's way from the plant's tick back to the plant on one time line, that of the run log."""

from dataclasses import dataclass
from math import inf, nan

import numpy as np

from controller.arrays import Indices, Vector
from msmpc.reports.run.clocks import clock_offset
from msmpc.reports.run.data import Flags, RunData
from msmpc.reports.run.spans import KINDS, Spans, sorted_spans
from msmpc.reports.run.timing import Passages, PlantRecord, PlantTiming

_PLANT_TIMES = ("due", "ticked", "published", "read", "taken")


@dataclass(frozen=True)
class Journeys:
    """The times that each step passed, in their order.

    A step also stands for the samples that it overtook or that were lost, so its journey begins with the first of
    them. If its command was lost, the journey ends with the next one that got through.
    """

    first_k: Indices
    timed: Flags  # the plant's times are known. If not, the step was due one interval after the last was received
    due: Vector
    ticked: Vector
    published: Vector  # after any injected delay
    received: Vector
    sent: Vector
    read: Vector  # by the plant
    taken: Vector  # after any injected delay
    interval: float  # between two ticks; infinite in lockstep
    tick_times: Vector  # of the timing's ``ticks``; NaN where they are not known
    plant_spans: dict[str, Spans]
    shared_clock: bool | None  # None without the plant's times


def trace_journeys(run: RunData, timing: PlantTiming | None) -> Journeys:
    """Join the run log's times and the plant's."""
    received, jump = run.seconds["received"], np.diff(run.k, prepend=run.k[:1])
    follows = (jump > 0) & (np.diff(run.n, prepend=run.n[:1]) == 1) & (np.diff(run.plant, prepend=run.plant[:1]) == 0)
    first_k, since = np.where(follows, run.k - jump + 1, run.k), np.diff(received, prepend=received[:1])
    interval = float(np.median(since[follows] / jump[follows])) if follows.any() else inf
    solved = received + run.seconds["decode"] + run.seconds["filter"] + run.seconds["solve"]

    times = np.full((len(_PLANT_TIMES), run.steps), nan)
    tick_times = np.full(0 if timing is None else len(timing.ticks.k), nan)
    spans, shared = list[dict[str, Spans]](), list[bool]()
    for place, record in timing.records.items() if timing is not None else ():
        own, arrivals = run.plant == place, _arrivals(record, run.header.shadow)
        k, sample_times = run.k[own], record.passages["sent"].of(run.k[own])
        bounds = solved[own] - arrivals[0].of(k), received[own] - sample_times
        clock = clock_offset(sample_times, *bounds, None if run.header.clock_s is None else -run.header.clock_s)
        if clock is not None and timing is not None:
            ticked = record.at(record.time, first_k[own])
            outward = ticked - record.at(_new_lateness(record), first_k[own]), ticked
            # Until a command has got through, messages wait for the controller to start and the sockets to connect.
            joining = np.arange(len(k)) <= np.argmax(~np.isnan(bounds[0]))
            published = np.where(np.isnan(sample_times) | joining, nan, record.passages["sent"].from_on(first_k[own]))
            times[:, own] = clock(np.array([*outward, published, *(passages.from_on(k) for passages in arrivals)]))
            tick_times[timing.ticks.plant == place] = clock(timing.ticks.time[timing.ticks.plant == place])
            spans.append({kind: one.shifted(clock) for kind, one in record.spans.items()})
            shared.append(clock.shared)

    due, ticked, published, read, taken = times
    timed = ~np.isnan(ticked + published)
    expected = np.where(follows, received - (since - interval).clip(0), received)
    published = np.where(timed, np.minimum(published, received), expected)
    ticked = np.where(timed, np.minimum(ticked, published), expected)
    due = np.where(timed, np.minimum(due, ticked), expected)
    # The command can arrive while the send has yet to return.
    sent = solved + run.seconds["send"]
    read = np.where(timed & ~np.isnan(read), np.maximum(read, solved), sent)
    taken = np.fmax(np.where(timed, taken, nan), read)
    edges = due, ticked, published, received, np.minimum(sent, read), read, taken
    interval = inf if run.lockstep.any() or interval <= 0 else interval
    return Journeys(first_k, timed, *edges, interval, tick_times, _joined(spans), all(shared) if shared else None)


def _new_lateness(record: PlantRecord) -> Vector:
    """Return by how much each tick fell further behind. A plant that catches up after one stall has no new delay."""
    return np.diff(np.nan_to_num(record.jitter), prepend=0.0).clip(0)


def _arrivals(record: PlantRecord, shadow: bool) -> tuple[Passages, Passages]:
    """Return when the plant read each command, and when it took it. A shadow's plant has another's commands."""
    held, taken = record.passages["held"], record.passages["taken"]
    if shadow:
        return (Passages(taken.k[:0], taken.time[:0]),) * 2
    return held if held.k.size else taken, taken


def _joined(parts: list[dict[str, Spans]]) -> dict[str, Spans]:
    def rows(kind: str) -> list[Vector]:
        return [np.column_stack([part[kind].start, part[kind].end, part[kind].seconds]).ravel() for part in parts]

    return {kind: sorted_spans(np.concatenate([[], *rows(kind)])) for kind in KINDS}
