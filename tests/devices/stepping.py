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


class Stepper:
    def __init__(self, driver, link, controller):
        self._link, self._controller = link, controller
        with patch("msmpc.drivers.bridge.DeviceWorker", InlineWorker):
            self._bridge = Bridge(driver, link, lambda: False)
        self._bridge.connect()
        self.leave = self._bridge.leave

    @property
    def sample(self):
        return self._controller.samples[-1]

    def command(self, inputs, steps=1, **fields):
        """Take steps that each wait for this command, and return the last sample."""
        self._controller.answer = lambda _: {"inputs": {name: float(u) for name, u in inputs.items()}} | fields
        with patch.object(self._link, "_lockstep", True):
            self._bridge.serve(steps)
        return self.sample

    def ignore(self, steps):
        self._controller.answer = lambda _: None
        self._bridge.serve(steps)


@contextmanager
def stepped(file, wire):
    driver = load_device(file)
    safe = {name: signal.safe for name, signal in driver.spec.inputs.items()}
    link = PlantLink(driver.spec.period, safe, samples=wire.samples, commands=wire.commands)
    with link, Recorder().on(wire) as controller:
        try:
            yield Stepper(driver, link, controller)
        finally:
            driver.close()


class SteppedBridge:
    """A stepper whose calls return what a Modbus oven was sent."""

    def __init__(self, lab, stepper):
        self._lab, self._stepper = lab, stepper

    @property
    def sample(self):
        return self._stepper.sample

    def answered(self, steps, heat=40.0, **fields):
        with written_to(self._lab) as written:
            self._stepper.command({"heat": heat}, steps, **fields)
        return written

    def unanswered(self, steps):
        with written_to(self._lab) as written:
            self._stepper.ignore(steps)
        return written

    def leave(self):
        with written_to(self._lab) as written:
            self._stepper.leave()
        return written


@contextmanager
def stepped_bridge(lab, wire, file=None):
    with stepped(file or lab.file, wire) as stepper:
        yield SteppedBridge(lab, stepper)
