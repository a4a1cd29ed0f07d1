"""Turning the plant's times into the controller's, when the two may have different clocks."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Vector

_ROUNDING = 5e-6  # seconds, of the logs' times
_AGREEING = 0.99  # of the steps; a few commands may be another controller's
_WINDOW_SECONDS = 1.0  # in which a clock that drifts by 100 ppm gains less than a round trip takes
_QUICK = 3.0  # a round trip that takes longer than so many of the quickest may have been delayed one way


@dataclass(frozen=True)
class ClockOffset:
    """The controller's clock minus the plant's: a line, plus what is left over at some of the plant's times."""

    shared: bool  # the two read one clock, so the offset is exact
    times: Vector
    rest: Vector
    drift: float = 0.0

    def __call__(self, times: Vector) -> Vector:
        """Return the plant's times by the controller's clock."""
        return times + self.drift * (times - self.times[0]) + np.interp(times, self.times, self.rest)


def clock_offset(times: Vector, least: Vector, most: Vector, if_shared: float | None) -> ClockOffset | None:
    """Estimate the offset, or return None if no step bounds it.

    No message arrives before it is sent, so at the plant's ``times`` each command gives the ``least`` that the offset
    can be, and each sample the ``most``; NaN gives no bound. ``if_shared`` is the offset on one machine, and is taken
    if it fits. Otherwise the quickest round trips are taken to be as long one way as the other, as in NTP.
    """
    known = ~np.isnan(times + most)
    times, least, most = times[known], least[known], most[known]
    if not times.size:
        return None
    answered = ~np.isnan(least)
    if if_shared is not None and (answered.any() or most.min() - if_shared < _WINDOW_SECONDS):
        breaches = (if_shared > most + _ROUNDING) | (if_shared < least - _ROUNDING)
        if breaches.mean() <= 1 - _AGREEING:
            return ClockOffset(True, times[:1], np.array([if_shared]))
    if (usable := answered & (least <= most)).any():
        times, offsets, widths = times[usable], (least + most)[usable] / 2, (most - least)[usable]
        quick = widths <= _QUICK * widths.min()
        times, offsets, widths = times[quick], offsets[quick], widths[quick]
    else:  # in shadow nothing comes back, so the quickest samples count as instant
        offsets = widths = most
    windows = np.floor(times / _WINDOW_SECONDS)
    order = np.lexsort((widths, windows))
    best = order[np.unique(windows[order], return_index=True)[1]]
    times, offsets = times[best], offsets[best]
    drift = float(np.polyfit(times - times[0], offsets, 1)[0]) if np.ptp(times) > 2 * _WINDOW_SECONDS else 0.0
    return ClockOffset(False, times, offsets - drift * (times - times[0]), drift)
