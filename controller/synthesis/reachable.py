"""Probabilistic reachable sets: for given drives, the band that holds each output at each step. Signals are scaled."""

from collections.abc import Iterator, Sequence

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.linear import covariance_root
from controller.identify.model import Predictor
from controller.tighten.rows import ChanceRow, Promise, chance_rows, exact_margins

_BATCH = 20_000  # draws in memory at once


def centres(predictors: Sequence[Predictor], mean: Vector, drives: Matrix) -> Matrix:
    """Return the predicted means as (steps, outputs), from the state's ``mean`` and a row of ``drives`` a step."""
    return np.array([predictor.gain @ z for predictor, z in zip(predictors, _regressors(mean, drives), strict=True)])


def half_widths(
    predictors: Sequence[Predictor], mean: Vector, covariance: Matrix, drives: Matrix, promise: Promise
) -> Matrix:
    """Return (steps, outputs): the back-off that the promise's rule keeps between a centre and a limit."""
    widths = []
    for rows in _output_rows(predictors, promise):
        variances = np.array([z @ row.covariance @ z for row, z in zip(rows, _regressors(mean, drives), strict=True)])
        inside, beside = exact_margins(rows, covariance)
        widths.append(np.array([row.cone for row in rows]) * np.sqrt(np.maximum(variances, 0.0) + inside) + beside)
    return np.array(widths).T


def sampled_half_widths(
    predictors: Sequence[Predictor],
    mean: Vector,
    covariance: Matrix,
    drives: Matrix,
    promise: Promise,
    samples: int,
    rng: np.random.Generator,
) -> Matrix:
    """Return what the robust rules bound: the band that covers the noise bands of ``delta`` of drawn parameters."""
    regressors, widths = _regressors(mean, drives), []
    for rows in _output_rows(predictors, promise):
        needs = (_needs(row, z, covariance, samples, rng) for row, z in zip(rows, regressors, strict=True))
        widths.append([np.quantile(drawn, promise.delta) for drawn in needs])
    return np.array(widths).T


def _regressors(mean: Vector, drives: Matrix) -> list[Vector]:
    return [np.r_[1.0, mean, drives[:step].ravel()] for step in range(1, len(drives) + 1)]


def _output_rows(predictors: Sequence[Predictor], promise: Promise) -> Iterator[tuple[ChanceRow, ...]]:
    return (chance_rows(predictors, normal, promise) for normal in np.eye(len(predictors[0].gain)))


def _needs(row: ChanceRow, z: Vector, covariance: Matrix, samples: int, rng: np.random.Generator) -> Vector:
    """Return, for each draw of the row's slope, how far from the centre its own noise band reaches."""
    # A slope matters only through its prediction and its response to the initial state's error, so draw just those.
    view = np.zeros((len(z), 1 + len(covariance)))
    view[:, 0], view[1 : 1 + len(covariance), 1:] = z, covariance_root(covariance)
    root, response = covariance_root(view.T @ row.covariance @ view), row.slope @ view[:, 1:]
    deviations = row.promise.quantile(row.promise.probability / row.promise.delta)
    needs = []
    for first in range(0, samples, _BATCH):
        errors = rng.standard_normal((min(_BATCH, samples - first), len(root))) @ root.T
        variances = row.noise + np.sum((response + errors[:, 1:]) ** 2, axis=1)
        needs.append(np.abs(errors[:, 0]) + deviations * np.sqrt(variances))
    return np.concatenate(needs)
