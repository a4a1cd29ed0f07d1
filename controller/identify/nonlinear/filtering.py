"""A nonlinear model's Kalman filter over a log, in the model's units."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.maps import forward, interpolate
from controller.identify.model import Nonlinear
from controller.identify.nonlinear import kernels
from controller.identify.surrogate.kalman import hold_missing, spans, start_covariance

_SETTLED = 1e-4  # share of the innovations' variance below which the state's own error is dropped
_LOST = 1e6  # a variance of the state beyond which an unstable model is started afresh
_DRIVE_WEIGHT = 0.1  # beside a reading's, in the choice of a steady state to start from


@dataclass(frozen=True)
class NonlinearFiltered:
    """The result of filtering a log, row by row. States and innovations are NaN inside a long gap."""

    blend: kernels.Blend
    spans: list[slice]
    given: Vector  # the scheduling signal, if it is a drive
    signals: Matrix  # [s, e, v, 1], given the row's own readings too
    innovations: Matrix  # NaN where there is no reading
    watched: Matrix  # variance of ``watch @ s[t + 1]`` that comes from start-up and missing values


def blend_of(model: Nonlinear) -> kernels.Blend:
    row, item = model.watch
    watch = np.tile(row, (int(model.watched >= 0), 1))
    return kernels.Blend(model.knots, model.tables, model.C.copy(), watch, item.user, item.model)


def scheduling_drive(model: Nonlinear, drives: Matrix) -> Vector:
    """Return the scheduling drive as it acts in each row, in the user's units. It is unused if the state schedules."""
    drive = min(model.schedule, model.drives - 1)
    return model.maps[drive].back(drives[np.maximum(np.arange(len(drives)) - model.delay, 0), drive])


def filter_nonlinear(model: Nonlinear, drives: Matrix, outputs: Matrix, watch: Matrix) -> NonlinearFiltered:
    """Filter a log wherever its drives are known, with or without readings. ``watch`` has a matrix for each knot."""
    filled, hold_variance = hold_missing(drives)
    count, order = model.C.shape
    driven = np.isfinite(drives).all(axis=1, keepdims=True)
    found = NonlinearFiltered(
        blend_of(model),
        [slice(*span) for span in spans(drives, np.where(driven, 0.0, outputs))],
        scheduling_drive(model, filled),
        np.column_stack([np.full((len(filled), order + count), np.nan), filled, np.ones(len(filled))]),
        np.full(outputs.shape, np.nan),
        np.zeros((len(filled), watch.shape[1])),
    )
    irregular = np.flatnonzero(np.r_[~np.isfinite(outputs).all(axis=1) | hold_variance.any(axis=1), True])
    for span in found.spans:
        row, (state, excess) = span.start, _start(model, filled[span.start], outputs[span.start])
        while row < span.stop:
            found.signals[row, :order] = state
            steady = slice(row, row if excess.any() else min(irregular[np.searchsorted(irregular, row)], span.stop))
            if steady.stop > row:
                kernels.steady_filter(found.blend, found.given[steady], outputs[steady], found.signals[steady])
                found.innovations[steady], row = found.signals[steady, order : order + count], steady.stop - 1
            where = model.position(found.given[row], model.watch[0] @ found.signals[row, :order])
            found.innovations[row] = outputs[row] - model.C @ found.signals[row, :order]
            state, excess = _step(model, where, found.signals[row], found.innovations[row], excess, hold_variance[row])
            if not np.trace(excess) + state @ state < _LOST:
                state, excess = _start(model, filled[row], outputs[row])
            seen = interpolate(model.knots, watch, where)
            found.watched[row], row = np.sum(seen @ excess * seen, axis=1), row + 1
    return found


def _start(model: Nonlinear, drives: Vector, outputs: Vector) -> tuple[Vector, Matrix]:
    """Return the steady state nearest to the first readings, or else to the drives, and a wide covariance."""
    distances = forward(model.maps, model.points) - np.r_[drives, outputs]
    distances[:, : model.drives] *= _DRIVE_WEIGHT
    knot = int(np.argmin(np.nansum(distances**2, axis=1)))
    state = model.states[knot] + np.linalg.pinv(model.C) @ np.nan_to_num(outputs - model.C @ model.states[knot])
    return state, start_covariance(model.local[knot].model)


def _step(
    model: Nonlinear, where: Matrix, signals: Vector, innovation: Vector, P: Matrix, hold_variance: Vector
) -> tuple[Vector, Matrix]:
    """Update a row ``[s, e, v, 1]`` in place. Return the next state and its covariance, which is 0 once settled."""
    (count, order), seen = model.C.shape, np.isfinite(innovation)
    table, S = interpolate(model.knots, model.tables, where), interpolate(model.knots, model.noise, where)
    A, K, B, C = table[:, :order], table[:, order : order + count], table[:, order + count : -1], model.C[seen]
    update = np.vstack([P @ C.T, S[:, seen]]) @ np.linalg.inv(C @ P @ C.T + S[np.ix_(seen, seen)])
    signals[order : order + count] = 0.0
    signals[: order + count] += update @ innovation[seen]
    gain = table[:, : order + count] @ update
    L, M = A - gain @ C, K - gain @ np.eye(count)[seen]
    P = L @ P @ L.T + M @ S @ M.T + B * hold_variance @ B.T
    return table @ signals, P * (np.trace(P) * np.sum(model.C**2 / S.diagonal()[:, None]) >= _SETTLED)
