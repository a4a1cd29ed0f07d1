"""The worker process: what it carries, where it runs, and what its failures cost."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from controller.arrays import Matrix
from controller.data.log import Log
from msmpc.learning.worker import NICENESS, WorkerError, WorkerProcess
from protocol.errors import InputError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's scheduling")


def doubled(log: Log, place: Path) -> tuple[Matrix, str]:
    print("a library's chatter")
    return 2 * log.outputs, place.name


def whereabouts() -> tuple[int, int, bool, set[int]]:
    return os.getpid(), os.nice(0), os.getpgrp() == os.getpid(), os.sched_getaffinity(0)


def misbehave(how: str) -> None:
    if how in ("SIGKILL", "SIGSTOP"):
        os.kill(os.getpid(), getattr(signal, how))
    if how == "wait":
        threading.Event().wait()
    while how == "spin":
        pass
    raise InputError("too few rows") if how == "refuse" else ZeroDivisionError()


def lag_log(rows=300):
    random = np.random.default_rng(0)
    u, y = np.repeat(random.uniform(-1, 1, rows // 10), 10), np.zeros(rows)
    for k in range(rows - 1):
        y[k + 1] = 0.8 * y[k] + 0.4 * u[k]
    return Log(1.0, u[:, None], (y + 0.02 * random.standard_normal(rows))[:, None], ("u",), (), ("y",))


def test_a_job_gets_typed_arguments_and_runs_apart_from_the_loop():
    log, cpus = lag_log(), os.sched_getaffinity(0)
    log.outputs[3] = np.nan
    with WorkerProcess() as worker:
        os.sched_setaffinity(0, {min(cpus)})
        try:
            outputs, name = worker.submit(doubled, log, Path("a/b.npz")).result()
        finally:
            os.sched_setaffinity(0, cpus)
        np.testing.assert_array_equal(outputs, 2 * log.outputs)
        pid, niceness, own_group, its_cpus = worker.submit(whereabouts).result()
        assert (name, niceness, own_group) == ("b.npz", min(os.nice(0) + NICENESS, 19), True)
        assert its_cpus == (cpus - {min(cpus)} or cpus)
        with pytest.raises(InputError, match="too few rows"):
            worker.submit(misbehave, "refuse").result()
        with pytest.raises(WorkerError, match="ZeroDivisionError"):
            worker.submit(misbehave, "fail").result()
        assert worker.submit(whereabouts).result()[0] == pid
    assert not Path(f"/proc/{pid}").exists()


@pytest.mark.parametrize(
    ("how", "words"), [("SIGKILL", "code -9"), ("SIGSTOP", "hung"), ("wait", "hung"), ("spin", "computed for over")]
)
def test_a_crash_or_a_hang_costs_only_that_job(how, words, monkeypatch):
    with WorkerProcess() as worker:
        first = worker.submit(whereabouts, awaited=True).result()[0]
        with monkeypatch.context() as patch:
            patch.setattr(worker, "_stall_seconds" if words == "hung" else "_most_cpu_seconds", 0.3)
            with pytest.raises(WorkerError, match=words):
                worker.submit(misbehave, how, awaited=True).result()
        assert not Path(f"/proc/{first}").exists()
        assert worker.submit(os_pid, awaited=True).result() != first


def os_pid() -> int:
    return os.getpid()


def test_the_worker_dies_with_its_parent_even_while_it_is_stopped():
    program = (
        f"from msmpc.learning.worker import WorkerProcess; from {__name__} import os_pid\n"
        "print(WorkerProcess().submit(os_pid, awaited=True).result(), flush=True); input()"
    )
    root = Path(__file__).parents[3]
    with subprocess.Popen([sys.executable, "-c", program], stdin=-1, stdout=-1, cwd=root) as parent:
        pid = int(parent.stdout.readline())
        os.kill(pid, signal.SIGSTOP)
        parent.kill()

    def lives():
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    deadline = time.monotonic() + 60
    while lives():
        assert time.monotonic() < deadline
        time.sleep(0.01)
