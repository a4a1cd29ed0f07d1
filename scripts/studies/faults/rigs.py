"""The plants of the fault campaign, in their own units, each with a default design from its own log."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import msmpc
from scripts.studies.plants.experiment import Designer

PERIOD = 0.02  # seconds. The bridge runs in real time


@dataclass(frozen=True)
class Rig:
    """A first-order plant that an input of 50 holds at its set-point, where it starts.

    ``y+ = y + rate (setpoint + gain (v - 50) - y)`` or, with no ``rate``, ``y+ = y + gain (v - 50)``. ``v`` follows the
    input, from 0 to 100, after a lag and a dead time.
    """

    rate: float
    gain: float
    setpoint: float
    max: float
    shutdown: float
    safe: float
    ambient: float  # what a sensor reads that has fallen out
    worst: float  # that the true output may reach with such a sensor
    lag: float = 0.0  # steps
    delay: int = 0
    noise: float = 0.05
    swing: float = 10.0  # of the input in the log


RIGS = {
    "oven": Rig(0.03, 3.6, 200, 205, 230, safe=0, ambient=20, worst=300),
    "lagging oven": Rig(0.015, 3.6, 200, 205, 230, safe=0, ambient=20, worst=300, lag=6, delay=2, noise=0.1, swing=30),
    "cooler": Rig(0.04, -1.2, 80, 85, 100, safe=100, ambient=20, worst=125),
    "tank": Rig(0.0, 0.01, 50, 60, 80, safe=0, ambient=0, worst=100, lag=2),
    "reactor": Rig(-0.02, 1.5, 120, 125, 140, safe=100, ambient=20, worst=195),  # unstable; the input cools it
}


class Process:
    """The true state of a rig. ``load`` adds to its input, and ``gain`` multiplies the rig's own."""

    def __init__(self, rig: Rig, seed: int, gain: float = 1.0) -> None:
        self.rig, self.gain, self.rng = rig, gain * rig.gain, np.random.default_rng([seed, 5])
        self.true, self.load, self.peak = rig.setpoint, 0.0, rig.setpoint
        self._acting, self._queue = 50.0, [50.0] * rig.delay

    def read(self) -> float:
        return self.true + self.rig.noise * self.rng.standard_normal()

    def drive(self, value: float) -> None:
        """Hold this input for one step."""
        rig = self.rig
        self._queue.append(value)
        self._acting += (self._queue.pop(0) - self._acting) / (1 + rig.lag)
        push = self.gain * (self._acting + self.load - 50)
        change = rig.rate * (rig.setpoint + push - self.true) if rig.rate else push
        self.true = min(max(self.true + change + 0.4 * rig.noise * self.rng.standard_normal(), 0.0), 1000.0)
        self.peak = max(self.peak, self.true)


@cache
def design_for(name: str, guarded: bool = False, cache_folder: Path | None = None) -> msmpc.Design:
    """Log the rig, under a weak P controller if it needs one, and design with default settings.

    A ``guarded`` design also has a `max_move`, and a `max_rate` that the plant never exceeds.
    """
    rig = RIGS[name]
    process, rows = Process(rig, 0), []
    feedback = 0.0 if rig.rate > 0 else 0.05 / (rig.gain * (rig.rate or 1))
    for level in np.random.default_rng(0).uniform(-rig.swing, rig.swing, 100).repeat(10):
        reading = process.read()
        rows.append((float(np.clip(50 + level - feedback * (reading - rig.setpoint), 0, 100)), reading))
        process.drive(rows[-1][0])
    drive = {"min": 0, "max": 100, "safe": rig.safe} | ({"max_move": 5} if guarded else {})
    output = {"setpoint": rig.setpoint, "max": rig.max, "shutdown": rig.shutdown} | (
        {"max_rate": 15} if guarded else {}
    )
    tables = {"data": {"period": PERIOD}, "inputs": {"u": drive}, "outputs": {"y": output}}
    return _designer(tuple(rows), cache_folder).design(tables)


@cache
def _designer(rows: tuple[tuple[float, float], ...], cache_folder: Path | None) -> Designer:
    return Designer(dict(zip("uy", np.transpose(rows), strict=True)), cache_folder, {})
