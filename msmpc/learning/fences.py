"""The bounds within which an experiment must keep the outputs and the inputs."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix, Vector
from controller.problem.input_set import input_bounds
from controller.problem.limits import chance_limits
from controller.problem.tables import Problem
from controller.wording import toml_key
from msmpc.experiment.trips import trip_range
from protocol.errors import InputError


@dataclass(frozen=True)
class Fences:
    """Each limit, ``trip``, ``shutdown`` and end of ``valid`` as a one-sided bound: ``sums @ outputs <= bounds``."""

    sums: Matrix
    bounds: Vector
    probabilities: Vector  # that are promised. It is 1 for a bound that must never be crossed

    @staticmethod
    def of(problem: Problem, start: Vector) -> "Fences":
        """Collect a problem's bounds. ``start`` has the first readings, which tell on which side a `trip` lies."""
        sides = [
            (sign * np.array([limit.coefficients.get(name, 0.0) for name in problem.outputs]), bound, limit.probability)
            for limit in chance_limits(problem)
            for sign, bound in limit.sides
        ]
        for unit, output, first in zip(np.eye(len(start)), problem.outputs.values(), start, strict=True):
            shutdown = (-np.inf, output.shutdown) if isinstance(output.shutdown, float | int) else output.shutdown
            trip = None if output.trip is None else trip_range(output, first)
            for low, high in filter(None, (shutdown, trip, output.valid)):
                sides += [(sign * unit, sign * end, 1.0) for sign, end in ((-1, low), (1, high)) if np.isfinite(end)]
        sums, bounds, probabilities = (np.array([side[part] for side in sides], dtype=float) for part in range(3))
        return Fences(sums.reshape(len(sides), len(start)), bounds, probabilities)

    def distances(self, outputs: Vector) -> Vector:
        """Return how far these outputs are inside each bound."""
        return self.bounds - self.sums @ outputs

    def deviations(self, noise: Vector) -> Vector:
        """Return each sum's standard deviation, given those of the outputs."""
        return np.linalg.norm(self.sums * noise, axis=1)

    @property
    def widths(self) -> Vector:
        """For each bound, the width of the band between the tightest two on its sum. It is infinite with one side."""
        alike, opposed = ((self.sums[:, None] == sign * self.sums).all(axis=2) for sign in (1, -1))
        return np.asarray(
            sum(np.where(pairs, self.bounds, np.inf).min(1, initial=np.inf) for pairs in (alike, opposed))
        )


def input_ends(problem: Problem) -> tuple[Vector, Vector]:
    """Return each input's lowest and highest value, or its levels' within those. One that is not given is infinite."""
    low, high = input_bounds(problem)
    for j, signal in enumerate(problem.inputs.values()):
        if levels := [level for level in signal.levels or () if low[j] <= level <= high[j]]:
            low[j], high[j] = min(levels), max(levels)
    return low, high


def input_range(problem: Problem) -> tuple[Vector, Vector]:
    """Return ``input_ends``. Raise InputError if an input has no range, since that sizes every move."""
    ends = input_ends(problem)
    for name, low, high in zip(problem.inputs, *ends, strict=True):
        if np.isinf(high - low):
            key = toml_key("inputs", name, "min" if np.isinf(low) else "max")
            raise InputError(f"{key}: this is missing, and `learn` sizes its moves by it. Give the actuator's range.")
        if low == high:
            cause = "it has only one value, so its effect cannot be learned"
            raise InputError(f"{toml_key('inputs', name)}: {cause}. Give it a range, or leave it out.")
    return ends
