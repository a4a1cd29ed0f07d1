import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from protocol.errors import InputError
from protocol.process.linelog import CLOSE_SECONDS, MAX_WAITING_BYTES, LineLog
from tests.processes import environment, wait_until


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
    reader = threading.Timer(CLOSE_SECONDS + 0.2, lambda: read.append((tmp_path / "pipe").read_bytes()))
    reader.start()
    with LineLog(tmp_path / "pipe", unhurried) as log:
        log.write(b"late\n")
    reader.join()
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
from protocol.process.linelog import LineLog
_, most = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (25, most))
with LineLog(pathlib.Path(sys.argv[1]), lambda: False) as log:
    for _ in range(3):
        log.write(b"123456789\\n")
    while not log.dropped:
        time.sleep(0.01)
    time.sleep(0.05)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
    log.write(b"again\\n")
"""
    subprocess.run([sys.executable, "-c", program, tmp_path / "log"], check=True, env=environment(), timeout=60)
    assert (tmp_path / "log").read_text() == "123456789\n123456789\nagain\n"
