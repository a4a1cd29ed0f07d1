"""A heated room that must stay between 21 and 24 °C, at 15-minute steps and a horizon of 12 hours."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

import msmpc
from controller.arrays import Vector
from scripts.studies.plants.experiment import Designer, random_steps
from scripts.studies.plants.plant import from_state_space
from scripts.studies.plants.scenarios import Figure

DAY, HORIZON, LOW, HIGH, POWER = 96, 48, 21.0, 24.0, 8.0


class Room:
    """Air and walls. The heater, in kW, and unmeasured gains warm the air; the outdoor temperature is measured."""

    def __init__(self, seed: int, steps: int) -> None:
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

    def read(self, k: int) -> dict[str, float]:
        return {"T": float(self._state[0] + self._errors[k]), "outdoor": float(self.outdoor[k])}

    def write(self, k: int, heat: float) -> None:
        self._state = self._a @ self._state + self._b @ [heat + self._gains[k], self.outdoor[k]]


def logged(seed: int) -> dict[str, Vector]:
    steps, rows = 21 * DAY, []
    room = Room(seed, steps)
    for k, heat in enumerate(3.2 + 2 * random_steps(np.random.default_rng(seed), steps, 1, 24)[:, 0]):
        rows.append(room.read(k) | {"heat": heat})
        room.write(k, heat)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def band(seed: int, cache: Path | None = None, **control: Any) -> list[Figure]:
    """Forty days in which heat costs, so that the room rides its lower limit."""
    tables = {
        "data": {"period": 900.0},
        "inputs": {"heat": {"min": 0, "max": POWER, "weight": 1.0}},
        "disturbances": {"outdoor": {}},
        "outputs": {"T": {"min": LOW, "max": HIGH}},
    }
    design = Designer(logged(seed), cache, control).design(tables, horizon=HORIZON)
    room, controller, readings, statuses, heat = Room(seed, 41 * DAY), msmpc.Controller(design), [], [], [3.2]
    for k in range(41 * DAY):
        decision = controller.step(room.read(k), {"heat": heat[-1]})
        readings.append(room.read(k)["T"])
        statuses.append(decision.status)
        heat.append(decision.inputs["heat"])
        room.write(k, heat[-1])
    temperature = np.array(readings[DAY:])
    return [
        Figure("told too close", sum(finding.code == "limits_too_close" for finding in design.findings), 0),
        Figure("cold %", 100 * float((temperature < LOW).mean()), 11),
        Figure("warm %", 100 * float((temperature > HIGH).mean()), 11),
        Figure("softened %", 100 * statuses[DAY:].count("softened") / len(temperature), 5),
        Figure("mean °C", float(temperature.mean())),
        Figure("mean move kW", float(abs(np.diff(heat[DAY:])).mean())),
    ]
