"""Sending parameters reliably over a wire that may lose samples. No sockets and no clock."""

import reprlib
from collections.abc import Mapping
from math import isfinite
from typing import Any

from protocol.wire.messages import MAX_SIGNALS, WireParameter

MAX_PREVIEW = 10_000  # entries
SENT_ENTRIES = 5_000  # of all previews in one sample, at 9 bytes each; the rest of a message is for the other keys


def advanced(value: WireParameter, steps: int) -> WireParameter:
    """Return ``value`` as it stands ``steps`` later. A preview moves on, and its last entry holds."""
    return value[steps:] or value[-1:] if isinstance(value, list) else value


class ParameterSender:
    """Repeats the plant's parameters until the controller in charge has answered a sample that had them.

    A parameter that is given once thus outlives a lost sample and a restart of the controller. A preview that is too
    long for a message goes in overlapping windows.
    """

    def __init__(self) -> None:
        self._given: dict[str, tuple[int, WireParameter]] = {}  # name: (the step at which it was given, its value)
        self._due: dict[str, int] = {}  # name: the step from which it must be sent
        self._in_flight: dict[str, int | None] = {}  # name: when it is due again if the last sample is answered
        self._controller: str | None = None

    def update(self, values: Mapping[str, Any], k: int) -> list[str]:
        """Take the values given at step ``k``, and return why any were dropped. The last good value then stays."""
        faults = []
        for name, value in values.items():
            try:
                if not isinstance(name, str) or (name not in self._given and len(self._given) >= MAX_SIGNALS):
                    raise ValueError(f"is not one of at most {MAX_SIGNALS} names")
                self._given[name], self._due[name] = (k, _checked(value)), k
            except ValueError as error:
                faults.append(f"the parameter {reprlib.repr(name)} is dropped: it {error}")
        return faults

    def to_send(self, k: int, *, everything: bool = False) -> dict[str, WireParameter]:
        """Return the ``parameters`` of sample ``k``."""
        names = self._given if everything else [name for name, due in self._due.items() if due <= k]
        values = {name: advanced(self._given[name][1], k - self._given[name][0]) for name in names}
        self._in_flight = dict.fromkeys(values)
        previews = {name: value for name, value in values.items() if isinstance(value, list)}
        entries_left = SENT_ENTRIES
        for left, name in zip(
            range(len(previews), 0, -1), sorted(previews, key=lambda n: len(previews[n])), strict=True
        ):
            window = min(len(previews[name]), entries_left // left)
            entries_left -= window
            if window < len(previews[name]):
                values[name], self._in_flight[name] = previews[name][:window], k + window // 4
        return values

    def answered(self, controller: str | None) -> None:
        """Record which controller answered the last sample, if any. A new one needs all the parameters again."""
        if controller is None or controller != self._controller:
            self._due = dict.fromkeys(self._given, 0)
        if controller is not None:
            self._controller = controller
            for name, again in self._in_flight.items():
                if again is None:
                    self._due.pop(name, None)
                else:
                    self._due[name] = again


def _checked(value: Any) -> WireParameter:
    if value is None:
        return None
    value = value.tolist() if hasattr(value, "tolist") else value
    try:
        if isinstance(value, str | bytes | bool | Mapping):
            raise TypeError
        is_preview = hasattr(value, "__len__")
        numbers = list(map(float, value if is_preview else [value]))
    except (TypeError, ValueError, OverflowError):
        raise ValueError("is neither a number nor a list of numbers") from None
    if not 0 < len(numbers) <= MAX_PREVIEW:
        raise ValueError(f"has {len(numbers):,} entries, where a preview may have 1 to {MAX_PREVIEW:,}")
    if not all(map(isfinite, numbers)):
        raise ValueError("holds a value that is not finite")
    return numbers if is_preview else numbers[0]
