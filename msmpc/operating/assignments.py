"""Values as the command line spells them: NAME=VALUE, and sizes."""

import math
import re
from collections.abc import Iterable, Iterator

from controller.wording import quoted
from protocol.errors import InputError

_WITHDRAWING = ("auto", "default")
_SMALLEST_PART = 1000  # bytes


def parse_setpoints(words: Iterable[str]) -> dict[str, float]:
    return {name: _number(name, text) for name, text in _pairs(words)}


def parse_changes(words: Iterable[str]) -> dict[str, float | None]:
    """``heat=auto`` and ``T.max=default`` withdraw the operator's value."""
    return {name: None if text.lower() in _WITHDRAWING else _number(name, text) for name, text in _pairs(words)}


def check_mode(mode: str | None) -> None:
    if mode not in (None, "auto", "track"):
        raise InputError(f"--mode: {quoted(str(mode))} is no mode. Give auto or track.")


def parse_size(text: str, option: str) -> int:
    """Bytes, from such as 500k, 100MB or 2GiB."""
    found = re.fullmatch(r"(\d{1,18}(?:\.\d*)?(?:e\d\d?)?) ?(?:([kmgt])(i?))?b?", text.strip().lower())
    if found is None:
        raise InputError(f"{option}: {quoted(text)} is not a size. Write one such as 500kB, 100MB or 2GiB.")
    size = int(float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " "))
    if size < _SMALLEST_PART:
        raise InputError(f"{option}: {size} bytes would not hold a step. Give a size with its unit, such as 100MB.")
    return size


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


def _number(name: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        word = quoted(f"{name}={text}")
        raise InputError(f"{word}: {quoted(text)} is not a finite number. Write one such as 42 or -0.5.")
    return value
