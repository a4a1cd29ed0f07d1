"""A black-box fit, moved the least that makes it agree with known gains and dead times, with its covariance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.stats import truncnorm

from controller.arrays import Indices, Mask, Matrix, Vector, spectral_radius
from controller.identify.knowledge.statements import Statements
from controller.identify.surrogate.likelihood import Core
from controller.identify.surrogate.posterior import Posterior
from controller.identify.surrogate.record import shortest_delays
from controller.problem.known import Range

Pair = tuple[int, int]  # an output and a drive

_BESIDE_ONE = 1e-7  # gains are taken at z = 1 + this, where an integrator has a finite one
_INTEGRATES = 1.9  # an integrator's gain doubles at half that distance
_SLACKS = 0.3 ** np.arange(15)  # standard deviations to which the conditions are held, step by step
_MET = 1e-5  # in scaled signals
_EXTRA_STEPS = 20
_FAR = 30.0  # standard deviations beyond which a truncated normal's moments are lost to rounding


def gains(fit: Posterior, beside: float = _BESIDE_ONE) -> tuple[Matrix, Matrix]:
    """Return the steady gain for each output and drive, and its derivatives along a leading axis of parameters."""
    core, changes = fit.core, fit.changes
    inverse = np.linalg.inv((1 + beside) * np.eye(core.order) - core.A)
    of_drive = np.eye(fit.taps[-1][0] + 1)[[drive for drive, _ in fit.taps]]
    seen, states = core.C @ inverse, inverse @ core.B @ of_drive
    return core.C @ states, changes.C @ states + seen @ (changes.A @ states + changes.B @ of_drive)


def integrating(fit: Posterior) -> Mask:
    """Mark the pairs whose step response is a ramp."""
    return np.abs(gains(fit, _BESIDE_ONE / 2)[0]) > _INTEGRATES * np.abs(gains(fit)[0]) + _MET


def stated_gains(fit: Posterior, known: Statements) -> tuple[Matrix, Matrix]:
    """Return ``gains``, with the slope in place of the gain of each pair that is known to integrate."""
    scale = np.array([[_BESIDE_ONE if statement.integrating else 1.0 for statement in row] for row in known])
    mean, derivatives = gains(fit)
    return mean * scale, derivatives * scale


def telling_steps(fit: Posterior) -> Indices:
    """Return enough steps that a response which is zero at all of them is always zero."""
    steps = max(delay for _, delay in fit.taps) + fit.core.order + 1
    return np.arange(steps + _EXTRA_STEPS * (spectral_radius(fit.core.A) < 1.1))


def silent_steps(known: Statements, steps: Indices) -> Mask:
    """Mark the steps of each pair's response that are known to be zero, as (steps, outputs, drives)."""
    ends = [[np.inf if s.no_effect else s.dead_time.low // 1 if s.dead_time else 0 for s in row] for row in known]
    return steps[:, None, None] < np.array(ends)


def conditioned(fit: Posterior, known: Statements, rebased: Callable[[Core], Posterior]) -> Posterior | None:
    """Return the fit given the knowledge, or None if no model of its structure is found that agrees with it.

    ``rebased`` gives the uncertainty, without the knowledge, around a core near the fit's.
    """
    stated = [((i, j), s) for i, row in enumerate(known) for j, s in enumerate(row) if not s.no_effect]
    exact = {pair: s.gain.low for pair, s in stated if s.gain and s.gain.exact}
    ranges = {pair: s.gain for pair, s in stated if s.gain and not s.gain.exact}
    found, shares = _nearest(fit, known, exact), dict[Pair, float]()
    if found is not None and ranges:
        means, shares = _truncated(_without_freedom(found, known, exact), known, ranges)
        found = _nearest(fit, known, exact | means)
    if found is None or any(s.integrating not in (None, integrating(found)[pair]) for pair, s in stated):
        return None
    found = _without_freedom(rebased(found.core), known, exact)
    for pair, share in shares.items():
        found = _narrowed(found, stated_gains(found, known)[1][:, *pair], share)
    return found


def _conditions(fit: Posterior, known: Statements, steps: Indices, wanted: dict[Pair, float]) -> tuple[Vector, Matrix]:
    """Return the errors in the zero responses and then in the wanted gains, with a row of derivatives for each."""
    silent = silent_steps(known, steps) & (steps[:, None, None] >= shortest_delays(fit.taps))
    errors, rows = np.zeros(0), np.zeros((0, fit.root.shape[1]))
    if silent.any():
        steps = steps[: np.flatnonzero(silent.any(axis=(1, 2)))[-1] + 1]
        mean, derivatives = fit.step_responses(steps)
        errors, rows = mean[silent[steps]], derivatives[:, silent[steps]].T
    if wanted:
        (mean, derivatives), at = stated_gains(fit, known), tuple(np.transpose(list(wanted)))
        errors, rows = np.r_[errors, mean[at] - list(wanted.values())], np.vstack([rows, derivatives[:, *at].T])
    return errors, rows


def _nearest(fit: Posterior, known: Statements, wanted: dict[Pair, float]) -> Posterior | None:
    """Find the most probable model that meets the conditions, by Gauss-Newton steps on an ever stiffer penalty."""
    steps = telling_steps(fit)
    errors, rows = _conditions(fit, known, steps, wanted)
    if not len(errors):
        return fit
    scale, at = _sizes(rows), np.zeros(fit.root.shape[1])
    for slack in np.repeat(_SLACKS, 2) * max(np.abs(errors / scale).max(), 1.0):
        scaled = rows / scale[:, None]
        left, values, right = np.linalg.svd(scaled, full_matrices=False)
        at = right.T @ (values / (values**2 + slack**2) * (left.T @ (scaled @ at - errors / scale)))
        with np.errstate(all="ignore"):
            errors, rows = _conditions(fit.moved(at), known, steps, wanted)
        if not np.isfinite(rows).all():
            return None
    # A pole that passes 1 turns a gain's sign too, but that is not what a known sign means.
    unsettled = spectral_radius(fit.core.A) < 1 + _BESIDE_ONE < spectral_radius(fit.moved(at).core.A)
    return None if unsettled or np.abs(errors).max() > _MET else fit.moved(at)


def _sizes(rows: Matrix) -> Vector:
    return np.linalg.norm(rows, axis=1) + _MET / 100


def _without_freedom(fit: Posterior, known: Statements, wanted: dict[Pair, float]) -> Posterior:
    """Take every direction that would break a condition out of the covariance."""
    rows = _conditions(fit, known, telling_steps(fit), wanted)[1]
    _, values, right = np.linalg.svd(rows / _sizes(rows)[:, None], full_matrices=False)
    return replace(fit, root=fit.root - fit.root @ right[values > _MET].T @ right[values > _MET])


def _narrowed(fit: Posterior, derivative: Vector, share: float) -> Posterior:
    """Leave a share of the variance of the quantity that has this derivative."""
    along = derivative / (np.linalg.norm(derivative) + 1e-300)
    return replace(fit, root=fit.root - (1 - np.sqrt(share)) * np.outer(fit.root @ along, along))


def _truncated(
    fit: Posterior, known: Statements, ranges: dict[Pair, Range]
) -> tuple[dict[Pair, float], dict[Pair, float]]:
    """Cut the distribution off at each range in turn. Return each gain's mean, and the share left of its variance."""
    mean, shares = stated_gains(fit, known)[0], {}
    for pair, ends in ranges.items():
        derivatives = stated_gains(fit, known)[1]
        along = derivatives[:, *pair]
        deviation = np.linalg.norm(along) + 1e-100
        low, high = (np.array(ends) - mean[pair]) / deviation
        if low > _FAR or high < -_FAR or high - low < _MET:
            shift, variance = np.clip(0, low, high), min(1 / _FAR, high - low) ** 2
        else:
            with np.errstate(invalid="ignore"):  # it works out the skew too
                shift, variance = truncnorm.stats(low, high)
        mean, shares[pair] = mean + shift * np.tensordot(along / deviation, derivatives, 1), np.clip(variance, 0, 1)
        fit = _narrowed(fit, along, shares[pair])
    return {pair: float(np.clip(mean[pair], *ends)) for pair, ends in ranges.items()}, shares
