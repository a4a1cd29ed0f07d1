"""Parsing values from the command line: NAME=VALUE words, modes and sizes."""

import math
from collections.abc import Collection, Iterable, Iterator
from itertools import pairwise

from controller.wording import quoted, suggestion
from msmpc.amounts import parse_size
from protocol.errors import InputError

_LARGEST = 1e100
_WITHDRAWING = ("auto", "default")
_SMALLEST_PART = 1000  # bytes


def parse_setpoints(words: Iterable[str]) -> dict[str, float]:
    return {name: _number(name, text) for name, text in _pairs(words)}


def parse_changes(words: Iterable[str]) -> dict[str, float | None]:
    """Parse the words of ``msmpc set``. ``heat=auto`` and ``T.max=default`` give None, which withdraws a value."""
    return {name: None if text.lower() in _WITHDRAWING else _number(name, text) for name, text in _pairs(words)}


def parse_by_input(flag: str, words: Iterable[str], inputs: Collection[str], positive: bool) -> dict[str, float]:
    """Parse an option's ``[NAME=]VALUE`` words into a number for each input that they cover."""
    remedy = f"Give {'a number above 0' if positive else 'a finite number'}, alone or as NAME=VALUE."
    values = _by_input(flag, words, inputs, 1, 0.0 if positive else -_LARGEST, remedy)
    return {name: value for name, (value,) in values.items()}


def parse_ranges(words: Iterable[str], inputs: Collection[str]) -> dict[str, tuple[float, float]]:
    """Parse the ``[NAME=]LOW:HIGH`` words of ``--range``."""
    values = _by_input("--range", words, inputs, 2, -_LARGEST, "Give LOW:HIGH, alone or as NAME=LOW:HIGH.")
    return {name: (low, high) for name, (low, high) in values.items()}


def check_mode(mode: str | None) -> None:
    if mode not in (None, "auto", "track"):
        raise InputError(f"--mode: {quoted(str(mode))} is no mode. Give auto or track.")


def part_size(text: str, option: str) -> int:
    """Return the bytes of a part of a run log."""
    size = parse_size(text, option)
    if size < _SMALLEST_PART:
        raise InputError(f"{option}: {size} bytes would not hold a step. Give a size with its unit, such as 100MB.")
    return size


def _by_input(
    flag: str, words: Iterable[str], inputs: Collection[str], count: int, above: float, remedy: str
) -> dict[str, list[float]]:
    """Return ``count`` rising numbers for each input. A word with no name is for all; one with a name overrides it."""
    values: dict[str, list[float]] = {}
    for word in sorted(words, key=lambda word: "=" in word):
        name, equals, text = word.rpartition("=")
        if equals and name not in inputs:
            raise InputError(f"{flag}: {quoted(name)} is not an input. {suggestion(name, inputs, 'inputs')}")
        numbers = [_float(part) for part in text.split(":")]
        if len(numbers) != count or not all(a < b for a, b in pairwise([above, *numbers, _LARGEST])):
            raise InputError(f"{flag}: {quoted(text)} is not allowed. {remedy}")
        values |= dict.fromkeys([name] if equals else inputs, numbers)
    return values


def _pairs(words: Iterable[str]) -> Iterator[tuple[str, str]]:
    seen = set()
    for word in words:
        name, _, text = (part.strip() for part in word.rpartition("="))
        if not name or not name.isprintable():
            raise InputError(f"{quoted(word)} names no value. Write NAME=VALUE, with no spaces round the sign.")
        if name in seen:
            raise InputError(f"{quoted(name)} is given twice. Give each name once.")
        seen.add(name)
        yield name, text


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _number(name: str, text: str) -> float:
    if not math.isfinite(value := _float(text)):
        word = quoted(f"{name}={text}")
        raise InputError(f"{word}: {quoted(text)} is not a finite number. Write one such as 42 or -0.5.")
    return value
