"""Bayesian averaging of a fitted model's step responses with those of models that have no order.

A short or noisy log cannot settle the order, and a fit that takes one order as true is both less accurate and too sure
of itself. The other models are an impulse response under the TC kernel (Chen, Ohlsson and Ljung, 2012), alone and
added to the fit, for a grid of the kernel's size and length. All use the fit's noise model, so their likelihood is
quadratic, and holds under feedback and with missing readings.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from controller.arrays import Indices, Mask, Matrix, Vector
from controller.identify.linear import covariance_root, with_independent_rows
from controller.identify.surrogate.likelihood import of_drives, sensitivities, smooth, sweeps
from controller.identify.surrogate.posterior import Posterior
from controller.identify.surrogate.record import MAX_DELAY, SignalRecord
from controller.identify.surrogate.refine import PRIOR_PRECISION

# A term of the kernel adds the same to every lag before its end. Late lags share their terms, as they vary slowly.
ENDS = np.r_[1:20, np.round(20 * 1.25 ** np.arange(11))].astype(np.int64)
_LENGTHS = 2.0 ** np.arange(7)  # steps in which the kernel's variance falls by e
_SIZES = 10.0 ** np.arange(-1, 7.5, 0.5)  # its variance over the log's, in the direction that the log shows best
_EARLY = 6  # steps by which the fit's dead time may be too long
# The fit's order, dead times and noise model were chosen on the same rows, which overstates what those rows prove.
_TEMPERATURE = 3.0
_WIDER = 1.07  # for the choice of the noise model, which all share. Without it, 90 % bands hold 88 % on random plants


class Responses(NamedTuple):
    """Uncertain step responses, as (steps, outputs, drives)."""

    mean: Matrix
    root: Matrix  # derivatives along a leading axis of independent terms of unit variance

    @property
    def deviation(self) -> Matrix:
        return np.linalg.norm(self.root, axis=0)


@dataclass(frozen=True)
class _Members:
    """Models that differ only in the kernel's size. Their unknowns are the core's free entries, then the terms."""

    costs: Vector  # minus twice the logarithm of each marginal likelihood
    means: Matrix
    directions: Matrix  # columns along which each model's errors are independent
    variances: Matrix


def averaged_responses(fit: Posterior, record: SignalRecord, steps: int) -> Responses:
    """Return the mean and the uncertainty of the step responses over all the models."""
    assert fit.delays is not None
    core, count = fit.core, len(fit.free[0])
    starts, ends = np.maximum(fit.delays - _EARLY, 0), ENDS[max(steps // 2, 1) >= ENDS]
    gram = _moments(fit, record, starts, ends)
    readings = sum(int(np.isfinite(record.outputs[start:stop]).sum()) for start, stop in record.spans)
    of_noise = (fit.free[1] >= core.order) & ~of_drives(core, fit.free)
    alone = np.r_[-core.table()[fit.free] * of_drives(core, fit.free), np.zeros(len(gram) - 1 - count)]
    members = [
        *_members(gram, readings, np.ones(count, dtype=bool), 0 * alone, ends),
        *_members(gram, readings, of_noise, alone, ends),
    ]
    weights = softmax(-np.array([member.costs for member in members]) / (2 * _TEMPERATURE))
    mean = sum(weight @ member.means for weight, member in zip(weights, members, strict=True))
    covariance = np.zeros((len(alone), len(alone)))
    for weight, member in zip(weights, members, strict=True):
        apart = member.means - mean
        covariance += member.directions * (weight @ member.variances) @ member.directions.T + apart.T * weight @ apart
    own, by_entry = Posterior(core, fit.taps, fit.free, np.eye(count)).step_responses(np.arange(steps))
    effects = np.concatenate([by_entry, _term_responses(core.S, starts, ends, steps)]).reshape(len(alone), -1)
    root = with_independent_rows(covariance_root(covariance).T @ effects)
    return Responses(own + (mean @ effects).reshape(own.shape), _WIDER * root.reshape(-1, *own.shape))


def _members(gram: Matrix, readings: int, adjusted: Mask, centre: Vector, ends: Indices) -> Iterator[_Members]:
    """Yield the models of each length around ``centre``, in which the ``adjusted`` entries of the core are unknown."""
    information, own, terms = gram[1:, 1:], np.flatnonzero(adjusted), np.arange(len(adjusted), len(centre))
    score, squares = gram[0, 1:] - information @ centre, np.r_[1, -centre] @ gram @ np.r_[1, -centre]
    precision = information[np.ix_(own, own)] + PRIOR_PRECISION * np.eye(len(own))
    root = np.zeros((len(centre), len(own)))
    root[own] = np.linalg.inv(np.linalg.cholesky(precision)).T
    # Each term comes with the change of the core that makes up for it best, so that the two are independent.
    basis = np.eye(len(centre))[:, terms] - root @ (root.T @ information[:, terms])
    remaining, along = information[terms] @ basis, root.T @ score
    for length in _LENGTHS[ends[-1] >= _LENGTHS]:
        deviations = np.resize(np.sqrt(-np.diff(np.exp(-np.r_[0, ends] / length))), len(terms))
        values, vectors = np.linalg.eigh(remaining * np.outer(deviations, deviations))
        values, directions = np.maximum(values, 0.0), basis * deviations @ vectors
        sizes = _SIZES[:, None] / max(values[-1], 1.0)
        variances, scores = sizes / (1 + sizes * values), score @ directions
        noise = np.maximum(squares - along @ along - variances @ scores**2, 1e-6 * squares) / readings
        yield _Members(
            readings * np.log(noise) + np.log1p(sizes * values).sum(axis=1) + np.linalg.slogdet(precision)[1],
            centre + root @ along + variances * scores @ directions.T,
            np.hstack([root, directions]),
            np.hstack([np.ones((len(sizes), len(own))), variances]) * noise[:, None],
        )


def _term_responses(noise: Matrix, starts: Indices, ends: Indices, steps: int) -> Matrix:
    """Return each term's step responses. Terms go by output, drive and end, in units of the output's noise."""
    responses = np.zeros((*starts.shape, len(ends), steps, *starts.shape))
    for (output, drive), start in np.ndenumerate(starts):
        ramps = np.clip(np.arange(1, steps + 1) - start, 0, ends[:, None])
        responses[output, drive, ..., output, drive] = np.sqrt(noise[output, output]) * ramps
    return responses.reshape(-1, steps, *starts.shape)


def _moments(fit: Posterior, record: SignalRecord, starts: Indices, ends: Indices) -> Matrix:
    """Return the Gram matrix of the whitened innovations, and of their derivatives by the free entries and terms."""
    core, reach = fit.core, record.rest + int(starts.max() + ends[-1])
    logged = record.filled[MAX_DELAY:]
    before = np.tile(logged[0] * bool(record.rest), (reach + 1, 1))  # unknown drives are taken at their mean
    sums = np.cumsum(np.vstack([before, logged]), axis=0)
    output, drive, end = (index.ravel() for index in np.indices((*starts.shape, len(ends))))
    free = np.r_[fit.free[0], core.order + output], np.r_[fit.free[1], core.table().shape[1] + np.arange(len(end))]
    gram = np.zeros((1 + len(free[0]), 1 + len(free[0])))
    for (first, stop), (stretch, done) in zip(record.spans, sweeps(core, record.stretches(fit.taps)), strict=True):
        latest = reach + np.arange(first - record.lead(first), stop)[:, None] - starts[output, drive]
        windows = (sums[latest, drive] - sums[latest - ends[end], drive]) * np.sqrt(core.S.diagonal())[output]
        signals = np.ascontiguousarray(np.hstack([smooth(core, stretch, done).signals, windows]))
        for rows, whitened, _ in sensitivities(core, done, signals, free):
            block = np.column_stack([done.whitened[rows].ravel(), whitened.reshape(-1, len(free[0]))])
            gram += block.T @ block
    return gram
