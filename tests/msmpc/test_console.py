import os
import subprocess
import sys

import pytest

from msmpc.formats.designfile import save_design
from tests.operating import served_loop, small_design
from tests.processes import MSMPC, PATIENCE, environment
from tests.runlogs import step, write_run

SAY = [sys.executable, "-c", "from msmpc.terminal.console import say; say('温度 ok'); say('more')"]


def test_a_closed_pipe_is_no_failure():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(SAY, stdout=writer, stderr=subprocess.PIPE, env=environment())
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_name_that_the_terminal_cannot_show_is_escaped():
    done = subprocess.run(SAY, capture_output=True, env=environment() | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stdout) == (0, b"\\u6e29\\u5ea6 ok\nmore\n")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that plays a full disk")
@pytest.mark.parametrize("command", ["report", "verify", "watch", "watch --once"])
@pytest.mark.parametrize("style", [[], ["--json"]], ids=["text", "json"])
def test_a_result_that_does_not_fit_the_disk_is_an_error(command, style, tmp_path):
    save_design(small_design(), tmp_path / "small.npz")
    with open("/dev/full", "wb") as full, served_loop() as loop:
        arguments = {
            "report": [write_run(tmp_path / "run.jsonl", map(step, range(5)))],
            "verify": [tmp_path / "small.npz", "--trials=2", "--steps=20", "--jobs=1"],
        }.get(command, ["--operator", loop.address])
        line = [*MSMPC, *command.split(), *arguments, *style]
        done = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, env=environment(), timeout=PATIENCE)
    assert done.returncode == 1 and b"cannot write to standard output" in done.stderr
    assert b"Traceback" not in done.stderr
