"""The Gaussian likelihood of a log under a model, with its gradient and the information in the log.

The cost is minus twice the log-likelihood, without its constant. The derivatives follow Durbin and Koopman's smoother.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from controller.arrays import Indices, Mask, Matrix, Vector
from controller.identify.linear import observability
from controller.identify.statespace import InnovationModel
from controller.identify.surrogate import kernels
from controller.identify.surrogate.kalman import (
    START_VARIANCE,
    START_WINDOW,
    Stretch,
    Sweep,
    observability_gramian,
    per_row,
    start_covariance,
    sweep,
)

NOISE_FLOOR = 1e-8  # of a scaled output's variance; without one, a noise-free log has no most likely model
_OVERFLOW = 1e16  # a variance of the state beside which the noise is lost to rounding
_BLOCK = 2_000_000  # derivatives that are held at once


def floored(S: Matrix) -> Matrix:
    """Return a covariance with no eigenvalue below the noise floor."""
    values, vectors = np.linalg.eigh((S + S.T) / 2)
    return vectors * np.maximum(values, NOISE_FLOOR) @ vectors.T


@dataclass(frozen=True)
class Core(InnovationModel):
    """An innovation model without its dead time: each column of B belongs to a delayed copy of a drive."""

    @property
    def order(self) -> int:
        return len(self.A)

    def table(self) -> Matrix:
        """Return ``[[A, K, B, drift], [C, 0, 0, 0]]``, which maps ``[s, e, v, 1]`` to the next state and output."""
        top = np.column_stack([self.A, self.K, self.B, self.drift])
        table = np.zeros((self.order + len(self.C), top.shape[1]))
        table[: self.order], table[self.order :, : self.order] = top, self.C
        return table

    @staticmethod
    def from_table(table: Matrix, S: Matrix) -> "Core":
        """Split a ``table`` into a core. Leading axes of a stack of tables are kept."""
        stacked = table.shape[-2]
        order = stacked - len(S)
        top, C = table[..., :order, :], table[..., order:, :order]
        return Core(top[..., :order], top[..., stacked:-1], C, top[..., order:stacked], S, top[..., -1])

    def projected(self, left: Matrix, right: Matrix) -> "Core":
        """Return the model for the state ``left @ s``, from which ``right`` leads back to s."""
        return Core(left @ self.A @ right, left @ self.B, self.C @ right, left @ self.K, self.S, left @ self.drift)

    def normalised(self) -> "Core":
        """Return the same model in the nearest basis in which every state shows equally in the outputs."""
        return self.projected(*self.normalising(1e-12))

    def normalising(self, floor: float) -> tuple[Matrix, Matrix]:
        """Return that change of basis and its inverse. ``floor`` is the least relative eigenvalue of the Gramian."""
        values, vectors = np.linalg.eigh(observability_gramian(self.A, self.C))
        root = np.sqrt(np.maximum(values, floor * values[-1]))
        return vectors * root @ vectors.T, vectors / root @ vectors.T


TableEntries = tuple[Indices, Indices]  # rows and columns in a core's table


def free_entries(core: Core, modes: int = 0) -> TableEntries:
    """Choose entries of the table that span every change of the model other than a change of basis.

    The first ``modes`` states are modes, and stay so: their rows of A change only on the diagonal.
    """
    table, order = core.table(), core.order
    # A change of basis I + E moves the table by E table - table E, with E acting on the states alone.
    moves = np.zeros((order, order, *table.shape))
    for i in range(order):
        moves[i, :, i, :] += table[:order]
        moves[:, i, :, i] -= table[:, :order].T
    # Hold entries of A and C, which depend least on the noise; the slope settles ties whatever the rounding.
    allowed = np.ones((order, order), dtype=bool)
    allowed[:modes] = np.eye(modes, order, dtype=bool)
    moves[:, :, :modes] = 0.0
    candidates = moves[allowed][..., :order].reshape(allowed.sum(), -1)
    fixed = qr(candidates * np.linspace(1.0, 1.01, candidates.shape[1]), mode="r", pivoting=True)[1][: allowed.sum()]
    free = np.ones(table.shape, dtype=bool)
    free[order:, order:], free[:order, :order] = False, allowed
    free[fixed // order, fixed % order] = False
    return entries_of(free)


def entries_of(free: Mask) -> TableEntries:
    rows, columns = np.nonzero(free)
    return np.ascontiguousarray(rows), np.ascontiguousarray(columns)


def of_drives(core: Core, entries: TableEntries) -> Mask:
    """Mark those of a table's entries that belong to B."""
    column = entries[1] - core.order - len(core.C)
    return (column >= 0) & (column < core.B.shape[1])


def sweeps(model: InnovationModel, stretches: list[Stretch]) -> Iterator[tuple[Stretch, Sweep]]:
    """Yield each stretch with the filter's pass over it, from an unknown start."""
    start = start_covariance(model)
    for stretch in stretches:
        yield stretch, sweep(model, stretch, np.zeros(len(model.A)), start)


def cost(core: Core, stretches: list[Stretch]) -> float:
    """Return minus twice the log-likelihood, or infinity for a model whose filter overflows."""
    total = 0.0
    with np.errstate(all="ignore"):
        try:
            seen = observability_gramian(core.A, core.C)
            if not (np.isfinite(seen).all() and np.linalg.cond(seen) < 1e10):  # LAPACK prints if it meets a NaN
                return np.inf
            for _, done in sweeps(core, stretches):
                if not np.abs(done.excess).max() < _OVERFLOW:
                    return np.inf
                diagonal = np.diagonal(done.root, axis1=1, axis2=2)
                log_roots = np.log(np.where(diagonal == 0, 1.0, diagonal)).sum(axis=1)
                total += np.sum(done.whitened**2) - 2 * log_roots[done.slot].sum()
        except np.linalg.LinAlgError:
            return np.inf
    return float(total) if np.isfinite(total) else np.inf


def start_cost(core: Core) -> float:
    """Return about how much of the cost comes from the unknown start alone, which grows with every state."""
    noise = np.exp(np.linalg.slogdet(core.S)[1] / len(core.S))
    return float(core.order * np.log1p(START_VARIANCE * START_WINDOW / noise))


@dataclass(frozen=True)
class Smoothed:
    """The fixed-interval smoother's result for a stretch."""

    signals: Matrix  # [s, e, v, 1] given every row
    costate: Matrix  # (rows + 1, order): minus half the derivative of the cost by each state
    output_score: Matrix  # half its derivative by each reading
    weighted_noise: Matrix  # S^-1 e


def smooth(core: Core, stretch: Stretch, done: Sweep) -> Smoothed:
    weighted = per_row(done.root.mT, done.slot, done.whitened)
    costate = np.zeros_like(done.states)
    costate[1:] = (weighted @ core.C)[::-1]
    kernels.propagate_states(np.ascontiguousarray(done.transition.mT), done.slot[::-1].copy(), costate)
    costate = costate[::-1]
    output_score = weighted - per_row(done.gain.mT, done.slot, costate[1:])
    weighted_noise = output_score + costate[1:] @ core.K
    states = done.states[:-1] + per_row(done.excess, done.slot, costate[:-1])
    drives = stretch.drives + stretch.hold_variance * (costate[1:] @ core.B)
    signals = np.column_stack([states, weighted_noise @ core.S, drives, np.ones(len(states))])
    return Smoothed(np.ascontiguousarray(signals), costate, output_score, weighted_noise)


def _volume_gradient(core: Core, stretch: Stretch, done: Sweep) -> tuple[Matrix, Matrix, Matrix]:
    """Differentiate the innovations' log-determinants by the table, by S and by the start's covariance."""
    rows = np.flatnonzero(done.slot)  # never empty: the first row always has a slot of its own
    precision = done.root.mT @ done.root
    L, P, gain = done.transition[1:], done.excess[1:], done.gain[1:]
    linked = np.r_[np.diff(rows) == 1, False]
    information = core.C.T @ precision[1:] @ core.C
    kernels.accumulate_information(L, linked, information)
    later = np.roll(information, -1, axis=0) * linked[:, None, None]
    M = core.K - gain
    by_A, by_M = later @ L @ P, later @ M
    by_B = np.einsum("tij,tj->ij", later @ core.B, stretch.hold_variance[rows])
    by_C = np.sum(precision[1:] @ core.C @ P - gain.mT @ by_A, axis=0)
    by_S = precision[0] * (len(done.slot) - len(rows)) + np.sum(precision[1:] + M.mT @ by_M, axis=0)
    halves = Core(by_A.sum(axis=0), by_B, by_C, by_M.sum(axis=0) @ core.S, by_S, np.zeros(core.order))
    return 2 * halves.table(), by_S, information[0]


def _start_gradient(core: Core, start: Matrix, by_start: Matrix) -> Matrix:
    """Carry a derivative by the start's covariance on to the A and C that it is made from."""
    blocks = observability(core.A, core.C, core.order + START_WINDOW)
    by_blocks = -2 / (START_VARIANCE * len(blocks)) * blocks @ (start @ by_start @ start)
    for k in range(len(blocks) - 2, -1, -1):
        by_blocks[k] += by_blocks[k + 1] @ core.A.T
    return np.vstack([np.sum(blocks[:-1].mT @ by_blocks[1:], axis=0), by_blocks[0]])


def sensitivities(
    core: Core, done: Sweep, signals: Matrix, free: TableEntries
) -> Iterator[tuple[slice, Matrix, Matrix]]:
    """Yield blocks of rows t, with the derivatives of the whitened prediction of ``y[t]`` and of ``s[t + 1]``.

    Both are (rows, signals, free entries).
    """
    A, C, count = np.ascontiguousarray(core.A), np.ascontiguousarray(core.C), len(free[0])
    size, last = max(1, _BLOCK // (count * (core.order + len(C)))), np.zeros((core.order, count))
    for first in range(0, len(signals), size):
        rows = slice(first, first + size)
        slot = done.slot[rows]
        whitened, states = np.empty((len(slot), len(C), count)), np.empty((len(slot) + 1, core.order, count))
        states[0] = last
        kernels.propagate_sensitivities(A, C, done.gain, done.root, slot, signals[rows], *free, whitened, states)
        last = states[-1]
        yield rows, whitened, states[1:]


@dataclass(frozen=True)
class Slope:
    """The gradient of the cost and Fisher's information, over the free entries."""

    gradient: Vector
    information: Matrix
    S: Matrix  # a better innovation covariance: one step of expectation maximisation


def slope(core: Core, stretches: list[Stretch], free: TableEntries) -> Slope:
    order, start = core.order, start_covariance(core)
    by_table, by_S, by_start = np.zeros_like(core.table()), np.zeros_like(core.S), np.zeros_like(start)
    information = np.zeros((len(free[0]), len(free[0])))
    for stretch, done in sweeps(core, stretches):
        seen = smooth(core, stretch, done)
        volume_by_table, volume_by_S, volume_by_start = _volume_gradient(core, stretch, done)
        by_table += volume_by_table - 2 * np.hstack([seen.costate[1:], seen.output_score]).T @ seen.signals
        by_S += volume_by_S - seen.weighted_noise.T @ seen.weighted_noise
        by_start += volume_by_start - np.outer(seen.costate[0], seen.costate[0])
        for _, whitened, _ in sensitivities(core, done, seen.signals, free):
            jacobian = whitened.reshape(-1, len(information))
            information += jacobian.T @ jacobian
    by_table[:, :order] += _start_gradient(core, start, by_start)
    S = core.S - core.S @ by_S @ core.S / sum(len(stretch.outputs) for stretch in stretches)
    return Slope(by_table[free], information, floored(S) if np.isfinite(S).all() else core.S)
