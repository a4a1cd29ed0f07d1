"""Plants with their designs. In each, a set-point lies beyond a limit for part of the run, so the limit binds."""

import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import tanh
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import msmpc
from controller.arrays import Matrix, Vector
from controller.runtime.closed_loop import Plant
from plant_sim.simulator import Simulator
from plant_sim.spec import PlantSpec
from scripts.studies import slow_sensors
from scripts.studies.lab.heaters import Heaters
from scripts.studies.lab.loops import VectorPlant, log_of
from scripts.studies.nonlinear.plants import VALVE, Running
from scripts.studies.on_off.plants import Room, draw_case
from scripts.studies.plants import masses
from scripts.studies.plants.case import Case
from scripts.studies.plants.kinds import make_plant
from scripts.studies.process.loops import Change

EXAMPLES = Path(__file__).parents[3] / "examples"
_DWELL = 300  # steps at each set-point
_MASSES, _ROOM, _SLOW = masses.CASES[0], draw_case("minimum-times", 0), slow_sensors.SlowLoop()


@dataclass(frozen=True)
class ExportCase:
    """A design, its plant, and the set-points to go through."""

    design: Callable[[], msmpc.Design]
    plant: Callable[[int], Plant]  # from a seed
    aims: list[list[float]]  # taken in turn; NaN keeps the design's

    def setpoints(self, steps: int) -> Matrix:
        """Return one row of set-points a step."""
        return np.array(self.aims)[np.arange(steps) // _DWELL % len(self.aims)]


class CartPole(VectorPlant):
    """The benchmark's cart and pole, one period after rest."""

    def __init__(self, seed: int) -> None:
        self._system, self._rng = make_plant("cart_pole", 0), np.random.default_rng(seed)
        super().__init__(self._system.inputs, self._system.outputs)
        self._state = np.zeros(len(self._system.A))
        self.write(np.zeros(1))

    def read(self) -> Vector:
        return self._system.C @ self._state + self._system.sensor_noise * self._rng.standard_normal(2)

    def write(self, inputs: Vector) -> None:
        system = self._system
        push = system.G[:, 0] * system.load_noise * self._rng.standard_normal()
        self._state = system.A @ self._state + system.B @ inputs + push


class Servo(VectorPlant):
    """A DC motor at 1 kHz, with an encoder of 14 bits. With ``dry`` friction its model is nonlinear."""

    PERIOD, COUNT = 1e-3, 2 * np.pi / 2**14

    def __init__(self, seed: int, dry: bool) -> None:
        super().__init__(["volts"], ["angle"])
        self._friction, self._creep = (40.0, 0.05) if dry else (10.0, 0.5)
        self._angle, self._speed = 1e-3 * seed, 0.0

    def read(self) -> Vector:
        return np.array([round(self._angle / self.COUNT) * self.COUNT])

    def write(self, inputs: Vector) -> None:
        for _ in range(5):
            drag = 20 * self._speed + self._friction * tanh(self._speed / self._creep)
            self._speed += self.PERIOD / 5 * (400 * inputs[0] - drag)
            self._angle += self.PERIOD / 5 * self._speed


class Masses(VectorPlant):
    """The benchmark's three masses between two walls."""

    def __init__(self, seed: int) -> None:
        super().__init__([f"f{i}" for i in _MASSES.pushed], [f"x{i}" for i in range(_MASSES.count)])
        self._rng, self._state = np.random.default_rng(seed), np.zeros(2 * _MASSES.count)

    def read(self) -> Vector:
        self._push, error = (rows[0] for rows in _MASSES.noise(1, self._rng))
        return self._state[: _MASSES.count] + error

    def write(self, inputs: Vector) -> None:
        A, by_force = _MASSES.model
        self._state = A @ self._state + by_force[:, _MASSES.pushed] @ inputs + self._push


def _chain(seed: int) -> Plant:
    return Simulator(PlantSpec(), seed)


def _example_design(
    name: str, plant: Plant, inputs: Matrix, limits: Sequence[dict] = (), **control: Any
) -> msmpc.Design:
    """Design from an example's problem file, and a log of the plant under these inputs."""
    tables = tomllib.loads((EXAMPLES / name).read_text(encoding="utf-8"))
    tables |= {"data": {"period": tables["data"]["period"]}, "control": tables["control"] | control, "limits": limits}
    return msmpc.design(tables, log_of(plant, inputs))


def _chain_design(promise: str) -> msmpc.Design:
    return _example_design("chain.toml", _chain(0), np.random.default_rng(0).normal(0, 2, (1000, 1)), promise=promise)


def _heaters_design(*limits: dict) -> msmpc.Design:
    powers = np.random.default_rng(0).uniform(0, 100, (60, 2)).repeat(10, axis=0)
    return _example_design("tclab/problem.toml", Heaters(10.0), powers, limits)


def _masses_design() -> msmpc.Design:
    with TemporaryDirectory() as folder:
        return _MASSES.design(Path(folder))


def _servo_design(dry: bool) -> msmpc.Design:
    problem = {
        "data": {"period": Servo.PERIOD},
        "inputs": {"volts": {"min": -12, "max": 12, "safe": 0}},
        "outputs": {"angle": {"setpoint": 0.5, "max": 0.6}},
    }
    volts = np.random.default_rng(0).uniform(-4, 4, (300, 1)).repeat(10, axis=0)
    return msmpc.design(problem | {"model": {"nonlinear": dry}}, log_of(Servo(0, dry), volts))


_CHAIN_AIMS = [[np.nan] * 3, [-0.6] * 3, [0.3] * 3]
_SERVO_AIMS = [[0.5], [-0.5], [0.7], [-2.0], [0.59]]
CASES = {
    "chain": ExportCase(lambda: _chain_design("loop"), _chain, _CHAIN_AIMS),
    "chain-plan": ExportCase(lambda: _chain_design("plan"), _chain, _CHAIN_AIMS),
    "servo": ExportCase(partial(_servo_design, False), partial(Servo, dry=False), _SERVO_AIMS),
    "servo-friction": ExportCase(partial(_servo_design, True), partial(Servo, dry=True), _SERVO_AIMS),
    "masses": ExportCase(_masses_design, Masses, [[0.9, np.nan, 0.9], [-1.2, np.nan, -0.6], [0.4, np.nan, -0.4]]),
    "tclab": ExportCase(_heaters_design, partial(Heaters, 10.0), [[45, 35], [65, 50], [65, 50]]),
    "cart-pole": ExportCase(
        lambda: Case("cart_pole", 0).design(limit=0.05), CartPole, [[0, np.nan], [0.1, np.nan], [0.1, np.nan]]
    ),
    "valve": ExportCase(
        lambda: msmpc.design(VALVE.problem(max=70.0), VALVE.log()),
        partial(Running, VALVE),
        [[16], [80], [80], [5], [80]],
    ),
    "polytope": ExportCase(
        lambda: _heaters_design({"coefficients": {"Q1": 1, "Q2": 1}, "max": 110}),
        partial(Heaters, 10.0),
        [[45, 35], [65, 50], [40, 58]],
    ),
    "on-off": ExportCase(
        lambda: msmpc.design(_ROOM.problem(), _ROOM.log()),
        lambda _: Room(_ROOM),
        [[_ROOM.middle], [_ROOM.middle + 2 * _ROOM.half_band]],
    ),
    "slow-sensor": ExportCase(
        lambda: slow_sensors.designed(_SLOW),
        lambda seed: slow_sensors.SampledPlant(_SLOW, np.zeros(10**6), seed, Change()),
        [[0.0], [5.0], [-7.0]],
    ),
}
