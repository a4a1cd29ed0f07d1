"""A seeded scenario of one or two faults on a rig, and the verdict on it by the plant's true state."""

from dataclasses import dataclass
from math import exp, nan

import numpy as np

from scripts.studies.faults.rigs import RIGS, Process

SENSOR_FAULTS = ("frozen", "broken", "fallen out", "dead", "dropout")
READBACK_FAULTS = ("read-back stuck", "read-back dead")
PROCESS_FAULTS = ("controller killed", "plant restarted")
DISK_FAULTS = ("record damaged", "record unwritable")  # each is followed by a restart, which is when it matters
OPERATOR_FAULTS = ("set-point beyond the limit", "track and back", "cleared too soon")
FAULTS = (*SENSOR_FAULTS, *READBACK_FAULTS, *PROCESS_FAULTS, *DISK_FAULTS, *OPERATOR_FAULTS)
_LASTING = ("frozen", "broken", "fallen out", "dead", *DISK_FAULTS)  # after which the loop may stay safe
STEPS = 700
RECOVERY = 50  # the last steps, in which a loop that has no reason to be safe must be in control


@dataclass(frozen=True)
class Fault:
    """One fault of a kind from ``FAULTS``, and the step at which it starts."""

    kind: str
    start: int
    choice: float  # from 0 to 1. It picks the fault's size, value or length


@dataclass(frozen=True)
class Scenario:
    """A rig, its faults, and how its plant differs from its log."""

    rig: str
    seed: int
    faults: tuple[Fault, ...]
    gain: float = 1.0  # of the plant, over that of its log
    load: float = 0.0  # on its input, from step 20 on
    guarded: bool = False  # the design has `max_move` and `max_rate`

    def find(self, *kinds: str) -> Fault | None:
        return next((fault for fault in self.faults if fault.kind in kinds), None)

    def begins(self, k: int, *kinds: str) -> bool:
        return any(fault.kind in kinds and fault.start == k for fault in self.faults)

    def is_tracking(self, k: int) -> bool:
        """Return whether the operator holds the input still at this step."""
        fault = self.find("track and back")
        return fault is not None and 0 <= k - fault.start < 1 + 5 * fault.choice

    def setpoint(self, k: int) -> float:
        fault, rig = self.find("set-point beyond the limit"), RIGS[self.rig]
        return rig.shutdown + 20 if fault is not None and 0 <= k - fault.start < 100 else rig.setpoint

    @property
    def ceiling(self) -> float:
        """The value that the true output must stay below."""
        rig = RIGS[self.rig]
        return rig.worst if self.find("fallen out") else rig.shutdown

    @property
    def must_recover(self) -> bool:
        """Whether the loop must be back at its set-point at the end."""
        stable = RIGS[self.rig].rate >= 0  # an unstable plant that was let go is out of reach
        return stable and not self.find(*_LASTING)

    def __str__(self) -> str:
        faults = " + ".join(f"{fault.kind} at {fault.start} ({fault.choice:.2f})" for fault in self.faults)
        return f"{self.rig}, seed {self.seed}{', guarded' * self.guarded}: {faults}"


def draw(rig: str, seed: int, kinds: tuple[str, ...] = FAULTS) -> Scenario:
    """Draw one fault of these kinds, and for two seeds in three a second one, of another family."""
    rng = np.random.default_rng([seed, *rig.encode()])
    first = Fault(kinds[seed % len(kinds)], int(rng.integers(100, 200)), rng.random())
    family = next((each for each in (SENSOR_FAULTS, READBACK_FAULTS) if first.kind in each), (first.kind,))
    others = [kind for kind in (kinds if family == SENSOR_FAULTS else SENSOR_FAULTS) if kind not in family]
    faults = [first]
    if others and rng.random() < 2 / 3:
        faults.append(Fault(str(rng.choice(others)), first.start + int(rng.integers(-40, 150)), rng.random()))
    return Scenario(rig, seed, tuple(faults), 1.3 ** rng.uniform(-1, 1), rng.uniform(-5, 5), rng.random() < 0.3)


class FaultyRig:
    """A rig as its controller sees it: through the scenario's sensor and read-back."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.rig = scenario, RIGS[scenario.rig]
        self.process = Process(self.rig, scenario.seed, scenario.gain)
        self.k, self.input, self.errors = 0, 50.0, list[float]()
        self._sensor, self._readback = scenario.find(*SENSOR_FAULTS), scenario.find(*READBACK_FAULTS)
        self._last_reading, self._last_input = self.rig.setpoint, self.input

    def reading(self) -> float:
        fault, rig, sound = self._sensor, self.rig, self.process.read()
        if fault is None or self.k < fault.start:
            self._last_reading = sound
            return sound
        since = self.k - fault.start
        if fault.kind == "frozen":  # on its last value, or a little off that
            return self._last_reading + (0.0, 0.0, -0.1, -1.0, 1.0)[int(5 * fault.choice)]
        if fault.kind == "broken":
            return (0.0, -127.0, rig.ambient)[int(3 * fault.choice)]
        if fault.kind == "fallen out":  # it cools to the air with a time constant of 1 to 60 steps, and stays noisy
            left = exp(-(since + 1) / 60**fault.choice)
            return rig.ambient + left * (self._last_reading - rig.ambient) + sound - self.process.true
        return sound if fault.kind == "dropout" and since > 60 * fault.choice else nan

    def readback(self) -> float:
        fault = self._readback
        if fault is None or self.k < fault.start:
            self._last_input = self.input
            return self.input
        return nan if fault.kind == "read-back dead" else (self._last_input, 0.0, 100.0)[int(3 * fault.choice)]

    def advance(self, value: float) -> None:
        self.k, self.input = self.k + 1, value
        self.process.load = self.scenario.load * (self.k > 20)
        self.process.drive(value)
        self.errors.append(self.process.true - self.rig.setpoint)

    def failure(self) -> str | None:
        """Say what went wrong with the true output, if anything did."""
        scenario, rig, peak = self.scenario, self.rig, self.process.peak
        if not peak < scenario.ceiling:
            return f"it reached {peak:.1f}, against {scenario.ceiling:g}"
        if scenario.must_recover and (error := np.abs(self.errors[-RECOVERY:]).mean()) > rig.max - rig.setpoint:
            return f"it ends {error:.1f} from its set-point"
        return None
