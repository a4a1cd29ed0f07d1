"""A window of the trends, as the page draws it."""

from collections.abc import Sequence
from math import ceil, floor
from typing import Any, NamedTuple, Protocol

import numpy as np

from controller.arrays import Vector
from msmpc.console.trends.columns import SAFE, TRACK
from msmpc.console.trends.envelope import Envelope, Key
from msmpc.console.trends.events import Event

KINDS = ("value", "applied", "setpoint", "min", "max")
MOST_EVENTS = 100  # the latest in a window
GAP_TICKS = 3  # a lost sample or two do not break a line
LARGEST = 1e15  # an absurd reading is drawn here, where an axis can still be labelled


class Trends(Protocol):
    """The past of one loop, in ticks of its period."""

    @property
    def extent(self) -> tuple[int, int] | None: ...
    @property
    def events(self) -> list[Event]: ...
    def window(self, start: int, end: int, keys: Sequence[Key]) -> Envelope: ...


class Window(NamedTuple):
    """What a page asks to see, as ``chart_data`` takes it."""

    names: tuple[str, ...]
    span: float | None
    end: float | None
    pixels: int


def chart_data(
    trends: Trends, period: float, names: Sequence[str], span: float | None, end: float | None, pixels: int
) -> dict[str, Any] | None:
    """Return the ``span`` seconds up to ``end``, by default all up to now. It is None before the first step.

    Where steps share a pixel, its time occurs twice, with their least and their greatest value. A series that does not
    change is one number.
    """
    if (extent := trends.extent) is None:
        return None
    last = extent[1] if end is None else ceil(min(max(end / period, extent[0]), extent[1]))
    first = extent[0] if span is None else floor(max(last - span / period, extent[0]))
    width = max((last - first) // pixels, 1)
    rows = trends.window(first, last, [SAFE, TRACK, *((kind, name) for name in names for kind in KINDS)]).thinned(width)
    gaps = np.flatnonzero(rows.first[1:] - rows.last[:-1] > max(GAP_TICKS, width)) + 1
    ticks = np.insert(rows.last, gaps, rows.last[gaps - 1] + 1)
    low, high = (np.insert(values, gaps, np.nan, axis=0).clip(-LARGEST, LARGEST) for values in (rows.low, rows.high))
    if np.any(low < high):
        ticks, low = np.repeat(ticks, 2), np.stack([low, high], axis=1).reshape(-1, low.shape[1])
    safe, track, *series = map(_series, low.T)
    events = [event for event in trends.events if first <= event.tick <= last][-MOST_EVENTS:]
    return {
        "begin": extent[0] * period,
        "now": extent[1] * period,
        "t": (ticks * period).tolist(),
        "safe": safe,
        "track": track,
        "signals": [
            {"name": name, **dict(zip(KINDS, series[len(KINDS) * place :], strict=False))}
            for place, name in enumerate(names)
        ],
        "events": [{"t": event.tick * period, "text": event.text, "alarm": event.alarm} for event in events],
    }


def _series(values: Vector) -> list[float] | float | None:
    if np.all(np.isnan(values)):
        return None
    return float(values[0]) if np.all(values == values[0]) else values.tolist()
