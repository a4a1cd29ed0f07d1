"""Penalised prediction-error estimation by Levenberg and Marquardt's method, and errors on held-out rows.

Errors count in the outputs' own units, each over its local standard deviation. The size of each group's prior
maximises the marginal likelihood (MacKay's update), so a term that the log does not need shrinks to nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from controller.arrays import Matrix, Vector
from controller.identify.maps import back
from controller.identify.nonlinear.fit.noise import local_mean
from controller.identify.nonlinear.fit.parameters import FitParameters, filter_radius, prediction_derivatives
from controller.identify.nonlinear.fit.smooth import Smooth
from controller.identify.nonlinear.fit.stability import StabilityPenalty

FOLDS = 4
_OUTLIER = 4.0  # standard deviations beyond which an error's weight falls
_QUIETEST = 0.1  # of the mean variance; a sensor at its end stop must not outweigh all other rows
_LEAST_VARIANCE = 1e-12  # a fine encoder shows friction in errors of a millionth of its travel
_RIDGE = 1.0  # the precision of a parameter that the log leaves open
_SMALLEST_SCALE, _LARGEST_SCALE = 1e-4, 3.0
_LARGEST_GAIN_SCALE = 0.05  # a Kalman gain that varies more makes the filter unstable where the log has few rows
_NEW_BASIS_EVERY = 8
_CORRECTIONS = 3
_BARRIER = 2000.0  # against an unstable filter, which can fit the noise of one log and diverges on any other
_FREE_RUN_WEIGHT = 0.3  # at most; it is less where its errors persist so long that they are drift


@dataclass(frozen=True, eq=False)
class SmoothFit:
    """A model, with the least-squares problem of its next step."""

    model: Smooth
    free: FitParameters

    @cached_property
    def whitening(self) -> list[Matrix]:
        return [_whitening(view) for view in (self.model, *self.model.views)]

    def residuals(self, model: Smooth) -> Matrix:
        """Return the whitened errors, with a column for each output of each view."""
        readings = model.rows.outputs
        errors = (np.where(np.isfinite(readings), readings - view.predicted, 0) for view in (model, *model.views))
        return np.hstack([np.einsum("tij,tj->ti", *pair) for pair in zip(self.whitening, errors, strict=True)])

    @cached_property
    def blocks(self) -> list[slice]:
        read = np.flatnonzero(np.isfinite(self.model.rows.outputs).any(axis=1))
        edges = [0, *(int(part[-1]) + 1 for part in np.array_split(read, FOLDS)[:-1]), len(self.model.rows.outputs)]
        return [slice(edges[i], edges[i + 1]) for i in range(FOLDS)]

    @cached_property
    def jacobian(self) -> Matrix:
        """The derivatives of the whitened predictions, with a row for each reading."""
        views = zip(self.whitening, (self.model, *self.model.views), strict=True)
        parts = [whitening @ prediction_derivatives(view, self.free)[0] for whitening, view in views]
        return (np.hstack(parts) if self.model.views else parts[0]).reshape(-1, self.free.count)

    @cached_property
    def information(self) -> Matrix:
        """Fisher's information in each block of rows."""
        by_row = self.jacobian.reshape(len(self.model.rows.outputs), -1, self.free.count)
        parts = (by_row[block].reshape(-1, self.free.count) for block in self.blocks)
        return np.array([part.T @ part for part in parts])

    @cached_property
    def _stability(self) -> StabilityPenalty:
        return StabilityPenalty(self.model, self.free)

    def _factor(self, model: Smooth, damping: float = 0.0, without: int | None = None) -> tuple[Matrix, bool]:
        information = np.delete(self.information, [] if without is None else without, 0).sum(axis=0)
        information = information + self._stability.jacobian.T @ self._stability.jacobian
        added = self.free.precision(model) + _RIDGE + damping + 1e-12 * information.diagonal()
        return cho_factor(information + np.diag(added))

    def _cost_and_pull(self, model: Smooth, without: int | None = None) -> tuple[float, Vector]:
        residuals, values = self.residuals(model), self.free.of(model)
        if without is not None:
            residuals[self.blocks[without]] = 0.0
        shrinking, excess = self.free.precision(model) * values, self._stability.residuals(model)
        total = np.sum(residuals**2) + shrinking @ values + excess @ excess
        total += _BARRIER * max(filter_radius(model) - 1, 0.0)
        pull = residuals.ravel() @ self.jacobian - shrinking - excess @ self._stability.jacobian
        return float(total) if np.isfinite(total) else np.inf, pull

    def covariance(self, model: Smooth) -> Matrix:
        return cho_solve(self._factor(model), np.eye(self.free.count))

    def descend(self, model: Smooth, damping: float, without: int | None = None) -> tuple[Smooth, float]:
        """Take a few damped steps on all blocks, or all but one. Return the best model and its fall in cost.

        The steps share one Jacobian, so they are cheap, and the later ones bring the first back into a curved valley.
        """
        factor, (first, pull) = self._factor(model, damping, without), self._cost_and_pull(model, without)
        best, least, last = model, first, np.inf
        for _ in range(_CORRECTIONS):
            model = self.free.moved(model, cho_solve(factor, pull))
            cost, pull = self._cost_and_pull(model, without)
            if cost < least:
                best, least = model, cost
            if not cost < last - 0.5:
                break
            last = cost
        return best, first - least

    def with_new_scales(self) -> Smooth:
        """Return the model with the prior's scales updated once towards those that make the log most likely."""
        model = self.model
        if not self.free.groups:
            return model
        precision, covariance = self.free.precision(model), self.covariance(model)
        values = self.free.of(model) + covariance @ self._cost_and_pull(model)[1]
        determined, scales = 1 - (precision + _RIDGE) * covariance.diagonal(), {}
        for name, members in self.free.groups.items():
            now = precision[members[0]] ** -0.5
            best = np.sqrt(np.sum(values[members] ** 2) / max(determined[members].sum(), 1e-9))
            most = _LARGEST_GAIN_SCALE if name == "K" else _LARGEST_SCALE
            scales[name] = float(np.clip(np.clip(best, now / 3, now * 2), _SMALLEST_SCALE, most))
        return replace(model, scales=scales)

    @cached_property
    def refits(self) -> list[Smooth]:
        """For each block, the model refitted to the others. So near the optimum, one Jacobian serves for that."""
        models = []
        for number in range(len(self.blocks)):
            for damping in 0.0, 3e1, 1e3, 3e4, 1e6, 3e7:
                model, gain = self.descend(self.model, damping, number)
                if gain > 0:
                    break
            models.append(model)
        return models

    def held_out(self, steps: int) -> Matrix:
        """Predict each block 1 to ``steps`` rows ahead by its refit, as (steps, rows, outputs)."""
        pairs = zip(self.refits, self.blocks, strict=True)
        return np.concatenate([back(model.output_maps, model.ahead(steps, block)) for model, block in pairs], axis=1)

    def held_out_free_run(self) -> Matrix:
        pairs = zip(self.refits, self.blocks, strict=True)
        return np.vstack([replace(model, blind=True).predicted[block] for model, block in pairs])

    @property
    def effective_parameters(self) -> float:
        """The number of parameters that the log determines, and not the prior."""
        return float(np.sum(self.covariance(self.model) * self.information.sum(axis=0)))


def _whitening(model: Smooth) -> Matrix:
    """Return the matrices that make each row's errors uncorrelated with unit variance, as (rows, outputs, outputs)."""
    errors = model.rows.outputs - model.predicted
    seen, deviations = np.isfinite(errors), np.empty(errors.shape)
    for j, grid in enumerate(model.rows.grids[model.rows.drives :]):
        variance = local_mean(grid, model.predicted[:, j], errors[:, j] ** 2)
        variance = np.maximum(variance, max(_QUIETEST * np.median(variance), _LEAST_VARIANCE))
        deviations[:, j] = np.sqrt(np.interp(model.predicted[:, j], grid, variance))
    scores = np.where(seen, errors / deviations, 0.0)
    weights = seen / deviations / np.maximum(np.abs(scores) / _OUTLIER, 1.0)
    if model.blind:
        renewal = np.sum(np.diff(scores, axis=0) ** 2, axis=0) / (np.sum(scores**2, axis=0) + 1e-300)
        weights *= np.minimum(np.sqrt(2 * renewal), _FREE_RUN_WEIGHT)
    moments = scores.T @ scores + np.eye(len(model.C))
    correlation = moments / np.sqrt(np.outer(moments.diagonal(), moments.diagonal()))
    full = np.linalg.inv(np.linalg.cholesky(correlation))
    return np.where(np.reshape(seen.all(axis=1), (-1, 1, 1)), full, np.eye(len(full))) * weights[:, None]


def estimate(model: Smooth, iterations: int, tolerance: float) -> tuple[SmoothFit, int]:
    """Return the best model near ``model``, and the number of steps taken.

    It stops when two steps in a row gain less than ``tolerance``. It raises LinAlgError or ValueError if the filter
    overflows.
    """
    damping, last_gain = 100.0, np.inf
    for iteration in range(iterations):
        taken = iteration + 1
        if iteration % _NEW_BASIS_EVERY == 0:
            model = model.with_driven_states(*model.driven_core().normalising(1e-6)).with_exact_integrators()
            free = FitParameters(model)
        here = SmoothFit(model, free)
        model = here.with_new_scales()
        for attempt in range(10):
            model, gain = here.descend(model, damping)
            if gain > 0:
                damping /= 2 if attempt else 8
                break
            damping = max(6 * damping, _RIDGE)
        if gain == 0 or max(gain, last_gain) < tolerance:
            break
        last_gain = gain
    return SmoothFit(model, free), taken
