"""Confidence intervals for the figures of closed loops, whose steps depend on each other.

``verify`` and ``report`` both take their interval for a rate of violations from here.
"""

from collections.abc import Sequence
from math import hypot, sqrt
from statistics import fmean, stdev, variance

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, gammaincinv, ndtri, stdtrit

CONFIDENCE = 0.95
_UPPER = (1 + CONFIDENCE) / 2
_FEWEST_BATCHES, _MOST_BATCHES = 5, 20  # into which one run is cut


def rate_interval(counts: Sequence[int], steps: float, burst: int) -> tuple[float, float]:
    """Return the interval for the share of steps with an event, from its count in independent trials of ``steps``.

    It is Korn and Graubard's: Clopper and Pearson's interval, for as many independent steps as would scatter as the
    trials do. A few events say little of how they cluster, so one more cluster of ``burst`` steps is assumed.
    """
    trials, total = len(counts), sum(counts)
    if trials < 2:
        return 0.0, 1.0
    rate, cluster = min(total / (trials * steps), 1.0), min(burst, steps)
    clustering = (trials * variance(counts) + cluster**2) / (total * (1 - rate) + cluster)
    independent = trials * steps / max(clustering, 1.0) * (ndtri(_UPPER) / stdtrit(trials - 1, _UPPER)) ** 2
    hits, misses = rate * independent, (1 - rate) * independent
    low = betaincinv(hits, misses + 1, 1 - _UPPER) if hits else 0.0
    high = betaincinv(hits + 1, misses, _UPPER) if misses else 1.0
    return float(low), float(high)


def run_interval(events: NDArray[np.bool_], burst: int) -> tuple[float, float]:
    """Return ``rate_interval`` for one run, given whether each step had the event. ``burst`` is the design's horizon.

    Consecutive batches of steps stand in for the trials. Each is at least a burst long, if the run allows it.
    """
    batches = min(max(len(events) // burst, _FEWEST_BATCHES), _MOST_BATCHES, max(len(events), 1))
    return rate_interval([int(batch.sum()) for batch in np.array_split(events, batches)], len(events) / batches, burst)


def with_upsets(interval: tuple[float, float], rate: float, by_upsets: float, logged: int) -> tuple[float, float]:
    """Widen the interval of a ``rate`` whose part ``by_upsets`` comes from replaying so many ``logged`` upsets.

    Their number is a Poisson count, whose error no number of trials removes.
    """
    if not logged:
        return interval
    fewer, more = 1 - gammaincinv(logged, 1 - _UPPER) / logged, gammaincinv(logged + 1, _UPPER) / logged - 1
    below, above = hypot(rate - interval[0], fewer * by_upsets), hypot(interval[1] - rate, more * by_upsets)
    return max(rate - below, 0.0), min(rate + above, 1.0)


def mean_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """Return Student's interval for the mean, or None for a single value."""
    if len(values) < 2:
        return None
    half_width = float(stdtrit(len(values) - 1, _UPPER)) * stdev(values) / sqrt(len(values))
    return fmean(values) - half_width, fmean(values) + half_width
