"""Healthy runs on the 14 kinds of plant, with all that might be mistaken for a dead sensor."""

import math
from dataclasses import dataclass

import numpy as np

import msmpc
from controller.arrays import spectral_radius
from controller.core.stepper import Stepper
from controller.synthesis.tolerance import corners
from scripts.studies.plants.case import Case

SENSORS = ("fine", "fine", "coarse", "coarse", "very coarse", "quiet", "noisy", "slow", "gaps")
ACTUATORS = ("sound", "sound", "sound", "slow", "limited", "sticky")  # each with a true read-back
_RUNAWAY = 60.0  # spreads. The loop is not tuned for every such sensor, and a plant that it has lost is not healthy


@dataclass
class Outcome:
    sensor: str
    actuator: str
    steps: int = 0
    trips: int = 0  # times that a sensor was distrusted
    readbacks: int = 0  # times that a read-back was taken for stuck
    probes: int = 0
    probing: int = 0  # steps
    error: float = 0.0  # the first output's mean absolute error, in spreads
    lost: bool = False  # the plant ran away


def healthy_run(case: Case, design: msmpc.Design, seed: int, steps: int, watched: bool = True) -> Outcome:
    """Run a random corner of the tolerance, sensor and actuator through random set-points and loads.

    Loads step, ramp and swing, and on a plant that settles by itself some exceed the inputs' bounds. A run that is
    not ``watched`` has no probes, and so shows what they cost.
    """
    plant, rng = case.plant, np.random.default_rng([case.seed, seed, int(1e9 * case.plant.load_noise)])
    stepper, settles = Stepper(design), spectral_radius(plant.A) < 1 - 1e-6
    outcome = Outcome(str(rng.choice(SENSORS)), str(rng.choice(ACTUATORS)) if settles else "sound")
    stepper.tuning.tables["sensors"]["watched"][:] *= watched
    inputs, outputs, spread = plant.inputs, plant.outputs, design.identified.outputs.spread
    choices = corners(design.tolerance, len(inputs), plant.period)
    corner = choices[rng.integers(len(choices))]
    late, share = int(corner.delay), corner.delay % 1
    quantum = {"coarse": rng.uniform(2, 6), "very coarse": rng.uniform(6, 25)}.get(outcome.sensor, 0.0)
    quantum = quantum * plant.sensor_noise
    hold = int(rng.integers(2, max(3, min(31, plant.settling // 8)))) if outcome.sensor == "slow" and settles else 1
    pushes, errors = plant.noise(steps, [case.seed, seed, 4])
    quiet = outcome.sensor == "quiet"
    pushes, errors = pushes * (not quiet), errors * (0 if quiet else 4 if outcome.sensor == "noisy" else 1)
    loads, setpoints = _events(rng, case, design, steps, settles)
    reach = plant.bound * (rng.uniform(0.02, 0.2) if outcome.actuator == "slow" else np.inf)
    ceiling = plant.bound * (rng.uniform(0.1, 0.6) if outcome.actuator == "limited" else np.inf)
    band = plant.bound * (rng.uniform(0.01, 0.08) if outcome.actuator == "sticky" else 0.0)
    state, sent = np.zeros(len(plant.A)), [np.zeros(len(inputs))] * (late + 2)
    reading, before = np.zeros(len(outputs)), stepper.sensors
    for k in range(steps):
        true = plant.C @ state
        if (np.abs(true) > _RUNAWAY * spread).any() and not settles:
            outcome.lost = True
            break
        if k % hold == 0:
            reading = true + errors[k]
            reading = quantum * np.round(reading / quantum) if quantum.any() else reading
        missing = outcome.sensor == "gaps" and rng.random() < 0.1
        if k in setpoints:
            for name, value in zip(outputs, setpoints[k], strict=False):
                stepper.set_parameter(name, "setpoint", value + plant.output_level)
        measured = dict(zip(outputs, (reading + plant.output_level + (np.nan if missing else 0)).tolist(), strict=True))
        decision = stepper.feedback(measured, dict(zip(inputs, (sent[-1] + plant.input_level).tolist(), strict=True)))
        stepper.prepare()
        move = np.minimum(np.array(list(decision.inputs.values())) - plant.input_level, ceiling) - sent[-1]
        sent = [*sent[1:], sent[-1] + np.clip(move, -reach, reach) * (np.abs(move) >= band)]
        acting = corner.gains * (share * sent[0] + (1 - share) * sent[1])
        state = plant.A @ state + plant.B @ acting + plant.G @ (pushes[k] + loads[k])
        faults = stepper.sensors
        outcome.steps += 1
        outcome.error += (
            math.fabs(true[0] + plant.output_level - stepper.setpoints[outputs[0]]) / float(spread[0]) / steps
        )
        outcome.trips += bool(faults.distrusted) and not before.distrusted
        outcome.readbacks += bool(faults.readbacks) and not before.readbacks
        outcome.probes += bool(faults.probed) and not before.probed
        outcome.probing += bool(faults.probed)
        before = faults
    return outcome


def _events(
    rng: np.random.Generator, case: Case, design: msmpc.Design, steps: int, settles: bool
) -> tuple[np.ndarray, dict[int, list[float]]]:
    """Return the load on each input at each step, and the set-points by the step at which they change."""
    plant = case.plant
    loads, setpoints, start = np.zeros((steps, len(plant.inputs))), {}, 0
    while (start := start + int(plant.settling * rng.uniform(1, 4))) < steps:
        kind, since = rng.choice(["set-point", "step", "ramp", "swing", "rest"]), np.arange(steps - start)[:, None]
        largest = plant.bound * (1.3 if settles else 0.3 if plant.tracked == len(plant.outputs) else 0.05)
        level = largest * rng.uniform(-1, 1, len(plant.inputs)) * rng.choice([0.1, 0.3, 1.0])
        before, length = loads[start - 1], plant.settling * rng.uniform(0.3, 3)
        if kind == "set-point":
            size = design.identified.outputs.spread[: plant.tracked] * (3 if settles else 1)
            setpoints[start] = (size * rng.uniform(-1, 1, plant.tracked)).tolist()
        elif kind == "step":
            loads[start:] = level
        elif kind == "ramp":
            loads[start:] = before + (level - before) * np.minimum(since / length, 1)
        elif kind == "swing":
            loads[start:] = before + (level - before) * (1 - np.cos(np.pi * since / length)) / 2
    return loads, setpoints
