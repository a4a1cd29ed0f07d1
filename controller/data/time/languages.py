"""Translating the words in dates and times of day into English, with the vocabularies of dateparser."""

import re
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from itertools import filterfalse

from dateutil.parser import parserinfo

from controller.data.formats.cells import LETTER, is_missing, normalized
from controller.data.time.zones import UTC_OFFSETS

_ENGLISH = parserinfo()
_MEANINGS = [names[-1].lower() for names in parserinfo.MONTHS] + ["am", "pm"]
_IGNORED = [names[-1].lower() for names in parserinfo.WEEKDAYS] + ["year", "month", "day", "skip", "pertain"]
_SAMPLED = 200  # stamps. One of each month must be among them, or two languages may be confused
_SPACED = r"[a-z\u00c0-\u0dff]"  # the letters of scripts that put spaces between words
_HALF_FIRST = re.compile(r"\b([ap]m) +(\d+:[\d:.,]*\d)")
_WEEKDAY_FIRST = re.compile(r"^\W*[a-z]+\b(?=\W+\d+\W+[a-z]{3,}\W+\d)")


def translator(texts: Sequence[str], spelling: Callable[[str], str]) -> Callable[[str], str]:
    """Return a function that applies ``spelling`` to one of these stamps, and then puts its words into English.

    Their language is the one that explains most of their words.
    """
    sample = [re.sub(r"[(\[].*", "", spelling(text)) for text in (*texts[:: len(texts) // _SAMPLED + 1], *texts[-1:])]
    has_halves = not any(re.search(r"(?<![\d:+-])(1[3-9]|2\d):\d", text) for text in sample)
    dates = {re.sub(r"\d+:[\d:.]+", "0:0", text) for text in sample}
    language = _language("\n".join(sorted(filterfalse(is_missing, dates))), has_halves)
    if language is None:
        return spelling
    pattern, meanings = language

    def translated(text: str) -> str:
        if is_missing(text):
            return ""
        text = pattern.sub(lambda found: f" {meanings[_bare(found[0])]} ", spelling(text))
        # Spanish "mar" is both Tuesday and March.
        return " ".join(_HALF_FIRST.sub(r"\2 \1", _WEEKDAY_FIRST.sub("", text)).split()).lstrip(",. ")

    return translated


@lru_cache(maxsize=32)
def _language(text: str, has_halves: bool) -> tuple[re.Pattern[str], dict[str, str]] | None:
    """Return the pattern and the meanings of the words of a text's language, or None if it needs no translation.

    ``has_halves`` says that its clock may be one of twelve hours.
    """
    if all(map(_is_english, set(re.findall(rf"{LETTER}+", text)))):
        return None
    bare, best, chosen = _bare(text), (0, 0), {}
    for vocabulary in _vocabularies():
        words = {key: entry for key, entry in vocabulary.items() if has_halves or entry[1] not in ("am", "pm")}
        if found := [word for key, (word, _) in words.items() if key in bare]:
            matches = list(map(_bare, _pattern(found).findall(text)))
            if (score := (sum(map(len, matches)), sum(bool(words[key][1]) for key in matches))) > best:
                best, chosen = score, words
    if not chosen:
        return None
    return _pattern([word for word, _ in chosen.values()]), {key: meaning for key, (_, meaning) in chosen.items()}


def _is_english(word: str) -> bool:
    known = (_ENGLISH.month(word), _ENGLISH.weekday(word), _ENGLISH.ampm(word), UTC_OFFSETS.get(word))
    return _ENGLISH.jump(word) or word in ("d", "day", "days") or any(value is not None for value in known)


def _bare(text: str) -> str:
    return text.replace(".", "").replace(" ", "")


def _pattern(words: list[str]) -> re.Pattern[str]:
    """Match any of some words, the longest first, with or without the dots and spaces of an abbreviation."""

    def spelled(word: str) -> str:
        before = rf"(?<!{_SPACED})" * bool(re.match(_SPACED, word)) + r"(?<!\d)" * word[0].isdigit()
        after = rf"(?!{_SPACED})\.?" * bool(re.search(rf"{_SPACED}\.?$", word)) + r"(?!\d)" * word[-1].isdigit()
        return before + r"\.? ?".join(map(re.escape, re.findall(r"[^. ]+", word))) + after

    return re.compile("|".join(map(spelled, sorted(words, key=len, reverse=True))))


@cache
def _vocabularies() -> list[dict[str, tuple[str, str]]]:
    """Return each language's words by their letters, with their meaning, which is empty if it is of no account."""
    from dateparser.languages.loader import default_loader  # slow to load, and seldom needed

    return [
        {
            _bare(word): (word, key * (key in _MEANINGS))
            for key in (*_IGNORED, *_MEANINGS)
            for word in map(normalized, locale.info.get(key, ()))
            if re.search(LETTER, word) and word not in UTC_OFFSETS
        }
        for locale in default_loader.get_locales()
    ]
