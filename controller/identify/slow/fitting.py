"""The surrogate of a log with slow sensors: a process model for each slow output, beside a black box for the others."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from controller.arrays import Indices, Mask, Matrix
from controller.identify.slow.response import Response, fit_response
from controller.identify.surrogate.fitting import FIT_ROWS, Fitted, fit_surrogate
from controller.identify.surrogate.full_model import Surrogate, surrogate_from
from controller.identify.surrogate.joining import placed, side_by_side
from controller.identify.surrogate.likelihood import Core, cost, entries_of, free_entries
from controller.identify.surrogate.outliers import find_outliers
from controller.identify.surrogate.record import MAX_DELAY, SignalRecord

_RIVAL_INTERVAL = 10  # rows; with readings further apart, the black box's search sees too few of them
_COMPARED_ROWS = 30_000


class _Joined(Fitted):
    """A fit whose slow outputs have process models. Only what those leave free is uncertain.

    With every entry free, the few readings would allow plants that are unstable between them.
    """

    reason = "A slow sensor leaves no unbroken rows, so the predictors come from a process model."  # type: ignore[assignment]

    def surrogate(self) -> Surrogate:
        return surrogate_from(self.posterior(), self.record.excerpt(FIT_ROWS))


def fit_with_slow_outputs(
    record: SignalRecord, intervals: Sequence[float], order: int | None, tick: Callable[[], None]
) -> Fitted:
    """Fit the surrogate. One black box for all outputs is taken if the order is given, or if it is clearly better."""
    slowest = max(intervals, default=1.0)
    if slowest <= 1 or order is not None:
        return fit_surrogate(record, order, tick)
    fitted = _by_output(record, np.array(intervals) > 1, tick)
    if slowest > _RIVAL_INTERVAL:
        return fitted
    rival = fit_surrogate(record, None, tick)
    poles = np.linalg.eigvals(rival.core.A)
    aliased = (np.abs(np.angle(poles)) * slowest > np.pi) & (np.abs(poles) > 0.5)
    return fitted if aliased.any() or _score(fitted, fitted.record) < _score(rival, fitted.record) else rival


def _score(fitted: Fitted, record: SignalRecord) -> float:
    """Return the Bayesian information criterion of a fit."""
    part = replace(record, rest=0).excerpt(_COMPARED_ROWS)
    parameters = len((fitted.free or free_entries(fitted.core))[0])
    return cost(fitted.core, part.stretches(fitted.taps)) + np.log(part.rows) * parameters


def _by_output(record: SignalRecord, slow: Mask, tick: Callable[[], None]) -> Fitted:
    """Fit each slow output on its own and the fast ones together, and join the models."""
    drives = np.where(record.hold_variance > 0, np.nan, record.filled)[MAX_DELAY:]
    parts = [] if slow.all() else [fit_surrogate(SignalRecord.of(drives, record.outputs[:, ~slow]), None, tick)]
    for output in record.outputs.T[slow]:
        part = _slow_part(drives, output[:, None])
        if (outliers := find_outliers(part.core, part.taps, part.record)).any():
            part = _slow_part(drives, np.where(outliers, np.nan, part.record.outputs))
        parts.append(part)
        tick()
    return _joined(parts, np.argsort(np.r_[np.flatnonzero(~slow), np.flatnonzero(slow)]), record)


def _slow_part(drives: Matrix, output: Matrix) -> Fitted:
    response = fit_response(drives, output[:, 0], MAX_DELAY)
    core, free = _realised(response)
    taps = tuple((drive, int(delay)) for drive, delay in response.delays.items())
    return Fitted(core, taps, SignalRecord.of(drives, output), entries_of(free))


def _realised(response: Response) -> tuple[Core, Mask]:
    """Return a response in the observer form of δ, with any drift, and the entries that were fitted."""
    assert response.numerators is not None
    order, rate, (pole, share) = response.form.order, response.rate, response.drift
    A = np.eye(order) + rate * np.eye(order, k=1)
    A[:, 0] -= rate * response.denominator[1:]
    C, gains, K, S = np.eye(1, order), rate * response.numerators.T, np.zeros((order, 1)), 1.0
    if share:
        push = share * (1 - pole**2)
        middle = (push + pole**2 - 1) / 2
        error = middle + np.sqrt(middle**2 + push)  # of the drift's estimate: the root of its Riccati equation
        gain, S = pole * error / (1 + error), 1 + error
        if response.form.integrator:  # the walk moves the state at which the plant rests
            K = gain * response.denominator[:-1, None]
        else:
            A, C, gains = block_diag(A, pole), np.c_[C, 1.0], np.pad(gains, ((0, 1), (0, 0)))
            K = np.r_[K, [[gain]]]
    core = Core(A, gains[:, :-1], C, K, np.array([[S * response.sensor_variance]]), gains[:, -1])
    free = np.zeros(core.table().shape, dtype=bool)
    free[: order - response.form.integrator, 0] = free[order - 1, -1] = True
    free[0 if response.form.zeros else order - 1 : order, len(A) + 1 : -1] = True
    return core, free


def _joined(parts: list[Fitted], order: Indices, record: SignalRecord) -> Fitted:
    """Join models of separate outputs. ``order`` says which of their outputs is each of the record's."""
    used = {tap for part in parts for tap in part.taps}
    taps = tuple(sorted(used | {(drive, 0) for drive in range(record.filled.shape[1]) if drive not in dict(used)}))
    core = side_by_side([part.core for part in parts], [placed(part.taps, taps) for part in parts], order)
    marks, places = [], []
    for part in parts:
        table, place = np.zeros(part.core.table().shape), placed(part.taps, taps)
        table[part.free or free_entries(part.core)] = 1.0
        # A drive that showed no effect keeps an uncertain one.
        place[0, [taps.index(tap) for tap in dict(taps).items() if tap[0] not in dict(part.taps)]] = 1.0
        marks.append(Core.from_table(table, part.core.S))
        places.append(place)
    outputs = np.hstack([part.record.outputs for part in parts])[:, order]
    record = replace(record, outputs=outputs, rest=parts[0].record.rest)
    return _Joined(core, taps, record, entries_of(side_by_side(marks, places, order).table() > 0))
