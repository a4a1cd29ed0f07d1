"""Dates as a count of days, which is how spreadsheets and MATLAB store them."""

import numpy as np

from controller.arrays import Vector
from controller.data.formats.units import SECONDS
from controller.data.time.timeline import usual_step

_DAY = SECONDS["d"]
SPREADSHEET, MATLAB = 25_569, 719_529  # the number of 1 January 1970
# The days from there that count as dates. A spreadsheet's begin in 2000, since they are as large as a day's seconds.
_DAYS = {SPREADSHEET: (10_957, 34_431), MATLAB: (0, 34_431)}
_LONGEST = 0.011  # days; a quarter of an hour
_ROUNDING = 0.5  # seconds; a spreadsheet saves a day number with five decimals


def epoch_of(values: Vector) -> int | None:
    """Return the number of 1 January 1970 by which all the values are dates of our time, or None."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return None
    low, high = finite.min(), finite.max()
    return next((epoch for epoch, (first, end) in _DAYS.items() if first <= low - epoch <= high - epoch < end), None)


def are_whole(days: Vector, seconds: float) -> bool:
    """Tell whether all these day numbers are multiples of so many seconds, but for their rounding."""
    counts = days[np.isfinite(days)] * _DAY / seconds
    return bool(np.all(np.abs(counts - np.round(counts)) * seconds < _ROUNDING))


def is_round(step: float) -> bool:
    """Tell whether a step or its rate has one digit, as a logger's has that counts seconds."""
    return step > 0 and min(abs(float(f"{step:.0e}") / step - 1), abs(float(f"{1 / step:.0e}") * step - 1)) < 1e-3


def are_evident(values: Vector) -> bool:
    """Tell whether finite numbers can only be day numbers: their step is round as a time, and not as it stands."""
    if epoch_of(values) is None or len(days := np.unique(values)) < 2:
        return False
    step = usual_step(days)
    if are_whole(values, 60) and (minutes := round(float(np.median(np.diff(days))) * _DAY / 60)):
        # Seconds that are logged at 30 Hz or 60 Hz would make steps of 48 or 24 minutes.
        is_usual = minutes <= 15 or 60 % minutes == 0 or minutes % 60 == 0
        return is_usual and minutes % 9 != 0  # nine minutes are 0.00625 days
    if is_round(step) or step > _LONGEST:
        return False
    # No logger that sleeps between samples, and so has an odd step, takes more than 1,000 of them in a second.
    return step < 1e-3 or abs(step * _DAY / 60 - round(step * _DAY / 60)) < 0.01


def in_seconds(days: Vector) -> Vector:
    """Convert day numbers to seconds, and undo their rounding where they are whole minutes."""
    return 60 * np.round(days * _DAY / 60) if are_whole(days, 60) else days * _DAY
