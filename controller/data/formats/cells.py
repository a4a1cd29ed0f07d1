"""Parsing cells as numbers, in the many ways that people and programs spell them."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from controller.arrays import Indices, Mask, Vector
from controller.data.formats.table import Cells, Table
from controller.data.formats.units import common_unit
from controller.wording import quoted
from protocol.errors import InputError

CellKind = Literal["empty", "missing", "value", "text"]

MARKS = ".,"
LETTER = r"[^\x00-\x60\x7b-\xbf]"  # in lower case, of any script, or one of the marks that some put on letters
SPREADSHEET_ERROR = r"#(?:n/a|nv|div/0!|value!|wert!|ref!|num!|name\?|null!|#+(?=$|[,;\t|]))"

_NO_READING = re.compile(
    rf"|[-?.*]+|[-+]?(nan(\(ind\))?|inf(inity)?|∞|1[.,]#(qnan|ind|inf)0*)|n[/.]?a\.?|<na>|nat|null|none|nil|missing"
    rf"|no data|bad( input)?|err(or)?|i/o timeout|comm fail|{SPREADSHEET_ERROR}"
)
# What historians and instruments write in place of a value.
_STATUS = re.compile(
    r"[\W_]*(bad(_?[a-z]+|[ :][a-z ]+)?|uncertain[a-z_ ]*|shutdown|unavailable|unknown|undefined|invalid( [a-z]+)?"
    r"|(calc |comms? |sensor |unit |equip |read )?(fail(ed|ure)?|fault|err(or)?|down|lost)|(i/o )?time[d ]*out|stale"
    r"|(scan|intf) (off|shut|timeout)|arc off-line|pt created|configure|not (connect(ed)?|available)|disconnected"
    r"|no (sample|value|result|signal|reading|good data[a-z ]*)|out of (serv(ice)?|range)"
    r"|(over|under) ?(range|flow|load)?|offline|ovf|ovld|ol|burnout|open t/?c|doubtful|questionable)[\W_]*"
)
# What else recorders write for a reading that is out of range or lost: signs, capitals, a limit, or a fault's name.
_RECORDER_MARK = re.compile(
    r"[\W_]+|[^a-z\d]*[A-Z][^a-z\d]*|[-+*<>#][^\d]+|[<>] ?[-+]?[\d.,]+|(?i:e(rr(or)?)?[-. _:#]*\d+"
    r"|[^\d]*(over|under|burn|open|short|br[eo]a?k|range|fault|fail|err|bruch|fehler|[üu]ber|unter|st[öo]r)[^\d]*)"
)
_REPEATED_STATUS = 3  # words that come this often among numbers are a status too, and not a typing error
_QUICK = 1000  # with more distinct cells than this, pandas' faster parser is tried first
_SWITCHES = {"true": 1.0, "on": 1.0, "yes": 1.0, "false": 0.0, "off": 0.0, "no": 0.0}
_WORD = rf"{LETTER}{{1,14}}\.?"
_DATE = (
    rf"\d{{1,4}}[-/. ]+(\d\d?|({_WORD} ){{0,2}}{_WORD}( \d\d?,)?)[-/., ]+\d{{1,4}}|{_WORD} \d\d?,? \d{{4}}"
    r"|\d{2,4}[年년] ?\d\d?[月월] ?\d\d?[日일]|[a-z]{3} +\d\d?|\d\d?/\d\d?(?= )|\d+ ?d(ays?)?|\d+\.(?=\d\d:)|\d{8}"
)
_BETWEEN = rf"(?<=[\d日일])\.?(,? ?{_WORD}){{1,3}}(?=,? ?\d+[:.時时시h])|[上下午오]\w|\.| г\."  # "at", or PM
_CLOCK = r"\d+:\d\d?(:\d\d?)?|(?<=[t _])\d\d?[-.h]?\d\d[-.]?\d\d|\d+[時时시] ?\d+[分분]( ?\d+[秒초])?"
_CLOCK_OR_DATE = re.compile(
    rf"({_WORD},? )?({_DATE})?({_BETWEEN})?[t ,_]*(({_CLOCK})([.,:]\d+|;\d{{3}})?"
    rf"( ?{LETTER}{{1,6}}+\.?){{0,3}} ?([-+][\d:]+)?( ?[(\[][\w/ ]+[)\]]| [a-z]{{3,5}})?( \d{{4}})?)?"
)
_WITH_UNIT = re.compile(r"(.*\d\.?) ?([^\d\s.,;:|()+-][^\s.,;:|]{0,9})")
_NOISE = re.compile(r"\x1b\[[\d;]*m|[\u200b\u200e\ufeff]")


class CellError(Exception):
    """An error in one row of a column. ``naming`` adds the file, the line and the column."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


@contextmanager
def naming(table: Table, column: int = 0, rows: range | Indices = range(0)) -> Iterator[None]:
    """Prefix an error's message with the file, and a CellError's also with its line and column."""
    try:
        yield
    except CellError as error:
        raise InputError(f"{table.source}, {table.place(rows[error.row])}, {table.label(column)}: {error}") from None
    except InputError as error:
        raise type(error)(f"{table.source}: {error}") from None


def normalized(cell: str) -> str:
    """Return a cell's text in lower case, without typographic characters and terminal colour codes."""
    return _without_typography(cell).lower()


def _without_typography(cell: str) -> str:
    if not (cell.isascii() and cell.isprintable()):
        cell = _NOISE.sub("", unicodedata.normalize("NFKC", cell)).translate({0x2212: "-", 0x2013: "-", 0x2019: "'"})
    return cell.strip().lstrip("'")


def is_missing(cell: str) -> bool:
    """Tell whether a cell stands for no reading, as an empty one, "NaN" or a status word does."""
    text = normalized(cell)
    return _NO_READING.fullmatch(text) is not None or is_status(text)


def is_status(cell: str) -> bool:
    """Tell whether a cell is a status word that replaces a value, such as "Bad" or "I/O Timeout"."""
    return len(cell) < 60 and _STATUS.fullmatch(cell.strip().lower()) is not None


def is_empty(cells: Cells) -> Mask:
    """Mark the cells in which nothing was logged: neither a value nor a word that says that it was lost."""
    if cells.dtype.kind != "O":
        return np.asarray(pd.isna(cells))
    codes, distinct = pd.factorize(cells)
    return np.array([*(str(cell).strip().lower() in ("", "nan") for cell in distinct), True])[codes]


@lru_cache(maxsize=20_000)
def kind_of(cell: str) -> CellKind:
    """Classify a cell. A "value" is a number, a date or a time of day."""
    if is_missing(cell):
        return "missing" if cell.strip() else "empty"
    text = normalized(cell)
    if len(text) > 80:
        return "text"
    is_number = any(_number(_split_unit(text)[0], mark) is not None for mark in MARKS)
    is_time = any(map(str.isdigit, text)) and _CLOCK_OR_DATE.fullmatch(text)
    return "value" if is_number or is_time else "text"


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of most of the cells that can be read in only one way, or None."""
    fitting = ([mark for mark in MARKS if _number(text, mark) is not None] for text in map(normalized, cells))
    votes = [marks[0] for marks in fitting if len(marks) == 1]
    return max(MARKS, key=votes.count) if votes else None


def parse_numbers(cells: Cells, decimal: str | None, marks: bool = True) -> Vector:
    """Parse a column as numbers, with NaN for no reading. ``decimal`` decides where the column itself does not.

    Without ``marks`` the column was typed by a person, so that what looks like a recorder's mark is a mistake.
    """
    return parse_quantities(cells, decimal, marks)[0]


def parse_quantities(cells: Cells, decimal: str | None, marks: bool = True) -> tuple[Vector, str]:
    """Parse a column as numbers and their unit. If the unit's prefix varies, the numbers are in the unprefixed unit."""
    is_numeric = cells.dtype.kind in "fiub"
    values, unit = (cells.astype(float), "") if is_numeric else _parsed(cells.astype(object), decimal, marks)
    # Instruments write 9.9e37, or the largest float, for an overload.
    return np.where(np.abs(values) < 9e37, values, np.nan), unit


def _parsed(cells: Cells, decimal: str | None, marks: bool) -> tuple[Vector, str]:
    codes, distinct = pd.factorize(cells)
    values = np.array([cell if isinstance(cell, Real | np.bool_) else np.nan for cell in distinct], dtype=float)
    if len(distinct) > _QUICK and decimal != ",":
        quick = pd.to_numeric(distinct, errors="coerce")
        if quick.dtype.kind == "f" and all(is_missing(str(cell)) for cell in distinct[np.isnan(quick)]):
            return np.append(quick, np.nan)[codes], ""
    counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
    spelled = [int(place) for place in np.flatnonzero(np.isnan(values)) if not is_missing(str(distinct[place]))]
    words = [place for place in spelled if _is_no_value(str(distinct[place]).strip(), counts[place], marks)]
    if 2 * counts[words].sum() < counts.sum():
        spelled = sorted(set(spelled) - set(words))
    try:
        values[spelled], unit = _spelled_quantities([str(distinct[place]) for place in spelled], decimal)
    except CellError as error:
        place = spelled[error.row]
        raise CellError(int(np.argmax(codes == place)), f"{quoted(str(distinct[place]).strip())} {error}") from None
    return np.append(values, np.nan)[codes], unit


def _is_no_value(cell: str, count: int, marks: bool) -> bool:
    """Tell whether a cell that comes ``count`` times among numbers stands for a lost reading."""
    is_word = count >= _REPEATED_STATUS and not any(map(str.isdigit, cell))
    is_mark = marks and len(cell) < 40 and _RECORDER_MARK.fullmatch(cell) is not None
    return (is_word or is_mark) and normalized(cell) not in _SWITCHES


def _spelled_quantities(cells: list[str], decimal: str | None) -> tuple[Vector, str]:
    split = [_split_unit(_without_typography(cell)) for cell in cells]
    units = {unit for text, unit in split if unit or text.strip("0.,")}  # 0 needs no unit
    if any(units) and (common := common_unit(units)):
        sizes = np.array([common[1].get(unit, 1.0) for _, unit in split])
        return _spelled_numbers([text.lower() for text, _ in split], decimal) * sizes, common[0]
    return _spelled_numbers(list(map(normalized, cells)), decimal), ""


def _spelled_numbers(texts: list[str], decimal: str | None) -> Vector:
    readings = {mark: np.array([_number(text, mark) for text in texts], dtype=float) for mark in MARKS}
    point, comma = readings.values()
    if (unread := np.isnan(point) & np.isnan(comma)).any():
        raise CellError(int(np.argmax(unread)), "is not a number. Correct the cell, or empty it.")
    fits = [mark for mark in MARKS if not np.isnan(readings[mark]).any()]
    if not fits:
        rarer = min(np.isnan(point), np.isnan(comma), key=np.sum)
        raise CellError(int(np.argmax(rarer)), "has another decimal mark than the other cells. Use one mark for all.")
    if len(fits) == 1 or np.array_equal(point, comma):
        return readings[fits[0]]
    if decimal is None and (with_comma := [row for row, text in enumerate(texts) if "," in text]):
        cause = f"may mean {comma[with_comma[0]]:g} or {point[with_comma[0]]:g}"
        raise CellError(with_comma[0], f"{cause}. Export it with a decimal point and no thousands separator.")
    return readings[decimal or "."]


def _split_unit(text: str) -> tuple[str, str]:
    found = None if _GRAMMARS["."].fullmatch(text) or _GRAMMARS[","].fullmatch(text) else _WITH_UNIT.fullmatch(text)
    return (found[1], found[2]) if found else (text, "")


def _grammar(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|\d+)"
    fraction = r"\.\d*" if mark == "." else r",\d+"
    return re.compile(rf"[-+]?(?:{whole}(?:{fraction})?|[{mark}]\d+)(?:[edED][-+]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("d", "e", ", '"), ",": str.maketrans(",d", ".e", ". '")}


def _number(text: str, mark: str) -> float | None:
    if text[:2] in ("+ ", "- "):
        text = text[0] + text[1:].lstrip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    elif text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    return float(text.translate(_TO_PYTHON[mark])) if _GRAMMARS[mark].fullmatch(text) else _SWITCHES.get(text)
