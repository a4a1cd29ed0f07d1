"""Following a loop after a change, until its signals show whether it settles."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Literal

import numpy as np

from controller.arrays import Matrix, Vector
from msmpc.verification.settling import SHRINKING

REST_BAND = 0.05  # of a signal's range since the change: a smaller movement is rest
_LONGEST = 10_000  # steps for which a response is followed, unless a long dead time needs more
# Swings of more than the band. A loop with a damping ratio of z makes about 1 / z of them.
RINGING, OSCILLATING = 14, 30
_MOSTLY = 3.0  # a miss is mostly gone once it is so many times smaller than it was at its largest
_LOOKS = 30  # at a response, to find that largest miss
_GROWTH = 1.2  # of a response's length, from one look at it to the next

Ending = Literal["settled", "approaching", "sluggish", "ringing", "oscillation", "offset", "ran_away"]


@dataclass(frozen=True)
class SettlingRule:
    """When a response counts as settled, and how long to wait for that."""

    shortest: int  # steps before which no response has settled
    usual: int  # and after which one that is plainly on its way is not followed further
    own_swings: int  # that the plant itself may add to a response
    floors: Vector  # by signal: a smaller movement is rest, however small the response
    noise: Vector  # by signal: the standard deviation that the log's noise would give it
    outputs: int  # they are the first signals, and the inputs follow
    due: int | None = None  # steps within which the miss must be mostly gone


def follow(run: Callable[[int], Matrix | None], miss: Callable[[Vector], float], rule: SettlingRule) -> Ending:
    """Run a loop for as long as it takes to tell how its response ends.

    ``run`` gives the signals of so many more steps, or None if the plant has run away. ``miss`` says how far a row of
    them is from where the loop should rest, with 1 for the most that is allowed.
    """
    signals, steps = np.empty((0, len(rule.floors))), rule.shortest
    while (more := run(steps - len(signals))) is not None:
        signals = np.vstack([signals, more])
        bands, tail = np.maximum(REST_BAND * np.ptp(signals, axis=0), rule.floors), signals[-(steps // 3) :]
        resting, last = (np.ptp(tail, axis=0) <= bands).all(), steps >= max(_LONGEST, 4 * rule.usual)
        if resting and miss(tail[-1]) <= 1:
            # An input may chatter while its output passes along a limit, so only the outputs count.
            swings = count_swings(signals[:, : rule.outputs], bands[: rule.outputs])
            return "ringing" if swings > RINGING + rule.own_swings else "settled"
        if steps >= rule.usual:
            before, now, swinging = miss(tail[0]), miss(tail[-1]), count_swings(tail, bands) > 1
            if swinging and (tail.std(axis=0) <= np.maximum(rule.noise, bands / 3)).all():
                swinging, now = False, miss(tail.mean(axis=0))  # the noise would hide so small a cycle
            if swinging and count_swings(signals, bands) > OSCILLATING + rule.own_swings:
                return "oscillation"
            if swinging and last:
                fading = (np.ptp(tail, axis=0) <= np.maximum(np.ptp(signals, axis=0) / 2, bands)).all()
                return "approaching" if fading else "oscillation"
            if not swinging and now <= max(1.0, SHRINKING * before):
                if rule.due is None or now <= max(1.0, max(map(miss, signals[:: steps // _LOOKS])) / _MOSTLY):
                    return "approaching"
                if steps >= rule.due or last:
                    return "sluggish"
            elif last:
                return "ran_away" if SHRINKING * now > before else "offset"
        steps = ceil(_GROWTH * steps)
    return "ran_away"


def count_swings(signals: Matrix, bands: Vector) -> int:
    """Return the most movements, up and down in turn, that any column makes by more than its band."""
    most = 0
    for values, band in zip(signals.T, bands.tolist(), strict=True):
        slopes = np.sign(np.diff(values))
        turns = values[np.r_[True, slopes[1:] != slopes[:-1], True]].tolist()
        low = high = turns[0]
        count = direction = 0
        for value in turns if np.ptp(values) > band else ():
            if direction <= 0 and value > low + band:
                count, direction, high = count + 1, 1, value
            elif direction >= 0 and value < high - band:
                count, direction, low = count + 1, -1, value
            elif value > high:
                high = value
            elif value < low:
                low = value
        most = max(most, count)
    return most
