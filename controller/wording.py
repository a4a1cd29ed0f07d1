"""Helpers that quote, list, count and suggest words in messages for users."""

import difflib
import json
import re
from collections.abc import Iterable
from math import isfinite

_LONGEST_QUOTE = 60
_MOST_LISTED = 20


def quoted(text: str) -> str:
    """Put a user's text in quotes, shortened, and with its control characters escaped."""
    shown = text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."
    return f'"{printable(shown)}"'


def printable(text: str) -> str:
    """Escape the characters that are not printable, which a terminal might obey and an SVG cannot hold."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def duration(seconds: float) -> str:
    """Format a time in s, ms or µs, to three digits."""
    if not isfinite(seconds):
        return "-"
    size, unit = (1.0, "s") if seconds >= 0.9995 else (1e-3, "ms") if seconds >= 0.9995e-3 else (1e-6, "µs")
    return f"{seconds:,.0f} s" if seconds >= 999.5 else f"{seconds / size:.3g} {unit}"


def listed(words: Iterable[str], last: str = "and") -> str:
    """Join words as in ``a, b and c``. A long list is shortened."""
    items = list(words)
    if len(items) > _MOST_LISTED:
        items = [*items[:_MOST_LISTED], f"{len(items) - _MOST_LISTED} more"]
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def counted(number: int, noun: str) -> str:
    """Spell a count with its noun, as in ``1 row`` and ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice that was most likely meant by ``word``, or None if none is close."""
    folded = {name.casefold(): name for name in choices}
    word = word.casefold()
    close = difflib.get_close_matches(word, folded, n=1, cutoff=0.6)
    close = close or [name for name in folded if len(name) > 2 and (word.startswith(name) or name.startswith(word))]
    return folded[close[0]] if close else None


def suggestion(word: str, choices: Iterable[str], kind: str) -> str:
    """Return the remedy for an unknown word: the nearest choice, or else a list of all."""
    names = list(choices)
    if close := nearest(word, names):
        return f"Did you mean {quoted(close)}?"
    return f"The {kind} are {listed(map(quoted, names))}."


def toml_key(*parts: str | int) -> str:
    """Spell a dotted TOML key. A number is an index into a list, counted from 0 here and shown from 1."""
    spelled = ""
    for part in parts:
        if isinstance(part, int):
            spelled += f"[{part + 1}]"
        else:
            spelled += "." + (part if re.fullmatch(r"[A-Za-z0-9_-]+", part) else toml_string(part))
    return spelled.removeprefix(".")


def toml_string(text: str) -> str:
    """Spell a text as a TOML string of printable characters."""
    spelled = json.dumps(text, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in spelled)
