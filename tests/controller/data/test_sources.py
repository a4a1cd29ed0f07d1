"""Workbooks, MAT files, arrays and DataFrames read as the text file does."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from controller.data.formats.sources import read_tables
from controller.data.load import log_from_table
from protocol.errors import InputError
from tests.controller.data.samples import NAMES, PERIOD, ROWS, T, U, Y, assert_clean, problem, read, text

MATRIX = np.column_stack([T, U, Y])
DATA = MATRIX.tolist()
FRAME = pd.DataFrame(MATRIX, columns=NAMES)
MIDNIGHT = datetime(2024, 2, 1, 23, 59, 30)


def read_book(folder, sheets, data=None, name="log.xlsx"):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / name)
    return read(folder, None, data, name)


def stamped(stamp):
    return [NAMES, *([stamp(MIDNIGHT + timedelta(seconds=t)), u, y] for t, u, y in DATA)]


BOOKS = {
    "plain": {"Log": [NAMES, *DATA]},
    "title, units and totals": {"Log": [["Heater test"], [], NAMES, ["s", "W", "°C"], *DATA, [], ["Total", 1.5, 2.5]]},
    "away from the corner": {"Log": [[], [], *([None, None, *row] for row in [NAMES, *DATA])]},
    "numbers as text": {"Log": [NAMES, *([str(cell).replace(".", ",") for cell in row] for row in DATA)]},
    "behind a cover sheet": {"About": [["Rig", 3], ["Operator", "AB"]], "Empty": [], "Log": [NAMES, *DATA]},
    "beside another table": {"Weather": [["Time", "Wind"], *([k, k % 5] for k in range(300))], "Log": [NAMES, *DATA]},
    "a remark among the rows": {"Log": [NAMES, *DATA[:50], ["Valve opened by hand"], *DATA[50:]]},
    "a repeated header": {"Log": [NAMES, *DATA[:50], NAMES, *DATA[50:]]},
    "dates": {"Log": stamped(lambda stamp: stamp)},
    "times of day": {"Log": stamped(datetime.time)},
    "durations": {"Log": stamped(lambda stamp: stamp - MIDNIGHT)},
    "all in the first column": {"Log": [[line] for line in text().splitlines()]},
}


@pytest.mark.parametrize("name", BOOKS)
def test_a_workbook_reads_as_the_clean_file(tmp_path, name):
    assert_clean(read_book(tmp_path, BOOKS[name]))


def test_the_content_and_not_the_name_tells_the_kind(tmp_path):
    assert_clean(read_book(tmp_path, BOOKS["plain"], name="log.csv"))
    assert_clean(read(tmp_path, text(separator="\t"), name="log.xls"))


def test_two_sheets_with_the_columns_need_a_choice(tmp_path):
    sheets = {"Monday": [NAMES, *(2 * MATRIX).tolist()], "Tuesday": [NAMES, *DATA]}
    with pytest.raises(InputError, match=r'"Monday" and "Tuesday" each have .* data\.sheet'):
        read_book(tmp_path, sheets)
    with pytest.raises(InputError, match='Did you mean "Tuesday"'):
        read_book(tmp_path, sheets, {"time": "Time", "sheet": "Tusday"})
    assert_clean(read_book(tmp_path, sheets, {"time": "Time", "sheet": "Tuesday"}))


def test_a_table_of_one_row(tmp_path):
    (tmp_path / "one.csv").write_text("time,T.max\n0,0.5\n")
    (table,) = read_tables(tmp_path / "one.csv")
    assert ([header.name for header in table.headers], table.read([1])[0].tolist()) == (["time", "T.max"], [0.5])


def test_a_misnamed_sheet_is_refused_although_there_is_only_one(tmp_path):
    with pytest.raises(InputError, match=r"data\.sheet"):
        read_book(tmp_path, BOOKS["plain"], {"time": "Time", "sheet": "Tuesday"})


def test_a_stray_cell_in_the_far_corner_is_refused_before_it_takes_all_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="column XFD and row 1,048,576"):
        read(tmp_path, None, name="log.xlsx")


def test_a_bad_cell_is_named_by_its_row_on_the_sheet(tmp_path):
    with pytest.raises(InputError, match=r'line 33, column "Heater Power": "high" is not a number'):
        read_book(tmp_path, {"Log": [["Title"], NAMES, *DATA[:30], [T[30], "high", 1.0], *DATA[31:]]})


@pytest.mark.parametrize(
    ("variables", "columns"),
    [
        ({"t": T, "u": U[:, None], "y": Y, "Ts": 0.5, "note": "rig 3"}, ("t", "u", "y")),
        ({"data": MATRIX}, (1, 2, 3)),
        ({"data": MATRIX.T}, ("data.1", "data.2", "data.3")),
        ({"out": {"t": T, "signals": {"u": U, "y": Y}}, "other": np.ones((500, 2))}, ("out.t", "out.signals.u", "y")),
    ],
)
@pytest.mark.parametrize("packed", [False, True])
def test_a_mat_file(tmp_path, variables, columns, packed):
    savemat(tmp_path / "log.mat", variables, do_compression=packed)
    assert_clean(read(tmp_path, None, {"time": columns[0]}, "log.mat", u=columns[1], y=columns[2]))


def test_a_damaged_tag_does_not_reach_scipy_which_would_crash(tmp_path):
    savemat(tmp_path / "log.mat", {"data": MATRIX})
    content = bytearray((tmp_path / "log.mat").read_bytes())
    content[-MATRIX.nbytes - 8] = 255
    with pytest.raises(InputError, match="wrong tag"):
        read(tmp_path, bytes(content), name="log.mat")


def test_a_mat_file_of_version_4(tmp_path):
    savemat(tmp_path / "log.mat", {"data": MATRIX}, format="4")
    assert_clean(read(tmp_path, None, {"time": 1}, "log.mat", u=2, y=3))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"MATLAB 7.3 MAT-file" + bytes(600), "'-v7'"),
        (b"MATLAB 5.0 MAT-file" + bytes(range(200)), "damaged"),
        (b"PK\x03\x04" + bytes(100), "not a workbook"),
        (b"\xd0\xcf\x11\xe0" + bytes(900), "not a workbook"),
        (b"\x1f\x8b\x08\x00" + bytes(100), "Unpack it"),
        (b"PAR1\x15\x00" + bytes(100), "Parquet"),
    ],
)
def test_files_that_cannot_be_read(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        FRAME.set_index("Time"),
        FRAME.convert_dtypes(),
        FRAME.astype(str),
        FRAME.to_records(),
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
        FRAME.assign(Time=pd.Timestamp("2024-01-01") + pd.to_timedelta(T, unit="s")).set_index("Time"),
        dict(zip(NAMES, (T, U[:, None], pd.Series(Y)), strict=True)),
    ],
)
def test_named_columns_from_python(table):
    assert_clean(log_from_table(problem(), table))


@pytest.mark.parametrize("table", [MATRIX, DATA, pd.DataFrame(MATRIX)])
def test_an_arrays_columns_are_taken_in_order(table):
    assert_clean(log_from_table(problem({"time": 1}, u=None, y=None), table))


def test_the_callers_array_is_left_alone_and_hashed():
    spiked = MATRIX.copy()
    spiked[50, 2] = 1e3
    logs = [log_from_table(problem({"time": 1}, u=2, y=3), table) for table in (spiked, MATRIX, MATRIX.copy())]
    assert spiked[50, 2] == 1e3 and np.isnan(logs[0].outputs[50, 0])
    assert logs[0].sha256 != logs[1].sha256 == logs[2].sha256


@pytest.mark.parametrize("hole", [None, pd.NA, np.inf, np.ma.masked])
def test_any_missing_value_from_python(hole):
    y = np.ma.array(Y, copy=True) if hole is np.ma.masked else list(Y)
    y[9] = hole
    log = log_from_table(problem(), dict(zip(NAMES, (T, U, y), strict=True)))
    np.testing.assert_array_equal(log.outputs[:, 0], np.where(np.arange(ROWS) == 9, np.nan, Y))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (Y, "not a table"),
        (None, "not a table"),
        ({"a": U, "b": Y[1:]}, "199 and 200 rows"),
        ({"a": MATRIX}, "one vector for each signal"),
        (MATRIX[:, 1:].T, "one row a sample"),
        (FRAME[:0], "no rows|no column"),
        ({"u": U + 1j, "y": Y}, "is not a number"),
    ],
)
def test_what_is_no_table(table, cause):
    with pytest.raises(InputError, match=cause):
        log_from_table(problem({"period": PERIOD}, u=None, y=None), table)


def test_rows_choose_a_part():
    log = log_from_table(problem({"time": "Time", "rows": [20, 150]}), FRAME)
    np.testing.assert_array_equal(log.outputs[:, 0], Y[20:150])
    with pytest.raises(InputError, match="beyond the log's 200 data rows"):
        log_from_table(problem({"time": "Time", "rows": [0, 201]}), FRAME)


def test_one_column_cannot_be_two_signals():
    with pytest.raises(InputError, match=r"outputs\.y: .* also that of inputs\.u"):
        log_from_table(problem(y=2), FRAME)


def test_an_untimed_log_needs_a_period():
    with pytest.raises(InputError, match=r"data\.period: this is missing"):
        log_from_table(problem({}), FRAME.drop(columns="Time"))
