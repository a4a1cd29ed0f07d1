"""The exact Kalman filter of an innovation model over a log, with an unknown start and missing values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Indices, Mask, Matrix, Vector
from controller.identify.linear import observability
from controller.identify.statespace import InnovationModel, Model
from controller.identify.surrogate import kernels
from controller.identify.surrogate.kernels import per_row

START_VARIANCE = 4.0  # of each mode's free response at an unknown start, in squared scaled outputs
START_WINDOW = 20  # steps, beyond the order, over which that response is measured
LONG_GAP = 8  # rows with nothing known after which the state is unknown too; the log may have shortened the gap
LONG_BLINDNESS = 100  # the same for rows with drives but no output
_LOST_READINGS = 10  # and a slow sensor may stay silent for so many of its intervals
_SETTLED = 1e-6  # share of the innovations' variance below which the state's own error is dropped


@dataclass(frozen=True)
class Stretch:
    """Consecutive rows of signals. A missing drive keeps its last value, with an error of ``hold_variance``."""

    drives: Matrix
    hold_variance: Matrix
    outputs: Matrix  # NaN where missing

    @cached_property
    def seen(self) -> Mask:
        return np.ascontiguousarray(np.isfinite(self.outputs))

    @cached_property
    def readings(self) -> Matrix:
        """The outputs, with 0 where one is missing."""
        return np.where(self.seen, self.outputs, 0.0)

    @cached_property
    def regular(self) -> Mask:
        """The rows in which nothing is missing."""
        return np.asarray(self.seen.all(axis=1) & ~self.hold_variance.any(axis=1))


@dataclass(frozen=True)
class Sweep:
    """The filter's pass over a stretch. The stacks of matrices are indexed by ``slot[t]``, where 0 is settled."""

    slot: Indices
    excess: Matrix  # covariance of s[t] given the rows before t
    gain: Matrix
    root: Matrix  # root' root is the inverse of the innovation's covariance
    transition: Matrix  # A - gain C
    states: Matrix  # (rows + 1, order)
    innovations: Matrix  # 0 where the output is missing
    whitened: Matrix
    last_excess: Matrix


@dataclass(frozen=True)
class Filtered:
    """The result of filtering a whole log, row by row."""

    x: Matrix  # the model's readout; NaN inside a long gap
    innovations: Matrix  # NaN where the output is missing
    unsettled: Vector  # variance of the next innovation beyond S, as a share of S
    watched: Matrix  # variance of ``watch @ x`` that comes from start-up and missing values


def first_order_lag(values: Matrix, pole: float) -> Matrix:
    """Return each column filtered by ``1 / (1 - pole / z)``."""
    result = np.array(values, order="C")
    kernels.propagate_states(pole * np.eye(values.shape[1])[None], np.zeros(max(len(values) - 1, 0), np.int64), result)
    return result


def observability_gramian(A: Matrix, C: Matrix) -> Matrix:
    """Return the matrix W for which ``s' W s`` is the mean square of the free response from s."""
    blocks = observability(A, C, len(A) + START_WINDOW)
    flat = blocks.reshape(-1, len(A))
    return flat.T @ flat / len(blocks) + 1e-8 * np.eye(len(A))


def start_covariance(model: InnovationModel) -> Matrix:
    """Return a wide prior covariance for the state of a model of scaled signals. It is the same in any basis."""
    return START_VARIANCE * np.linalg.inv(observability_gramian(model.A, model.C))


def age(present: Mask) -> Indices:
    """Count the rows since each column was last true, from before the first row if it never was."""
    index = np.arange(len(present)).reshape(-1, *[1] * (present.ndim - 1))
    return index - np.maximum.accumulate(np.where(present, index, -1), axis=0)


def usual_gap(present: Mask) -> float:
    """Return the median number of rows from one value to the next."""
    return float(np.median(np.diff(np.flatnonzero(present)))) if present.sum() > 1 else 1.0


def hold_missing(drives: Matrix) -> tuple[Matrix, Matrix]:
    """Fill each missing drive with its last value. Return the drives, and the variance of the error in that."""
    present = np.isfinite(drives)
    filled, hold_variance = np.where(present, drives, 0.0), np.zeros(drives.shape)
    for j in np.flatnonzero(~present.all(axis=0)):
        values, since = filled[present[:, j], j], age(present[:, j])
        if len(values) < 2:
            hold_variance[:, j] = since > 0
            continue
        source = np.arange(len(drives)) - since
        filled[:, j] = np.where(source < 0, values[0], filled[source, j])
        since = np.where(source < 0, np.argmax(present[:, j]) - np.arange(len(drives)), since)
        move, reach = np.mean(np.diff(values) ** 2) + 1e-12, 2 * values.var() + 1e-12
        # The filter takes the errors as independent, so errors that persist count once for each row that they last.
        hold_variance[:, j] = np.minimum(since * move, reach) * np.minimum(since, max(1.0, reach / move))
    return filled, hold_variance


def spans(drives: Matrix, outputs: Matrix) -> list[tuple[int, int]]:
    """Return the ranges of rows between gaps that are too long for the state to carry over."""
    read = np.asarray(np.isfinite(outputs).any(axis=1))
    blindness = max(LONG_BLINDNESS, _LOST_READINGS * usual_gap(read))
    lost = (age(read | np.isfinite(drives).all(axis=1)) >= LONG_GAP) | (age(read) >= blindness)
    edges = np.flatnonzero(np.diff(np.r_[0, ~lost, 0])).reshape(-1, 2)
    return [(int(start), int(stop)) for start, stop in edges if read[start:stop].any()]


def sweep(model: InnovationModel, stretch: Stretch, state: Vector, excess: Matrix) -> Sweep:
    """Filter one stretch from a state and its covariance."""
    A, B, C, K, S = (np.ascontiguousarray(m, dtype=float) for m in (model.A, model.B, model.C, model.K, model.S))
    rows, order, outputs = len(stretch.outputs), len(A), len(C)
    seen, readings = stretch.seen, stretch.readings
    slot, P = np.empty(rows, dtype=np.int64), np.empty((rows + 2, order, order))
    gain, root = np.empty((rows + 1, order, outputs)), np.empty((rows + 1, outputs, outputs))
    P[0], P[1], gain[0], root[0] = 0.0, excess, K, np.linalg.inv(np.linalg.cholesky(S))
    settled = _SETTLED / float(np.sum((root[0] @ C) ** 2) + 1e-300)
    used = kernels.riccati(A, B, C, K, S, seen, stretch.hold_variance, stretch.regular, settled, slot, P, gain, root)
    gain, root = gain[:used], root[:used]

    transition = A - (gain.reshape(-1, outputs) @ C).reshape(used, order, order)
    states = np.empty((rows + 1, order))
    states[0], states[1:] = state, stretch.drives @ B.T + model.drift + per_row(gain, slot, readings)
    kernels.propagate_states(transition, slot, states)
    innovations = (readings - states[:-1] @ C.T) * seen
    whitened = per_row(root, slot, innovations)
    return Sweep(slot, P[:used], gain, root, transition, states, innovations, whitened, P[used])


def _sweeps(model: Model, drives: Matrix, outputs: Matrix) -> Iterator[tuple[slice, Sweep]]:
    """Filter the log in pieces, each short enough for its covariances to take little memory."""
    filled, hold_variance = hold_missing(drives)
    start, piece = start_covariance(model), max(16, 2_000_000 // sum(model.K.shape) ** 2)
    for first, stop in spans(drives, outputs):
        state, excess = np.zeros(len(model.A)), start
        for row in range(first, stop, piece):
            rows = slice(row, min(row + piece, stop))
            done = sweep(model, Stretch(filled[rows], hold_variance[rows], outputs[rows]), state, excess)
            state, excess = done.states[-1], done.last_excess
            yield rows, done


def filter_log(model: Model, drives: Matrix, outputs: Matrix, watch: Matrix | None = None) -> Filtered:
    """Run the model's filter over scaled signals, in which NaN marks a missing value.

    The state is unknown at the first row and after each long gap. ``watch`` holds combinations of x whose variance is
    wanted.
    """
    rows, order = len(outputs), len(model.A)
    watch = np.zeros((0, len(model.readout))) if watch is None else watch
    x, innovations = np.full((rows, len(model.readout)), np.nan), np.full(outputs.shape, np.nan)
    unsettled, watched = np.full(rows, np.inf), np.full((rows, len(watch)), np.nan)
    of_state, of_noise = model.readout[:, :order], model.readout[:, order:]
    for at, done in _sweeps(model, drives, outputs):
        precision = done.root.mT @ done.root
        update = (of_state @ done.excess @ model.C.T + of_noise @ model.S) @ precision
        x[at] = done.states[:-1] @ of_state.T + per_row(update, done.slot, done.innovations)
        innovations[at] = np.where(np.isfinite(outputs[at]), done.innovations, np.nan)
        seen_through = done.root[0] @ model.C
        unsettled[at] = np.sum(seen_through @ done.excess * seen_through, axis=(1, 2))[done.slot] / len(model.C)
        L, M = of_state - update @ model.C, of_noise - update
        covariance = L @ done.excess @ L.mT + M @ model.S @ M.mT
        watched[at] = np.maximum(np.sum(watch @ covariance * watch, axis=2), 0.0)[done.slot]
    return Filtered(x, innovations, unsettled, watched)
