import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from protocol.errors import InputError
from protocol.process import linelog
from protocol.process.csvlog import SignalLog, escape_cell, unescape_cell
from protocol.process.linelog import MAX_WAITING_BYTES, LineLog
from protocol.process.logfiles import parts
from scripts.studies.lab.processes import PATIENCE, environment, wait_until


@pytest.fixture(autouse=True)
def _patient_close(monkeypatch):
    monkeypatch.setattr(linelog, "UNHURRIED_CLOSE_SECONDS", PATIENCE)


def unhurried():
    return False


def test_lines_reach_the_file_while_it_is_open_and_all_by_the_end(tmp_path):
    path = tmp_path / "log"
    with LineLog(path, unhurried) as log:
        log.write(b"first\n")
        wait_until(lambda: path.read_bytes() == b"first\n")
        for number in range(10_000):
            log.write(b"%d\n" % number)
    assert path.read_text().split() == ["first", *map(str, range(10_000))]
    assert log.dropped == 0


def test_nothing_that_exists_is_replaced(tmp_path):
    (tmp_path / "old").write_text("kept")
    (tmp_path / "link").symlink_to(tmp_path / "nowhere")
    for name, cause in (("old", "never overwritten"), ("link", "never"), (".", "folder"), ("a/b", "does not exist")):
        with pytest.raises(InputError, match=cause):
            LineLog(tmp_path / name)
    assert (tmp_path / "old").read_text() == "kept"


def test_a_log_without_a_line_leaves_no_file(tmp_path):
    LineLog(tmp_path / "log").close()
    assert not list(tmp_path.iterdir())


def test_a_stalled_disk_blocks_nothing_and_holds_bounded_memory(tmp_path, caplog):
    os.mkfifo(tmp_path / "pipe")  # nobody reads it, so the first write never ends
    line, count = b"x" * 999 + b"\n", 10_000
    with LineLog(tmp_path / "pipe") as log:
        for _ in range(count):
            log.write(line)
        assert (count - log.dropped) * len(line) <= MAX_WAITING_BYTES + len(line)
    assert log.dropped == count
    assert len(caplog.records) == 1 and "too slow" in caplog.text
    (tmp_path / "pipe").read_bytes()  # lets the thread end


def test_without_hurry_a_slow_disk_loses_nothing(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    read = []

    def let_the_disk_work():
        """``close`` asks whether to hurry only once its short wait is over."""
        read[:] = read or [(tmp_path / "pipe").read_bytes()]
        return False

    with LineLog(tmp_path / "pipe", let_the_disk_work) as log:
        log.write(b"late\n")
    assert (read, log.dropped) == ([b"late\n"], 0)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no /dev/full")
def test_a_full_disk_is_said_once(caplog):
    with LineLog(Path("/dev/full"), unhurried) as log:
        for count in (1, 2):
            log.write(b"line\n")
            wait_until(lambda count=count: log.dropped == count)
    assert len(caplog.records) == 1 and "No space" in caplog.text


def test_a_disk_that_fills_and_is_freed_holds_only_whole_lines(tmp_path):
    program = """
import resource, sys, time, pathlib
from protocol.process import linelog
linelog.UNHURRIED_CLOSE_SECONDS = 100
_, most = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (25, most))
with linelog.LineLog(pathlib.Path(sys.argv[1]), lambda: False) as log:
    for _ in range(3):
        log.write(b"123456789\\n")
    while not log.dropped:
        time.sleep(0.01)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
    log.write(b"again\\n")
"""
    subprocess.run([sys.executable, "-c", program, tmp_path / "log"], check=True, env=environment(), timeout=PATIENCE)
    assert (tmp_path / "log").read_text() == "123456789\n123456789\nagain\n"


@pytest.mark.parametrize(("keep", "first"), [(None, 0), (3, 70), (1, 90)])
def test_parts_begin_with_their_own_header_and_only_the_oldest_are_deleted(tmp_path, keep, first):
    path = tmp_path / "run.jsonl"
    with LineLog(path, unhurried, rotate=44, keep=keep) as log:
        for number in range(100):
            if log.new_part_due:
                log.start_part(b"#%02d\n" % number)
            log.write(b"%03d\n" % number)
    expected = [[f"#{start:02}", *(f"{n:03}" for n in range(start, start + 10))] for start in range(first, 100, 10)]
    assert [part.read_text().split() for part in parts(path)] == expected
    assert sorted(tmp_path.iterdir()) == parts(path) and (log.dropped, log.vanished) == (0, 0)


def test_parts_of_an_earlier_log_are_not_mixed_with_new_ones(tmp_path):
    (tmp_path / "run.000004.jsonl").write_text("old\n")
    with pytest.raises(InputError, match="earlier log"):
        LineLog(tmp_path / "run.jsonl", rotate=100)


def replace(path):
    path.with_name("new").write_text("someone else's\n")
    path.with_name("new").replace(path)


@pytest.mark.parametrize(
    ("harm", "said", "others"),
    [
        (Path.unlink, "deleted", []),
        (lambda path: shutil.rmtree(path.parent), "deleted", []),
        (lambda path: os.truncate(path, 0), "truncated", []),
        (lambda path: os.truncate(path, 9), "truncated", ["time,u,y\n"]),
        (replace, "deleted", ["someone else's\n"]),
        (lambda path: path.rename(path.with_name("moved")), "moved", ["time,u,y\n0,1,2\n"]),
    ],
)
def test_a_log_that_is_taken_away_goes_on_in_a_new_file(tmp_path, caplog, harm, said, others):
    path = tmp_path / "log.csv"
    with LineLog(path, unhurried, keep=1) as lines:
        log = SignalLog(lines, ["u"], ["y"])
        log.write(0, {"u": 1}, {"y": 2})
        wait_until(lambda: path.read_text().count("\n") == 2)
        harm(path)
        wait_until(lambda: lines.new_part_due)
        log.write(1, {"u": 3}, {"y": 4})
        log.write(2, {"u": 5}, {"y": 6})
    assert path.read_text() == "time,u,y\n1,3,4\n2,5,6\n"
    assert [other.read_text() for other in tmp_path.iterdir() if other != path] == others
    assert len(caplog.records) == 1 and said in caplog.text
    assert (lines.dropped, lines.vanished) == (0, said != "moved")


def test_a_name_is_never_a_formula_and_can_be_read_back(tmp_path):
    names = ["+cmd", "@SUM(1,2)", "=1", "-x", "'=1", "'a", "a-b"]
    with LineLog(tmp_path / "log.csv", unhurried) as lines:
        SignalLog(lines, names, []).write(0, {}, {})
    assert (tmp_path / "log.csv").read_text().startswith("time,'+cmd,\"'@SUM(1,2)\",'=1,'-x,''=1,'a,a-b\n")
    assert [unescape_cell(escape_cell(name)) for name in names] == names


def counted(lines, ended):
    return b"%3d %d\n" % (lines, ended)


def test_a_header_comes_to_say_how_many_lines_its_part_was_given(tmp_path, monkeypatch):
    path = tmp_path / "log"
    with LineLog(path, unhurried, rotate=100) as log:
        log.start_part(counted(0, False), counted)
        log.write(b"a\n")
        assert log.free_bytes == 92
        log.start_part(counted(0, False), counted)
        log.write(b"b\n")
        monkeypatch.setattr(linelog, "MAX_WAITING_BYTES", -1)
        log.write(b"lost\n")
        wait_until(lambda: len(parts(path)) == 2 and path.read_text() == "  2 0\nb\n")  # a kill now would show the loss
    assert [part.read_text() for part in parts(path)] == ["  1 1\na\n", "  2 1\nb\n"]


def test_a_part_that_cannot_be_renamed_grows_on(tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise PermissionError(13, "in use")

    monkeypatch.setattr(Path, "rename", refuse)
    with LineLog(tmp_path / "log", unhurried) as log:
        for line in (b"a\n", b"b\n", b"c\n"):
            log.start_part(counted(0, False), counted)
            log.write(line)
    assert (tmp_path / "log").read_text() == "  3 1\na\nb\nc\n" and "in use" in caplog.text
