"""The surrogate of a poor log: the fitted core, extended until it has the averaged step responses."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from controller.arrays import Indices, Mask, Matrix, spectral_radius
from controller.identify.linear import covariance_root, unit_steps
from controller.identify.surrogate.averaging import ENDS, Responses, averaged_responses
from controller.identify.surrogate.fitting import Fitted
from controller.identify.surrogate.full_model import Surrogate, dead_times, step_response, surrogate_from
from controller.identify.surrogate.kalman import usual_gap
from controller.identify.surrogate.likelihood import Core, TableEntries, entries_of, of_drives
from controller.identify.surrogate.posterior import Posterior
from controller.identify.surrogate.record import SignalRecord, Taps, shortest_delays
from controller.identify.surrogate.refine import PRIOR_PRECISION, refine

_AMPLE = 500  # readings of an output for each drive, from which the log settles the order
_LONG = 900  # readings from which the gain is not worth the slower solves that a richer covariance brings
_LEAST_MOVES = 5  # of each drive; fewer leave a response without an order open, and it then fits the log's flaws
_PRECISE = 0.005  # a standard deviation of the step responses, over their size, that is not worth lowering
_MOST_PAIRS, _FEW_PAIRS = 9, 2  # the work grows with their cube; with more than a few it is done only once
_MOST_ROWS = 20_000
_STEPS = (40, 300)  # the least and the most over which responses are matched, beyond the dead time
_EARLY_STEPS = 20  # count in full; each later one counts less, so that a long flat tail does not decide the match
_CLOSE = 0.15  # standard deviations, as a root mean square, by which the core may miss the averaged responses
_MOST_ADDED = 8  # states
_LEAST_DEVIATION = 0.2  # of a response's usual one; a step that is known exactly must not decide the match
_BEGUN = 2.0  # standard deviations of a response that end a dead time
_FAINT = 0.3  # a parameter that moves the responses by fewer standard deviations keeps its own variance


@dataclass(frozen=True)
class Regularised:
    """A fit whose surrogate is the average over many models."""

    fitted: Fitted
    delays: Indices  # of the fit alone
    reason = "The log is too short to settle the order, so the predictors come from an average of models."

    @property
    def record(self) -> SignalRecord:
        return self.fitted.record

    def posterior(self) -> Posterior:
        record = self.record.excerpt(_MOST_ROWS)
        fit = replace(Posterior.of(self.fitted.core, self.fitted.taps, record, self.fitted.free), delays=self.delays)
        steps = int(np.clip(len(record.outputs), *_STEPS) + self.delays.max())
        try:
            return _realised(fit, averaged_responses(fit, record, steps), record)
        except np.linalg.LinAlgError:  # the extended core's filter overflowed, as it can for a log under feedback
            return fit

    def surrogate(self) -> Surrogate:
        return surrogate_from(self.posterior(), self.record)

    def refitted(self, record: SignalRecord) -> "Regularised | Fitted":
        """Fit a model of the same structure to other rows, and average it on those if that is quick."""
        fitted = self.fitted.refitted(record)
        return replace(self, fitted=fitted) if self.delays.size <= _FEW_PAIRS else fitted


def is_short(fitted: Fitted) -> bool:
    """Return whether a log leaves the model's form open, and the plant is one for which other forms are tried."""
    read, drives = np.isfinite(fitted.record.outputs), fitted.record.filled.shape[1]
    ample, slow = read.sum(axis=0).min() >= min(_AMPLE * drives, _LONG), max(map(usual_gap, read.T)) > 1
    return not (ample or slow or drives * read.shape[1] > _MOST_PAIRS or spectral_radius(fitted.core.A) > 1 + 1e-7)


def regularised(fitted: Fitted, surrogate: Surrogate) -> Regularised | None:
    """Return the fit with averaging, or None if its log or its model does not suit that."""
    if not is_short(fitted) or fitted.record.moves.min() < _LEAST_MOVES:
        return None
    delays = dead_times(surrogate)
    mean, deviation = step_response(surrogate, _STEPS[0] + int(delays.max()))
    precise = np.all(np.linalg.norm(deviation, axis=(0, 2)) < _PRECISE * np.linalg.norm(mean, axis=(0, 2)))
    return None if precise else Regularised(fitted, delays)


def _realised(fit: Posterior, wanted: Responses, record: SignalRecord) -> Posterior:
    """Return a core that has these step responses and their uncertainty, and the fit's noise model."""
    assert fit.delays is not None
    steps, deviation = np.arange(len(wanted.mean))[:, None, None], wanted.deviation
    begun = np.logical_or.accumulate(np.abs(wanted.mean) > _BEGUN * deviation + 1e-9) | (steps >= fit.delays)
    delays = begun.argmax(axis=0)
    wanted = Responses(wanted.mean * begun, wanted.root * begun)
    weights, scales = _weights(deviation, delays)
    core, taps, free = _with_earlier_taps(fit, delays)
    core, free = _extended(core, taps, free, wanted.mean, scales, _CLOSE * np.linalg.norm(weights))
    own = _with_refitted_noise(core, taps, entries_of(free), record)
    return replace(_with_uncertainty(own, wanted.root, scales), delays=delays)


def rebased(fit: Posterior, core: Core, record: SignalRecord) -> Posterior:
    """Return a core of the fit's structure with the fit's uncertainty, and with noise that suits the record."""
    own = _with_refitted_noise(core, fit.taps, fit.free, record)
    if fit.beyond is None or fit.delays is None:
        return own
    root = np.concatenate([fit.step_responses(np.arange(fit.beyond.shape[1]))[1], fit.beyond])
    return _with_uncertainty(own, root, _weights(np.linalg.norm(root, axis=0), fit.delays)[1])


def _weights(deviation: Matrix, delays: Indices) -> tuple[Matrix, Matrix]:
    """Return how much each entry of the step responses counts, and the same over its standard deviation."""
    weights = np.sqrt(_EARLY_STEPS / np.maximum(np.arange(len(deviation))[:, None, None] - delays, _EARLY_STEPS))
    return weights, weights / (deviation + _LEAST_DEVIATION * np.median(deviation, axis=0) + 1e-9)


def _with_refitted_noise(core: Core, taps: Taps, free: TableEntries, record: SignalRecord) -> Posterior:
    """Fit S and the free entries of K and the drift again, after a change of the response to the drives."""
    rows, columns = free
    kept = (columns >= core.order) & ~of_drives(core, free)
    core, _ = refine(core, record.stretches(taps), tolerance=0.5, iterations=5, only=(rows[kept], columns[kept]))
    return Posterior.of(core, taps, record, free)


def _with_earlier_taps(fit: Posterior, delays: Indices) -> tuple[Core, Taps, Mask]:
    """Return the same model with an idle tap for each drive that starts earlier, and its table's free entries."""
    shortest = shortest_delays(fit.taps)
    taps = tuple(sorted({*fit.taps, *enumerate(np.minimum(delays.min(axis=0), shortest).tolist())}))
    like = [fit.taps.index(tap if tap in fit.taps else (tap[0], shortest[tap[0]])) for tap in taps]
    free, first = np.zeros(fit.core.table().shape, dtype=bool), fit.core.order + len(fit.core.C)
    free[fit.free] = True
    B = fit.core.B[:, like] * [tap in fit.taps for tap in taps]
    return replace(fit.core, B=B), taps, free[:, np.r_[:first, first + np.array(like), -1]]


def _extended(core: Core, taps: Taps, free: Mask, wanted: Matrix, scales: Matrix, close: float) -> tuple[Core, Mask]:
    """Add the fewest states with which a choice of B misses the wanted step responses by less than ``close``."""
    order, first = core.order, core.order + len(core.C)
    driven = free[:order, first:-1]
    best, missed = _matched(core, taps, driven, wanted, scales)
    modes, least = _modes(missed, scales, taps), np.linalg.norm(missed * scales)
    for count in range(1, min(_MOST_ADDED, modes.shape[2]) + 1):
        if least < close:
            break
        seen = modes[..., :count]
        A = np.tensordot(seen[:-1], seen[1:], ((0, 1), (0, 1)))  # a shift of orthonormal responses is stable
        B, K, drift = (np.concatenate([m, np.zeros((count, *m.shape[1:]))]) for m in (core.B, core.K, core.drift))
        larger = Core(block_diag(core.A, A), B, np.hstack([core.C, _EARLY_STEPS**0.5 * seen[0]]), K, core.S, drift)
        trial, missed = _matched(larger, taps, np.pad(driven, ((0, count), (0, 0)), constant_values=1), wanted, scales)
        if (size := np.linalg.norm(missed * scales)) < 0.95 * least:
            best, least = trial, size
    new = slice(order, best.order)
    free = np.insert(
        np.insert(free, [order] * (best.order - order), False, 0), [order] * (best.order - order), False, 1
    )
    free[new, new] = free[best.order :, new] = free[new, best.order + len(core.C) : -1] = True
    return best, free


def _modes(missed: Matrix, scales: Matrix, taps: Taps) -> Matrix:
    """Return orthonormal free responses that span what the step responses miss, as (steps, outputs, modes)."""
    transient, columns = (missed - missed[-1]) * scales.mean(axis=(0, 1)), []
    for drive, delay in enumerate(shortest_delays(taps)):
        for shift in delay + np.r_[0, ENDS[len(missed) - delay > ENDS]]:
            columns.append(np.pad(transient[shift:, :, drive], ((0, shift), (0, 0))).ravel())
    vectors, values, _ = np.linalg.svd(np.transpose(columns), full_matrices=False)
    return vectors[:, values > 1e-6 * values[0]].reshape(*missed.shape[:2], -1)


def _matched(core: Core, taps: Taps, driven: Mask, wanted: Matrix, scales: Matrix) -> tuple[Core, Matrix]:
    """Fit the ``driven`` entries of B to the wanted step responses. Return the core, and what it misses."""
    rising, B, missed = unit_steps(core.A, np.eye(core.order), core.C, len(wanted)), core.B.copy(), wanted.copy()
    for drive in range(wanted.shape[2]):
        columns = [column for column, tap in enumerate(taps) if tap[0] == drive]
        delayed = [np.pad(rising, ((taps[column][1], 0), (0, 0), (0, 0)))[: len(wanted)] for column in columns]
        effects, entries, chosen = np.stack(delayed, axis=3), B[:, columns], driven[:, columns]
        scale = scales[..., drive]
        weighted = (effects[..., chosen] * scale[..., None]).reshape(scale.size, -1)
        left = ((wanted[..., drive] - np.tensordot(effects, entries, 2)) * scale).ravel()
        ridge = PRIOR_PRECISION * np.eye(weighted.shape[1])
        entries[chosen] += np.linalg.solve(weighted.T @ weighted + ridge, weighted.T @ left)
        B[:, columns] = entries
        missed[..., drive] -= np.tensordot(effects, entries, 2)
    return replace(core, B=B), missed


def _with_uncertainty(own: Posterior, wanted: Matrix, scales: Matrix) -> Posterior:
    """Give the core's parameters as much of the wanted uncertainty as they can express, and keep the rest beyond."""
    effects, root = (
        (part * scales).reshape(len(part), -1) for part in (own.step_responses(np.arange(len(scales)))[1], wanted)
    )
    faint = np.linalg.inv(np.eye(len(effects)) + effects @ effects.T / _FAINT**2)
    expressed = root @ effects.T @ faint / _FAINT**2
    change = covariance_root(expressed.T @ expressed + faint @ faint)
    # The rest is the positive part of the difference between two covariances, found in the span of their roots.
    basis, triangle = np.linalg.qr(np.vstack([root, change.T @ effects]).T)
    values, vectors = np.linalg.eigh(triangle * np.repeat([1, -1], [len(root), len(effects)]) @ triangle.T)
    kept = values > (_FAINT / 10) ** 2
    beyond = (basis @ vectors[:, kept] * np.sqrt(values[kept])).T.reshape(-1, *scales.shape) / scales
    return replace(own, root=own.root @ change, beyond=beyond)
