"""Sizes and frequencies, as numbers or as options spell them."""

import re
import reprlib
from numbers import Real

from protocol.errors import InputError

Amount = float | str

_SPELLING = r"(\d{1,18}(?:\.\d*)?(?:e\+?\d\d?)?) ?(?:([kmgt])(i?))?"
_LARGEST = 1e200


def parse_size(given: Amount, option: str) -> int:
    """Return the bytes of a size such as 500k, 100MB or 2GiB."""
    return int(_amount(given, "b", f"{option}: {{}} is not a size. Write one such as 500kB, 100MB or 2GiB."))


def parse_frequency(given: Amount, option: str) -> float:
    """Return the hertz of a frequency such as 168e6 or 168MHz."""
    return _amount(given, "hz", f"{option}: {{}} is not a frequency. Write one such as 168e6 or 168MHz.")


def _amount(given: Amount, unit: str, refusal: str) -> float:
    value = given
    if isinstance(given, str) and (found := re.fullmatch(f"{_SPELLING}(?:{unit})?", given.strip().lower())):
        value = float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")
    if isinstance(value, bool) or not isinstance(value, Real) or not 1 <= value <= _LARGEST:
        raise InputError(refusal.format(reprlib.repr(given)))
    return float(value)
