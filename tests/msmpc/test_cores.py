"""Each race is held open in a real process with real workers, so that it is met on every run."""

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
import joblib, multiprocessing, os, signal, sys, time
from joblib.externals.loky import process_executor as pool
from msmpc.verification.cores import on_cores

signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))

def after(owner, name, action):
    method = getattr(owner, name)
    setattr(owner, name, lambda *arguments, **named: (method(*arguments, **named), action())[0])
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


def test_a_stop_before_the_pool_has_queued_its_calls_prints_no_traceback():
    code, _, errors = outcome("""
after(pool._ExecutorManagerThread, "add_call_item_to_queue", lambda: time.sleep(0.5))
after(pool.ProcessPoolExecutor, "submit", lambda: (time.sleep(0.03), signal.raise_signal(signal.SIGTERM)))
list(on_cores(time.sleep, [(600,)] * 8, 2))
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
def signal_once_there_are_workers():
    if multiprocessing.active_children():
        os.killpg(0, signal.SIGTERM)
        time.sleep(0.3)

after(joblib.Parallel, "_register_new_job", signal_once_there_are_workers)
list(on_cores(time.sleep, [(600,)] * 8, 2))
""")
    assert code == 128 + signal.SIGTERM and "memory" not in errors
