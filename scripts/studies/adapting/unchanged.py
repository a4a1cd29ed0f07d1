"""Plants that never change, but meet all else that a loop does. Adaptation must leave them alone."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import msmpc
from controller.arrays import Matrix, Vector
from scripts.studies.adapting.changes import controlled, square_wave
from scripts.studies.adapting.direct import Decisions
from scripts.studies.adapting.plants import ChangingPlant, designed, system_of
from scripts.studies.plants.plant import LinearSystem

UPSETS = (
    *("quiet", "setpoints", "loads", "both", "together", "ramps", "sine", "drift", "noisy", "bias", "spikes"),
    *("overload", "frozen", "dead", "missing", "stuck", "clipped"),
)
_FATAL = ("overload", "frozen", "dead", "missing", "stuck", "clipped")  # to a plant that cannot be left alone


def upset_plant(
    system: LinearSystem, design: msmpc.Design, steps: int, seed: int, only: str | None = None
) -> tuple[ChangingPlant, Matrix, list[str]]:
    """Return a plant that meets one upset after another, its set-points, and the upset at each step."""
    random, length = np.random.default_rng([seed, 5]), 10 * system.settling
    is_unstable = (
        np.sum(np.abs(np.linalg.eigvals(system.A)) > 0.9999) > 1 or max(np.linalg.eigvals(system.A).real) > 1.001
    )
    choices = [only] if only else [upset for upset in UPSETS if not (is_unstable and upset in _FATAL)]
    order = np.concatenate([random.permutation(choices) for _ in range(steps // length // len(choices) + 1)])
    setpoints, inputs, outputs = square_wave(system, design, steps, seed), len(system.inputs), len(system.outputs)
    loads, errors, scale = np.zeros((steps, inputs)), np.zeros((steps, outputs)), np.abs(setpoints).max()
    faulty = [""] * (steps + 1)

    def levels(count: int, columns: int, hold: int) -> Matrix:
        return np.repeat(random.uniform(-1, 1, (count // hold + 1, columns)), hold, axis=0)[:count]

    for start, upset in zip(range(0, steps, length), order, strict=False):
        span = slice(start, min(start + length, steps))
        count, size = span.stop - start, system.amplitude * 10 ** random.uniform(-1, 0)
        hold = int(system.settling * random.uniform(0.3, 3))
        if upset in ("quiet", "loads") or (upset in UPSETS[5:11] and random.random() < 0.5):
            setpoints[span] = 0
        if upset in ("loads", "both"):
            loads[span] = size * levels(count, inputs, hold)
        elif upset == "together":
            loads[span] = random.choice([-size, size]) * setpoints[span, :1] / scale
        elif upset == "ramps":
            loads[span] = lfilter([1 / hold] * hold, 1, size * levels(count, inputs, 2 * hold), axis=0)
        elif upset == "sine":
            loads[span] = size / 2 * np.sin(np.arange(count) * 2 * np.pi / hold / random.uniform(0.3, 1))[:, None]
        elif upset == "drift":
            loads[span] = lfilter([0.1 * size], [1, -0.98], random.standard_normal((count, inputs)), axis=0)
        elif upset == "noisy":
            pole = random.choice([0.0, 0.8])
            errors[span] = (
                lfilter([3], [1, -pole], random.standard_normal((count, outputs)), axis=0) * system.sensor_noise
            )
        elif upset == "bias":
            errors[span] = 20 * system.sensor_noise * levels(count, outputs, hold)
        elif upset == "spikes":
            errors[span] = (
                40 * system.sensor_noise * levels(count, outputs, 1) * (random.random((count, outputs)) < 0.02)
            )
        elif upset == "overload":
            loads[start + count // 4 : start + count // 2] = 1.2 * system.bound
        elif upset in _FATAL:
            begin = start + int(random.integers(count // 4 + 1))
            for k in range(begin, min(begin + (hold if upset != "missing" else hold // 8 + 1), steps)):
                faulty[k] = upset
    sensor, actuator = _faults(system, faulty, random)
    plant = ChangingPlant(system, steps, seed, {}, loads, errors, sensor, actuator)
    return plant, setpoints, np.repeat(order, length)[:steps].tolist()


def _faults(
    system: LinearSystem, faulty: list[str], random: np.random.Generator
) -> tuple[Callable[[int, Vector], Vector], Callable[[int, Vector], Vector]]:
    last = {"reading": 0.0, "input": 0.0}

    def sensor(k: int, readings: Vector) -> Vector:
        if faulty[k] in ("frozen", "dead", "missing"):
            noise = {"frozen": 0.0, "dead": system.sensor_noise[0] * random.standard_normal(), "missing": np.nan}
            readings[0] = last["reading"] + noise[faulty[k]]
        else:
            last["reading"] = readings[0]
        return readings

    def actuator(k: int, inputs: Vector) -> Vector:
        if faulty[k] in ("stuck", "clipped"):
            inputs[0] = last["input"] if faulty[k] == "stuck" else min(inputs[0], last["input"])
        else:
            last["input"] = inputs[0]
        return inputs

    return sensor, actuator


def left_alone(name: str, seed: int, steps: int, cache: Path, from_log: bool = True) -> tuple[Decisions, list[str]]:
    """Run a plant through its upsets under `--adapt apply`. Return the decisions, and the upset at each step."""
    system = system_of(name, seed)
    file = designed(system, seed, cache / f"{name}-{seed}{'' if from_log else '-model'}.npz", None, from_log)
    plant, setpoints, upsets = upset_plant(system, msmpc.load_design(file), steps, seed)
    return controlled(file, plant, setpoints, "apply"), upsets
