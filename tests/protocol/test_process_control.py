import os
import signal
import subprocess
import sys

import pytest

from protocol.process import realtime
from tests.processes import environment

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
    subprocess.run([sys.executable, "-c", _SIGNALLED, str(int(number))], check=True, env=environment(), timeout=60)


def test_a_refused_cpu_or_priority_is_a_warning(monkeypatch, caplog):
    def refuse(*_):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "sched_setscheduler", refuse, raising=False)
    realtime.tune_thread(4095, 50)
    assert "--cpu 4095 was refused" in caplog.text and "--priority 50 was refused" in caplog.text
