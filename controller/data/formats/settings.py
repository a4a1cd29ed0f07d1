"""Reading the sampling step and the unit of time from the settings above an instrument's table."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from controller.data.formats.table import StatedStep
from controller.data.formats.units import SECONDS, time_unit

# The names that can only mean the step are tried first, then the short and ambiguous ones.
_KEYS = (
    r"(?<![a-z])(?:delta[ _]?[xt]|(?:x|time)[ _]?(?:increment|step)|wf_increment|abtast(?:zeit|rate|intervall|frequenz)"
    r"|(?:sampl(?:e|ing)|scan|log(?:ging)?|record(?:ing)?|acquisition|storage)[ _]?"
    r"(?:time|period|interval|rate|freq(?:uency)?))",
    r"(?:^|[,;\t#%/.])[ \"]*(?:dt|ts|fs|increment|interval|period|rate|sampling|cycle[ _]?time)",
)
_VALUE = (
    r' *(?:[(\[](?P<bracketed>[^()\[\]]{1,12})[)\]]|_(?P<suffix>[a-z]+))?[ "]*(?P<mark>[:=,;\t ])[:=,;\t "]*'
    r"(?:(?P<clock>\d+:\d\d:\d\d(?:\.\d+)?)|(?P<number>(?:\d+(?:(?:\.|(?(comma),|\.))\d*)?|\.\d+)(?:e[-+]?\d+)?))"
    r'(?:(?P<apart>"?[,;\t]"?)? *(?P<unit>[^\W\d_]+(?:/s(?:ec)?)?))?(?=[ "]*(?:$|[,;\t(]|\w+ ?[:=]))'
)
_SETTINGS = [re.compile(rf"(?P<comma>^(?=.*[;\t:=]))?.*?(?P<key>{key}){_VALUE}", re.I) for key in _KEYS]
_RATE = re.compile(r"([kM]?)(?i:hz|sps|sa?/s|samples/s(?:ec)?)")
_TIME_UNIT = re.compile(r"(?<![a-z])(?:time|horizontal|x)[ _-]?(?:axis )?(?:units?|base)[\s:=,;\"(\[]+(\w+)", re.I)
_START = re.compile(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)|(?<![\w.,:/-])[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?(?![\w.:/-])")
_LONGEST_SETTING = 300  # characters that are looked at
_PERIODS = (1e-12, 1e9)


def stated_step(lines: Iterable[str]) -> StatedStep | None:
    """Find the time between rows in a line such as ``Delta_X 0.01``, ``SampleTime[ms];10`` or ``# rate = 2 kHz``."""
    texts = [line[:_LONGEST_SETTING] for line in lines]
    found = (_step(match) for pattern in _SETTINGS for text in texts if (match := pattern.match(text)))
    return next((step for step in found if step and _PERIODS[0] < step.seconds < _PERIODS[1]), None)


def stated_time_unit(lines: Iterable[str]) -> str | None:
    """Find the unit of time in a line such as ``Time unit: ms`` or ``Horizontal Units,s``."""
    texts = [line[:_LONGEST_SETTING] for line in lines]
    if texts and texts[0].startswith("[key];"):  # a CODESYS trace, in which one of the flags means microseconds
        flags = (int(found[1]) for text in texts if (found := re.fullmatch(r"Flags; *(\d+)\s*", text)))
        return "us" if next(flags, 0) & 0x20 else "ms"
    return next((time_unit(match[1]) for match in map(_TIME_UNIT.search, texts) if match), None)


def stacked(rows: Sequence[Sequence[str]]) -> list[str]:
    """Join each setting whose value stands below its name into one line."""
    return [f"{name}\t{value}" for above, below in pairwise(rows) for name, value in zip(above, below, strict=False)]


def _step(match: re.Match[str]) -> StatedStep | None:
    text = " ".join(match.string[match.start("key") : match.end()].strip(',;\t#%/. "').split())
    if match["clock"]:
        return StatedStep(_seconds(*match["clock"].split(":")), text, True)
    number = float(match["number"].replace(",", "."))
    unit = match["bracketed"] or match["suffix"] or match["unit"] or ""
    if not number:
        return None
    if rate := _RATE.fullmatch(unit):
        return StatedStep(1 / (number * {"": 1.0, "k": 1e3, "M": 1e6}[rate[1]]), text, True)
    if name := time_unit(unit):
        return StatedStep(number * SECONDS[name], text, True)
    if unit and not match["apart"]:
        return None
    if re.search(r"rate|freq|fs$", match["key"], re.I):
        return StatedStep(1 / number, text, match["key"].lower().endswith("fs"))
    # Without a unit, a number that is written with a fraction is in seconds; a whole one may as well be in ms.
    return StatedStep(number, text, not match["number"].isdigit())


def _seconds(hours: str, minutes: str, seconds: str) -> float:
    return 3600 * float(hours) + 60 * float(minutes) + float(seconds.replace(",", "."))


def follows_on(before: Sequence[str], after: Sequence[str], duration: float, step: float) -> bool:
    """Tell whether a segment starts where the last one ended: a time in its header has advanced by ``duration``."""
    for old, new in zip(reversed(before), reversed(after), strict=False):
        start, next_start = (_starts(line[:_LONGEST_SETTING]) for line in (old, new))
        is_comparable = old != new and len(start) == len(next_start)
        if is_comparable and any(abs(np.subtract(start, next_start) + duration) < step / 2):
            return True
    return False


def _starts(line: str) -> list[float]:
    line = re.sub(r"(?<=\d),(?=\d)", ".", line) if re.search("[;\t]", line) else line.replace(",", " ")
    return [_seconds(*found.groups()) if found[1] else float(found[0]) for found in _START.finditer(line)]
