"""Confidence intervals from trials that are independent, although the steps within one are not."""

from collections.abc import Sequence
from math import hypot, sqrt
from statistics import fmean, stdev, variance

from scipy.special import betaincinv, gammaincinv, ndtri, stdtrit

CONFIDENCE = 0.95
_UPPER = (1 + CONFIDENCE) / 2


def rate_interval(counts: Sequence[int], steps: int, burst: int) -> tuple[float, float]:
    """Bounds on the share of steps with an event, from its count in each trial of so many ``steps``.

    Korn and Graubard's interval: Clopper and Pearson's, for as many independent steps as would scatter as the trials
    do. A few events say little of how they cluster, so one more, ``burst`` steps long, is taken to have been seen.
    """
    trials, total = len(counts), sum(counts)
    if trials < 2:
        return 0.0, 1.0
    rate, burst = total / (trials * steps), min(burst, steps)
    clustering = (trials * variance(counts) + burst**2) / (total * (1 - rate) + burst)
    independent = trials * steps / max(clustering, 1.0) * (ndtri(_UPPER) / stdtrit(trials - 1, _UPPER)) ** 2
    hits, misses = rate * independent, (1 - rate) * independent
    low = betaincinv(hits, misses + 1, 1 - _UPPER) if hits else 0.0
    high = betaincinv(hits + 1, misses, _UPPER) if misses else 1.0
    return float(low), float(high)


def with_upsets(interval: tuple[float, float], rate: float, by_upsets: float, logged: int) -> tuple[float, float]:
    """The interval of a ``rate`` of which the part ``by_upsets`` comes from replaying so many ``logged`` upsets.

    Their number is a Poisson count, whose error no number of trials removes.
    """
    if not logged:
        return interval
    fewer, more = 1 - gammaincinv(logged, 1 - _UPPER) / logged, gammaincinv(logged + 1, _UPPER) / logged - 1
    below, above = hypot(rate - interval[0], fewer * by_upsets), hypot(interval[1] - rate, more * by_upsets)
    return max(rate - below, 0.0), min(rate + above, 1.0)


def mean_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """Student's interval; there is none for a single value."""
    if len(values) < 2:
        return None
    half_width = float(stdtrit(len(values) - 1, _UPPER)) * stdev(values) / sqrt(len(values))
    return fmean(values) - half_width, fmean(values) + half_width
