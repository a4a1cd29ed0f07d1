"""A penalty that keeps every local model of an inner signal's curve stable, for a plant that is known to settle.

A log passes through the ends of the curve for a few rows at a time. That is too short to show an unstable local model
there, which would run away under an input that stays.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Matrix, Vector, spectral_radius
from controller.identify.nonlinear.fit.parameters import FitParameters
from controller.identify.nonlinear.fit.smooth import Smooth

_SLOWER = 4.0  # times the mean model's slowest time constant, from which a local one is penalised
_AT_THE_EDGE = 30.0  # the residual of a local model that has just become unstable, in standard deviations


@dataclass(frozen=True, eq=False)
class StabilityPenalty:
    """A residual for each knot, with its derivatives at ``model``. There are none for a model without the need."""

    model: Smooth
    free: FitParameters

    @cached_property
    def _margin(self) -> float:
        if self.model.inner is None or not self.model.free_run:
            return 0.0
        return max(1 - spectral_radius(self.model.driven_core().A), 0.0) / _SLOWER

    def residuals(self, model: Smooth) -> Vector:
        if not self._margin:
            return np.zeros(0)
        if not np.isfinite(model.blend.tables).all():
            return np.full(len(model.knots), np.inf)
        radii = np.abs(np.linalg.eigvals(_transitions(model))).max(axis=1)
        return _AT_THE_EDGE * np.maximum((radii - 1) / self._margin + 1, 0.0)

    @cached_property
    def jacobian(self) -> Matrix:
        model, free, driven = self.model, self.free, self.model.driven
        active = self.residuals(model) > 0
        jacobian = np.zeros((len(active), free.count))
        for knot in np.flatnonzero(active):
            assert model.inner is not None
            poles, vectors = np.linalg.eig(_transitions(model)[knot])
            i, slopes = np.argmax(np.abs(poles)), model.inner.slopes[knot]
            by_entry = np.zeros(model.table.shape)
            by_A = by_entry[:driven, :driven]
            by_A[:] = (np.outer(np.linalg.pinv(vectors)[i], vectors[:, i]) * np.abs(poles[i]) / poles[i]).real
            jacobian[knot, free.table] = by_entry[free.entries]
            jacobian[knot, free.effects] = np.outer(slopes, by_A @ model.inner.weights[:driven]).ravel()
            jacobian[knot, free.weights] = free.turns[:, :driven] @ (slopes @ model.inner.effects[:, :driven] @ by_A)
        return jacobian * _AT_THE_EDGE / (self._margin or 1.0)


def _transitions(model: Smooth) -> Matrix:
    return model.blend.tables[:, : model.driven, : model.driven]
