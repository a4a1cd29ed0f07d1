"""Reading what a microcontroller prints and a serial monitor saves: ``label:value`` pairs and stamped lines."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from controller.arrays import Indices
from controller.data.formats import layout
from controller.data.formats.delimited import read_delimited
from controller.data.formats.lines import TextLines
from controller.data.formats.table import Cells, Header, Table, check_size, cut_short_note, sparse_table
from controller.data.formats.units import time_unit
from controller.problem.findings import Finding
from protocol.errors import InputError

_DATE = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4},?[ T_]|[A-Z][a-z]{2} +\d\d? )"
_CLOCK = (
    rf"(?>{_DATE}?\d+:\d\d:\d\d(?:[.:]\d+(?:,\d{{3}}(?=\]))?|,\d{{3}}(?=[ \]]))?(?: ?[AP]M)?(?:Z| ?[-+]\d\d:?\d\d\b)?)"
)
_COUNT = r"\d+(?:\.\d+)?(?: ?m?s\b)?"
# In brackets, before an arrow, or the milliseconds of an ESP-IDF log.
_MARKED = rf"[\[(<] *({_CLOCK}|{_COUNT}) *[\])>]:?|({_CLOCK}) *(?:-?>|: )|[EWIDV] \((\d+)\)"
_STAMPS = {
    "marked": re.compile(rf"\s*(?:{_MARKED})\s*"),
    # Only white space separates this stamp from a row that has a separator of its own.
    "spaced": re.compile(rf"\s*({_CLOCK})\s+"),
    "any": re.compile(rf"\s*(?:{_MARKED}|({_CLOCK}|{_COUNT})(?: *->|[:,;|\s]))\s*"),
    # After words, as in "Stats 1000.3:" or "[INFO] 12:00:01". What follows "Sample" counts the rows, and not the time.
    "worded": re.compile(
        r"(?:(?!(?i:step|sample|iter|count|cycle|loop|frame|line|seq|row|n\b))(?:\[\w+\]:?|[A-Za-z_]+) +){1,3}"
        rf"(?:{_MARKED}|({_CLOCK}|{_COUNT})(?: *->|[:,;|\s]))\s*"
    ),
}
_OWN_ROW = re.compile(r"(?=.*(\.|;|,.*,))[-+.\d]+([,;] ?[-+.\w]*)+")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")

_WORD = r"[^\W\d][\w./-]{0,40}+"
_NUMBER = r"[-+]?(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_UNIT = r"%|[°*] ?[CF]?|deg[CF]?|[CFK]|[kmµuM]?(?:V|A|W|Pa|Hz|s|m|g|N|bar)|hPa|rpm|RPM|ppm"
_PAIR = re.compile(
    rf"(?<![\w./-])(?:(?P<words>{_WORD}(?: {_WORD}){{0,3}}(?: \d\d?(?=: | =))?(?: ?[(\[][^()\[\]]{{1,12}}[)\]])?)"
    rf'(?:"? *:| +=)|(?P<word>{_WORD}(?:[(\[][^()\[\]]{{1,12}}[)\]])?)=|(?P<sign>\w?@):)[ \t]*"?'
    r"(?:(?P<stamp>\d{4,}):(?=[-\d]))?"  # Teleplot's label:time:value
    rf"(?:(?P<value>{_CLOCK}|(?P<number>{_NUMBER})(?: ?(?:{_UNIT})(?! *[:=])| ?[^\s\d,;|:=\"}}]{{1,8}}"
    r"(?= *(?:$|[,;|\t])))?)"
    rf'(?=$|[\s,;|"}}\])])|(?P<text>[^\s,;|:="}}]++)(?! *[:=]))'
)
_SECTION = re.compile(rf"({_WORD}): +(?={_WORD}=|$)")
_LOOSE_NUMBER = re.compile(rf"(?<![\w.]){_NUMBER}(?!\w)")
_EPOCH = re.compile(r"\s(\d{10,19})$")  # ends a line of InfluxDB's line protocol
_LABELLED_SHARE = 0.4  # of the lines; the others may be messages


def read_text(lines: TextLines, source: str) -> Table:
    """Return the table in a text of labelled values, of stamped rows or of plain delimited rows."""
    sample = [line for n in layout.sample_rows(len(lines), 120) if (line := _COLOUR.sub("", lines[n]).strip())]
    # The number after a word is a stamp if it rises, and otherwise a value or a part of a name, as in "Zone 2:".
    worded = [[*map(float, re.findall(r"\d+\.?\d*", _split_stamp(line, "worded")[0]))] for line in sample]
    rises = sum(earlier < later for earlier, later in pairwise(filter(None, worded)))
    stamped = sum(bool(_split_stamp(line, "any")[0]) for line in sample)
    is_worded = rises > max(stamped, 0.9 * sum(map(bool, worded)) - 1, _LABELLED_SHARE * len(sample))
    for form in ("worded", "any")[not is_worded :]:
        if sum(_is_labelled(_split_stamp(line, form)[1]) for line in sample) > _LABELLED_SHARE * len(sample):
            return _read_labelled(lines, source, form)
    for form in ("marked", "spaced"):
        rests = [rest for stamp, rest in (_split_stamp(line, form) for line in sample) if stamp]
        rows = sum(bool(_OWN_ROW.fullmatch(rest) if form == "spaced" else rest[:1] not in ",;|") for rest in rests)
        if rows > 0.8 * len(sample):
            stamps, rests = map(list, zip(*(_split_stamp(_COLOUR.sub("", line), form) for line in lines), strict=True))
            return _with_stamps(read_delimited(TextLines.of(rests), source), np.array(stamps, dtype=object))
    return read_delimited(lines, source)


def _split_stamp(line: str, form: str) -> tuple[str, str]:
    """Split a line into its time stamp, which may be empty, and the rest."""
    found = _STAMPS[form].match(line)
    if found is None:
        return "", line
    stamp = re.sub(r"(\.\d+),(\d{3})$", r"\1\2", found[found.lastindex or 0])
    unit = " ms" if found.lastindex == 3 else " s" if re.fullmatch(r"\d+\.\d+", stamp) and found[1] else ""
    if form == "worded" and stamp[-1].isdigit() and ":" not in stamp:
        word = line[: found.start(found.lastindex or 0)].split()[-1]
        unit = f" {time_unit(word) or 's' * ('.' in stamp)}".rstrip()
    return stamp + unit, line[found.end() :]


def _is_labelled(line: str) -> bool:
    """Tell whether a line's numbers have labels. A delimited row with one labelled cell does not count."""
    line = line[:2000]
    pairs = sum(pair["number"] is not None for pair in _PAIR.finditer(line))
    rest = _PAIR.sub("x", line)
    return pairs >= max(1, len(_LOOSE_NUMBER.findall(rest))) and not re.search(rf'[,;|\t] *"?{_NUMBER}', rest)


def _stamp_header(names: Sequence[str]) -> str:
    taken = {name.casefold() for name in names}
    return next((name for name in ("time", "timestamp") if name not in taken), "line time")


def _with_stamps(table: Table, stamps: Cells) -> Table:
    """Add the time stamps of a table's lines as its first column."""
    assert table.lines is not None
    own = stamps[table.lines - 1]

    def reader(columns: Sequence[int], rows: Indices | slice) -> list[Cells]:
        inner = iter(table.reader([column - 1 for column in columns if column], rows))
        return [next(inner) if column else own[rows] for column in columns]

    name = _stamp_header([header.name for header in table.headers])
    return replace(table, headers=(Header(name), *table.headers), reader=reader)


def _labels(pairs: Sequence[re.Match[str]], line: str) -> list[str]:
    """Return the label of each pair. One that comes twice gets the name of its section, as in ``bed: temp=60``."""
    labels = [pair["words"] or pair["word"] or pair["sign"] for pair in pairs]
    if len(set(labels)) == len(labels):
        return labels
    sections = [["", *_SECTION.findall(line[: pair.start()])][-1] for pair in pairs]
    return [f"{own}.{n}" if own and labels.count(n) > 1 else n for own, n in zip(sections, labels, strict=True)]


def _read_labelled(lines: TextLines, source: str, form: str) -> Table:
    """Return a table with a column for each label. A row ends when a label comes again or the stamp changes."""
    columns: dict[str, dict[int, str]] = defaultdict(dict)
    stamps: dict[int, str] = {}
    starts: list[int] = []
    findings: tuple[Finding, ...] = ()
    for number, line in enumerate(lines):
        stamp, rest = _split_stamp(_COLOUR.sub("", line).strip(), form)
        if not stamp and (epoch := _EPOCH.search(rest)) and not rest[: epoch.start()].endswith((":", "=")):
            stamp, rest = epoch[1], rest[: epoch.start()]
        found = list(_PAIR.finditer(rest))
        pairs = dict(zip(_labels(found, rest), (pair["value"] or pair["text"] for pair in found), strict=True))
        stamp = next((f"{pair['stamp']} ms" for pair in found if pair["stamp"]), stamp)
        if not pairs or rest.startswith(("#", "//")):
            continue
        row = len(starts) - 1
        if number == len(lines) - 1 and set(pairs) < {label for label, cells in columns.items() if row in cells}:
            findings = (cut_short_note(len(lines)),)
            break
        if row < 0 or stamp != stamps.get(row, "") or any(row in columns[label] for label in pairs):
            row += 1
            starts.append(number + 1)
            if stamp:
                stamps[row] = stamp
        for label, value in pairs.items():
            columns[label][row] = value.removesuffix("i") if value[:-1].isdigit() else value
    # A label that comes only once is from a greeting, or from a line that the monitor joined in the middle.
    kept = {label: cells for label, cells in columns.items() if len(cells) > 1}
    if not kept:
        raise InputError(f"{source}: there are no rows of numbers. Print each sample as label:value pairs on a line.")
    check_size(source, len(starts), len(kept))
    kept = ({_stamp_header(list(kept)): stamps} if stamps else {}) | kept
    headers = [Header(label, aliases=(*label.split()[-1:], label.rpartition(".")[2])) for label in kept]
    return replace(sparse_table(source, headers, list(kept.values()), np.array(starts)), findings=findings)
