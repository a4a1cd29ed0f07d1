"""What is known of each pair, in the fit's units: scaled signals, and steps."""

from collections.abc import Iterable
from typing import NamedTuple

from controller.arrays import Matrix
from controller.identify.surrogate.record import MAX_DELAY
from controller.problem.known import KnownPair, Range
from controller.wording import toml_key
from protocol.errors import InputError

_WHOLE = 6  # decimals; a dead time that is a whole number of steps must stay one after the division by the period


class Statement(NamedTuple):
    """What is known of one pair. ``None`` leaves a property to the log."""

    gain: Range | None = None
    dead_time: Range | None = None
    time_constants: tuple[Range, ...] | None = None
    integrating: bool | None = None

    @property
    def no_effect(self) -> bool:
        return self.gain == (0, 0)

    @property
    def shaped(self) -> bool:
        """Whether it states the form of the pair's transfer function."""
        return self.time_constants is not None

    @property
    def keys(self) -> list[str]:
        return [key for key in self._fields if getattr(self, key) is not None]

    def only(self, key: str) -> "Statement":
        """Return one key's part. Whether the pair integrates stays, since it says what the gain and the lags mean."""
        return Statement(**{"integrating": self.integrating, key: getattr(self, key)})


Statements = tuple[tuple[Statement, ...], ...]  # for each output, then each drive


def statements_of(pairs: Iterable[KnownPair], units: Matrix, period: float) -> Statements:
    """Scale the known pairs. ``units`` holds the gain, for each output and drive, that is 1 in scaled signals."""

    def in_steps(time: Range) -> Range:
        return Range(round(time.low / period, _WHOLE), round(time.high / period, _WHOLE))

    table = [[Statement()] * units.shape[1] for _ in units]
    for pair in pairs:
        unit = float(units[pair.output, pair.drive]) / (period if pair.integrating else 1.0)
        statement = Statement(
            pair.gain and Range(pair.gain.low / unit, pair.gain.high / unit),
            pair.dead_time and in_steps(pair.dead_time),
            pair.time_constants and tuple(map(in_steps, pair.time_constants)),
            pair.integrating,
        )
        if statement.no_effect:
            statement = Statement(statement.gain)
        if statement.dead_time and statement.dead_time.low >= MAX_DELAY:
            raise InputError(
                f"{toml_key(*pair.key, 'dead_time')}: that is {statement.dead_time.low:,.0f} periods of {period:g} s, "
                f"and a fit takes under {MAX_DELAY}. Give it in seconds, or choose a longer data.period."
            )
        table[pair.output][pair.drive] = statement
    return tuple(map(tuple, table))
