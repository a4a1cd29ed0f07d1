"""Converting a program's numbers, which are often NumPy's, to Python's own. msgpack packs no others."""

import reprlib
from collections.abc import Mapping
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


def as_reading_ages(age: Mapping[str, Any], measured: Mapping[str, float]) -> dict[str, float]:
    """Return the ages of readings in seconds, as floats. One that is None or NaN is left out."""
    ages = {name: seconds for name, seconds in as_floats(age, "age").items() if not isnan(seconds)}
    for name, seconds in ages.items():
        if name not in measured:
            raise InputError(f"`age` names {name!r}, which `measured` lacks. Give an age only with its reading.")
        if not 0.0 <= seconds < inf:
            raise InputError(f"age[{name!r}] is {seconds:g}. Give how old the reading is, in seconds from 0.")
    return ages
