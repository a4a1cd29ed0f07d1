"""A seeded plant that is stepped by hand. No sockets and no clock."""

from collections.abc import Mapping
from math import nan

import numpy as np

from plant_sim.body import Body
from plant_sim.drives import DisturbanceSignals, Drives
from plant_sim.external import ExternalBody, ExternalPlant
from plant_sim.faults import FaultTimer
from plant_sim.instruments import Reports, Sensors, actuate
from plant_sim.spec import PlantSpec, scheduled

_STREAM = 0x504C  # keeps the noise unrelated to whatever else is drawn from the same seed


class Simulator:
    """Any plant that a ``PlantSpec`` describes. Read ``measured``, then call ``advance``. Do not change the dicts.

    Attributes:
        k: The step.
        measured: The readings of outputs and disturbances at ``k``; NaN for none.
        age: The seconds by which each slow or late reading that is new at ``k`` is old.
        outputs: The outputs at ``k``, noise included, as sound and prompt sensors would have read them.
        applied: What the actuators did from ``k - 1`` to ``k``, as a mean.
        held: The actuators' positions at ``k``.
        setpoints: The set-points that the plant sends at ``k``.
        faults: The faults that act from ``k`` to ``k + 1``.
    """

    def __init__(self, spec: PlantSpec, seed: int = 0) -> None:
        self.spec = spec
        body, sensors, disturbances, faults, self.spare_seed = np.random.SeedSequence([_STREAM, seed]).spawn(5)
        outputs = spec.all_outputs
        self._names = tuple(outputs)
        self._offsets = np.array([output.offset for output in outputs.values()])
        self._profiles = {name: output.setpoint for name, output in outputs.items() if output.setpoint is not None}
        self._body = ExternalBody(spec, seed, body) if isinstance(spec, ExternalPlant) else Body(spec, body)
        self._drives = Drives(spec)
        self._sensors = Sensors(self._names, sensors)
        self._reports = Reports(outputs, spec.period)
        self._disturbance_signals = DisturbanceSignals(spec.disturbances, spec.period, disturbances)
        self._timers = [FaultTimer(fault, spec.period, faults.spawn(1)[0]) for fault in spec.faults]
        self.k = 0
        self.applied = self.held = {name: spec.initial[name] for name in spec.all_inputs}
        self._read()

    def advance(self, inputs: Mapping[str, float], after: float = 0.0) -> None:
        """Go on by one period. The old inputs act for the share ``after`` of it, and then the new ones."""
        old = self.held
        self.held = new = actuate({name: float(inputs[name]) for name in old}, old, self.faults)
        self.applied = {name: value + after * (old[name] - value) for name, value in new.items()} if after else new
        changes = {name: (old[name], after, value) for name, value in new.items()}
        for name, value in self._disturbances.items():
            changes[name] = (value, 0.0, value)
        self._body.advance(self._drives.pieces(changes, self.faults), self.faults)
        self.k += 1
        self._read()

    def _read(self) -> None:
        k, period = self.k, self.spec.period
        self.faults = [timer.fault for timer in self._timers if timer.acts(k)]
        self._disturbances = self._disturbance_signals.at(k)
        values = (self._body.observe(self.faults) + self._offsets).tolist()
        self.outputs: dict[str, float] = dict(zip(self._names, values, strict=True))
        unread = dict.fromkeys(self._body.unread, nan)
        sampled = self._sensors.read(self.outputs | unread | self._disturbances, self.faults)
        self.measured, self.age = self._reports.of(sampled)
        due = ((name, scheduled(profile, k, period)) for name, profile in self._profiles.items())
        self.setpoints = {name: value for name, value in due if value is not None}
