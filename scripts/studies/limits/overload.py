"""A random cooled vessel, designed from its log, gets a load that full cooling cannot meet for ever."""

from dataclasses import dataclass

import numpy as np

import msmpc
from controller.arrays import Vector
from scripts.studies.lab.loops import Law, VectorPlant, trace
from scripts.studies.process.loops import Change, DelayedLags, Loop, logged_loop, single_loop

STEPS, START = 400, 100
LIMIT = 0.3  # above the set-point of 0. The cooling's bounds are -1 and 1, and its gain is 2


class VesselPlant(VectorPlant):
    """The load enters where the cooling does, so that to follow it is exact feed-forward.

    ``violation`` is how far the true temperature has been above its limit, summed over the steps.
    """

    def __init__(self, loop: Loop, loads: Vector) -> None:
        super().__init__(["cooling"], ["T", "load"], np.nan)
        self._process, self._loads = DelayedLags(loop.channels, Change()), loads
        self._errors = loop.noise * np.random.default_rng(1).standard_normal(STEPS)
        self._temperature = self.violation = 0.0

    def read(self) -> Vector:
        return np.array([self._temperature + self._errors[self.k], self._loads[self.k]])

    def write(self, inputs: Vector) -> None:
        self._temperature = self._process.step(self._loads[self.k] - inputs)[0]
        self.violation += max(self._temperature - LIMIT, 0.0)


@dataclass(frozen=True)
class Vessel:
    """A vessel's dynamics and its design."""

    loop: Loop
    design: msmpc.Design

    def violation(self, controller: msmpc.Controller | Law, loads: Vector, foretold: bool = False) -> float:
        """Run the controller through these loads, and return the summed violation of the limit."""
        plant, horizon = VesselPlant(self.loop, loads), self.design.horizon
        forecast = (lambda k: {"load": loads[k : k + horizon].tolist()}) if foretold else None
        trace(controller, plant, STEPS, parameters=forecast)
        return plant.violation

    def pi_law(self) -> Law:
        """Return a PI with feed-forward, whose integral stands still while it would only push into a bound."""
        (gain, time), integral = self.loop.pi[0], 0.0

        def law(k: int, readings: Vector) -> Vector:
            nonlocal integral
            temperature, load = readings
            wanted = load + gain * temperature + integral
            integral += gain * temperature / time * (abs(wanted) < 1 or wanted * temperature < 0)
            return np.clip([wanted], -1, 1)

        return law


def make_vessel(seed: int) -> Vessel:
    """Draw a vessel, log it under loads, and design from the log."""
    rng = np.random.default_rng(seed)
    lags = (rng.uniform(8, 40), rng.uniform(1, 6))[: rng.integers(1, 3)]
    loop = single_loop(2.0, lags, rng.uniform(1, 6))
    heat, readings = logged_loop(loop, ("clean", "drift", "short", "steps")[seed % 4], seed)
    loads = np.repeat(rng.uniform(-0.5, 0.5, len(heat)), 15)[: len(heat)]
    problem = {
        "data": {"period": 1.0},
        "inputs": {"cooling": {"min": -1, "max": 1, "safe": 1}},
        "disturbances": {"load": {}},
        "outputs": {"T": {"setpoint": 0.0, "max": LIMIT}},
    }
    return Vessel(loop, msmpc.design(problem, {"cooling": loads - heat[:, 0], "load": loads, "T": readings[:, 0]}))


def ratios(vessel: Vessel, seed: int) -> tuple[float, float]:
    """Return msmpc's violation over the PI's in a random overload: as it comes, and foretold.

    One step at the limit's own height is added to both, so that two violations of nearly nothing count as equal.
    """
    rng, loads = np.random.default_rng([seed, 1]), np.zeros(STEPS + vessel.design.horizon)
    loads[START : START + rng.choice([10, 30, 100])] = rng.uniform(1.1, 2.0)
    ours = [vessel.violation(msmpc.Controller(vessel.design), loads, foretold) + LIMIT for foretold in (False, True)]
    theirs = vessel.violation(vessel.pi_law(), loads) + LIMIT
    return ours[0] / theirs, ours[1] / theirs
