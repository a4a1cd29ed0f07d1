"""A scheduling signal inside the plant, ``p = w s + w0``, and the static curve through which it acts on the state.

That is Lur'e's form. With p a position it holds a stiffening spring, and with p a speed it holds friction. The weights
are fitted, so p may also be a signal that no sensor reads, such as one between two filters.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import Legendre
from scipy.special import expit

from controller.arrays import Matrix, Vector
from controller.identify.maps import interpolate, locate
from controller.identify.model import InnerKind

_PIECES = 8  # on each side of the middle knot
_WAVES = np.arange(3, 11)  # after a parabola and a cubic, which carry on beyond the log as springs do
_TERMS_BESIDE_A_SWITCH = 3
_LEAST_SIDE = 0.1  # the share of the range that must lie on each side of a switch


@dataclass(frozen=True, eq=False)
class InnerSignal:
    """The signal's weights, and each term's effect on the next state.

    The smooth terms are tangents at the points of the grid, blended as the controller blends its local models. For
    friction the last term is a switch, which goes from -1 to 1 within a narrow band around p = 0.
    """

    kind: InnerKind
    weights: Vector  # over [s, 1]
    grid: Vector
    effects: Matrix  # (terms, order)
    origin: float  # ``origin + unit * p`` is near the scaled output, or its change in one step
    unit: float
    sharpness: float = 0.0  # the switch's band narrows as this grows

    @staticmethod
    def like(kind: InnerKind, target: Vector, states: Matrix, origin: float) -> "InnerSignal":
        """Return the signal that is nearest to ``target - origin``, with no effect yet.

        Raise ValueError if friction is asked for, and the signal hardly changes its sign.
        """
        known, signals = np.isfinite(target), np.column_stack([states, np.ones(len(states))])
        weights = np.linalg.lstsq(signals[known], target[known] - origin, rcond=1e-6)[0]
        unit = float(np.std(signals @ weights)) + 1e-12
        low, high = np.quantile(signals[known] @ weights / unit, [0, 1])
        middle = (low + high) / 2 if kind == InnerKind.CURVE else 0.0
        if not min(middle - low, high - middle) > _LEAST_SIDE * (high - low):
            raise ValueError("the log moves in only one direction")
        grid = np.r_[np.linspace(low, middle, _PIECES + 1), np.linspace(middle, high, _PIECES + 1)[1:]]
        terms = 2 + len(_WAVES) if kind == InnerKind.CURVE else _TERMS_BESIDE_A_SWITCH + 1
        return InnerSignal(kind, weights / unit, grid, np.zeros((terms, states.shape[1])), origin, unit)

    @property
    def switches(self) -> bool:
        return self.kind != InnerKind.CURVE

    @property
    def _band(self) -> float:
        share = np.clip(expit(-self.sharpness), 1e-4, 0.99)
        return float(share * np.diff(self.grid).min())

    @cached_property
    def knots(self) -> Vector:
        return np.sort(np.r_[self.grid, -self._band, self._band]) if self.switches else self.grid

    @cached_property
    def _lines(self) -> Matrix:
        """Each term's intercept and slope at each knot, as (knots, 2, terms).

        The switch has no slope, so that a local model takes friction as a load and keeps the dynamics of sliding.
        """
        half = np.ptp(self.grid) / 2
        x = (self.grid - self.grid[0]) / half - 1
        powers = [Legendre.basis(degree) / degree for degree in (2, 3)]
        angles, sizes = np.pi / 2 * np.outer(x + 1, _WAVES), 2 / _WAVES
        values = np.column_stack([*(power(x) for power in powers), sizes * np.sin(angles) / (np.pi / 2 * _WAVES)])
        slopes = np.column_stack([*(power.deriv()(x) for power in powers), sizes * np.cos(angles)]) / half
        lines = np.stack([values - slopes * self.grid[:, None], slopes], axis=1)
        lines = interpolate(self.grid, lines[..., : len(self.effects)], self.knots)
        if self.switches:
            lines[..., -1] = np.outer(np.sign(self.knots), [1, 0])
        return lines

    @property
    def slopes(self) -> Matrix:
        """Each term's slope in the local model of each knot."""
        return self._lines[:, 1]

    def of(self, states: Matrix) -> Vector:
        """Return p for each row of states."""
        return states @ self.weights[:-1] + self.weights[-1]

    def added_to(self, table: Matrix) -> Matrix:
        """Return the matrix ``[A, K, B, drift]`` at each knot, given the one without the curve."""
        intercepts, slopes = (self._lines @ self.effects).swapaxes(0, 1)
        tables = np.tile(table, (len(self.knots), 1, 1))
        tables[..., : len(table)] += slopes[..., None] * self.weights[:-1]
        tables[..., -1] += intercepts + slopes * self.weights[-1]
        return tables

    def terms(self, p: Vector) -> tuple[Matrix, Matrix]:
        """Return each term's value and derivative, as (rows, terms)."""
        lines, (cell, share) = interpolate(self.knots, self._lines, p), locate(self.knots, p)
        rates = (np.diff(self._lines, axis=0) / np.diff(self.knots)[:, None, None])[cell]
        blending = (rates[:, 0] + rates[:, 1] * p[:, None]) * ((share >= 0) & (share <= 1))[:, None]
        return lines[:, 0] + lines[:, 1] * p[:, None], lines[:, 1] + blending

    def by_sharpness(self, p: Vector) -> Matrix:
        """Return the derivative of the next state by the sharpness, as (rows, order)."""
        inside = self.switches & (np.abs(p) < self._band)
        return np.outer(inside * p / self._band * expit(self.sharpness), self.effects[-1])

    def projected(self, left: Matrix, right: Matrix) -> "InnerSignal":
        """Return the signal for the state ``left @ s``, from which ``right`` leads back to s."""
        return replace(self, weights=np.r_[self.weights[:-1] @ right, self.weights[-1]], effects=self.effects @ left.T)
