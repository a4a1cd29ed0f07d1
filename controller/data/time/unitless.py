"""Times that are plain numbers: the unit that their size gives away, and the question to ask where it does not."""

import numpy as np

from controller.arrays import Vector
from controller.data.formats.units import SECONDS
from controller.data.time import day_numbers
from controller.problem.findings import Finding
from protocol.errors import InputError

UNIX_TIMES = (9e8, 4e9)  # seconds: the years 1998 to 2096
_TO_1970 = (11_644_473_600, 62_135_596_800)  # seconds, from the years 1601 and 1
_TICKS = 5  # whole numbers this far apart may as well be milliseconds as seconds
_MANY_TICKS = 100  # from here on they more likely are
_TOO_MANY = 1000  # and a step of so many seconds, or a start so late, is not what people choose
_DAY = SECONDS["d"]


class UnknownUnitError(InputError):
    """A time column is unlikely to be in seconds, and the file does not say what it is in."""


def unix_unit(times: Vector) -> str | None:
    """Return the unit in which finite numbers are Unix times, or None."""
    steps = np.abs(np.diff(np.unique(times[:1000])))
    for unit in ("s", "ms", "us", "ns"):
        if len(times) > 1 and UNIX_TIMES[0] < times[0] * SECONDS[unit] < UNIX_TIMES[1]:
            # Microseconds since a start are as large as Unix seconds after a quarter of an hour, but step oddly.
            step = float(np.median(steps)) if len(steps) else 0.0
            seconds = step * SECONDS[unit]
            is_half_minutes = seconds < _TOO_MANY and round(seconds) % 30 == 0
            is_odd = seconds > _MANY_TICKS and not (is_half_minutes or _divides_the_clock(seconds))
            return None if is_odd and np.mean(np.abs(steps / step - 1) < 0.1) > 0.8 else unit
    return None


def are_windows_ticks(times: Vector) -> bool:
    """Tell whether numbers count 100 ns to our time from the year 1601, as Windows does, or from the year 1."""
    return len(times) > 0 and any(UNIX_TIMES[0] < times[0] / 1e7 - since < UNIX_TIMES[1] / 2 for since in _TO_1970)


def _divides_the_clock(seconds: float) -> bool:
    """Tell whether a step is whole days, or whole minutes that divide a day, give or take two seconds of jitter."""
    whole = 60 * round(seconds / 60)
    return whole > 0 and abs(seconds - whole) <= 2 and (_DAY % whole == 0 or whole % _DAY == 0)


def unit_warning(times: Vector, label: str, named: bool) -> Finding | None:
    """Return a warning if times without a unit may not be seconds. Raise UnknownUnitError if they are hardly so.

    ``named`` says that the problem names the column, so that its user has looked at it.
    """
    times = np.unique(times[np.isfinite(times)])
    if len(times) < 2:
        return None
    first, step, is_whole = float(times[0]), float(np.median(np.diff(times))), not np.any(times % 1)
    if _divides_the_clock(step):
        if first % 60 == 0 or first <= step or not is_whole:
            return None
    elif step >= _TOO_MANY:
        raise _question(label, step)
    epoch = day_numbers.epoch_of(times)
    if epoch == day_numbers.MATLAB or (is_whole and first > _DAY):
        raise _question(label, step, may_be_days=epoch is not None)
    may_be_ticks = step >= (_MANY_TICKS if named and first % step == 0 else _TICKS) or first >= _TOO_MANY
    if epoch and (day_numbers.are_whole(times, 3600) or not day_numbers.is_round(step)):
        message = f"The times in {label} were taken to be seconds, but may be a spreadsheet's day numbers."
        units = '"d" or "ms"' if is_whole else '"d"'
    elif may_be_ticks if is_whole else step > 1 and _DAY < first < UNIX_TIMES[0]:
        message = f"The file does not say what unit {label} is in. In seconds, there is a row every {step:.4g} s."
        units = '"ms"'
    else:
        return None
    return Finding("time_unit", "warning", message, f'Set data.time_unit: "s" if that is right, or {units}.')


def _question(label: str, step: float, may_be_days: bool = False) -> UnknownUnitError:
    units = '"d" for day numbers, "s", "ms" or "us"' if may_be_days else '"ns", "us", "ms" or "s"'
    cause = f"the file does not say what unit {label} is in, which rises by {step:.6g} from row to row"
    return UnknownUnitError(f"data.time_unit: {cause}. Set it under [data] to {units}.")
