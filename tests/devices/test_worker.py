"""The device's thread keeps no backlog, so a device that wakes gets no old command."""

from math import inf
from threading import Event
from time import perf_counter

from msmpc.drivers.worker import DeviceWorker
from scripts.studies.lab.processes import PATIENCE, wait_until


def test_only_the_newest_job_waits_and_none_begins_after_its_deadline():
    worker, frozen, thawed, done = DeviceWorker(), Event(), Event(), []
    worker.submit(lambda: frozen.set() or thawed.wait(), inf)
    assert frozen.wait(PATIENCE)
    futures = [worker.submit(lambda k=k: done.append(k), inf) for k in range(5)]
    thawed.set()
    futures[-1].result(PATIENCE)
    wait_until(worker.submit(lambda: done.append("late"), perf_counter() - 1).cancelled)
    assert done == [4] and all(future.cancelled() for future in futures[:-1])
