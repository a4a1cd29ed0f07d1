"""A random cooled vessel, designed from its log, gets a load that full cooling cannot meet for ever."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import msmpc
from controller.arrays import Vector
from scripts.studies.process.loops import Change, Loop, Process, logged, single_loop

STEPS, START = 400, 100
LIMIT = 0.3  # above the set-point of 0. The cooling's bounds are -1 and 1, and its gain is 2
Law = Callable[[int, float], float]  # the cooling, from the step and the reading


@dataclass(frozen=True)
class Vessel:
    """The load enters where the cooling does, so that to follow it is exact feed-forward."""

    loop: Loop
    design: msmpc.Design

    def violation(self, law: Law, loads: Vector) -> float:
        """How far the true temperature is above its limit, summed over the steps."""
        plant, temperature, total = Process(self.loop.channels, Change()), 0.0, 0.0
        for k, noise in enumerate(self.loop.noise * np.random.default_rng(1).standard_normal(STEPS)):
            temperature = plant.step(np.array([loads[k] - law(k, temperature + noise)]))[0]
            total += max(temperature - LIMIT, 0.0)
        return total

    def pi(self, loads: Vector) -> Law:
        """Its integral stands still while that would only drive it further into a bound."""
        (gain, time), integral = self.loop.pi[0], 0.0

        def law(k: int, reading: float) -> float:
            nonlocal integral
            wanted = loads[k] + gain * reading + integral
            integral += gain * reading / time * (abs(wanted) < 1 or wanted * reading < 0)
            return float(np.clip(wanted, -1, 1))

        return law

    def predictive(self, loads: Vector, foretold: bool) -> Law:
        controller = msmpc.Controller(self.design)

        def law(k: int, reading: float) -> float:
            forecast = {"load": loads[k : k + self.design.horizon].tolist()} if foretold else None
            return controller.step({"T": reading, "load": loads[k]}, parameters=forecast).inputs["cooling"]

        return law


def make_vessel(seed: int) -> Vessel:
    rng = np.random.default_rng(seed)
    lags = (rng.uniform(8, 40), rng.uniform(1, 6))[: rng.integers(1, 3)]
    loop = single_loop(2.0, lags, rng.uniform(1, 6))
    heat, readings = logged(loop, ("clean", "drift", "short", "steps")[seed % 4], seed)
    loads = np.repeat(rng.uniform(-0.5, 0.5, len(heat)), 15)[: len(heat)]
    problem = {
        "data": {"period": 1.0},
        "inputs": {"cooling": {"min": -1, "max": 1, "safe": 1}},
        "disturbances": {"load": {}},
        "outputs": {"T": {"setpoint": 0.0, "max": LIMIT}},
    }
    return Vessel(loop, msmpc.design(problem, {"cooling": loads - heat[:, 0], "load": loads, "T": readings[:, 0]}))


def ratios(vessel: Vessel, seed: int) -> tuple[float, float]:
    """msmpc's violation over the PI's in a random overload: as it comes, and foretold.

    One step at the limit's own height is added to both, so that two violations of nearly nothing count as equal.
    """
    rng, loads = np.random.default_rng([seed, 1]), np.zeros(STEPS + vessel.design.horizon)
    loads[START : START + rng.choice([10, 30, 100])] = rng.uniform(1.1, 2.0)
    laws = vessel.pi(loads), vessel.predictive(loads, False), vessel.predictive(loads, True)
    theirs, *ours = (vessel.violation(law, loads) + LIMIT for law in laws)
    return ours[0] / theirs, ours[1] / theirs
