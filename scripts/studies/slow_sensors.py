"""Print msmpc's error and travel over a PI's, with slow and late readings. Exit with 1 if a target is missed.

Each loop is designed with default settings from a log of the same sensor, and then gets a set-point step and a load.
The PI is tuned by Skogestad's rules for the true plant, with the age and half the interval as added dead time.
"""

from argparse import ArgumentParser
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import msmpc
from controller.arrays import Vector
from scripts.studies.lab.loops import Law, VectorPlant, log_of, trace
from scripts.studies.process.loops import Change, DelayedLags

MOST_ERROR, MOST_TRAVEL = 1.1, 3.0  # the targets, beside no safe step
_BOUND, _SETPOINT_AT, _SETPOINT, _LOAD = 3.0, 50, 0.35, 0.3  # the set-point's step is in units of the gain


@dataclass(frozen=True)
class SlowLoop:
    """A plant of lags behind a dead time, and its sensor. Times are in steps, and a lag of inf integrates."""

    interval: int = 30
    age: int = 20
    held: bool = False
    gain: float = 2.0
    lags: tuple[float, ...] = (60.0,)  # the longest first
    dead_time: int = 5
    noise: float = 0.03
    drift: float = 0.005  # of a load during the experiment, in each step
    seed: int = 0

    @property
    def delay(self) -> float:
        """The dead time that a PI is tuned for, by the half rule."""
        return self.dead_time + self.age + self.interval / 2 + sum(self.lags[1:]) / (1 + (self.lags[0] < np.inf))

    @property
    def size(self) -> float:
        """How far an input of 1 moves the output: in the end, or for an integrator in two delays."""
        return self.gain * (2 * self.delay if self.lags[0] == np.inf else 1.0)

    def pi_law(self, setpoints: Vector) -> Law:
        lag = self.lags[0] + sum(self.lags[1:]) / 2
        gain, integral_time = (1.0 if lag == np.inf else lag) / (2 * self.gain * self.delay), min(lag, 8 * self.delay)
        reading = error = level = 0.0

        def law(k: int, readings: Vector) -> list[float]:
            nonlocal reading, error, level
            reading = reading if np.isnan(readings[0]) else readings[0]
            before, error = error, setpoints[k] - reading
            level = float(np.clip(level + gain * (error - before + error / integral_time), -_BOUND, _BOUND))
            return [level]

        return law


BY_HAND = {
    "missing": SlowLoop(),
    "repeated": SlowLoop(held=True),
    "prompt": SlowLoop(10, 0),
    "frequent": SlowLoop(5, 5, held=True),
    "quick plant": SlowLoop(lags=(10.0,)),
    "slow plant": SlowLoop(lags=(250.0,)),
    "two lags": SlowLoop(lags=(60.0, 30.0), held=True),
    "level": SlowLoop(gain=0.02, lags=(np.inf,), drift=0.001),
    "quiet": SlowLoop(noise=0.003, drift=0.0, held=True),
    "laboratory": SlowLoop(120, 60, lags=(200.0,), drift=0.002),
}


def random_loop(seed: int) -> SlowLoop:
    """Draw a plant and a log for a reading every 30 steps that is 20 old."""
    random = np.random.default_rng([25, seed])
    lag, gain = 15 * 12 ** random.random(), random.choice([-1, 1]) * 10 ** random.uniform(-1, 1)
    lags = (lag, lag * random.uniform(0.1, 0.8))[: random.integers(1, 3)]
    noise, drift = abs(gain) * 10 ** random.uniform(-2.5, -1.6), random.choice([0.0, 0.002, 0.005])
    return SlowLoop(30, 20, bool(seed % 2), gain, lags, int(random.integers(0, 25)), noise, drift, seed)


class SampledPlant(VectorPlant):
    """The loop's plant under a load at its input. ``truth`` has its output at each step."""

    def __init__(self, loop: SlowLoop, loads: Vector, seed: int, change: Change) -> None:
        super().__init__(["u"], ["y"])
        self._loop, self._loads, self._random = loop, loads, np.random.default_rng([loop.seed, seed])
        self._lags, self._last = DelayedLags([[(loop.gain, loop.lags, loop.dead_time)]], change), np.nan
        self.truth = [0.0]

    def read(self) -> Vector:
        loop = self._loop
        if self.k % loop.interval == 0:
            self._last = self.truth[max(self.k - loop.age, 0)] + loop.noise * self._random.standard_normal()
        return np.array([self._last if loop.held or self.k % loop.interval == 0 else np.nan])

    def write(self, inputs: Vector) -> None:
        self.truth.append(float(self._lags.step(inputs + self._loads[self.k])[0]))


class Figures(NamedTuple):
    """msmpc's integrated absolute error and input travel over the PI's, and its safe steps."""

    error: float
    travel: float
    safe_steps: int

    @property
    def met(self) -> bool:
        return self.error <= MOST_ERROR and self.travel <= MOST_TRAVEL and not self.safe_steps


def designed(loop: SlowLoop) -> msmpc.Design:
    """Design from an experiment of at least 100 readings, with levels that last for one to five intervals."""
    random, unit = np.random.default_rng(loop.seed), max(loop.interval, 30)
    levels = random.choice([-1, 1], 100) * random.uniform(0.25, 0.5, 100)
    inputs = np.repeat(levels, random.integers(unit, 5 * unit, 100))[: 100 * unit]
    loads = lfilter([loop.drift], [1, -0.99], random.standard_normal(len(inputs)))
    problem = {
        "data": {"period": 1.0},
        "inputs": {"u": {"min": -_BOUND, "max": _BOUND, "safe": 0.0}},
        "outputs": {"y": {"setpoint": 0.0}},
    }
    return msmpc.design(problem, log_of(SampledPlant(loop, loads, 0, Change()), inputs[:, None]))


def compare(loop: SlowLoop, design: msmpc.Design, change: Change | None = None) -> Figures:
    """Run the design and the PI through the same set-point step, load and noise, and judge the true output."""
    k = np.arange(max(2000, int(50 * loop.delay)))
    setpoints, loads, figures = _SETPOINT * loop.size * (k >= _SETPOINT_AT), _LOAD * (k >= len(k) // 2), []
    for controller, aims in ((loop.pi_law(setpoints), None), (msmpc.Controller(design), {"y": setpoints})):
        plant = SampledPlant(loop, loads, 1, change or Change())
        run = trace(controller, plant, len(k), setpoints=aims)
        figures.append([np.abs(plant.truth[1:] - setpoints).sum(), np.abs(np.diff(run.inputs[:, 0])).sum()])
    return Figures(*np.divide(figures[1], figures[0]).tolist(), run.statuses.count("safe"))


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--loops", nargs="*", choices=BY_HAND, default=list(BY_HAND))
    parser.add_argument("--seeds", nargs="*", type=int, default=list(range(12)), help="of random loops")
    options, rows = parser.parse_args(), []
    loops = {name: BY_HAND[name] for name in options.loops} | {f"seed {n}": random_loop(n) for n in options.seeds}
    print(f"{'loop':12}{'delay':>6}{'found':>6}{'error':>8}{'travel':>8}{'safe':>6}{'error at 1.4 gain':>19}")
    for name, loop in loops.items():
        design = designed(loop)
        found = (design.problem.outputs["y"].age or 0) + design.identified.delays[0, 0]
        rows.append(figures := compare(loop, design))
        changed = compare(loop, design, Change(gain=1.4))
        warnings = " ".join(finding.code for finding in design.findings if finding.level == "warning")
        cells = f"{figures.error:8.2f}{figures.travel:8.2f}{figures.safe_steps:6}{changed.error:19.2f}"
        print(f"{name:12}{loop.age + loop.dead_time:6}{found:6.0f}{cells}  {warnings}".rstrip(), flush=True)
    for name, (error, travel, safe) in (("median", np.median(rows, axis=0)), ("worst", np.max(rows, axis=0))):
        print(f"{name:24}{error:8.2f}{travel:8.2f}{safe:6.0f}")
    print(f"{'target':24}{MOST_ERROR:8.2f}{MOST_TRAVEL:8.2f}{0:6}")
    return not all(figures.met for figures in rows)
