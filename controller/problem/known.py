"""What the engineer knows of each pair of a drive and an output (``[[model.known]]``): its checks and its meaning."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from msgspec.structs import replace

from controller.problem.size_limits import MAX_TIME_CONSTANTS
from controller.problem.tables import Known, NumberOrRange, Problem
from controller.wording import quoted, suggestion

_Faults = Iterator[tuple[tuple[str | int, ...], str]]


class Range(NamedTuple):
    """The values from ``low`` to ``high``. An end may be infinite, and a plain number has equal ends."""

    low: float
    high: float

    @property
    def exact(self) -> bool:
        return self.low == self.high

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) and math.isfinite(self.high)

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    def __str__(self) -> str:
        return f"{self.low:g}" if self.exact else f"[{self.low:g}, {self.high:g}]"


class KnownPair(NamedTuple):
    """One ``[[model.known]]`` table, with every value as a range. ``None`` means that the table does not say.

    In full, the pair is ``gain * exp(-dead_time * s) / product(1 + time_constant * s)``, and an integrating one is
    divided by ``s`` too. Values are in the user's units and in seconds.
    """

    place: int  # among the tables, from 0
    output: int  # among the problem's outputs
    drive: int  # among its inputs, followed by its disturbances
    gain: Range | None
    dead_time: Range | None
    time_constants: tuple[Range, ...] | None  # all of the pair's lags, so an empty tuple says that it has none
    integrating: bool | None

    @property
    def no_effect(self) -> bool:
        return self.gain == (0, 0)

    @property
    def key(self) -> tuple[str, str, int]:
        """The table's place in the problem file, for ``toml_key``."""
        return "model", "known", self.place


def known_pairs(problem: Problem) -> tuple[KnownPair, ...]:
    """Return what a checked problem says of its pairs, in the order of its tables. No pair comes twice."""
    drives, outputs = [*problem.inputs, *problem.disturbances], list(problem.outputs)
    pairs = []
    for place, known in enumerate(problem.model.known):
        gain = None if known.gain is None else _range(known.gain, -math.inf)
        dead_time = None if known.dead_time is None else _range(known.dead_time, 0.0)
        lags = tuple(lag for lag in (_range(value, 0.0) for value in _lags(known)) if lag.high > 0)
        values = gain, dead_time, None if known.time_constants is None else lags, known.integrating
        pairs.append(KnownPair(place, outputs.index(known.output), drives.index(known.input), *values))
    return tuple(pairs)


def with_open_ends(known: Known) -> Known:
    """Return the table with ``None`` for each infinite end of a range, since JSON has no infinity."""

    def opened(value: Any) -> Any:
        if not isinstance(value, tuple):
            return value
        return None if value[0] == -math.inf else value[0], None if value[1] == math.inf else value[1]

    lags = known.time_constants
    lags = tuple(map(opened, lags)) if isinstance(lags, tuple) else lags
    return replace(known, gain=opened(known.gain), dead_time=opened(known.dead_time), time_constants=lags)


def known_faults(problem: Problem) -> _Faults:
    """Yield the key and the message of each fault in the tables. Each check may rely on those before it."""
    places: dict[tuple[str, str], int] = {}
    for place, known in enumerate(problem.model.known):
        key = ("model", "known", place)
        yield from (((*key, *part), message) for part, message in _name_faults(problem, known))
        if (first := places.setdefault((known.input, known.output), place)) != place:
            yield key, f"table {first + 1} is about this pair too. Put all that is known of a pair in one table."
        yield from (((*key, *part), message) for part, message in _value_faults(known))
    unmoved = {(known.input, known.output) for known in problem.model.known if _has_no_effect(known)}
    for name in problem.inputs:
        if all((name, output) in unmoved for output in problem.outputs):
            yield ("model", "known"), f"{quoted(name)} moves no output. Give it an effect, or leave the input out."


def _name_faults(problem: Problem, known: Known) -> _Faults:
    drives = [*problem.inputs, *problem.disturbances]
    if known.input in problem.outputs:
        yield ("input",), f"{quoted(known.input)} is an output. Give the input or disturbance that moves it."
    if known.input not in drives:
        yield ("input",), f"unknown signal. {suggestion(known.input, drives, 'inputs and disturbances')}"
    if known.output in drives:
        yield ("output",), f"{quoted(known.output)} is not an output. Give the output that it moves."
    if known.output not in problem.outputs:
        yield ("output",), f"unknown signal. {suggestion(known.output, problem.outputs, 'outputs')}"


def _value_faults(known: Known) -> _Faults:
    if (count := len(_lags(known))) > MAX_TIME_CONSTANTS:
        yield ("time_constants",), f"there are {count}, and the limit is {MAX_TIME_CONSTANTS}. Keep the longest."
    times = [("dead_time", known.dead_time), *(("time_constants", lag) for lag in _lags(known))]
    for name, value in [("gain", known.gain), *times]:
        if value is None:
            continue
        ends = _range(value, -math.inf if name == "gain" else 0.0)
        if name != "gain" and min(ends) < 0:
            yield (name,), f"{min(ends):g} is not a time. Give seconds, from 0."
        if ends.low > ends.high:
            yield (name,), f"{ends} is an empty range. Give [low, high], with the lower number first."
    if _has_no_effect(known) and known.integrating:
        yield ("integrating",), "gain = 0 says that there is no effect at all. Give the slope as the gain."


def _has_no_effect(known: Known) -> bool:
    return known.gain in (0, (0, 0))


def _lags(known: Known) -> tuple[NumberOrRange, ...]:
    lags = known.time_constants
    return lags if isinstance(lags, tuple) else () if lags is None else (lags,)


def _range(value: NumberOrRange, lowest: float) -> Range:
    low, high = value if isinstance(value, tuple) else (value, value)
    return Range(lowest if low is None else float(low), math.inf if high is None else float(high))
