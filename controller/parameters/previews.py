"""Values that are known some steps ahead."""

from typing import final

from msgspec import Struct


@final
class Preview(Struct, frozen=True, gc=False):
    """A parameter's value at each step from ``start`` on."""

    start: int  # the step of the first entry
    values: tuple[float, ...]
    holds: bool = True  # whether the last entry stays in force. A forecast runs out instead

    def ahead(self, now: int, most: int | None = None) -> tuple[float, ...]:
        """Return at ``most`` so many entries from step ``now`` on, or none once a forecast has run out."""
        if now <= self.start and most is None:
            return self.values
        first = max(now - self.start, 0)
        rest = self.values[first : None if most is None else first + most]
        return rest or (self.values[-1:] if self.holds else ())


Value = float | Preview


def entries(value: Value, now: int, most: int | None = None) -> tuple[float, ...]:
    """Return a value's entries from step ``now`` on. A number counts as a preview of one entry."""
    return value.ahead(now, most) if isinstance(value, Preview) else (value,)
