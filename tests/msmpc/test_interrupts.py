"""Ctrl-C during start-up ends a command with 130 and without a traceback."""

import subprocess
import sys

import pytest

from scripts.studies.lab.processes import PATIENCE, environment

# It presses Ctrl-C as a module is about to be imported, in one of the places where that can arrive.
PROGRAM = """
import signal, sys, threading, time, weakref

signal.signal(signal.SIGINT, signal.default_int_handler)
module, place = sys.argv[1:]
sys.argv[1:] = ["design", "problem.toml", "-o", "design.npz"]

def plainly():
    signal.raise_signal(signal.SIGINT)

def in_a_library_that_raises_another_error():
    try:
        plainly()
    except KeyboardInterrupt:
        raise ImportError("the library is broken") from None

def in_a_callback():
    thing = set()
    reference = weakref.ref(thing, lambda _: plainly())
    del thing
    for _ in range(6000):
        time.sleep(0.01)

def in_a_callback_on_a_busy_machine():
    def start_and_lose_the_processor(timer):
        threading.Timer.start = start
        start(timer)
        timer.join()

    start, threading.Timer.start = threading.Timer.start, start_and_lose_the_processor
    in_a_callback()

class Finder:
    def find_spec(self, name, *_):
        if name == module:
            globals()[place]()

sys.meta_path.insert(0, Finder())
from msmpc.cli import main
main()
"""


@pytest.mark.parametrize(
    ("module", "place"),
    [
        ("msmpc.terminal.interrupts", "plainly"),
        ("typer", "plainly"),
        ("msmpc.commands.design", "plainly"),
        ("numpy", "in_a_library_that_raises_another_error"),
        ("typer", "in_a_callback"),
        ("typer", "in_a_callback_on_a_busy_machine"),
    ],
)
def test_ctrl_c_during_an_import_ends_the_command_quietly(module, place, tmp_path):
    command = [sys.executable, "-c", PROGRAM, module, place]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=environment(), timeout=PATIENCE)
    assert (done.returncode, done.stderr) == (130, "")
