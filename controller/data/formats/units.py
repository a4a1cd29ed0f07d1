"""Units of time, and SI prefixes."""

import re
from collections.abc import Collection

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_SECOND = r"(s|se[ckg]s?|s[eé][ckg][ou]nd\w{0,3}|с|сек\w*)"
_TIME_UNITS = {
    "ns": rf"(n|nano|н|нано){_SECOND}|nanos|纳秒",
    "us": rf"([uμ]|mi[ck]ro|мк|микро){_SECOND}|micros|微秒",
    "ms": rf"(m|mill?i|м|милли){_SECOND}|millis|毫秒|ミリ秒",
    "s": rf"{_SECOND}|秒|초",
    "min": r"mins?|minut\w{0,3}|мин\w*|分钟?|분",
    "h": r"h|hrs?|hours?|std|stunden?|heures?|horas?|ч|часы?|小时",
    "d": r"days?|tage|jours|d[ií]as",
}
_PREFIXES = {"p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "c": -2, "h": 2, "": 0, "k": 3, "K": 3, "M": 6, "G": 9}


def time_unit(word: str) -> str | None:
    """Return the key of ``SECONDS`` that a word such as "msec" means, or None."""
    return next((unit for unit, pattern in _TIME_UNITS.items() if re.fullmatch(pattern, word.casefold())), None)


def common_unit(units: Collection[str]) -> tuple[str, dict[str, float]] | None:
    """Return the unprefixed unit that all ``units`` are multiples of, and the size of each in it; or None."""
    if len({unit.lower() for unit in units}) == 1 and len({unit[:1] for unit in units} & {"m", "M"}) < 2:
        return min(units), dict.fromkeys(units, 1.0)
    shortest = min(units, key=len)
    for base in (shortest, shortest[1:]):
        prefixes = {unit: unit.removesuffix(base) for unit in units if unit.endswith(base)}
        if len(prefixes) == len(units) and set(prefixes.values()) <= set(_PREFIXES):
            return base, {unit: 10.0 ** _PREFIXES[prefix] for unit, prefix in prefixes.items()}
    times = {unit: SECONDS[name] for unit in units if (name := time_unit(unit))}
    return ("s", times) if len(times) == len(units) else None
