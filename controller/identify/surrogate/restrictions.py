"""Restrictions on the parameters that decide the steady state, which are those that a log determines worst.

Unrestricted, the fit gives an integrator a pole of 1.0004, and a drifting ambient a faint gain from an input. Either
can turn a steady gain's sign. It gives a plant without process noise a filter that amplifies a lasting error.
So each is fixed at 1 or 0, unless a likelihood-ratio test rejects that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space, schur
from scipy.special import chdtrc, chdtri

from controller.arrays import Mask, Matrix, spectral_radius
from controller.identify.surrogate.kalman import Stretch
from controller.identify.surrogate.likelihood import Core, TableEntries, cost, entries_of, free_entries
from controller.identify.surrogate.refine import parameter_covariance, refine

_SLOW = 0.95
_CLUSTER = 0.02  # how far from 1 the estimates of a repeated pole may lie; they split by the root of the error
_THRESHOLD = 9.0  # the rise in cost that one restriction may cause: three standard deviations
_ILL_CONDITIONED = 100.0  # condition number at which modes cannot be told apart


@dataclass(frozen=True)
class _Pinned:
    """A core whose leading states are its slow modes, and the entries of its table that may still change."""

    core: Core
    free: Mask
    cost: float
    covariance: Matrix  # of the free entries


def _slow_modes(A: Matrix) -> Matrix:
    """Return the left eigenvectors of the slow real poles as rows, slowest first."""
    poles, vectors = np.linalg.eig(A.T)
    slow = [i for i in np.argsort(-poles.real) if poles[i].imag == 0 and poles[i].real > _SLOW]
    while slow and np.linalg.cond(vectors[:, slow]) > _ILL_CONDITIONED:
        slow.pop()
    return vectors[:, slow].real.T


def _pinned(core: Core, free: Mask, stretches: list[Stretch], reached: float) -> _Pinned:
    return _Pinned(core, free, reached, parameter_covariance(core, stretches, entries_of(free)))


def _pin(fit: _Pinned, stretches: list[Stretch], entry: tuple[int, int], value: float) -> _Pinned:
    """Fix one entry at a value and refit, or return ``fit`` if that raises the cost too much."""
    table, free = fit.core.table(), fit.free.copy()
    moves = np.zeros(table.shape)  # how the other entries make up for this one
    moves[free] = fit.covariance[free.ravel()[: np.ravel_multi_index(entry, free.shape)].sum()]
    if (value - table[entry]) ** 2 > 2 * _THRESHOLD * moves[entry]:
        return fit
    free[entry] = False
    alone, together = table.copy(), table + moves * (value - table[entry]) / moves[entry]
    alone[entry] = together[entry] = value
    start = min((Core.from_table(t, fit.core.S) for t in (alone, together)), key=lambda core: cost(core, stretches))
    core, reached = refine(start, stretches, 0.1, 15, target=fit.cost + _THRESHOLD, only=entries_of(free))
    return _pinned(core, free, stretches, reached) if reached < fit.cost + _THRESHOLD else fit


def _mirrored(fit: _Pinned, stretches: list[Stretch], mode: int) -> _Pinned:
    """Move an unstable mode that no drive moves to its mirror image inside the unit circle, and refit.

    Noise has the same spectrum through either. But no plant has the unstable one, since nothing could have held it.
    """
    core, free = fit.core, fit.free.copy()
    A, drift, pole = core.A.copy(), core.drift.copy(), core.A[mode, mode]
    A[mode, mode], drift[mode], free[mode, mode] = 1 / pole, -drift[mode] / pole, False
    starts = (replace(core, A=A, drift=drift, K=K) for K in (core.K, 0 * core.K))
    start = min(starts, key=lambda core: cost(core, stretches))
    core, reached = refine(start, stretches, 0.1, 15, only=entries_of(free))
    return _pinned(core, free, stretches, reached) if np.isfinite(reached) else fit


def _without_process_noise(core: Core, stretches: list[Stretch]) -> tuple[Core, TableEntries] | None:
    """Refit with K = 0. Return None if A is unstable, or if K lowers the information criterion."""
    if spectral_radius(core.A) >= 1:
        return None
    rows, columns = free_entries(core)
    kept = (columns < core.order) | (columns >= core.order + len(core.C))
    free = rows[kept], columns[kept]
    target = cost(core, stretches) + np.log(_readings(stretches)) * core.K.size
    restricted, reached = refine(replace(core, K=0 * core.K), stretches, 0.1, 20, target=target, only=free)
    return (restricted, free) if reached < target and spectral_radius(restricted.A) < 1 else None


def _readings(stretches: list[Stretch]) -> int:
    return sum(int(np.isfinite(stretch.outputs).any(axis=1).sum()) for stretch in stretches)


def with_restrictions(core: Core, stretches: list[Stretch]) -> tuple[Core, TableEntries | None]:
    """Apply each restriction that the log allows.

    Return the core, and the entries that a refit may change without undoing that: None if nothing was restricted.
    """
    core, free = _without_process_noise(core, stretches) or (core, None)
    return _with_restricted_cluster(core, stretches) or _with_restricted_slow_modes(core, stretches) or (core, free)


def _with_restricted_cluster(core: Core, stretches: list[Stretch]) -> tuple[Core, TableEntries] | None:
    """Apply the restrictions to a cluster of poles near 1 that cannot be told apart.

    A double integrator is estimated as a complex pair, or as a stable and an unstable pole. So are two drifts.
    """
    triangle, basis, count = schur(core.A.T, sort=lambda real, imaginary: np.hypot(real - 1, imaginary) < _CLUSTER)
    block, resolution = triangle[:count, :count].T, 1 / _readings(stretches)
    if count < 2 or (len(_slow_modes(block)) == count and spectral_radius(block) < 1 + resolution):
        return None
    modal, order, first_drive = core.projected(basis.T, basis), core.order, core.order + len(core.C)
    free = np.ones(modal.table().shape, dtype=bool)  # changes of basis stay among them; the damping makes that harmless
    free[:count, count:order] = free[order:, order:] = False
    free[:order, order:first_drive] = core.K.any()
    fit = first = _pinned(modal, free, stretches, cost(modal, stretches))
    for column in range(first_drive, first_drive + core.B.shape[1]):
        fit = _pin_block(fit, stretches, column, np.zeros((count, 1))) or fit
    change = fit.core.A[:count, :count] - np.eye(count)
    if np.trace(change) / count > -2 * resolution:
        trials = (_pin_block(fit, stretches, 0, block) for block in _integrators(change))
        fit = next(filter(None, trials), fit)
    return None if fit is first else (fit.core, entries_of(fit.free))


def _integrators(change: Matrix) -> Iterator[Matrix]:
    """Yield matrices near ``I + change`` whose poles are all 1: with no double integrator, then one, and so on."""
    identity, directions = np.eye(len(change)), np.linalg.svd(change)[2]
    for doubles in range(len(change) // 2 + 1):
        onto_rates = directions[:doubles].T @ directions[:doubles]
        yield identity + (identity - onto_rates) @ change @ onto_rates


def _pin_block(fit: _Pinned, stretches: list[Stretch], column: int, values: Matrix) -> _Pinned | None:
    """Fix a block in the table's first rows at ``values`` and refit. Return None if the test rejects that."""
    table, free, place = fit.core.table(), fit.free.copy(), np.s_[: len(values), column : column + values.shape[1]]
    table[place], free[place] = values, False
    target = fit.cost + chdtri(values.size, chdtrc(1, _THRESHOLD))
    core, reached = refine(Core.from_table(table, fit.core.S), stretches, 0.1, 15, target=target, only=entries_of(free))
    return _pinned(core, free, stretches, reached) if reached < target else None


def _with_restricted_slow_modes(core: Core, stretches: list[Stretch]) -> tuple[Core, TableEntries] | None:
    """Make the core's integrators exact, and cut its drift off from the drives."""
    modes = _slow_modes(core.A)
    if not len(modes):
        return None
    left = np.vstack([modes, null_space(modes).T])
    modal = core.projected(left, np.linalg.inv(left))
    free = np.zeros(core.table().shape, dtype=bool)
    free[free_entries(modal, len(modes))] = True
    free[: core.order, core.order : core.order + len(core.C)] = core.K.any()
    fit = first = _pinned(modal, free, stretches, cost(modal, stretches))
    rows = _readings(stretches)
    for mode in range(len(modes)):
        for column in range(core.B.shape[1]):
            fit = _pin(fit, stretches, (mode, core.order + len(core.C) + column), 0.0)
        if fit.core.A[mode, mode] > 1 - 2 / rows:  # a time constant beyond half the log's length cannot show in it
            fit = _pin(fit, stretches, (mode, mode), 1.0)
        if fit.core.A[mode, mode] > 1 and not fit.core.B[mode].any():
            fit = _mirrored(fit, stretches, mode)
    return None if fit is first else (fit.core, entries_of(fit.free))
