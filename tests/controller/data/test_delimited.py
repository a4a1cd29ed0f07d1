"""An ordinary variant of a text log reads as the clean file does; an ambiguous one is refused with its cause."""

import contextlib
import itertools

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from controller.problem import size_limits
from protocol.errors import InputError
from tests.controller.data.samples import NAMES, PERIOD, ROWS, U, Y, assert_clean, cells, codes, read, text

CLEAN = text()
HEADER, *LINES = CLEAN.splitlines(keepends=True)
BODY = "".join(LINES)
UNTIMED = {"period": PERIOD}


def comma(value):
    return str(value).replace(".", ",")


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def with_cell(row, column, cell, **options):
    rows = cells()
    rows[row][column] = cell
    return text(rows, **options)


def with_columns(names, extra, **options):
    return text([[*row, *extra(k)] for k, row in enumerate(cells())], [*NAMES, *names], **options)


def inserted(line, before=50):
    return HEADER + "".join(LINES[:before]) + line + "".join(LINES[before:])


VARIANTS = {
    **{f"separator {s!r}": text(separator=s) for s in (",", ";", "\t", "|", ", ", " ; ", "\t ", " | ")},
    **{f"line end {end!r}": text(end=end) for end in ("\r\n", "\r", "\r\r\n", ",\n", " \n", "\n\n", ",,,\r\n")},
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman")
    },
    **{f"decimal comma, {s!r}": text(cells(number=comma), separator=s) for s in (";", "\t", "|")},
    "decimal comma, quoted": text(cells(number=lambda x: f'"{comma(x)}"')),
    "decimal comma, spaces": text(cells(number=comma), [f'"{name}"' for name in NAMES], " "),
    "thousands": text(cells(number=lambda x: f'"{x:,}"')),
    "thousands, German": text(cells(number=german), separator=";"),
    "thousands, French": text(cells(number=lambda x: german(x).replace(".", "\u202f")), separator=";"),
    "thousands, Swiss": text(cells(number=lambda x: f"{x:,}".replace(",", "'")), separator=";"),
    "exponents": text(cells(number="{:+.9E}".format)),
    "Fortran's exponents": text(cells(number=lambda x: f"{x:.9E}".replace("E", "D"))),
    "a true minus sign": CLEAN.replace("-", "−"),
    "units in the cells": text([[f"{t} s", f"{u}W", f"{y} °C"] for t, u, y in cells()]),
    "all quoted": text([[f'"{cell}"' for cell in row] for row in [NAMES, *cells()]], None),
    "each line quoted whole": "".join(f'"{line}"\n' for line in CLEAN.splitlines()),
    "aligned": "".join("".join(f"{cell:>16}" for cell in row) + "\n" for row in [NAMES, *cells()]),
    "no last line end": CLEAN.rstrip(),
    "padded with NUL": CLEAN + "\0" * 50,
    "separator hint": "sep=;\n" + text(separator=";"),
    "title": "Heater test, 3 May\n\n" + CLEAN,
    "title from a spreadsheet": "Heater test,,\nOperator:,AB,\n,,\n" + CLEAN,
    "settings above": "Rate,2\nChannels,2\nStart,2024-05-03 10:00\nGain,1.5,2.5\n" + CLEAN,
    "a long preamble": "".join(f"setting {k} = {k}\n" for k in range(300)) + CLEAN,
    "units row": HEADER + "s,W,°C\n" + BODY,
    "units row in brackets": HEADER + "[s],[W],[-]\n" + BODY,
    "units row with gaps": HEADER + ",W,\n" + BODY,
    "units and kinds": HEADER + "TS,W,degC\n,Smp,Avg\n" + BODY,
    "groups above": ",Inputs,Outputs\n" + CLEAN,
    "units in the header": text(header=["Time [s]", "Heater Power (W)", "Temp °C"]),
    "header in capitals": text(header=[name.upper() for name in NAMES]),
    "header over two lines": text(header=["Time", '"Heater\nPower"', "Temp °C"]),
    "header in a comment": "# " + CLEAN,
    "rule under the header": HEADER + "-----,-----,-----\n" + BODY,
    "Markdown": "".join(f"| {' | '.join(row)} |\n" for row in [NAMES, ["---"] * 3, *cells()]),
    **{f"comments with {mark}": f"{mark} a, b\n" + inserted(f"{mark} 1,2,3\n") for mark in ("#", "%", "//", "!")},
    "comment after a row": with_cell(7, 2, f"{Y[7]}  # door opened, briefly"),
    "empty line": inserted("\n"),
    "empty row": inserted(",,\n"),
    "empty rows at the end": CLEAN + ",,\n" * 30,
    "empty first column": "".join("," + line for line in CLEAN.splitlines(keepends=True)),
    "repeated header": inserted(HEADER),
    "a remark among the rows": inserted("Valve opened by hand\n"),
    "totals": CLEAN + "Total,1000.5,20.5\n",
    "remark at the end": CLEAN + "\nEnd of export\n",
    "row labels": text([[str(k), *row] for k, row in enumerate(cells())], ["", *NAMES]),
    "row labels without a name": text(
        [[f'"{k + 1}"', *row] for k, row in enumerate(cells())], [f'"{n}"' for n in NAMES], " "
    ),
    "notes": with_columns(["Note"], lambda k: ['"wet, ""cold""; 1,5"' if k % 7 == 0 else ""]),
    "notes over two lines": with_columns(["Note"], lambda k: ['"a\nb"' if k == 9 else "ok"]),
    "notes with an inch mark": with_columns(["Note"], lambda k: ['the 3" pipe' if k in (9, 12) else "ok"]),
    "a column without a name": with_columns([""], lambda k: [str(k / 3)]),
    "notes with numbers": with_columns(["Note"], lambda k: ["23 °C, 71 m2, batch 2024 11"], separator="\t"),
    "aligned by tabs": "Time\tHeater Power\tTemp °C\n"
    + "".join(f"{t}\t{u}{chr(9) * (1 + (len(u) < 6))}{y}\n" for t, u, y in cells()),
    "notes in few rows": with_columns(["Note"], lambda k: ["check"] * (k == 9)),
    "mostly text": with_columns(list("abcde"), lambda k: ["2024-05-03 10:00:00", "pump 1 on", "auto", "ok", "a b c d"]),
    "a date and a short note": with_columns(["Date", "Note"], lambda k: ["2024-05-03 10:00:00", "ok"]),
    "newest first": HEADER + "".join(reversed(LINES)),
    "a row twice": inserted(LINES[49]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_as_the_clean_file(tmp_path, name):
    assert_clean(read(tmp_path, VARIANTS[name]))


@pytest.mark.parametrize(
    ("separator", "number"), [*itertools.product((";", "\t", " ", " \t "), (str, comma)), (",", str)]
)
@pytest.mark.parametrize("above", ["", "Heater test\n", "# logged 3 May\n"])
def test_without_a_header_columns_go_by_number(tmp_path, separator, number, above):
    content = above + text([row[1:] for row in cells(number=number)], None, separator)
    assert_clean(read(tmp_path, content, UNTIMED, u=1, y=2))


@pytest.mark.parametrize(
    ("name", "encoding"), [("Температура", "cp1251"), ("温度", "cp932"), ("Ciśnienie", "cp1250"), ("m/s²", "cp1252")]
)
def test_the_header_tells_the_code_page(tmp_path, name, encoding):
    assert_clean(read(tmp_path, text(header=[*NAMES[:2], name]).encode(encoding), y=name))


def test_data_encoding_settles_a_code_page_that_is_not_detected(tmp_path):
    content = CLEAN.encode("cp850")
    with pytest.raises(InputError, match=r"set data\.encoding"):
        read(tmp_path, content)
    assert_clean(read(tmp_path, content, {"time": "Time", "encoding": "cp850"}))
    with pytest.raises(InputError, match=r'data\.encoding: "dos" is unknown'):
        read(tmp_path, content, {"time": "Time", "encoding": "dos"})


@pytest.mark.parametrize("cell", ["", " ", "NaN", "n/a", "#N/A", "#DIV/0!", "-", "null", "inf", "Bad", "9.9e37", "?"])
@pytest.mark.parametrize("row", [0, 77, ROWS - 1])
def test_a_missing_reading_is_unknown_and_moves_nothing(tmp_path, cell, row):
    log = read(tmp_path, with_cell(row, 2, cell), UNTIMED)
    np.testing.assert_array_equal(log.outputs[:, 0], np.where(np.arange(ROWS) == row, np.nan, Y))
    np.testing.assert_array_equal(log.drives[:, 0], U)
    assert f"line {row + 2}" in log.findings[0].message


def test_switch_words_are_numbers(tmp_path):
    on = U > 1300
    log = read(tmp_path, with_columns(["Pump"], lambda k: ["ON" if on[k] else "off"]), u="Pump")
    np.testing.assert_array_equal(log.drives[:, 0], on)


@pytest.mark.parametrize(("line", "lost"), [(",,\n" * 5, 5), ("NaN,NaN,NaN\n", 1), (HEADER, 200)])
def test_an_untimed_log_keeps_its_interruptions_as_gaps(tmp_path, line, lost):
    log = read(tmp_path, inserted(line).replace("Time", "Other"), UNTIMED)
    np.testing.assert_array_equal(log.outputs[:, 0], np.insert(Y, 50, np.full(lost, np.nan)))


def test_a_last_line_that_is_cut_short_is_left_out(tmp_path):
    log = read(tmp_path, CLEAN + "100.0,13")
    assert_clean(log)
    assert "cut_short" in codes(log)


REFUSALS = {
    "text in a cell": (with_cell(30, 2, "about 3"), r'line 32, column "Temp °C": "about 3" is not a number'),
    "text in the first row": (with_cell(0, 2, "about 3"), "line 2, .* is not a number"),
    "text in the last row": (with_cell(ROWS - 1, 1, "1.2.3"), "line 201, .* is not a number"),
    "two decimal marks": (with_cell(30, 2, "1,5", separator=";"), "line 32, .* another decimal mark"),
    "bare decimal commas": (text(cells(number=comma)), "line 2: it has 6 cells, .* decimal comma"),
    "one cell too many": (with_cell(30, 2, "1,5"), "line 32: it has 4 cells"),
    "thousands or decimals": (
        text([[str(k), f'"{1 + k % 3},{100 + k}"', str(k % 7)] for k in range(ROWS)]),
        r"line 2, .* may mean 1\.1 or 1100",
    ),
    "a hole between spaces": (
        with_cell(30, 1, "", header=["Time", "Heater_Power", "Temp_°C"], separator=" "),
        "line 32: it has 2 of 3",
    ),
    "a name twice": (with_columns([NAMES[2]], lambda k: ["1"]), "columns 3 and 4 are all called"),
    "a misspelt name": (CLEAN.replace("Heater", "Heeter"), 'inputs.u: .* Did you mean "Heeter Power"'),
    "no header": (BODY, "no header .* Give its number"),
    "only a header": (HEADER, "no rows of numbers"),
    "empty": ("", "no rows of numbers"),
    "prose": ("Dear all,\nthe log follows tomorrow.\n", "no rows of numbers"),
    "binary": (bytes(range(256)) * 9, "binary data"),
    "one long line": ("1," * 60_000, "one sample on each line"),
    "too wide": (("1," * size_limits.MAX_COLUMNS + "1\n") * 3, "the limit is 2,000"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_names_the_file_the_place_and_the_cause(tmp_path, name):
    content, cause = REFUSALS[name]
    with pytest.raises(InputError, match=rf"log\.csv.*{cause}"):
        read(tmp_path, content)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(size_limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 1,000 MB"):
        read(tmp_path, None)


@pytest.mark.parametrize("excess", [1, 100, 1000])
def test_too_many_rows_are_refused(tmp_path, monkeypatch, excess):
    monkeypatch.setattr(size_limits, "MAX_ROWS", 5000)
    with pytest.raises(InputError, match="too many rows; the limit is 5,000"):
        read(tmp_path, b"a,b\n" + b"1,2\n" * (5000 + excess))


@pytest.mark.parametrize(("name", "cause"), [("absent.csv", "no such file"), (".", "this is a folder")])
def test_a_path_that_is_no_file(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, None, name=name)


SCRAPS = ["", "\n", '"', ",", ";", "\t", " ", "#", "x", "-", ":", "1e999", "1e-320", "\r", "é", "9" * 30, "1:2", HEADER]


@settings(max_examples=100, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(sorted(name for name, content in VARIANTS.items() if isinstance(content, str))),
    st.lists(st.tuples(st.integers(0, 1200), st.integers(0, 9), st.sampled_from(SCRAPS)), max_size=4),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path, name, edits):
    content = VARIANTS[name][:1200]
    for start, length, scrap in edits:
        content = content[:start] + scrap + content[start + length :]
    with contextlib.suppress(InputError):
        log = read(tmp_path, content)
        assert len(log.drives) == len(log.outputs) and not np.isinf(log.outputs).any()
