"""The faults of sensors and actuators, and the timing of slow sensors."""

from collections.abc import Collection, Mapping, Sequence
from math import isfinite, nan, remainder

import numpy as np

from plant_sim.spec import (
    AssumedSensor,
    Bias,
    Dropout,
    Fault,
    PlantOutput,
    Quantisation,
    Saturation,
    SensorFault,
    Spike,
    StuckActuator,
    StuckSensor,
    bounds,
)
from protocol.process.slow_sensor import SlowSensors, Timing


class Sensors:
    def __init__(self, outputs: Collection[str], seed: np.random.SeedSequence) -> None:
        self._outputs = outputs
        self._random = np.random.default_rng(seed)
        self._last: dict[str, float] = {}

    def read(self, values: dict[str, float], faults: Sequence[Fault]) -> dict[str, float]:
        """Apply each sensor fault to ``values``, in place and in the file's order, and return them."""
        for fault in faults:
            if isinstance(fault, SensorFault):
                for name in self._outputs if fault.signal is None else (fault.signal,):
                    values[name] = self._spoiled(values[name], self._last.get(name, nan), fault)
        self._last = values
        return values

    def _spoiled(self, value: float, last: float, fault: SensorFault) -> float:
        match fault:
            case Dropout():
                return nan
            case Bias(size=size):
                return value + size
            case Spike(size=size):
                return value + (size if self._random.random() < 0.5 else -size)
            case StuckSensor(value=None) if isfinite(last):
                return last
            case StuckSensor(value=stuck) if stuck is not None:
                return stuck
            case Quantisation(size=size) if isfinite(value):
                return value - remainder(value, size)
        return value


class Reports:
    """The readings as they reach the wire: those of a slow sensor seldom and late."""

    def __init__(self, outputs: Mapping[str, PlantOutput], period: float) -> None:
        self._period = period
        self.slow = SlowSensors({name: Timing.of(period, y.interval, y.age, y.hold) for name, y in outputs.items()})
        # The last two values of each output that has not yet changed at two steps in a row, as only a fast sensor does.
        self._unproven = {name: (nan, nan) for name, y in outputs.items() if isinstance(y, AssumedSensor)}

    def of(self, sampled: dict[str, float]) -> tuple[dict[str, float], dict[str, float]]:
        """Return this step's readings, and the age in seconds of those that are new."""
        readings = self.slow.read(sampled)
        ages = {name: steps * self._period for name, steps in self.slow.ages.items()}
        for name, (before, last) in list(self._unproven.items()):
            if abs(sampled[name] - last) > 0 and abs(last - before) > 0:
                del self._unproven[name]
            else:
                self._unproven[name], readings[name] = (last, sampled[name]), sampled[name]
                ages.pop(name, None)
        return readings, ages


def actuate(wanted: dict[str, float], last: dict[str, float], faults: Sequence[Fault]) -> dict[str, float]:
    """Apply each actuator fault to ``wanted``, in place, and return where the actuators go."""
    for fault in faults:
        if isinstance(fault, Saturation | StuckActuator):
            for name in wanted if fault.signal is None else (fault.signal,):
                if isinstance(fault, Saturation):
                    low, high = bounds(fault.min, fault.max)
                    wanted[name] = min(max(wanted[name], low), high)
                else:
                    wanted[name] = last[name] if fault.value is None else fault.value
    return wanted
