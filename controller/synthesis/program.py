"""The cone program that every solver solves. Each law chooses its variables ``v`` so that the Hessian is the identity::

    minimise    v'v / 2 + gradient' v + the price of the slack
    subject to  slope' v + sqrt(|root @ z|^2 + floor) <= rhs,   z = [theta, v[:reach]],   for each chance row
                low <= normal' v <= high                                                  for each linear row

``theta`` is the program's parameter vector. A chance row is the paper's tightened constraint of Theorem 1. A row's
slack costs its ``penalty`` a unit, and an infinite one makes it hard. With ``hard_first``, slack is only used
where no ``v`` meets every row without it.
"""

import math
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from controller.arrays import Indices, Matrix, Vector

Outcome = Literal["optimal", "softened", "late", "failed"]
_ROUNDING = 1e-12  # of a table's largest entry


@dataclass(frozen=True)
class Program:
    """The part of the cone program that stays the same from step to step."""

    slopes: Matrix  # (chance rows, len(v))
    roots: tuple[Matrix | None, ...]  # (rank, n_theta + reach) for each chance row; None makes it linear
    penalties: Vector
    linear_rows: Matrix  # (linear rows, len(v))
    linear_penalties: Vector
    boxes: int  # the first linear rows, which are inputs. With ``hard_first`` they determine v
    n_theta: int = 0
    hard_first: bool = False
    # These only guide a warm start: the entries of v for each step, and the rows with the same constraint a step later.
    stride: int = 0
    continued_rows: Indices | None = None
    later_linear: Indices | None = None

    @staticmethod
    def of_linear_rows(normals: Matrix) -> "Program":
        """Return the program with these hard linear rows and no chance rows. The first rows must be the identity."""
        size = normals.shape[1]
        return Program(np.zeros((0, size)), (), np.zeros(0), normals, np.full(len(normals), np.inf), size)

    @property
    def size(self) -> int:
        return self.linear_rows.shape[1]

    def is_quadratic(self) -> bool:
        """Whether no cone depends on ``v``, so that a QP solver will do."""
        return not any(root is not None and root[:, self.n_theta :].any() for root in self.roots)


@dataclass(frozen=True)
class Instance:
    """The part of the cone program that changes from step to step."""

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
        """Whether its numbers are finite and its bounds are in order."""
        finite = all(np.isfinite(part).all() for part in (self.gradient, self.theta, self.rhs, self.floor))
        return finite and bool((self.low <= self.high).all())


def is_multiple(one: Matrix, other: Matrix, factor: float) -> bool:
    """Whether one table is this multiple of another but for rounding, so that only one of them need be stored."""
    return bool(np.abs(one - factor * other).max(initial=0) <= _ROUNDING * np.abs(one).max(initial=0))


class Solver(Protocol):
    """The interface of the native solver and the reference solvers."""

    plan: Vector  # v, where the last outcome was "optimal" or "softened"; the next solve overwrites it

    def solve(self, instance: Instance, deadline: float = math.inf) -> Outcome:
        """Solve, or give up as "late" by about ``deadline``, which is a time of ``time.perf_counter``."""

    def reset(self) -> None:
        """Forget earlier solves."""
