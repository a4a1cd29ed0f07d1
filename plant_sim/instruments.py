"""The faults of sensors and actuators."""

from collections.abc import Collection, Sequence
from math import isfinite, nan, remainder

import numpy as np

from plant_sim.spec import (
    Bias,
    Dropout,
    Fault,
    Quantisation,
    Saturation,
    SensorFault,
    Spike,
    StuckActuator,
    StuckSensor,
    bounds,
)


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
