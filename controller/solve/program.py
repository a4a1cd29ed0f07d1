"""The cone program that every solver solves, over the stacked inputs ``u``::

    minimise    u' H u / 2 + gradient' u
    subject to  lower <= u <= upper,   hard @ u <= bounds
                slope' z + sqrt(z' cone z + floor) <= room      for each chance row, z = [known, u[:reach]]

Where no ``u`` meets every chance row, each gets a slack that costs ``penalty`` a unit, and the step is softened.
The box and the hard rows are never softened, so they must leave some ``u``.
"""

import math
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from controller.arrays import Matrix, Vector

Outcome = Literal["optimal", "softened", "late", "failed"]


@dataclass(frozen=True)
class ChanceRow:
    """One limit at one step. Its length says how far into ``u`` it reaches."""

    slope: Vector
    cone: Matrix  # positive semidefinite; zero makes the row linear


@dataclass(frozen=True)
class Program:
    """What stays the same from step to step."""

    hessian: Matrix  # positive definite
    lower: Vector  # may be infinite
    upper: Vector
    hard: Matrix  # (hard rows, len(u))
    knowns: int  # len(known)
    chances: tuple[ChanceRow, ...]
    stride: int = 0  # entries of u a step, if one instance follows the last by a step; it only guides a warm start

    @property
    def size(self) -> int:
        return len(self.hessian)

    def is_quadratic(self) -> bool:
        """Whether no cone depends on ``u``, so that a QP solver will do."""
        return not any(row.cone[self.knowns :].any() for row in self.chances)


class Instance:
    """What changes from step to step: views of one array, so that a single product can fill them all."""

    def __init__(self, program: Program, values: Vector | None = None) -> None:
        rows = len(program.chances)
        ends = np.cumsum([program.size, program.knowns, rows, len(program.hard), rows, 1])
        self.values = np.zeros(ends[-1]) if values is None else values
        self.gradient, self.known, self.room, self.bounds, self.floor, self.penalty = np.split(self.values, ends[:-1])


class Solver(Protocol):
    """One way to solve a program. Any compilation is over once the first ``solve`` has returned."""

    instance: Instance  # one that may be filled and passed to ``solve``, which then need not copy it
    plan: Vector  # the answer, where the last outcome was "optimal" or "softened"; the next solve overwrites it

    def solve(self, instance: Instance, deadline: float = math.inf) -> Outcome:
        """Solve, or give up as "late" by about ``deadline``, which is a time of ``time.perf_counter``."""

    def recover(self) -> None:
        """Do what a late solve left undone and can wait until the reply is out."""

    def reset(self) -> None:
        """Forget earlier solves."""
