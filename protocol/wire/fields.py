"""Checking the fields of a message, one function for each kind. Each returns Python's own types, or raises."""

from math import isfinite, nan
from typing import Any

from protocol.errors import MsmpcError

MAX_SIGNALS = 256  # names in one map
MAX_K = 2**53  # what a language without integers can still count
MODES = ("auto", "track")
_KINDS = {str: "text", bytes: "binary data", bool: "true or false", dict: "a map"}

# A number, a preview, or None to withdraw it. Text describes an entry that was none of these.
WireParameter = float | list[float] | str | None


class BadMessage(MsmpcError):
    """A frame is not a valid message. ``reason`` is one of a few stable words, fit to count by."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def as_whole_step(value: object) -> int:
    if type(value) is float and value.is_integer() and 0 <= value <= MAX_K:
        return int(value)
    raise BadMessage("bad_field", "`k` is not a whole number from 0 to 2^53")


def as_readings(values: object, key: str) -> dict[str, float]:
    """Check a map from names to numbers, and turn nil into NaN."""
    if type(values) is not dict or len(values) > MAX_SIGNALS:
        raise BadMessage("bad_field", f"`{key}` is not a map of at most {MAX_SIGNALS} names")
    for name, value in values.items():
        if type(name) is not str:
            raise BadMessage("bad_field", f"a name in `{key}` is not a string")
        if type(value) is not float:
            if value is not None and type(value) is not int:
                raise BadMessage("bad_field", f"a value in `{key}` is neither a number nor nil")
            values[name] = nan if value is None else float(value)
    return values


def as_safe_values(values: object) -> dict[str, float]:
    """Return a map of safe values. They only serve a warning, so a malformed map counts as empty."""
    try:
        return as_readings(values, "safe")
    except BadMessage:
        return {}


def as_names(values: object) -> tuple[str, ...]:
    """Return the strings of an array. Anything else counts as no name."""
    return tuple(name for name in values if type(name) is str) if type(values) is list else ()


def as_flag(value: object, key: str) -> bool:
    if value not in (None, True, False):
        raise BadMessage("bad_field", f"`{key}` is neither true nor false")
    return bool(value)


def as_mode(value: Any) -> str:
    if value is not None and value not in MODES:
        raise BadMessage("bad_field", '`mode` is neither "auto" nor "track"')
    return value or "auto"


def as_max_move(values: object) -> dict[str, float]:
    moves = {name: move for name, move in as_readings(values, "max_move").items() if isfinite(move)}
    if min(moves.values(), default=0.0) < 0.0:
        raise BadMessage("bad_field", "`max_move` holds a negative value")
    return moves


def as_parameters(values: object) -> dict[str, WireParameter]:
    """Return a sample's parameters. A malformed one becomes the text of its fault, for the controller to report."""
    if type(values) is not dict or len(values) > MAX_SIGNALS:
        return {"parameters": f"not a map of at most {MAX_SIGNALS} names"}
    return {name if type(name) is str else "(not a name)": _parameter(value) for name, value in values.items()}


def _parameter(value: Any) -> WireParameter:
    if value is None:
        return None
    if type(value) in (int, float):
        return float(value)
    if type(value) is not list:
        return _KINDS.get(type(value), "an extension type")
    if set(map(type, value)) <= {int, float}:
        return list(map(float, value))
    return "a list that holds something other than numbers"


def as_plan(plan: object) -> dict[str, list[float]]:
    if type(plan) is not dict or len(plan) > MAX_SIGNALS:
        raise BadMessage("bad_field", f"`plan` is not a map of at most {MAX_SIGNALS} names")
    for name, values in plan.items():
        if type(name) is not str or type(values) is not list:
            raise BadMessage("bad_field", "`plan` does not map names to arrays")
        try:
            total = sum(values, 0.0)  # one pass in C finds anything that is not a finite number
        except TypeError:
            raise BadMessage("bad_field", "`plan` holds something that is not a number") from None
        if not isfinite(total):
            raise BadMessage("not_finite", "`plan` holds a value that is not finite")
    return plan
