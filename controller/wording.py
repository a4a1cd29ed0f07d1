"""Pieces of the messages that users read."""

import difflib
import json
import re
from collections.abc import Iterable

_LONGEST_QUOTE = 60
_MOST_LISTED = 20


def quoted(text: str) -> str:
    """A user's text in quotes, cut short, with nothing in it that a terminal would obey."""
    shown = text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."
    return '"' + "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in shown) + '"'


def listed(words: Iterable[str], last: str = "and") -> str:
    """``a, b and c``; a long list is cut short."""
    items = list(words)
    if len(items) > _MOST_LISTED:
        items = [*items[:_MOST_LISTED], f"{len(items) - _MOST_LISTED} more"]
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def counted(number: int, noun: str) -> str:
    """``1 row``, ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that was most likely meant, if any is close."""
    folded = {name.casefold(): name for name in known}
    word = word.casefold()
    close = difflib.get_close_matches(word, folded, n=1, cutoff=0.6)
    close = close or [name for name in folded if len(name) > 2 and (word.startswith(name) or name.startswith(word))]
    return folded[close[0]] if close else None


def suggestion(word: str, known: Iterable[str], kind: str) -> str:
    """The remedy for an unknown word: the nearest known one, or else all of them."""
    names = list(known)
    if close := nearest(word, names):
        return f"Did you mean {quoted(close)}?"
    return f"The {kind} are {listed(map(quoted, names))}."


def toml_key(*parts: str | int) -> str:
    """A key as TOML spells it. A number is a place in a list, counted from 0 here and from 1 for the user."""
    spelled = ""
    for part in parts:
        if isinstance(part, int):
            spelled += f"[{part + 1}]"
        else:
            spelled += "." + (part if re.fullmatch(r"[A-Za-z0-9_-]+", part) else toml_string(part))
    return spelled.removeprefix(".")


def toml_string(text: str) -> str:
    """A TOML string that holds only printable characters."""
    spelled = json.dumps(text, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in spelled)
