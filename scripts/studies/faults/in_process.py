"""Scenarios with no sockets and no disk: on exported C, or on the library's core."""

from typing import Protocol

import msmpc
from controller.core.stepper import Stepper
from scripts.studies.exported.host import Compiled
from scripts.studies.faults.scenario import DISK_FAULTS, FAULTS, STEPS, FaultyRig, Scenario

KINDS = tuple(kind for kind in FAULTS if kind not in DISK_FAULTS)


class Firmware(Protocol):
    """A controller of one input and one output, as a device's own program would call it."""

    def step(self, reading: float, readback: float, setpoint: float, track: bool) -> float: ...

    def restart(self, power_failed: bool) -> None:
        """Forget the plant. After a power failure the latches are restored, as docs/reference/exported-c.md says."""

    def rearm(self) -> None: ...


class Stepped:
    """The library's core as a ``Firmware``."""

    def __init__(self, design: msmpc.Design) -> None:
        self.stepper = Stepper(design)
        self._new = self.stepper.snapshot()

    def begin(self) -> "Stepped":
        """Return to the state of a new controller."""
        self.stepper.restore(self._new)
        self.stepper.reset()
        return self

    def step(self, reading: float, readback: float, setpoint: float, track: bool) -> float:
        if setpoint != self.stepper.setpoints["y"]:
            self.stepper.set_parameter("y", "setpoint", setpoint)
        decision = self.stepper.feedback({"y": reading}, {"u": readback}, track=track)
        self.stepper.prepare()
        return decision.inputs["u"]

    def restart(self, power_failed: bool) -> None:
        shutdown, distrusted = self.stepper.shutdown, self.stepper.sensors.distrusted
        if not power_failed:
            self.stepper.reset()
            return
        self.begin().stepper.distrust(distrusted)
        if shutdown:
            self.stepper.latch()

    def rearm(self) -> None:
        self.stepper.rearm()


class Exported:
    """Exported C as a ``Firmware``."""

    _SHUTDOWN = 4  # MSMPC_SHUTDOWN

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled

    def begin(self) -> "Exported":
        self._compiled.call("init")
        return self

    def step(self, reading: float, readback: float, setpoint: float, track: bool) -> float:
        self._compiled.call("set_mode", int(track))
        return float(self._compiled.step([reading], [setpoint], [readback])[0])

    def restart(self, power_failed: bool) -> None:
        call = self._compiled.call
        shutdown, distrust = call("cause") == self._SHUTDOWN, call("sensor", 0)
        call("init" if power_failed else "reset")
        if power_failed:
            call("distrust", 0, distrust)
        if power_failed and shutdown:
            call("shut_down")

    def rearm(self) -> None:
        self._compiled.call("rearm")


def run_in_process(scenario: Scenario, firmware: Firmware) -> FaultyRig:
    """Run a scenario, with its restarts and its operator's actions, and return the rig to be judged."""
    rig = FaultyRig(scenario)
    for k in range(STEPS):
        if scenario.begins(k, "controller killed", "plant restarted"):
            firmware.restart(power_failed=scenario.begins(k, "controller killed"))
        if scenario.begins(k, "cleared too soon"):
            firmware.rearm()
        track = scenario.is_tracking(k)
        value = firmware.step(rig.reading(), rig.readback(), scenario.setpoint(k), track)
        rig.advance(rig.input if track else value)
    return rig
