"""Checking that a sample belongs to this loop."""

from collections.abc import Iterable

from protocol.wire.messages import Sample

PERIOD_TOLERANCE = 0.005  # relative


class SampleFilter:
    """Accepts a sample that has the ``period``, where one is given, and at least the names given."""

    def __init__(self, period: float | None, measured: Iterable[str], inputs: Iterable[str]) -> None:
        self._period, self.measured, self._inputs = period, frozenset(measured), frozenset(inputs)

    def keep_period(self, period: float) -> None:
        """Require this period from now on, unless one was given."""
        self._period = self._period or period

    def misfit(self, sample: Sample) -> str | None:
        """Return why the sample does not fit, with the remedy, or None if it does."""
        if self._period is not None and abs(sample.period - self._period) > PERIOD_TOLERANCE * self._period:
            return (
                f"the plant's period is {sample.period:g} s, not {self._period:g} s. "
                "Change the plant's period, or `period` in the problem file."
            )
        measured, applied = sample.measured, sample.applied
        for name in self.measured:
            if name not in measured:
                return _lacks("measured", self.measured, measured)
        for name in self._inputs if applied else ():
            if name not in applied:
                return _lacks("applied", self._inputs, applied)
        return None


def _lacks(key: str, wanted: frozenset[str], given: dict[str, float]) -> str:
    missing = ", ".join(repr(name) for name in sorted(wanted - given.keys()))
    present = ", ".join(repr(name[:40]) for name in sorted(given)[:12]) or "nothing"
    return f"`{key}` lacks {missing}; it has {present}. Use the same names in the plant and in the problem file."
