"""A histogram of durations with logarithmic bins, which gives the percentiles of any run in fixed memory."""

from collections import defaultdict
from math import exp, floor, log

BINS_PER_E_FOLD = 100  # so a percentile is within half a percent
_RESOLUTION = 1e-9  # seconds


class Durations:
    def __init__(self) -> None:
        self.count = 0
        self.longest = 0.0
        self._bins: defaultdict[int, int] = defaultdict(int)

    def add(self, seconds: float) -> None:
        """Count one duration. NaN stands for no measurement, and is left out."""
        if seconds >= 0.0:
            self.count += 1
            if seconds > self.longest:
                self.longest = seconds
            self._bins[round(BINS_PER_E_FOLD * log(seconds + _RESOLUTION))] += 1

    def percentile(self, percent: float) -> float:
        seen = 0
        for number, count in sorted(self._bins.items()):
            seen += count
            if seen >= self.count * percent / 100:
                return min(exp(number / BINS_PER_E_FOLD), self.longest)
        return float("nan")

    def histogram(self, per_decade: int) -> tuple[list[float], list[int]]:
        """Return the edges in seconds and the counts of wider bins, from the first that is used to the last."""
        counts: defaultdict[int, int] = defaultdict(int)
        factor = per_decade / BINS_PER_E_FOLD / log(10)
        for number, count in self._bins.items():
            counts[floor(number * factor)] += count
        used = range(min(counts, default=0), max(counts, default=-1) + 1)
        return [10 ** (number / per_decade) for number in (*used, used.stop)], [counts[number] for number in used]

    def __str__(self) -> str:
        figures = {"median": self.percentile(50), "p99": self.percentile(99), "max": self.longest}
        return ", ".join(f"{name} {seconds * 1e3:.3f} ms" for name, seconds in figures.items())
