"""Finding the column of a signal's quality flags, and which of its flags are good."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from controller.arrays import Mask
from controller.data.excerpt import TableExcerpt
from controller.data.formats.cells import CellError, is_status, normalized
from controller.data.formats.table import Cells, Header, loose

_SURE = r"(opc|data|var|value)?(quality(code|flags?|detail)?|qual|qualität|validity|(is)?valid|isgood|statuscode|qc)"
_INVERTED = r"(is)?(bad|invalid|questionable)"
_POSSIBLE = r"status|flags?|state|q|good|error|fault"
_NAME = re.compile(rf"(?P<signal>.*?)[.:/-]*(?:(?P<sure>{_SURE}|{_INVERTED})|{_POSSIBLE})[.\d]*")
_GOOD = re.compile(r"(opc_?)?(quality_?)?(good|gut).*|ok(ay)?|valid|normal|g|no ?error|none")
_BAD = re.compile(r"(opc_?)?(quality_?)?(bad|uncertain|schlecht).*|not? ?(ok|good|valid)|nok|suspect|substituted|b|u")
_SWITCHES = {"true": 1, "yes": 1, "false": 0, "no": 0}
_MOST_FLAGS = 30  # different ones; a column with more measures something
_DA_GOOD, _UA_UNCERTAIN = 0xC0, 0x40000000  # OPC's classic quality byte, and the severity of OPC UA's status code


def is_flag_name(header: Header) -> bool:
    """Tell whether a column is called just "quality", "status" or the like."""
    found = _NAME.fullmatch(loose(header.name))
    return found is not None and not found["signal"]


def flag_column(part: TableExcerpt, column: int, taken: Collection[int], is_input: bool = False) -> int | None:
    """Return the column of a signal's flags: one named after it, or else a general one beside it or for the row.

    A column that is only called a status may as well say that a heater is on. For an input or for the whole row it
    counts only if its values are those of quality flags.
    """
    headers = part.table.headers
    names = {other: found for other, header in enumerate(headers) if (found := _flag_name(header)) and other != column}
    names = {other: found for other, found in names.items() if other not in taken}
    stems = {loose(headers[column].stem), loose(headers[column].bare)} - {""}
    bare = [other for other, found in names.items() if not found["signal"]]
    repeated = len({loose(headers[other].name).rstrip(".0123456789") for other in bare}) < len(bare)
    beside = [other for other in bare if other == column + 1 or (other == column + 2 and other - 1 not in taken)]
    own = [other for other, found in names.items() if found["signal"] in stems] + (beside if repeated else [])
    for other in sorted(own if own or repeated else bare, key=lambda other: not names[other]["sure"]):
        is_sure = bool(names[other]["sure"]) or ((other in own or taken == {column}) and not is_input)
        if _bad_rows(part.cells(other), headers[other], is_sure) is not None:
            return other
    return None


def _flag_name(header: Header) -> re.Match[str] | None:
    # The word may also stand in a second header row, below the signal's name.
    return next(filter(None, (_NAME.fullmatch(loose(header.name + below)) for below in ("", *header.others))), None)


def flagged_bad(cells: Cells, header: Header) -> Mask:
    """Mark the rows whose flag is not good. An empty flag says nothing against its value."""
    bad = _bad_rows(cells, header, is_sure=True)
    if bad is None:
        raise CellError(0, "this column does not hold quality flags, such as Good and Bad or 192 and 0. Name another.")
    return bad


def _bad_rows(cells: Cells, header: Header, is_sure: bool) -> Mask | None:
    """Mark the bad rows, or return None if these are no flags. With ``is_sure``, unknown codes count as flags too."""
    codes, distinct = pd.factorize(cells)
    if len(distinct) > _MOST_FLAGS:
        return None
    flags = [_flag(cell) for cell in distinct]
    counts = np.bincount(codes[codes >= 0], minlength=len(flags))
    said = [flag for flag in flags if flag != ""]
    if any(isinstance(flag, float) for flag in said):
        return None
    words, numbers = [f for f in said if isinstance(f, str)], [f for f in said if isinstance(f, int)]
    name = loose(header.name)
    if any(map(_GOOD.fullmatch, words)):
        good: Collection[object] = [word for word in words if _GOOD.fullmatch(word)]
    elif bad := [word for word in words if _BAD.fullmatch(word) or is_status(word)]:
        good = [flag for flag in said if flag not in bad]
    elif any(number >= _UA_UNCERTAIN for number in numbers):
        good = [number for number in numbers if number < _UA_UNCERTAIN]
    elif _DA_GOOD in numbers:
        good = [number for number in numbers if number & _DA_GOOD == _DA_GOOD]
    elif not is_sure or (words and "" not in flags and pd.notna(cells).all() and not re.search(_SURE, name)):
        return None
    elif re.search(rf"({_INVERTED}|error|fault)$", name):
        good = [0]
    elif re.search(r"(valid|validity|good)$", name) and 1 in numbers:
        good = [1]
    else:  # a vendor's own codes, of which the usual one is the good one
        usual = int(np.argmax(counts)) if len(counts) else 0
        good = [flags[usual]] if len(counts) and counts[usual] > np.sum(codes < 0) else []
    return np.array([*(flag != "" and flag not in good for flag in flags), False])[codes]


def _flag(cell: object) -> str | int | float:
    """Parse a flag as a word or an unsigned whole number, in any spelling. Any other number gives infinity."""
    text = normalized(str(cell))
    try:
        number = int(text, 16) if text.startswith("0x") else _SWITCHES.get(text)
        value = float(text.replace(",", ".")) if number is None else number
    except ValueError:
        return "" if text in ("-", "null", "<na>") else text
    return "" if value != value else int(value) % 2**32 if abs(value) < 2**32 and value % 1 == 0 else float("inf")
