"""A heated room that must stay between 21 and 24 °C, at 15-minute steps and a horizon of 12 hours."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

import msmpc
from controller.arrays import Vector
from scripts.studies.lab.loops import VectorPlant, log_of, trace
from scripts.studies.plants.experiment import Designer, random_steps
from scripts.studies.plants.plant import from_state_space
from scripts.studies.plants.scenarios import Measurement

DAY, HORIZON, LOW, HIGH, POWER = 96, 48, 21.0, 24.0, 8.0
MEAN_HEAT = 3.2  # kW


class Room(VectorPlant):
    """A room's air and walls.

    The heater, in kW, and unmeasured gains warm the air; the outdoor temperature is measured.
    """

    def __init__(self, seed: int, steps: int) -> None:
        super().__init__(["heat"], ["T", "outdoor"], MEAN_HEAT)
        air, walls, inner, window, outer = np.array([0.8, 8, 0.8, 0.1, 0.1]) * np.random.default_rng(seed).uniform(
            0.8, 1.2, 5
        )  # kWh/K and kW/K
        capacity = np.array([[air], [walls]])
        a = np.array([[-inner - window, inner], [inner, -inner - outer]]) / capacity
        self._a, self._b, *_ = from_state_space(a, np.array([[1, window], [0, outer]]) / capacity, np.eye(1, 2), 0.25)
        rng = np.random.default_rng([seed, steps])
        weather = signal.lfilter([0.25], [1, -0.995], rng.standard_normal(steps))
        self.outdoor = 5 + 4 * np.sin(2 * np.pi * np.arange(steps) / DAY) + weather
        self._gains = signal.lfilter([0.15], [1, -0.9], rng.standard_normal(steps))
        self._errors, self._state = 0.05 * rng.standard_normal(steps), np.array([22.0, 20.1])

    def read(self) -> Vector:
        return np.array([self._state[0] + self._errors[self.k], self.outdoor[self.k]])

    def write(self, inputs: Vector) -> None:
        self._state = self._a @ self._state + self._b @ [inputs[0] + self._gains[self.k], self.outdoor[self.k]]


def band(seed: int, cache: Path | None = None, **control: Any) -> list[Measurement]:
    """Measure forty days in which heat costs, so that the room rides its lower limit."""
    tables = {
        "data": {"period": 900.0},
        "inputs": {"heat": {"min": 0, "max": POWER, "weight": 1.0}},
        "disturbances": {"outdoor": {}},
        "outputs": {"T": {"min": LOW, "max": HIGH}},
    }
    log = log_of(Room(seed, 21 * DAY), MEAN_HEAT + 2 * random_steps(np.random.default_rng(seed), 21 * DAY, 1, 24))
    design = Designer(log, cache, control).design(tables, horizon=HORIZON)
    readings, heat, statuses = trace(msmpc.Controller(design), Room(seed, 41 * DAY), 41 * DAY)
    temperature = readings[DAY:, 0]
    return [
        Measurement("told too close", sum(finding.code == "limits_too_close" for finding in design.findings), 0),
        Measurement("cold %", 100 * float((temperature < LOW).mean()), 11),
        Measurement("warm %", 100 * float((temperature > HIGH).mean()), 11),
        Measurement("softened %", 100 * statuses[DAY:].count("softened") / len(temperature), 5),
        Measurement("mean °C", float(temperature.mean())),
        Measurement("mean move kW", float(abs(np.diff(heat[DAY - 1 :, 0])).mean())),
    ]
