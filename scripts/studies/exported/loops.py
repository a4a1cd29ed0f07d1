"""Closed loops with missing readings, on plants that share no mathematics with the controller."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec import structs

import msmpc
from controller.arrays import Matrix, Vector
from controller.decision import Decision
from controller.runtime import closed_loop as driver
from scripts.studies.lab.loops import columns

MISSING = 0.05  # the share of readings
FirmwareStep = Callable[[Vector, Vector], Vector]  # the inputs, from the readings and the set-points


@dataclass(frozen=True)
class FirmwareRun:
    """A closed loop of exported code."""

    readings: Matrix  # before any was lost
    inputs: Matrix
    difference: float  # the largest from the inputs of ``Controller``, as a share of their range


class ShadowedFirmware(msmpc.Controller):
    """Exported code that drives the plant, while ``Controller`` answers the same readings beside it."""

    def __init__(self, design: msmpc.Design, firmware: FirmwareStep, setpoints: Matrix) -> None:
        super().__init__(design)
        self._firmware, self._rows, self.differences = firmware, iter(setpoints), list[Vector]()
        self._last: dict[str, float] | None = None  # the firmware has no read-back

    def step(self, measured: Mapping[str, float], *_: Any, **__: Any) -> Decision:
        problem, aims = self.design.problem, next(self._rows)
        inputs = self._firmware(np.array(list(measured.values())), aims)
        named = {name: aim for name, aim in zip(problem.outputs, aims.tolist(), strict=True) if np.isfinite(aim)}
        decision = super().step(measured, self._last, named)
        self.differences.append(inputs - list(decision.inputs.values()))
        self._last = dict(zip(problem.inputs, inputs.tolist(), strict=True))
        return structs.replace(decision, inputs=self._last)


def closed_loop(design: msmpc.Design, firmware: FirmwareStep, plant: driver.Plant, setpoints: Matrix) -> FirmwareRun:
    """Let the firmware drive the plant through one row of set-points a step, and compare it with ``Controller``.

    Readings are lost at random, and all of them for five steps in every 200.
    """
    problem, random = design.problem, np.random.default_rng(0)
    signals, controller = [*problem.outputs, *problem.disturbances], ShadowedFirmware(design, firmware, setpoints)

    def with_losses(k: int, measured: dict[str, float]) -> dict[str, float]:
        lost = (random.random(len(signals)) < MISSING) | (k % 200 >= 195)
        return {name: np.nan if gone and k else measured[name] for name, gone in zip(signals, lost, strict=True)}

    log = columns(driver.closed_loop(controller, plant, len(setpoints), readings=with_losses))
    ranges = [signal.max - signal.min for signal in problem.inputs.values()]
    readings, inputs = (np.transpose([log[name] for name in names]) for names in (signals, problem.inputs))
    return FirmwareRun(readings, inputs, float(np.max(np.abs(controller.differences) / ranges)))


def violations(design: msmpc.Design, run: FirmwareRun) -> float:
    """Return the share of steps above its `max`, for the worst output."""
    limits = [np.inf if output.max is None else output.max for output in design.problem.outputs.values()]
    return float(np.mean(run.readings[:, : len(limits)] > limits, axis=0).max())
