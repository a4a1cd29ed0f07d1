"""The cone program that every solver solves. Each law chooses its variables ``v`` so that the Hessian is the identity::

    minimise    v'v / 2 + gradient' v + the price of the slack
    subject to  slope' v + sqrt(|root @ z|^2 + floor) <= room,   z = [known, v[:reach]],   for each chance row
                low <= line' v <= high                                                     for each line

A chance row is the paper's tightened constraint of Theorem 1. A row's slack costs its ``penalty`` a unit; an infinite
one makes it hard. With ``hard_first``, slack is only used where no ``v`` meets every row without it.
"""

import math
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from controller.arrays import Indices, Matrix, Vector

Outcome = Literal["optimal", "softened", "late", "failed"]


@dataclass(frozen=True)
class Program:
    """What stays the same from step to step."""

    slopes: Matrix  # (chance rows, len(v))
    roots: tuple[Matrix | None, ...]  # (rank, n_theta + reach) for each chance row; None makes it linear
    penalties: Vector
    linear_rows: Matrix  # (lines, len(v))
    linear_penalties: Vector
    boxes: int  # the first lines, which are inputs. With ``hard_first`` they are as many as v, and determine it
    n_theta: int = 0
    hard_first: bool = False
    # These only guide a warm start: the entries of v for each step, and which rows and lines are the next one's
    # constraint, a step earlier.
    stride: int = 0
    continued_rows: Indices | None = None
    later_linear: Indices | None = None

    @property
    def size(self) -> int:
        return self.linear_rows.shape[1]

    def is_quadratic(self) -> bool:
        """Whether no cone depends on ``v``, so that a QP solver will do."""
        return not any(root is not None and root[:, self.n_theta :].any() for root in self.roots)


@dataclass(frozen=True)
class Instance:
    """What changes from step to step."""

    gradient: Vector
    theta: Vector
    rhs: Vector
    floor: Vector
    low: Vector  # may be infinite
    high: Vector
    surcharge: Vector  # the share that is added to each chance row's penalty

    def copy(self) -> "Instance":
        return Instance(*(np.array(part) for part in vars(self).values()))

    def is_sound(self) -> bool:
        finite = all(np.isfinite(part).all() for part in (self.gradient, self.theta, self.rhs, self.floor))
        return finite and bool((self.low <= self.high).all())


class Solver(Protocol):
    """One way to solve a program."""

    plan: Vector  # v, where the last outcome was "optimal" or "softened"; the next solve overwrites it

    def solve(self, instance: Instance, deadline: float = math.inf) -> Outcome:
        """Solve, or give up as "late" by about ``deadline``, which is a time of ``time.perf_counter``."""

    def reset(self) -> None:
        """Forget earlier solves."""
