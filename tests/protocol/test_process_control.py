import os
import select
import signal
import subprocess
import sys

import pytest

from protocol.process import realtime
from scripts.studies.lab.processes import PATIENCE, environment

_SIGNALLED = """
import os, signal, sys, time
from protocol.process.stopping import StopFlag
number = int(sys.argv[1])
before = signal.getsignal(number)
with StopFlag() as stop:
    signal.signal(number, signal.SIG_DFL)  # as a solver that swaps the handler does
    os.kill(os.getpid(), number)
    while not stop.requested:
        time.sleep(0.001)
assert signal.getsignal(number) == before and not signal.pthread_sigmask(signal.SIG_BLOCK, [])
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_signal_sets_the_flag_even_if_a_library_takes_the_handler(number):
    subprocess.run(
        [sys.executable, "-c", _SIGNALLED, str(int(number))], check=True, env=environment(), timeout=PATIENCE
    )


def test_a_refused_cpu_or_priority_is_a_warning(monkeypatch, caplog):
    def refuse(*_):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "sched_setscheduler", refuse, raising=False)
    realtime.tune_thread(4095, 50)
    assert "--cpu 4095 was refused" in caplog.text and "--priority 50 was refused" in caplog.text


_CHATTY = """
import ctypes, logging, os, sys
from protocol.process import diagnostics, output
if sys.argv[2] == "patient":
    diagnostics._DRAIN_SECONDS = output._RELAY_SECONDS = None
puts = ctypes.PyDLL(None).puts  # it keeps the interpreter's lock, as a solver may
with diagnostics.warnings_to_stderr(), output.unblocked_output():
    print("ready")
    sys.stdin.read()
    for _ in range(int(sys.argv[1])):
        puts(b"c" * 999)
        print("p" * 999)
        print("e" * 999, file=sys.stderr)
        logging.getLogger("msmpc").warning("w" * 999)
print("done")
"""


@pytest.mark.parametrize("channel", [os.pipe, os.openpty], ids=["pipe", "terminal"])
def test_output_that_nobody_reads_neither_blocks_the_loop_nor_the_exit(channel):
    reader, writer = channel()
    program = [sys.executable, "-c", _CHATTY, "2000", "hurried"]
    process = subprocess.Popen(program, stdin=subprocess.PIPE, stdout=writer, stderr=writer, env=environment())
    try:
        assert select.select([reader], [], [], PATIENCE)[0] and os.read(reader, 5) == b"ready"
        process.communicate(timeout=PATIENCE)
    finally:
        process.kill()
    assert process.returncode == 0
    os.close(reader)
    os.close(writer)


def test_output_that_is_read_arrives_whole():
    program = [sys.executable, "-c", _CHATTY, "1", "patient"]
    done = subprocess.run(program, input="", capture_output=True, text=True, env=environment())
    assert sorted(done.stdout.split()) == ["c" * 999, "done", "p" * 999, "ready"]
    assert "e" * 999 in done.stderr
