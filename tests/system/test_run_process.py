"""``msmpc run`` as a process: its pipes, its start, and its arguments."""

import os
import subprocess
from contextlib import suppress

import pytest

from msmpc import save_design
from scripts.studies.lab.processes import MSMPC, PATIENCE, Process, environment, msmpc, refusal
from tests.operating import Oven, oven_design
from tests.peers import BarePlant


@pytest.fixture
def oven_file(tmp_path):
    save_design(oven_design(T={"valid": [-3, 3]}), tmp_path / "oven.npz")
    return tmp_path / "oven.npz"


def test_a_full_pipe_stops_neither_the_loop_nor_the_exit(wire, oven_file):
    source, sink = os.pipe()
    os.set_blocking(sink, False)
    with suppress(BlockingIOError):
        while True:
            os.write(sink, bytes(4096))
    os.set_blocking(sink, True)
    command = [*MSMPC, "run", oven_file, *wire.flags]
    with subprocess.Popen(command, stdout=sink, stderr=sink, env=environment()) as run, BarePlant(wire) as plant:
        try:
            oven = Oven(plant)
            assert oven.steps(20, reading=9.0)["status"] == "safe"  # which it warns of
            assert oven.steps(20)["status"] == "optimal"
            run.terminate()
            assert run.wait(PATIENCE) == 0
        finally:
            run.kill()
            os.close(source)
            os.close(sink)


def test_sigterm_while_the_design_is_loaded_exits_with_0(wire, tmp_path):
    os.mkfifo(tmp_path / "slow.npz")
    with Process("run", tmp_path / "slow.npz", *wire.flags) as run, (tmp_path / "slow.npz").open("wb"):
        assert run.stop() == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--keep", 3], "needs --rotate"),
        (["--dither", "hat=1"], 'Did you mean "heat"'),
        (["--dither", "heat=9"], "no amplitude"),
        (["--schedule", "absent.csv"], "absent.csv"),
        (["--metrics", "here"], "not an address"),
    ],
)
def test_a_bad_option_is_refused_before_a_log_is_made(wire, oven_file, flags, cause):
    log = oven_file.with_name("run.jsonl")
    assert cause in refusal(msmpc("run", oven_file, "--log", log, *flags, *wire.flags))
    assert not log.exists()
