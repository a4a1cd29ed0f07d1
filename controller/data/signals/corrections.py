"""Applying a signal's ``wrap`` and ``shift`` settings to its logged values."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from controller.arrays import Vector
from controller.data.time.timeline import LOST_VALUE, Timeline, usual_step
from controller.problem.tables import Disturbance, Input, Output

Signal = Input | Disturbance | Output


def corrected(timeline: Timeline, signals: Sequence[Signal], on_change: bool) -> Timeline:
    """Unwrap and shift the signals that ask for it, within each experiment."""
    if not any(signal.wrap or signal.shift for signal in signals):
        return timeline
    values = timeline.values.copy()
    for first, end in pairwise([0, *timeline.starts, len(values)]):
        for signal, column in zip(signals, values[first:end].T, strict=True):
            if signal.wrap:
                finite = np.isfinite(column)
                column[finite] = np.unwrap(column[finite], period=signal.wrap)
            if signal.shift:
                own = ~np.isnan(column) if timeline.own_times or on_change else slice(None)
                column[own] = _shifted(timeline.times[first:end][own], column[own], signal.shift, on_change)
    return replace(timeline, values=values)


def _shifted(times: Vector, values: Vector, shift: int, on_change: bool) -> Vector:
    """Move the value in row k to row k + shift, but not across a gap."""
    source = np.arange(len(values)) - shift
    inside = (source >= 0) & (source < len(values))
    source = np.where(inside, source, 0)
    if not on_change:
        inside &= np.abs(times - times[source]) < (abs(shift) + 0.6) * usual_step(times)
    return np.where(inside, values[source], LOST_VALUE)


def excess_turns(angles: Vector, turn: float, centre: float | None) -> float:
    """Return the whole turns, as an angle, between an unwrapped angle and ``centre``, or else its logged range."""
    finite = angles[np.isfinite(angles)]
    if not len(finite):
        return 0.0
    if centre is None:
        centre = turn / 2 if finite[0] >= turn / 2 else 0.0 if finite[0] < 0 else turn / 4
    return turn * float(np.round((np.median(finite) - centre) / turn))
