"""What a signal's own settings do to its logged values: ``wrap`` and ``shift``."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from controller.arrays import Vector
from controller.data.time.timeline import LOST, Timeline, usual_step
from controller.problem.tables import Disturbance, Input, Output

Signal = Input | Disturbance | Output


def corrected(line: Timeline, signals: Sequence[Signal], own_times: bool, on_change: bool) -> Timeline:
    if not any(signal.wrap or signal.shift for signal in signals):
        return line
    values = line.values.copy()
    for first, end in pairwise([0, *line.starts, len(values)]):
        for signal, column in zip(signals, values[first:end].T, strict=True):
            if signal.wrap:
                known = np.isfinite(column)
                column[known] = np.unwrap(column[known], period=signal.wrap)
            if signal.shift:
                own = ~np.isnan(column) if own_times or on_change else slice(None)
                column[own] = _shifted(line.times[first:end][own], column[own], signal.shift, on_change)
    return replace(line, values=values)


def _shifted(times: Vector, values: Vector, shift: int, on_change: bool) -> Vector:
    """The value in row k goes to row k + shift, but not across a gap."""
    source = np.arange(len(values)) - shift
    inside = (source >= 0) & (source < len(values))
    source = np.where(inside, source, 0)
    if not on_change:
        inside &= np.abs(times - times[source]) < (abs(shift) + 0.6) * usual_step(times)
    return np.where(inside, values[source], LOST)


def turns_off(angles: Vector, turn: float, centre: float | None) -> float:
    """The whole turns by which an unwrapped angle lies off ``centre``, or else off the range that it was logged in."""
    known = angles[np.isfinite(angles)]
    if not len(known):
        return 0.0
    if centre is None:
        centre = turn / 2 if known[0] >= turn / 2 else 0.0 if known[0] < 0 else turn / 4
    return turn * float(np.round((np.median(known) - centre) / turn))
