"""Dates as a count of days, which is how spreadsheets and MATLAB store them."""

import numpy as np

from controller.arrays import Vector
from controller.data.formats.units import SECONDS

_DAY = SECONDS["d"]
_EPOCHS = (25_569, 719_529)  # the number of 1 January 1970, in a spreadsheet and in MATLAB
_FIRST, _LAST = 10_957, 34_431  # days from there to the years 2000 and 2064
_ROUNDING = 0.5  # seconds; a spreadsheet saves a day number with five decimals


def epoch_of(values: Vector) -> int | None:
    """Return the number of 1 January 1970 by which all the values are dates of our time, or None."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return None
    return next((epoch for epoch in _EPOCHS if epoch + _FIRST <= finite.min() and finite.max() < epoch + _LAST), None)


def are_whole(days: Vector, seconds: float) -> bool:
    """Tell whether all these day numbers are multiples of so many seconds, but for their rounding."""
    counts = days[np.isfinite(days)] * _DAY / seconds
    return bool(np.all(np.abs(counts - np.round(counts)) * seconds < _ROUNDING))


def are_evident(values: Vector) -> bool:
    """Tell whether finite numbers can only be day numbers: their step is round as a time, and not as it stands."""
    if len(values) < 2 or epoch_of(values) is None:
        return False
    step = abs(float(np.median(np.diff(values))))
    if are_whole(values, 60) and (minutes := round(step * _DAY / 60)):
        # Seconds that are logged at 30 Hz or 60 Hz would make steps of 48 or 24 minutes.
        is_usual = minutes <= 15 or 60 % minutes == 0 or minutes % 60 == 0
        return is_usual and minutes % 9 != 0  # nine minutes are 0.00625 days
    is_whole = [abs(count - round(count)) < 0.01 < count for count in (step * _DAY, step * 1e4)]
    return step < 0.011 and is_whole == [True, False]


def in_seconds(days: Vector) -> Vector:
    """Convert day numbers to seconds, and undo their rounding where they are whole minutes."""
    return 60 * np.round(days * _DAY / 60) if are_whole(days, 60) else days * _DAY
