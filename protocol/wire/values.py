"""Converting a program's numbers, which are often NumPy's, to Python's own. msgpack packs no others."""

import reprlib
from collections.abc import Mapping
from itertools import islice
from math import inf, isnan, nan
from typing import Any

from protocol.errors import InputError


def as_float(value: Any, what: str) -> float:
    """Return a number as a float. None becomes NaN, and an array of one element becomes that element."""
    if value is None:
        return nan
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} is {reprlib.repr(value)}. Give one number, or None if there is none.") from None


def as_floats(values: Mapping[str, Any], argument: str) -> dict[str, float]:
    """Return a mapping's numbers as floats. ``argument`` names the mapping in an error."""
    try:
        items = values.items()
    except AttributeError:
        raise InputError(f'`{argument}` is {reprlib.repr(values)}. Give a dict by name: {{"T": 21.5}}.') from None
    return {name: value if type(value) is float else as_float(value, f"{argument}[{name!r}]") for name, value in items}


def as_ages(age: Mapping[str, Any], measured: Mapping[str, float]) -> dict[str, float]:
    """Return the ages of some of the ``measured`` readings in seconds. One that is None or NaN is left out."""
    ages = as_floats(age, "age")
    for name, seconds in ages.items():
        if name not in measured:
            known = ", ".join(map(reprlib.repr, islice(measured, 12))) or "nothing"
            raise InputError(
                f"age: there is no output {reprlib.repr(name)}, since `measured` lacks it; it has {known}. "
                "Give an age only with its reading."
            )
        if seconds < 0.0 or seconds == inf:
            fault = "lies in the future" if seconds < 0.0 else "is not finite"
            raise InputError(f"age: {seconds:g} for {name!r} {fault}. Give the reading's age in seconds, from 0.")
    return {name: seconds for name, seconds in ages.items() if not isnan(seconds)}
