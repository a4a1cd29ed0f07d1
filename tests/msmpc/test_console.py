import os
import subprocess
import sys

import pytest

from tests.processes import environment

SAY = [sys.executable, "-c", "from msmpc.console import say; say('温度 ok'); say('more')"]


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
def test_a_result_that_does_not_fit_the_disk_is_an_error():
    with open("/dev/full", "wb") as full:
        command = [*SAY[:2], SAY[2].replace("say", "deliver")]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, env=environment())
    assert done.returncode == 1 and b"cannot write to standard output" in done.stderr
