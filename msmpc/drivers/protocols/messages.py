"""What the drivers of devices that send text unasked share: numbers as text, and each point's latest message."""

import re
from collections.abc import Iterable
from math import inf
from time import monotonic

from msmpc.drivers.driver import Failed, Results
from msmpc.drivers.points import Point

NOT_A_NUMBER = Failed("the value is not a number")

_NUMBER = re.compile(r"[-+]?(\d{1,40}(\.\d{0,400})?|\.\d{1,400})([eE][-+]?\d{1,3})?", re.ASCII)
_TRUTH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}


def parse_number(text: str) -> float | Failed:
    text = text.strip().lower()
    return float(text) if _NUMBER.fullmatch(text) else _TRUTH.get(text, NOT_A_NUMBER)


def plain_number(raw: float) -> float:
    """Return a whole number as an ``int``, so that it is written without a decimal point."""
    return int(raw) if abs(raw) < 2**53 and raw == int(raw) else raw


class LatestMessages:
    """Each point's latest result, with its time. One thread may ``put`` while another reads."""

    def __init__(self) -> None:
        self._entries: dict[Point, tuple[float, float | Failed]] = {}

    def put(self, point: Point, result: float | Failed, age: float = 0.0) -> None:
        self._entries[point] = monotonic() - age, result

    def put_undated(self, point: Point, result: float | Failed) -> None:
        """Keep a result of unknown age, such as a retained message, unless it is one that is known already."""
        known = self._entries.get(point)
        if known is None or (point.state and known[1] != result):
            retained = Failed("its only message is a retained one, of unknown age")
            self._entries[point] = -inf, result if point.state else retained

    def results(self, points: Iterable[Point]) -> tuple[Results, dict[Point, float]]:
        """Return each point's result, and the ``monotonic`` time of each that has had a message."""
        entries, now = self._entries.copy(), monotonic()
        results: Results = {}
        for point in points:
            at, results[point] = entries.get(point, (now, Failed("no message has brought it")))
            if now - at > point.max_age and not (point.state or isinstance(results[point], Failed)):
                results[point] = Failed(f"its last message is older than max_age, {point.max_age:g} s")
        return results, {point: at for point, (at, _) in entries.items()}
