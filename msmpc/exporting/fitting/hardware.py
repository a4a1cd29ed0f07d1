"""A board's flash, RAM and clock, as a user states them."""

import re
import reprlib
from dataclasses import dataclass
from math import floor, inf
from numbers import Real

from msmpc.exporting.cost import Footprint
from protocol.errors import InputError

Amount = float | str | None

_NUMBER = r"\s*(\d+(?:\.\d*)?(?:e\+?\d+)?|0x[0-9a-f]{1,16})\s*"
_SIZE = re.compile(_NUMBER + r"([km]i?|)(?:b|bytes)?\s*", re.I | re.A)
_RATE = re.compile(_NUMBER + r"([kmg]?)(?:hz)?\s*", re.I | re.A)
_BYTES = {"": 1, "k": 2**10, "ki": 2**10, "m": 2**20, "mi": 2**20}
_HERTZ = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_LARGEST = 1e15


@dataclass(frozen=True)
class Hardware:
    """What a board offers the controller. Whatever is not stated is infinite."""

    flash: float = inf  # bytes
    ram: float = inf
    cycles: float = inf  # in one period

    @staticmethod
    def of(flash: Amount, ram: Amount, clock: Amount, period: float) -> "Hardware":
        """Read the options, or raise InputError."""
        return Hardware(_size("--flash", flash), _size("--ram", ram), _rate(clock) * period)

    def shares(self, cost: Footprint) -> list[tuple[str, float]]:
        """Return a phrase for the use of each stated resource, with the share of it that is used."""
        uses = [
            ("{:,} bytes of flash, of {:,}", cost.flash, self.flash),
            ("{:,} bytes of RAM, of {:,}", cost.ram, self.ram),
            ("up to {:,} instructions a step, in {:,} cycles", cost.instructions, self.cycles),
        ]
        return [(text.format(used, floor(most + 1e-6)), used / most) for text, used, most in uses if most < inf]


def _size(option: str, given: Amount) -> float:
    """Return bytes. A lower-case k is 1,000, and the other prefixes are binary, as in linker scripts."""
    found = _SIZE.fullmatch(given) if isinstance(given, str) else None
    value = _number(found[1]) * (1000 if found[2] == "k" else _BYTES[found[2].lower()]) if found else given
    return _checked(option, given, value, "bytes, as in 98304, 96K or 1M")


def _rate(given: Amount) -> float:
    found = _RATE.fullmatch(given) if isinstance(given, str) else None
    value = _number(found[1]) * _HERTZ[found[2].lower()] if found else given
    return _checked("--clock", given, value, "hertz, as in 168e6 or 168MHz")


def _number(text: str) -> float:
    return float.fromhex(text) if text[:2].lower() == "0x" else float(text)


def _checked(option: str, given: Amount, value: Amount, unit: str) -> float:
    if given is None:
        return inf
    if isinstance(value, bool) or not isinstance(value, Real) or not 1 <= value <= _LARGEST:
        raise InputError(f"{option}: {reprlib.repr(given)} is not allowed. Give a positive number of {unit}.")
    return float(value)
