"""Set-points as the command line spells them: NAME=VALUE."""

import math
from collections.abc import Iterable

from controller.wording import quoted
from protocol.errors import InputError


def parse_setpoints(words: Iterable[str]) -> dict[str, float]:
    setpoints: dict[str, float] = {}
    for word in words:
        name, _, text = (part.strip() for part in word.rpartition("="))
        if not name or not name.isprintable():
            raise InputError(f"{quoted(word)} is not a set-point. Write NAME=VALUE, with no spaces round the sign.")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{quoted(word)}: {quoted(text)} is not a finite number. Write one such as 42 or -0.5.")
        if name in setpoints:
            raise InputError(f"{quoted(name)} is given twice. Give each set-point once.")
        setpoints[name] = value
    return setpoints
