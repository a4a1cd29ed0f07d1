"""Healthy runs on the 14 kinds of plant, with all that might be mistaken for a dead sensor."""

import math
from dataclasses import dataclass

import numpy as np

import msmpc
from controller.arrays import Vector, spectral_radius
from controller.runtime.closed_loop import closed_loop
from controller.synthesis.tolerance import corners
from scripts.studies.lab.loops import Runaway, VectorPlant
from scripts.studies.plants.case import Case

SENSORS = ("fine", "fine", "coarse", "coarse", "very coarse", "quiet", "noisy", "slow", "gaps")
ACTUATORS = ("sound", "sound", "sound", "slow", "limited", "sticky")  # each with a true read-back
_RUNAWAY = 60.0  # standard deviations of the log. The loop is not tuned for every sensor, and may lose a plant


@dataclass
class HealthyRun:
    sensor: str
    actuator: str
    steps: int = 0
    trips: int = 0  # times that a sensor was distrusted
    readbacks: int = 0  # times that a read-back was taken for stuck
    probes: int = 0
    probing: int = 0  # steps
    error: float = 0.0  # the first output's mean absolute error, in the log's standard deviations
    lost: bool = False  # the plant ran away


class RoughPlant(VectorPlant):
    """A plant at a random corner of the tolerance, with a random sensor and actuator, set-points and loads."""

    def __init__(self, case: Case, design: msmpc.Design, seed: int, steps: int) -> None:
        self._system = system = case.plant
        super().__init__(system.inputs, system.outputs, 0.0, system.input_level, system.output_level)
        self._rng = rng = np.random.default_rng([case.seed, seed, int(1e9 * system.load_noise)])
        settles = spectral_radius(system.A) < 1 - 1e-6
        self.sensor = sensor = str(rng.choice(SENSORS))
        self.actuator = actuator = str(rng.choice(ACTUATORS)) if settles else "sound"
        choices = corners(design.tolerance, len(system.inputs), system.period)
        self._corner = choices[rng.integers(len(choices))]
        quantum = {"coarse": rng.uniform(2, 6), "very coarse": rng.uniform(6, 25)}.get(sensor, 0.0)
        self._quantum = quantum * system.sensor_noise
        self._hold = int(rng.integers(2, max(3, min(31, system.settling // 8)))) if sensor == "slow" and settles else 1
        pushes, errors = system.noise(steps, [case.seed, seed, 4])
        loads, self.setpoints = _events(rng, case, design, steps, settles)
        self._loads, self._errors = (
            pushes * (sensor != "quiet") + loads,
            errors * {"quiet": 0, "noisy": 4}.get(sensor, 1),
        )
        self._most_move = system.bound * (rng.uniform(0.02, 0.2) if actuator == "slow" else np.inf)
        self._ceiling = system.bound * (rng.uniform(0.1, 0.6) if actuator == "limited" else np.inf)
        self._dead_band = system.bound * (rng.uniform(0.01, 0.08) if actuator == "sticky" else 0.0)
        self._farthest = np.inf if settles else _RUNAWAY * design.identified.outputs.std
        self._state = np.zeros(len(system.A))
        self._positions = [np.zeros(len(system.inputs))] * (int(self._corner.delay) + 2)

    def read(self) -> Vector:
        self.truth = self._system.C @ self._state
        if (np.abs(self.truth) > self._farthest).any():
            raise Runaway
        if self.k % self._hold == 0:
            reading, quantum = self.truth + self._errors[self.k], self._quantum
            self._reading = quantum * np.round(reading / quantum) if quantum.any() else reading
        return self._reading + (np.nan if self.sensor == "gaps" and self._rng.random() < 0.1 else 0)

    def write(self, inputs: Vector) -> None:
        system, position, fraction = self._system, self._positions[-1], self._corner.delay % 1
        move = np.minimum(inputs, self._ceiling) - position
        position = position + np.clip(move, -self._most_move, self._most_move) * (np.abs(move) >= self._dead_band)
        self.applied = dict(zip(self.applied, (position + system.input_level).tolist(), strict=True))
        self._positions = [*self._positions[1:], position]
        acting = self._corner.gains * (fraction * self._positions[0] + (1 - fraction) * self._positions[1])
        self._state = system.A @ self._state + system.B @ acting + system.G @ self._loads[self.k]


def healthy_run(case: Case, design: msmpc.Design, seed: int, steps: int, watched: bool = True) -> HealthyRun:
    """Run a ``RoughPlant``, and count what the watch on the sensors does.

    A run that is not ``watched`` has no probes, and so shows what they cost.
    """
    plant, controller = RoughPlant(case, design, seed, steps), msmpc.Controller(design)
    outcome, stepper = HealthyRun(plant.sensor, plant.actuator), controller.stepper
    stepper.tuning.tables["sensors"]["watched"][:] *= watched
    before, deviation = stepper.sensors, float(design.identified.outputs.std[0])
    try:
        for step in closed_loop(controller, plant, steps, setpoints=plant.setpoints.get):
            faults = stepper.sensors
            outcome.steps += 1
            error = plant.truth[0] + case.plant.output_level - step.setpoints["y1"]
            outcome.error += math.fabs(error) / deviation / steps
            outcome.trips += bool(faults.distrusted) and not before.distrusted
            outcome.readbacks += bool(faults.readbacks) and not before.readbacks
            outcome.probes += bool(faults.probed) and not before.probed
            outcome.probing += bool(faults.probed)
            before = faults
    except Runaway:
        outcome.lost = True
    return outcome


def _events(
    rng: np.random.Generator, case: Case, design: msmpc.Design, steps: int, settles: bool
) -> tuple[np.ndarray, dict[int, dict[str, float]]]:
    """Return the load on each input at each step, and the set-points by the step at which they change.

    Loads step, ramp and swing. On a plant that settles by itself, some exceed the inputs' bounds.
    """
    plant = case.plant
    loads, setpoints, start = np.zeros((steps, len(plant.inputs))), {}, 0
    while (start := start + int(plant.settling * rng.uniform(1, 4))) < steps:
        kind, since = rng.choice(["set-point", "step", "ramp", "swing", "rest"]), np.arange(steps - start)[:, None]
        largest = plant.bound * (1.3 if settles else 0.3 if plant.tracked == len(plant.outputs) else 0.05)
        level = largest * rng.uniform(-1, 1, len(plant.inputs)) * rng.choice([0.1, 0.3, 1.0])
        before, length = loads[start - 1], plant.settling * rng.uniform(0.3, 3)
        if kind == "set-point":
            size = design.identified.outputs.std[: plant.tracked] * (3 if settles else 1)
            aims = size * rng.uniform(-1, 1, plant.tracked) + plant.output_level
            setpoints[start] = dict(zip(plant.outputs, aims.tolist(), strict=False))
        elif kind == "step":
            loads[start:] = level
        elif kind == "ramp":
            loads[start:] = before + (level - before) * np.minimum(since / length, 1)
        elif kind == "swing":
            loads[start:] = before + (level - before) * (1 - np.cos(np.pi * since / length)) / 2
    return loads, setpoints
