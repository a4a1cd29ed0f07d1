"""Piecewise-linear functions and tables. This module needs NumPy alone, since `run` loads it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Indices, Matrix, Vector

SECANT = 1 / 32  # of a signal's logged range on each side of a point, over which a slope is taken


def locate(knots: Vector, values: ArrayLike) -> tuple[Indices, Matrix]:
    """Return the interval that holds each value, or the nearest, and the fraction of the way along it."""
    cell = np.clip(np.searchsorted(knots, np.asarray(values)) - 1, 0, len(knots) - 2)
    return cell, (np.asarray(values, dtype=float) - knots[cell]) / (knots[cell + 1] - knots[cell])


def interpolate(knots: Vector, table: Matrix, values: ArrayLike, extend: bool = False) -> Matrix:
    """Interpolate a table that has an entry for each knot. Beyond the knots it is constant, unless ``extend``."""
    if isinstance(values, float) or (isinstance(values, np.ndarray) and not values.ndim):
        return _interpolate_one(knots, table, float(values), extend)
    cell, share = locate(knots, values)
    share = np.reshape(share if extend else np.clip(share, 0, 1), np.shape(share) + (1,) * (table.ndim - 1))
    return table[cell] + share * np.diff(table, axis=0)[cell]


def _interpolate_one(knots: Vector, table: Matrix, value: float, extend: bool) -> Matrix:
    """Give the same result for one number, as a simulation needs at every step, in a tenth of the time."""
    cell = min(max(int(knots.searchsorted(value)) - 1, 0), len(knots) - 2)
    share = (value - knots[cell]) / (knots[cell + 1] - knots[cell])
    return table[cell] + (share if extend else min(max(share, 0.0), 1.0)) * (table[cell + 1] - table[cell])


@dataclass(frozen=True)
class Map:
    """An increasing function from a signal's own units to the model's. Its end pieces extend without limit."""

    user: Vector
    model: Vector

    def forward(self, values: ArrayLike) -> Matrix:
        return interpolate(self.user, self.model, values, extend=True)

    def back(self, values: ArrayLike) -> Matrix:
        return interpolate(self.model, self.user, values, extend=True)

    def slope(self, values: ArrayLike) -> Matrix:
        """Return the derivative of ``forward`` at values in the user's units."""
        return (np.diff(self.model) / np.diff(self.user))[locate(self.user, values)[0]]

    @property
    def curved(self) -> bool:
        return len(self.user) > 2


def forward(maps: tuple[Map, ...], values: Matrix) -> Matrix:
    """Convert signals, along the last axis, from the user's units to the model's."""
    return _side_by_side([item.forward(values[..., j]) for j, item in enumerate(maps)])


def back(maps: tuple[Map, ...], values: Matrix) -> Matrix:
    """Convert signals, along the last axis, from the model's units to the user's."""
    return _side_by_side([item.back(values[..., j]) for j, item in enumerate(maps)])


def _side_by_side(columns: list[Matrix]) -> Matrix:
    return np.stack(columns, axis=-1) if columns[0].ndim else np.array(columns)


def slopes(maps: tuple[Map, ...], values: Matrix) -> Matrix:
    return np.stack([item.slope(values[..., j]) for j, item in enumerate(maps)], axis=-1)


def secants(maps: tuple[Map, ...], values: Matrix) -> Matrix:
    """Return each map's slope at ``values``, over an interval that is wide enough to pass over a kink."""
    reach = SECANT * np.array([np.ptp(item.user) for item in maps])
    return (forward(maps, values + reach) - forward(maps, values - reach)) / (2 * reach)
