"""A real bridge between a real server and the wire, stepped by the test, so that no deadline can be missed."""

from concurrent.futures import Future
from contextlib import contextmanager
from unittest.mock import patch

from msmpc.drivers.bridge import Bridge
from msmpc.drivers.check import check_device
from msmpc.formats.devicefile import load_device
from protocol.transport.plant_link import PlantLink
from scripts.studies.lab.devices import Recorder
from scripts.studies.lab.processes import PATIENCE

PATIENT = ("[inputs.heat]", f"timeout = {PATIENCE}\n[inputs.heat]")  # a change for ``Lab.describe``


@contextmanager
def written_to(lab):
    """Collect the values of `heat` and `beat` that a Modbus oven is sent inside the block."""

    def so_far():
        check_device(load_device(lab.file))  # the oven notes a write after its reply, but before it answers again
        return {name: lab.values(name) for name in ("heat", "beat")}

    before, written = so_far(), {}
    yield written
    written |= {name: values[len(before[name]) :] for name, values in so_far().items()}


class InlineWorker:
    def submit(self, job, deadline):
        future = Future()
        future.set_result(job())
        return future


class SteppedBridge:
    def __init__(self, lab, driver, link, controller):
        self._lab, self._link, self._controller = lab, link, controller
        with patch("msmpc.drivers.bridge.DeviceWorker", InlineWorker):
            self._bridge = Bridge(driver, link, lambda: False)
        self._bridge.connect()

    @property
    def sample(self):
        return self._controller.samples[-1]

    def answered(self, steps, heat=40.0, **fields):
        """Take steps that each wait for this command, and return what the oven was sent."""
        self._controller.answer = lambda _: {"inputs": {"heat": heat}} | fields
        with written_to(self._lab) as written, patch.object(self._link, "_lockstep", True):
            self._bridge.serve(steps)
        return written

    def unanswered(self, steps):
        self._controller.answer = lambda _: None
        with written_to(self._lab) as written:
            self._bridge.serve(steps)
        return written

    def leave(self):
        with written_to(self._lab) as written:
            self._bridge.leave()
        return written


@contextmanager
def stepped_bridge(lab, wire, file=None):
    driver = load_device(file or lab.file)
    safe = {name: signal.safe for name, signal in driver.spec.inputs.items()}
    link = PlantLink(lab.period, safe, samples=wire.samples, commands=wire.commands)
    with link, Recorder().on(wire) as controller:
        try:
            yield SteppedBridge(lab, driver, link, controller)
        finally:
            driver.close()
