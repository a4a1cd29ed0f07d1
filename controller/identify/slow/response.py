"""The response of one seldom-read output to the drives, as a low-order process model with dead times.

A hundred readings, far apart, leave a black-box model free to do anything between them. This one is smooth by its
form: up to three modes that all drives share, a dead time for each drive, white sensor noise, and a drift.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.optimize import least_squares, minimize
from scipy.signal import lfilter

from controller.arrays import Indices, Matrix, Vector
from controller.identify.surrogate.kalman import hold_missing, spans
from controller.identify.surrogate.likelihood import NOISE_FLOOR

_SEARCHED_READINGS, _FITTED_READINGS, _MOST_ROWS, _MOST_SPANS = 300, 2000, 200_000, 12
_QUICKEST = 0.3  # rows; a shorter time constant is no different
_DAMPINGS = (0.05, 30.0)
_GRID_RATIO = 2.0  # between the time constants that a search starts from
_DRIFT_DOUBT = 2.0  # the prior's deviation for the log of a drift's variance in one interval, over the sensor's
_ENDLESS = 1e5  # intervals; a drift that lasts so long is a random walk
_MODE_PENALTY = 3.0  # a quick mode can stand in for some dead time, and by chance fit a little better
_CLEARLY = 9.0  # the fall in a score that three standard deviations make
_SETTINGS = {"ftol": 1e-4, "xtol": 1e-4, "gtol": None, "diff_step": 1e-5, "max_nfev": 25}  # far finer than the noise
_DRIFT_PENALTY = 4.0  # Akaike's, for its two parameters: a drift that is wrongly left out narrows the bands


class Form(NamedTuple):
    """The modes of a model, and whether each drive has zeros or only a gain."""

    integrator: bool
    lag: bool
    pair: bool  # two modes with a common time constant and a damping ratio
    zeros: bool

    @property
    def order(self) -> int:
        return self.integrator + self.lag + 2 * self.pair


_LAG = Form(False, True, False, False)
_FORMS = (
    Form(True, False, False, False),
    *(Form(integrator, integrator, not integrator, zeros) for integrator in (False, True) for zeros in (False, True)),
    Form(False, True, True, True),
)


class Drift(NamedTuple):
    """A first-order random process beside the sensor's noise."""

    pole: float = 0.0  # for one row
    share: float = 0.0  # its variance over the sensor's


@dataclass(frozen=True)
class Response:
    """A fitted model. With δ = (z - 1) / ``rate``, each drive's transfer function is a ratio of polynomials in δ."""

    form: Form
    shape: Vector  # the logarithms of the lag's time constant, and of the pair's and its damping ratio
    delays: dict[int, float]  # in rows, for each drive that has an effect
    drift: Drift
    score: float = np.inf  # the information criterion: lower is better
    numerators: Matrix | None = None  # (drives with an effect and then the constant 1, order), highest power first
    sensor_variance: float = 1.0

    @cached_property
    def poles(self) -> Vector:
        """The poles for one row."""
        times = np.exp(self.shape)
        roots = [0.0] * self.form.integrator + [-1 / times[0] for _ in range(self.form.lag)]
        if self.form.pair:
            roots += list(np.roots([1, 2 * times[-1], 1]) / times[-2])
        return np.exp(roots)

    @cached_property
    def rate(self) -> float:
        """The modes' mean speed, which keeps the polynomials' coefficients near 1."""
        distances = np.abs(1 - self.poles[self.form.integrator :])
        return float(np.exp(np.log(distances).mean())) if len(distances) else 0.01

    @property
    def denominator(self) -> Vector:
        return np.asarray(np.poly((self.poles - 1) / self.rate).real)

    def filtered(self, signal: Vector) -> Matrix:
        """Return the signal's response from rest through ``δ^k / denominator``, a row for each k, the highest first."""
        order, rate, result = self.form.order, self.rate, signal
        for pole in self.poles:
            result = lfilter([rate], [1, -pole], result)
        result = np.r_[np.zeros(order), result.real]
        return np.array([np.diff(result, k)[: len(signal)] / rate**k for k in range(order - 1, -1, -1)])


@dataclass(frozen=True)
class _Readings:
    """One output's readings, with the drives up to the last of them."""

    drives: Matrix  # without gaps
    rows: Indices
    values: Vector
    starts: Indices  # for each reading, the row from which the state has been followed
    interval: float

    @staticmethod
    def of(drives: Matrix, output: Vector) -> "_Readings":
        read = np.flatnonzero(np.isfinite(output))
        parts = [(start, read[(read >= start) & (read < stop)]) for start, stop in spans(drives, output[:, None])]
        parts = sorted(sorted(parts, key=lambda part: -len(part[1]))[:_MOST_SPANS], key=lambda part: part[0])
        rows = np.concatenate([own for _, own in parts])
        starts = np.concatenate([np.full(len(own), start) for start, own in parts])
        interval = float(np.median(np.diff(rows))) if len(rows) > 1 else 1.0
        return _Readings(hold_missing(drives)[0], rows, output[rows], starts, interval)

    def chosen(self, kept: Indices) -> "_Readings":
        rows = self.rows[kept]
        return _Readings(self.drives[: rows[-1] + 1], rows, self.values[kept], self.starts[kept], self.interval)

    def excerpt(self, count: int) -> "_Readings":
        """Keep so many consecutive readings, where the least-moved drive moves most."""
        count = min(count, max(int(_MOST_ROWS / self.interval), 1), len(self.rows))
        moved = np.cumsum(np.diff(self.drives, axis=0, prepend=self.drives[:1]) ** 2, axis=0)[self.rows]
        within = (moved[count - 1 :] - moved[: len(moved) - count + 1]) / (moved[-1] + 1e-300)
        first = int(np.argmax(np.round(np.log(within + 1e-3).sum(axis=1), 1)))
        part = self.chosen(np.arange(first, first + count))
        cut = max(part.starts[0], self.rows[first] - int(10 * self.interval) - 1000, 0)
        return _Readings(
            part.drives[cut:], part.rows - cut, part.values, np.maximum(part.starts - cut, 0), self.interval
        )


class _Whitener:
    """The map that makes the readings' noise white. Taking out each one's forecast leaves a tridiagonal covariance."""

    def __init__(self, readings: _Readings, drift: Drift) -> None:
        self._kept = (drift.pole ** np.diff(readings.rows) * (np.diff(readings.starts) == 0))[:, None]
        kept = np.r_[0.0, self._kept[:, 0]]
        self._root = cholesky_banded([drift.share * (1 - kept**2) + 1 + kept**2, -np.roll(kept, -1)], lower=True)
        self.log_determinant = 2 * float(np.log(self._root[0]).sum())

    def __call__(self, columns: Matrix) -> Matrix:
        fresh = np.vstack([columns[:1], columns[1:] - self._kept * columns[:-1]])
        return np.asarray(dtbtrs(self._root, fresh, uplo="L")[0])


class _Fit:
    """The least-squares problem for the numerators, once the modes and the drift are chosen."""

    def __init__(self, readings: _Readings, model: Response, whiten: _Whitener) -> None:
        self.readings, self.model, self.whiten = readings, model, whiten
        self._terms = slice(None) if model.form.zeros else slice(-1, None)
        self._filtered: dict[int, Matrix] = {}
        since = readings.rows - readings.starts
        steps = model.filtered(np.ones(since.max() + model.form.order + 2))
        free = np.diff(steps, axis=1)[:, since + model.form.order - 1].T / model.rate
        # The constant, and the unknown state at each start.
        self.others = np.hstack(
            [steps[-1, since, None], *(free * (readings.starts == start)[:, None] for start in set(readings.starts))]
        )

    def columns(self, drive: int, delays: Vector) -> Matrix:
        """Return a drive's regressors as (readings, delays, terms). A delay may be a fraction."""
        if drive not in self._filtered:
            signal = self.readings.drives[:, drive]
            self._filtered[drive] = self.model.filtered(signal - signal[0])[self._terms].T
        at = np.maximum(self.readings.rows[:, None] - delays, 0)
        before, filtered = at.astype(int), self._filtered[drive]
        if (at == before).all():
            return filtered[before]
        return filtered[before] + (at - before)[..., None] * (filtered[np.ceil(at).astype(int)] - filtered[before])

    def regressors(self, delays: dict[int, float]) -> Matrix:
        return np.hstack([*(self.columns(drive, np.array([at]))[:, 0] for drive, at in delays.items()), self.others])

    def solve(self, delays: dict[int, float]) -> tuple[Vector, Vector]:
        """Return the coefficients, and the whitened errors."""
        both = self.whiten(np.column_stack([self.regressors(delays), self.readings.values]))
        sizes = np.linalg.norm(both[:, :-1], axis=0) + 1e-6
        coefficients = np.linalg.lstsq(both[:, :-1] / sizes, both[:, -1], rcond=1e-9)[0] / sizes
        return coefficients, both[:, -1] - both[:, :-1] @ coefficients

    def score(self, squares: Vector, delays: Vector, drives: int) -> Vector:
        """Return the Bayesian information criterion for sums of squared errors. ``delays`` is the penalty for those."""
        count, form = len(self.readings.rows), self.model.form
        parameters = len(self.model.shape) + drives * (1 + (form.order if form.zeros else 1))
        spare = count - self.others.shape[1]
        if spare < 2 * parameters and (drives > 1 or form != _LAG):
            return np.full(np.shape(squares), np.inf)
        variance = squares / max(spare, 1) + NOISE_FLOOR
        each = np.log(count) + 2 * (parameters + 1) / max(spare - parameters - 1, 1)  # more where readings are few
        return (
            count * np.log(variance)
            + self.whiten.log_determinant
            + each * parameters
            + _MODE_PENALTY * form.order
            + delays
        )

    def scored(self, delays: dict[int, float]) -> Response:
        errors = self.solve(delays)[1]
        score = self.score(errors @ errors, _lateness(np.array([*delays.values()])).sum(), len(delays))
        return replace(self.model, delays=delays, score=float(score))

    def with_best_delays(self, longest: int) -> Response:
        """Try every delay for each drive in turn, and leaving the drive out. One drive always stays."""
        delays, count = dict(self.model.delays), self.readings.drives.shape[1]
        tried: Vector = np.arange(0.0, longest + 1, np.clip(round(0.2 / self.model.rate), 1, 8))
        for drive in list(range(count)) * (1 + (count > 1 and not delays)):
            delays.pop(drive, None)
            basis, sizes, _ = np.linalg.svd(self.whiten(self.regressors(delays)), full_matrices=False)
            basis, columns = basis[:, sizes > 1e-9 * sizes[0]], self.columns(drive, tried)
            left = self.whiten(np.column_stack([self.readings.values, columns.reshape(len(columns), -1)]))
            left -= basis @ (basis.T @ left)
            errors = left[:, 0]
            terms = left[:, 1:].reshape(columns.shape).transpose(1, 2, 0)
            cross, gram = terms @ errors, terms @ terms.mT + 1e-9 * np.eye(len(terms[0]))
            explained = np.sum(cross * np.linalg.solve(gram, cross[..., None])[..., 0], axis=1)
            scores = self.score(np.maximum(errors @ errors - explained, 0), _lateness(tried), len(delays) + 1)
            if not delays or scores.min() < self.score(errors @ errors, np.zeros(()), len(delays)):
                delays[drive] = float(tried[np.argmin(scores)])
        return self.scored(delays)


def _lateness(delays: Vector) -> Vector:
    """Return the penalty for each delay: of many long ones, one fits well by chance."""
    return 2 * np.log1p(delays)


def _bounds(readings: _Readings, form: Form) -> Matrix:
    """Return the least and the most for each entry of a form's shape. No pair swings between two readings."""
    slowest = max(2.0 * len(readings.drives), 2 * readings.interval)
    pair = [(max(readings.interval / np.pi, _QUICKEST), slowest), _DAMPINGS] * form.pair
    return np.log([(_QUICKEST, slowest)] * form.lag + pair).reshape(-1, 2).T


def _starts(readings: _Readings, form: Form, near: Response | None) -> Iterator[Vector]:
    """Yield the shapes from which to search: all of a coarse grid, or for three modes those around ``near``."""
    low, high = _bounds(readings, form)
    first, last = np.log([max(readings.interval / 8, 0.7), max(len(readings.drives) / 4, 2)])
    times = np.arange(first, last, np.log(_GRID_RATIO))
    if near is not None and len(near.shape) and form.order > 2:
        times = -np.log(near.rate) + np.log([0.3, 1, 3])
    for shape in product(*[times] * form.lag, *[times, np.log([0.3, 1.2])] * form.pair):
        if np.all(shape >= low - np.log(_GRID_RATIO)):
            yield np.clip(shape, low, high)


def _refined(readings: _Readings, model: Response, longest: int) -> Response:
    """Return the nearest best model: first with fractions of a row in its delays, and then with whole ones."""
    whiten, size = _Whitener(readings, model.drift), len(model.shape)
    low, high = _bounds(readings, model.form)

    def errors(values: Vector) -> Vector:
        delays = dict(zip(model.delays, values[size:] / model.rate, strict=False)) or model.delays
        return _Fit(readings, replace(model, shape=values[:size]), whiten).solve(delays)[1]

    def best(start: Vector, low: Vector, high: Vector) -> Vector:
        # The search moves from 1, since its first step and its differences are in proportion to where it stands.
        bounds, start = (low - start + 1, high - start + 1), np.clip(start, low, high)
        found = least_squares(lambda x: errors(start + x - 1), np.clip(1.0, *bounds), bounds=bounds, **_SETTINGS)
        return np.asarray(start + found.x - 1)

    delays, none = np.array([*model.delays.values()]) * model.rate, np.zeros(len(model.delays))
    shape = np.clip(model.shape, low, high)
    found = best(np.r_[shape, delays], np.r_[low, none], np.r_[high, none + (longest + 0.4) * model.rate])
    whole = dict(zip(model.delays, np.round(found[size:] / model.rate).tolist(), strict=True))
    model = replace(model, delays=whole)
    return _Fit(readings, replace(model, shape=best(found[:size], low, high) if size else shape), whiten).scored(whole)


def _with_best_drift(readings: _Readings, model: Response) -> Response:
    """Return the model with the most likely drift, or with none if the errors show none.

    Far-apart readings cannot tell a sensor's noise from a quick drift. So a drift lasts at least one interval, and a
    prior keeps it from taking all of the noise. That of an integrator is a random walk.
    """
    fit = _Fit(readings, model, _Whitener(readings, Drift()))
    both = np.column_stack([fit.regressors(model.delays), readings.values])
    both /= np.linalg.norm(both, axis=0) + 1e-300
    spare = max(len(both) - np.linalg.matrix_rank(both[:, :-1]), 1)

    def cost(drift: Drift) -> float:
        """Return the restricted likelihood's cost, which allows for the share of a drift that the fit takes up."""
        whiten = _Whitener(readings, drift)
        white = whiten(both)
        diagonal = np.diagonal(np.linalg.cholesky(white.T @ white + 1e-12 * np.eye(both.shape[1]) / (1 + drift.share)))
        return float(whiten.log_determinant + 2 * np.log(diagonal[:-1]).sum() + 2 * spare * np.log(diagonal[-1]))

    def drift_at(point: Vector) -> Drift:
        intervals, growth = np.exp(point)
        return Drift(float(np.exp(-1 / (intervals * readings.interval))), growth / -np.expm1(-2 / intervals))

    def posterior(point: Vector) -> float:
        return cost(drift_at(point)) + (point[1] / _DRIFT_DOUBT) ** 2

    lasting = (_ENDLESS, _ENDLESS) if model.form.integrator else (1, max(len(both) / 2, 2))
    bounds = [(float(np.log(lasting[0])), float(np.log(lasting[1]))), (-8.0, 8.0)]
    start = min(map(np.array, product(np.linspace(*bounds[0], 3), (-3.0, 0.0, 3.0))), key=posterior)
    found = minimize(posterior, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-5, "eps": 1e-4})
    drift = drift_at(found.x) if found.fun + _DRIFT_PENALTY < cost(Drift()) else Drift()
    return _Fit(readings, replace(model, drift=drift), _Whitener(readings, drift)).scored(model.delays)


def _searched(readings: _Readings, form: Form, near: Response | None, longest: int) -> Response | None:
    """Return the best model of a form, or None if there are too few readings for it."""
    drift, delays = (near.drift, near.delays) if near else (Drift(), {})
    whiten = _Whitener(readings, drift)
    starts = (Response(form, shape, delays, drift) for shape in _starts(readings, form, near))
    found = [_Fit(readings, start, whiten).with_best_delays(longest) for start in starts]
    model = min(found, key=lambda model: model.score, default=None)
    if model is None or not np.isfinite(model.score):
        return None
    model = _refined(readings, model, longest)
    again = _Fit(readings, model, whiten).with_best_delays(longest)
    return _refined(readings, again, longest) if again.score < model.score - 1 else model


def _chosen(models: list[Response], rows: int) -> Response:
    """Return the best model. A drift mimics an integrator, which so must be clearly better if another settles."""
    stable = min(models, key=lambda model: (model.form.integrator, model.score))
    settles = np.abs(stable.poles).max() ** (rows / 4) < 1 / np.e
    return min(models, key=lambda model: model.score + _CLEARLY * (model.form.integrator == settles))


def fit_response(drives: Matrix, output: Vector, longest: int) -> Response:
    """Fit a model to one scaled output, with delays of up to ``longest`` rows."""
    every = _Readings.of(drives, output).excerpt(_FITTED_READINGS)
    longest = min(longest, len(every.drives) // 3)
    model = _searched(every.excerpt(_SEARCHED_READINGS), _LAG, None, longest)
    assert model is not None
    # The first readings answer moves from before the log.
    informed = np.flatnonzero(every.rows - every.starts >= max(model.delays.values()))
    every = every.chosen(informed) if 2 * len(informed) > len(every.rows) else every
    readings, tried = every.excerpt(_SEARCHED_READINGS), set[Form]()
    # Forms are compared under one drift. A wrong form's errors look like a drift, so the best form has the last word.
    while model.form not in tried and len(tried) < 2:
        tried.add(model.form)
        near = _with_best_drift(readings, model)
        found = (_searched(readings, form, near, longest) for form in (_LAG, *_FORMS))
        model = _chosen([near, *filter(None, found)], len(readings.drives))
    model = _with_best_drift(every, _refined(every, _with_best_drift(every, model), longest))
    return _with_numerators(every, model)


def _with_numerators(readings: _Readings, model: Response) -> Response:
    fit = _Fit(readings, model, _Whitener(readings, model.drift))
    coefficients, errors = fit.solve(model.delays)
    count, order = len(model.delays), model.form.order
    terms = order if model.form.zeros else 1
    numerators = np.zeros((count + 1, order))
    numerators[:count, -terms:] = coefficients[: count * terms].reshape(count, terms)
    numerators[count, -1] = coefficients[count * terms] - numerators[:count, -1] @ readings.drives[0, [*model.delays]]
    variance = errors @ errors / max(len(errors) - fit.others.shape[1], 1)
    return replace(model, numerators=numerators, sensor_variance=max(float(variance), NOISE_FLOOR))
