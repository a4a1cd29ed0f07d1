"""Scenarios between real processes: ``msmpc run`` with its record on disk, and ``PlantLink`` or ``msmpc bridge``."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import msmpc
from msmpc.operating.client import OperatorClient
from scripts.studies.faults.modbus import DEVICE_FILE, ModbusRig
from scripts.studies.faults.rigs import PERIOD, RIGS
from scripts.studies.faults.scenario import DISK_FAULTS, STEPS, FaultyRig, Scenario
from scripts.studies.lab.processes import MSMPC, Process


class Service:
    """One of msmpc's commands, which can be killed and started again. It keeps its state in ``folder``."""

    def __init__(self, folder: Path, *arguments: object) -> None:
        self._program, self._arguments = ("env", f"XDG_STATE_HOME={folder}/state", *MSMPC), arguments
        self._running = ExitStack()

    def start(self) -> None:
        self.kill()
        self._running.enter_context(Process(*self._arguments, program=self._program, quiet=True)).ready()

    def kill(self) -> None:
        self._running.close()


class Site:
    """A running controller, and all that its operator and its disk do to it in a scenario."""

    def __init__(self, scenario: Scenario, folder: Path, stack: ExitStack) -> None:
        self.scenario, self.folder = scenario, folder
        self.samples, self.commands, operator = (f"ipc://{folder}/{name}" for name in ("s", "c", "o"))
        self.flags = ("--samples", self.samples, "--commands", self.commands)
        self._controller = Service(folder, "run", folder / "design.npz", *self.flags, "--operator", operator)
        stack.callback(self._controller.kill)
        self._controller.start()
        self.operator = stack.enter_context(OperatorClient(operator))

    def act(self, k: int) -> None:
        """Do what is due before step ``k``."""
        scenario = self.scenario
        if scenario.begins(k, "controller killed", *DISK_FAULTS):
            self._controller.kill()
            for record in list(self.folder.rglob("setpoints-*.json")) if scenario.begins(k, *DISK_FAULTS) else []:
                record.write_bytes(record.read_bytes()[:20])
                if scenario.begins(k, "record unwritable"):
                    record.unlink()
                    record.mkdir()
            self._controller.start()
        if scenario.setpoint(k) != scenario.setpoint(k - 1):
            self.operator.change({"y": scenario.setpoint(k)})
        if scenario.is_tracking(k) != scenario.is_tracking(k - 1) or scenario.begins(k, "cleared too soon"):
            self.operator.change({}, mode="track" if scenario.is_tracking(k) else "auto")


@contextmanager
def _site(scenario: Scenario, design: msmpc.Design) -> Iterator[tuple[Site, ExitStack]]:
    with tempfile.TemporaryDirectory(prefix="msmpc-") as folder, ExitStack() as stack:
        msmpc.save_design(design, Path(folder, "design.npz"))
        yield Site(scenario, Path(folder), stack), stack


def run_on_plant_link(scenario: Scenario, design: msmpc.Design) -> FaultyRig:
    """Run in lockstep, so that a controller that was killed is back by the next step."""
    rig = FaultyRig(scenario)
    with _site(scenario, design) as (site, stack):
        join = partial(
            msmpc.PlantLink, PERIOD, {"u": rig.rig.safe}, samples=site.samples, commands=site.commands, lockstep=True
        )
        link = join()
        stack.callback(lambda: link.close())
        for k in range(STEPS):
            if scenario.begins(k, "plant restarted"):
                link.close()
                link = join()
            site.act(k)
            inputs = link.exchange({"y": rig.reading()}, applied={"u": rig.readback()})
            rig.advance(rig.input if link.mode == "track" and not link.shutdown else inputs["u"])
    return rig


def run_on_bridge(scenario: Scenario, design: msmpc.Design) -> FaultyRig:
    """Run in real time on a Modbus device. The plant stands still, and gives no reading, while a process starts."""
    rig = FaultyRig(scenario)
    with _site(scenario, design) as (site, stack), ModbusRig(rig) as device:
        file = site.folder / "device.toml"
        file.write_text(DEVICE_FILE.format(period=PERIOD, port=device.port, safe=RIGS[scenario.rig].safe))
        bridge = Service(site.folder, "bridge", file, *site.flags)
        stack.callback(bridge.kill)
        bridge.start()
        device.wait_for_takeover()
        for k in range(STEPS):
            if scenario.begins(k, "plant restarted"):
                bridge.start()
            site.act(k)
            site.operator.status()  # so that the plant does not run ahead of a controller that waits for a core
            device.step()
    return rig
