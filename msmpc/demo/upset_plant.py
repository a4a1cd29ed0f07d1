"""The live demo's plant: the chain on the wire in real time, with the upsets that the page switches."""

import sys
from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from msmpc.demo.chain import RUN_SEED, load_scenario
from msmpc.demo.upsets import UPSETS, Switches
from plant_sim.pacing import RealTime
from plant_sim.rig import Rig
from plant_sim.serving import Server
from plant_sim.spec import PlantSpec
from protocol.process.stopping import StopFlag
from protocol.transport.plant_end import PlantEnd
from protocol.transport.security import Security


class _SwitchedFault:
    """Stands in for a fault's timer: the fault acts while its switch is on."""

    def __init__(self, name: str, switches: Switches) -> None:
        self.fault, self._name, self._switches, self._acted = UPSETS[name].fault, name, switches, 0

    def acts(self, _: int) -> bool:
        if self._acted == UPSETS[self._name].steps:
            self._switches.switch(self._name, False)
        self._acted = self._acted + 1 if self._switches.is_on(self._name) else 0
        return self._acted > 0


class UpsetRig(Rig):
    """A rig with the demo's upsets after the faults of its own file."""

    def __init__(self, spec: PlantSpec, switches: Switches) -> None:
        dormant = [replace(upset.fault, rate=0.0) for upset in UPSETS.values()]  # the link must expect a delay
        super().__init__(replace(spec, faults=(*spec.faults, *dormant)), RUN_SEED)
        self._timers[len(spec.faults) :] = [_SwitchedFault(name, switches) for name in UPSETS]  # type: ignore[misc]


def serve_plant(folder: str, samples: str, commands: str, scenario: str | None = None) -> None:
    rig = UpsetRig(PlantSpec() if scenario is None else load_scenario(Path(scenario)), Switches(Path(folder)))
    with StopFlag() as stop, closing(PlantEnd(samples, commands, rig.follower, Security(), False, stop.is_set)) as end:
        print("ready", flush=True)
        Server(rig, RealTime(rig, end, 1.0, False), None, None).serve(None, stop)


if __name__ == "__main__":
    serve_plant(*sys.argv[1:])
