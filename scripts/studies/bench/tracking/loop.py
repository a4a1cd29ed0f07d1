"""The timed closed loop, which runs in C so that Python's own time counts for nobody."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Matrix, Vector
from scripts.studies.exported.host import run
from scripts.studies.plants.masses import LIMIT, MOVE_WEIGHT, Masses

SETTLING = 50  # steps at the start, which do not count
FLAGS = "-O3", "-march=native", "-fno-math-errno", "-fno-semantic-interposition", "-shared", "-fPIC", "-Wl,-Bsymbolic"
_HERE = Path(__file__).parent
_NUMBERS = ctypes.POINTER(ctypes.c_double)
_FEEDBACK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, _NUMBERS, _NUMBERS, _NUMBERS)
_PREPARE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)


@dataclass(frozen=True)
class Contender:
    """A controller as the C functions of loop.h. ``start`` takes it back to step 0, and returns their ``self``."""

    start: Callable[[], Any]
    feedback: Any
    prepare: Any
    most_passes: int = 1000

    @staticmethod
    def in_python(
        case: Masses, start: Callable[[], Callable[[Vector, Vector], tuple[Any, float]]], most_passes: int
    ) -> "Contender":
        """Wrap the law that ``start`` makes. From readings and set-points it gives inputs and its own seconds."""
        laws, count = [], len(case.pushed)

        def feedback(_: int, readings: Any, setpoints: Any, inputs: Any) -> float:
            answer, seconds = laws[-1](np.array(readings[: case.count]), np.array(setpoints[:count]))
            for j, value in enumerate(answer):
                inputs[j] = value
            return seconds

        return Contender(lambda: laws.append(start()), _FEEDBACK(feedback), _PREPARE(lambda _: 0.0), most_passes)


@dataclass(frozen=True)
class Lap:
    """What one pass through the scenario gave."""

    seconds: Matrix  # of each step's feedback and preparation
    inputs: Matrix
    cost: float  # the mean of a step
    violations: float  # the share of steps at which a position is beyond its limit


def library(folder: Path, name: str, source: str, *more: object) -> ctypes.CDLL:
    """Compile one of this package's C files for this processor, with more arguments for the compiler, and load it."""
    path = folder / f"{name}.so"
    run("cc", *FLAGS, _HERE / source, *more, "-lm", "-o", path)
    return ctypes.CDLL(str(path))


def pointers(*parts: Any) -> Any:
    """Return a C struct of pointers to these arrays and C objects. It keeps them alive."""
    addresses = [
        part.ctypes.data if isinstance(part, np.ndarray) else ctypes.cast(part, ctypes.c_void_p) for part in parts
    ]
    struct: Any = (ctypes.c_void_p * len(parts))(*addresses)
    struct.parts = parts
    return struct


@contextmanager
def _silence() -> Iterator[None]:
    """Discard what C libraries print. TinyMPC prints a line for each solve."""
    sys.stdout.flush()
    kept = os.dup(1)
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


class Scenario:
    """One draw of the noise and the set-points, which every contender gets."""

    def __init__(self, case: Masses, steps: int, seed: int, folder: Path) -> None:
        rng, (A, by_force) = np.random.default_rng(seed), case.model
        self.case, self.steps, self.setpoints = case, steps, case.setpoints(steps, rng)
        self._pushes, self._errors = case.noise(steps, rng)
        self.model = np.ascontiguousarray(np.hstack([A, by_force[:, case.pushed]]).T)
        self._run = library(folder, "loop", "loop.c").run_loop

    def lap(self, contender: Contender) -> Lap:
        """Let a contender control the plant from rest."""
        case, order, count = self.case, 2 * self.case.count, len(self.case.pushed)
        states, readings = np.vstack([np.zeros(order), self._pushes]), self._errors.copy()
        inputs, seconds = np.zeros((self.steps, count)), np.zeros((self.steps, 2))
        arrays = self.model, self.setpoints, states, readings, inputs, seconds
        calls = pointers(contender.start(), contender.feedback, contender.prepare)
        with _silence():
            self._run(calls, self.steps, order, count, case.count, *(array.ctypes for array in arrays))
        positions = states[:-1, : case.count]
        errors, moves = positions[:, case.pushed] - self.setpoints, np.diff(inputs, axis=0, prepend=0)
        costs = np.sum(errors**2 + MOVE_WEIGHT * moves**2, axis=1)
        beyond = np.abs(positions).max(axis=1) > LIMIT
        return Lap(seconds[SETTLING:], inputs, costs[SETTLING:].mean(), beyond[SETTLING:].mean())
