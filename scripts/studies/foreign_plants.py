"""Hold two plants from other projects at their set-points, from a log alone and with default settings.

It needs ``pip install "gymnasium[mujoco]" gym-electric-motor``.
"""

from argparse import ArgumentParser
from typing import Any

import numpy as np

import msmpc
from controller.runtime.closed_loop import closed_loop
from scripts.studies.lab.loops import Rival, VectorPlant, columns
from scripts.studies.plants.experiment import random_steps

ROWS = 2000
MOST_ERROR = 0.02  # of the largest set-point step: the most that the settled error may be


class Pendulum:
    """Gymnasium's MuJoCo cart and pole at 25 Hz. Only the two positions are read, and only the cart has a set-point."""

    period, hold, setpoints = 0.04, 250, (0.0, 0.4, -0.4, 0.0)
    inputs = {"force": {"min": -3, "max": 3}}
    outputs = {"cart": {"setpoint": 0.0}, "angle": {"min": -0.18, "max": 0.18}}
    rating = 0.2  # at which Gymnasium ends an episode
    noise = (1e-3, 1e-3)

    def __init__(self, seed: int) -> None:
        import gymnasium

        self._world: Any = gymnasium.make("InvertedPendulum-v5").unwrapped
        self._state = self._world.reset(seed=seed)[0]

    def read(self) -> np.ndarray:
        return self._state[:2]

    def write(self, force: float) -> None:
        self._state = self._world.step(np.array([force]))[0]

    def experiment(self, slow: float, quick: float) -> float:
        """Return the force of a gentle state feedback, with steps of the cart's set-point and a dither."""
        return float(np.dot([0.46, 4.8, 0.56, 0.78], self._state - [0.3 * slow, 0, 0, 0]) + 0.1 * quick)


class Motor:
    """gym-electric-motor's permanently excited DC motor at 1 kHz: speed in rad/s, and current in A."""

    period, hold, setpoints = 0.001, 600, (0.0, 60.0, -40.0, 10.0)
    inputs = {"duty": {"min": -1, "max": 1}}
    outputs = {"speed": {"setpoint": 0.0}, "current": {"min": -200, "max": 200}}
    rating = 210.0
    noise = (0.1, 1.0)

    def __init__(self, seed: int) -> None:
        import gym_electric_motor

        self._world: Any = gym_electric_motor.make("Cont-SC-PermExDc-v0", visualization=(), constraints=()).unwrapped
        self._state = self._world.reset(seed=seed)[0][0]
        self._duty = 0.0

    def read(self) -> np.ndarray:
        return (self._state * self._world.limits)[[0, 2]]

    def write(self, duty: float) -> None:
        duty = round(duty, 6)  # its integrator stops for good if it must start from a state of 1e-16
        for _ in range(round(self.period / self._world.physical_system.tau)):
            self._state = self._world.step(np.array([duty]))[0][0]

    def experiment(self, slow: float, quick: float) -> float:
        """Return an open-loop duty: ramps slow enough for the current, and a dither."""
        self._duty += float(np.clip(0.15 * slow - self._duty, -0.002, 0.002))
        return self._duty + 0.015 * quick


PLANTS = {"pendulum": Pendulum, "motor": Motor}


class ForeignPlant(VectorPlant):
    """One of those simulators, with or without sensor noise."""

    def __init__(self, simulator: Pendulum | Motor, rng: np.random.Generator, noisy: bool) -> None:
        super().__init__(list(simulator.inputs), list(simulator.outputs), np.nan)
        self.simulator, self._rng, self._noise = simulator, rng, noisy * np.array(simulator.noise)

    def read(self) -> np.ndarray:
        return self.simulator.read() + self._noise * self._rng.standard_normal(len(self._noise))

    def write(self, inputs: np.ndarray) -> None:
        self.simulator.write(inputs.item())


def trial(kind: type[Pendulum | Motor], seed: int, noisy: bool) -> tuple[float, float, str]:
    """Log, design and control.

    Return the worst settled error as a share of the largest step, the limited output's peak, and the design's warnings.
    """
    rng = np.random.default_rng(seed)
    plant, excitation = (
        ForeignPlant(kind(seed), rng, noisy),
        np.hstack([random_steps(rng, ROWS, 1, n) for n in (200, 6)]),
    )
    log = columns(closed_loop(Rival(lambda k, _: [plant.simulator.experiment(*excitation[k])]), plant, ROWS))
    design = msmpc.design({"data": {"period": kind.period}, "inputs": kind.inputs, "outputs": kind.outputs}, log)

    plant, setpoints = ForeignPlant(kind(seed + 1), rng, noisy), np.repeat(kind.setpoints, kind.hold)
    steps = closed_loop(
        msmpc.Controller(design), plant, len(setpoints), setpoints={next(iter(kind.outputs)): setpoints}
    )
    truth = [plant.simulator.read() for _ in steps]
    tracked, limited, *_ = np.transpose(truth)
    errors = (tracked.reshape(-1, kind.hold).T - kind.setpoints)[-kind.hold // 4 :]
    settled = np.sqrt(np.mean(errors**2, axis=0)).max() / np.abs(np.diff(kind.setpoints)).max()
    warnings = dict.fromkeys(finding.code for finding in design.findings if finding.level == "warning")
    return float(settled), float(np.abs(limited).max()), ", ".join(warnings)


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=list(PLANTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options, missed = parser.parse_args(), 0
    print(f"{'plant':10}{'seed':>4}{'sensor noise':>14}{'settled error':>15}{'peak':>10}{'rating':>8}  warnings")
    for name in options.plants:
        rating = PLANTS[name].rating
        for seed, noisy in ((seed, noisy) for seed in options.seeds for noisy in (False, True)):
            settled, peak, warnings = trial(PLANTS[name], seed, noisy)
            missed += not (settled <= MOST_ERROR and peak < rating)
            noise = "added" if noisy else "none"
            print(f"{name:10}{seed:4}{noise:>14}{settled:15.2%}{peak:10.4g}{rating:8g}  {warnings}", flush=True)
    return missed > 0
