"""Each case runs in a real process with real workers. The calls' own generator acts while the pool starts."""

import os
import signal
import subprocess
import sys

import pytest

from msmpc.verification.cores import on_cores
from protocol.errors import MsmpcError
from scripts.studies.lab.processes import PATIENCE, environment

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")

START = """
import multiprocessing, multiprocessing.connection, os, signal, sys, threading, time
from msmpc.verification.cores import on_cores

signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))

def calls(seconds, action):
    # The pool takes its first calls while it starts. The action comes once it has workers.
    for _ in range(4):
        if multiprocessing.active_children() and action:
            action = action()
        yield (seconds,)

def fail_in_a_thread():
    (thread := threading.Thread(target=lambda: 1 / 0)).start()
    thread.join()
"""


def outcome(script):
    """It runs in a process group of its own, as under a shell."""
    command = [sys.executable, "-c", START + script]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=PATIENCE, env=environment(), start_new_session=True
    )
    return done.returncode, done.stdout.strip(), done.stderr


def test_results_come_in_the_order_of_the_calls():
    calls = [(number, 2) for number in range(20)]
    assert list(on_cores(pow, calls, 1)) == list(on_cores(pow, calls, 2)) == [number**2 for number in range(20)]


def test_a_worker_that_dies_is_named_as_the_cause():
    with pytest.raises(MsmpcError, match="a worker was killed"):
        list(on_cores(os._exit, [(1,)] * 2, 2))


def test_an_error_in_another_thread_is_shown_unless_the_pool_is_cancelled():
    code, _, errors = outcome("list(on_cores(time.sleep, calls(0, fail_in_a_thread), 2))")
    assert code == 0 and "ZeroDivisionError" in errors
    code, _, errors = outcome("""
list(on_cores(time.sleep, calls(600, lambda: fail_in_a_thread() or signal.raise_signal(signal.SIGTERM)), 2))
""")
    assert code == 128 + signal.SIGTERM and "Traceback" not in errors


@pytest.mark.parametrize(("name", "setting"), [("SIGINT", "signal.default_int_handler"), ("SIGHUP", "signal.SIG_IGN")])
def test_workers_outlast_ctrl_c_and_an_ignored_hangup(name, setting):
    """It is the parent that ends them."""
    code, said, errors = outcome(f"""
signal.signal(signal.{name}, {setting})
print(list(on_cores(signal.raise_signal, [(signal.{name},)] * 2, 2)))
""")
    assert (code, said) == (0, "[None, None]"), errors


def test_a_signal_that_ends_the_workers_too_is_not_blamed_on_memory():
    code, _, errors = outcome("""
def signal_the_group():
    sentinels = [worker.sentinel for worker in multiprocessing.active_children()]
    os.killpg(0, signal.SIGTERM)
    multiprocessing.connection.wait(sentinels)

list(on_cores(time.sleep, calls(600, signal_the_group), 2))
""")
    assert code == 128 + signal.SIGTERM and "memory" not in errors
