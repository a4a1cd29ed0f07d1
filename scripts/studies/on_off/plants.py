"""Random plants with an on/off or stepped input, their problems, and the thermostat that each is compared with."""

from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.arrays import Vector
from scripts.studies.lab.loops import Law, VectorPlant, log_of

PERIOD, SPAN, OFF = 60.0, 40.0, 20.0  # the input's whole range moves the output by SPAN, from OFF
INSET = 0.75  # of the way from the middle to a limit, where the thermostat switches
KINDS = (
    *("lag", "dead-time", "two-lags", "low-duty", "high-duty", "cooling", "tank", "minimum-times", "no-set-point"),
    *("one-limit", "set-point-only", "stages", "trim", "two-units"),
)


@dataclass(frozen=True)
class Case:
    """A plant of two lags and a dead time, in steps, and what is asked of it."""

    kind: str
    seed: int
    lag: float
    second_lag: float
    delay: int
    gain: float  # 1 heats, and -1 cools
    duty: float  # that holds the middle of the band
    half_band: float
    noise: float
    min_on: int = 0
    min_off: int = 0
    load: float = 0.0  # the amplitude of a slow wave at the input, as a share of its range

    @property
    def middle(self) -> float:
        return OFF + self.gain * SPAN * self.duty

    @property
    def shares(self) -> dict[str, float]:
        """Each input's share of the whole effect."""
        return {"trim": {"u": 0.5, "v": 0.5}, "two-units": {"u": 0.5, "v": 0.5}}.get(self.kind, {"u": 1.0})

    @property
    def levels(self) -> list[float]:
        return [0.0, 30.0, 65.0, 100.0] if self.kind == "stages" else [0.0, 100.0]

    @property
    def limits(self) -> tuple[float, float]:
        low, high = self.middle - self.half_band, self.middle + self.half_band
        return {"one-limit": (-np.inf, high), "set-point-only": (-np.inf, np.inf)}.get(self.kind, (low, high))

    def problem(self) -> dict[str, Any]:
        switched = {"levels": self.levels, "safe": 0, "min_on": self.min_on * PERIOD, "min_off": self.min_off * PERIOD}
        inputs = dict.fromkeys(self.shares, switched) | (
            {"v": {"min": 0, "max": 100, "safe": 0}} if self.kind == "trim" else {}
        )
        output = {key: limit for key, limit in zip(("min", "max"), self.limits, strict=True) if np.isfinite(limit)}
        output |= {} if self.kind == "no-set-point" else {"setpoint": self.middle}
        return {"data": {"period": PERIOD}, "inputs": inputs, "outputs": {"y": output}}

    def log(self) -> dict[str, Vector]:
        rng, hold = np.random.default_rng([self.seed, 1]), max(round(self.lag / 5), 3)
        return log_of(Room(self), rng.choice(self.levels, (900 // hold, len(self.shares))).repeat(hold, axis=0))

    def variants(self) -> dict[str, "Case"]:
        """Return the plant as it was logged, under a wandering load, and changed in two ways."""
        later = self.delay + max(self.delay // 3, 1)
        return {
            "as logged": self,
            "load": replace(self, load=min(0.2, 0.4 * self.duty, 0.4 * (1 - self.duty))),
            "quicker": replace(self, lag=self.lag / 1.3, delay=later),
            "slower": replace(self, lag=self.lag * 1.4),
        }


def draw_case(kind: str, seed: int) -> Case:
    """Draw a plant whose band a thermostat can keep, or nearly so."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    lag, duty, half_band = 25 * 4 ** rng.random(), rng.uniform(0.3, 0.7), rng.uniform(2.5, 5)
    if kind.endswith("duty"):
        duty, half_band = abs((kind == "high-duty") - rng.uniform(0.08, 0.14)), rng.uniform(1.5, 2.5)
    crossing = 2 * half_band * lag / SPAN / max(duty, 1 - duty)  # the fewest steps in which the band is crossed
    delay = round(crossing * rng.uniform(*((0.2, 0.4) if kind == "dead-time" else (0, 0.1))))
    second_lag = crossing * rng.uniform(*((0.3, 1.0) if kind == "two-lags" else (0, 0.1)))
    case = Case(
        kind, seed, lag, second_lag, delay, -1 if kind == "cooling" else 1, duty, half_band, 0.02 * 5 ** rng.random()
    )
    if kind in ("minimum-times", "cooling", "dead-time", "two-lags", "stages", "two-units", "low-duty"):
        on, off = (int(crossing * rng.uniform(0.5 if kind == "minimum-times" else 0.1, 0.75)) for _ in range(2))
        return replace(case, min_on=on, min_off=off)
    return case


class Room(VectorPlant):
    """A case's plant. It starts in the middle of its band with the inputs off, so it is not at rest."""

    def __init__(self, case: Case) -> None:
        super().__init__(list(case.shares), ["y"])
        self._case, self._rng = case, np.random.default_rng([case.seed, 2])
        self._line, self._first, self._second = deque([0.0] * case.delay), case.duty, case.duty

    def read(self) -> Vector:
        return np.array([OFF + self._case.gain * SPAN * self._second + self._case.noise * self._rng.normal()])

    def write(self, inputs: Vector) -> None:
        case = self._case
        self._line.append(float(inputs @ list(case.shares.values())) / 100)
        drive = self._line.popleft() + case.load * np.sin(self.k / (3 * case.lag))
        self._first += (drive - (case.duty if case.kind == "tank" else self._first)) * -np.expm1(-1 / case.lag)
        self._second += (self._first - self._second) * -np.expm1(-1 / max(case.second_lag, 1e-3))


def thermostat(case: Case) -> Law:
    """Return a thermostat that keeps the minimum times. With stages or two inputs, it switches only what it must."""
    if len(case.shares) > 1:
        low, high = ([100.0, 0.0], [100.0, 100.0]) if case.duty > 0.5 else ([0.0, 0.0], [100.0, 0.0])
    else:
        above = int(np.searchsorted(case.levels, 100 * case.duty))
        low, high = [case.levels[above - 1]], [case.levels[above]]
    on, since = False, 0

    def law(k: int, readings: Vector) -> list[float]:
        nonlocal on, since
        error = case.gain * (readings[0] - case.middle) / (INSET * case.half_band)
        if (error > 1 if on else error < -1) and k - since >= (case.min_on if on else case.min_off):
            on, since = not on, k
        return high if on else low

    return law
