"""What the drivers of devices that send text unasked share: numbers as text, and each point's latest message."""

import re
from collections.abc import Iterable
from time import monotonic

from msmpc.drivers.driver import Failed, Results
from msmpc.drivers.points import Point

NOT_A_NUMBER = Failed("the value is not a number")

_NUMBER = re.compile(r"[-+]?(\d{1,40}(\.\d{0,400})?|\.\d{1,400})([eE][-+]?\d{1,3})?", re.ASCII)
_TRUTH = {"true": 1.0, "false": 0.0}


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

    def put(self, point: Point, result: float | Failed) -> None:
        self._entries[point] = monotonic(), result

    def forget(self, points: Iterable[Point]) -> None:
        """Discard these points' results: what a device said of an input before it was written no longer holds."""
        for point in points:
            self._entries.pop(point, None)

    def _result(self, point: Point) -> float | Failed:
        if (entry := self._entries.get(point)) is None:
            return Failed("no message has brought it")
        if monotonic() - entry[0] > point.max_age and not isinstance(entry[1], Failed):
            return Failed(f"its last message is older than max_age, {point.max_age:g} s")
        return entry[1]

    def results(self, points: Iterable[Point]) -> Results:
        return {point: self._result(point) for point in points}
