"""Plants with a curve or dry friction inside them, and the free runs of their designs on a second log."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.signal import butter, cheby1, cheby2, lfilter

import msmpc
from controller.arrays import Vector
from controller.identify.model import Identified
from controller.identify.nonlinear.forecast import free_run
from msmpc.designing import as_problem, with_log

Columns = dict[str, Vector]
_SUBSTEPS, _SIGHTED = 10, 50


@dataclass
class Slide:
    """A carriage of 95 kg with viscous and dry friction, which sticks. Its units are volts and metres."""

    period: float = 0.05
    friction: float = 20.0
    position: float = 0.0
    speed: float = 0.0

    def write(self, volts: float) -> None:
        step = self.period / _SUBSTEPS
        for _ in range(_SUBSTEPS):
            free = self.speed + step * (35 * volts + 3 - 200 * self.speed) / 95
            self.speed = np.sign(free) * max(abs(free) - step * self.friction / 95, 0.0)
            self.position += step * self.speed


def slide_log(rows: int, seed: int, reads: str = "position") -> Columns:
    """Log the slide's position or speed under random levels."""
    rng, slide, readings = np.random.default_rng(seed), Slide(), []
    inputs = np.repeat(rng.uniform(-3, 3, rows), rng.integers(3, 25, rows))[:rows]
    for volts in inputs:
        readings.append(getattr(slide, reads))
        slide.write(volts)
    return {"u": inputs, "y": readings + (1e-4 if reads == "position" else 1e-3) * rng.standard_normal(rows)}


def spring_log(rows: int, seed: int) -> Columns:
    """Log a lightly damped mass on a spring that stiffens, Duffing's oscillator, under a white force."""
    rng, position, speed, readings = np.random.default_rng(seed), 0.0, 0.0, []
    inputs, step = 0.6 * rng.standard_normal(rows), 0.5 / _SUBSTEPS
    for force in inputs:
        readings.append(position)
        for _ in range(_SUBSTEPS):
            speed += step * (force - 0.2 * speed - position - 0.4 * position**3)
            position += step * speed
    return {"u": inputs, "y": readings + 2e-3 * rng.standard_normal(rows)}


def sandwich_log(rows: int, seed: int) -> Columns:
    """Log a diode between two filters of third order, a Wiener-Hammerstein system."""
    rng = np.random.default_rng(seed)
    inputs = lfilter(*butter(6, 0.39), rng.standard_normal(rows))
    inner = lfilter(*cheby1(3, 0.5, 0.17), inputs)
    clipped = inner - 0.075 * np.logaddexp(0, 8 * (inner - 0.3))
    return {"u": inputs, "y": lfilter(*cheby2(3, 40, 0.2), clipped) + 6e-4 * rng.standard_normal(rows)}


def problem(**model: Any) -> dict[str, Any]:
    inputs, outputs = {"u": {"min": -5, "max": 5}}, {"y": {"setpoint": 0.0}}
    return {"data": {"period": Slide.period}, "inputs": inputs, "outputs": outputs, "model": model}


def free_run_error(found: Identified, columns: Columns) -> float:
    """Return a free run's rms error as a share of the output's standard deviation."""
    log = with_log(as_problem(problem()), columns)[1]
    errors = (free_run(found, log, _SIGHTED, 1.0)[0] - log.outputs)[_SIGHTED:]
    return float(np.sqrt(np.mean(errors**2)) / log.outputs.std())


_LOGS: dict[str, Callable[[int, int], Columns]] = {
    "stiffening spring": spring_log,
    "friction, position read": slide_log,
    "friction, speed read": lambda rows, seed: slide_log(rows, seed, "speed"),
    "diode between two filters": sandwich_log,
}


def mechanical(seed: int) -> Iterator[tuple[str, bool]]:
    """Design each plant from 3,000 rows, and compare its free run on a second log with the linear model's."""
    for name, logged in _LOGS.items():
        found, second = msmpc.design(problem(), logged(3000, seed)).identified, logged(1500, seed + 100)
        linear = replace(found, nonlinear=None)
        error, rival = free_run_error(found, second), free_run_error(linear, second)
        yield f"{name}: {error:.1%} of the output, and {rival:.1%} for the linear model", error < rival / 3
