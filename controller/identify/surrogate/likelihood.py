"""The Gaussian likelihood of a log under a model, with its gradient and the information in the log.

The cost is minus twice the log-likelihood, without its constant. The derivatives follow Durbin and Koopman's smoother.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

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
    start_covariance,
    sweep,
)
from controller.identify.surrogate.kernels import per_row

NOISE_FLOOR = 1e-8  # of a scaled output's variance; without one, a noise-free log has no most likely model
_OVERFLOW = 1e16  # a variance of the state beside which the noise is lost to rounding
_BLOCK = 2_000_000  # derivatives that are held at once
_MANY_MORE, _WORTH_ROTATING = 1.2, 200  # outputs for each state, and free entries
_MOST_KEPT = 4_000_000  # numbers in the filter's passes, beyond which they are run again in place of being kept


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


Passes = Iterable[tuple[Stretch, Sweep]]


def sweeps(model: InnovationModel, stretches: list[Stretch], start: Matrix | None = None) -> Passes:
    """Yield each stretch with the filter's pass over it, from an unknown start, whose covariance may be at hand."""
    start = start_covariance(model) if start is None else start
    for stretch in stretches:
        yield stretch, sweep(model, stretch, np.zeros(len(model.A)), start)


class Likelihood:
    """A core's likelihood on some stretches. The cost and its slope share the filter's passes, if those are small."""

    def __init__(self, core: Core, stretches: list[Stretch]) -> None:
        self.core, self._stretches = core, stretches
        self._kept: Passes | None = None

    @cached_property
    def _gramian(self) -> Matrix:
        return observability_gramian(self.core.A, self.core.C)

    @cached_property
    def _start(self) -> Matrix:
        return START_VARIANCE * np.linalg.inv(self._gramian)

    def _passes(self) -> Passes:
        if self._kept is not None:
            return self._kept
        passes = sweeps(self.core, self._stretches, self._start)
        if sum(len(stretch.outputs) for stretch in self._stretches) * sum(self.core.K.shape) ** 2 < _MOST_KEPT:
            passes = self._kept = list(passes)
        return passes

    @cached_property
    def cost(self) -> float:
        """Minus twice the log-likelihood, or infinity for a model whose filter overflows."""
        total = 0.0
        with np.errstate(all="ignore"):
            try:
                if not np.isfinite(self._gramian).all():  # LAPACK prints if it meets a NaN
                    return np.inf
                values = np.linalg.eigvalsh(self._gramian)
                if not values[-1] < 1e10 * values[0]:
                    return np.inf
                for _, done in self._passes():
                    if not np.abs(done.excess).max() < _OVERFLOW:
                        return np.inf
                    diagonal = np.diagonal(done.root, axis1=1, axis2=2)
                    log_roots = np.log(np.where(diagonal == 0, 1.0, diagonal)).sum(axis=1)
                    total += np.vdot(done.whitened, done.whitened) - 2 * log_roots[done.slot].sum()
            except np.linalg.LinAlgError:
                return np.inf
        return float(total) if np.isfinite(total) else np.inf

    def slope(self, free: TableEntries, information: Matrix | None = None) -> "Slope":
        """Return the derivatives by the ``free`` entries. An ``information`` that is given stands for this core's."""
        core, start, total = self.core, self._start, np.zeros((len(free[0]), len(free[0])))
        by_table, by_S, by_start = np.zeros_like(core.table()), np.zeros_like(core.S), np.zeros_like(start)
        for stretch, done in self._passes():
            seen = smooth(core, stretch, done)
            volume_by_table, volume_by_S, volume_by_start = _volume_gradient(core, stretch, done)
            by_table += volume_by_table - 2 * np.hstack([seen.costate[1:], seen.output_score]).T @ seen.signals
            by_S += volume_by_S - seen.weighted_noise.T @ seen.weighted_noise
            by_start += volume_by_start - np.outer(seen.costate[0], seen.costate[0])
            if information is None:
                total += _information(core, done, seen.signals, free)
        by_table[:, : core.order] += _start_gradient(core, start, by_start)
        S = core.S - core.S @ by_S @ core.S / sum(len(stretch.outputs) for stretch in self._stretches)
        S = floored(S) if np.isfinite(S).all() else core.S
        return Slope(by_table[free], total if information is None else information, S)


def cost(core: Core, stretches: list[Stretch]) -> float:
    """Return minus twice the log-likelihood, or infinity for a model whose filter overflows."""
    return Likelihood(core, stretches).cost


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
    seen = (precision[1:].reshape(-1, len(core.C)) @ core.C).reshape(len(rows), *core.C.shape)
    information = core.C.T @ seen
    kernels.accumulate_information(L, linked, information)
    later = np.roll(information, -1, axis=0) * linked[:, None, None]
    M = core.K - gain
    by_A, by_M = later @ L @ P, later @ M
    held = stretch.hold_variance[rows]
    by_B = np.einsum("tij,tj->ij", later @ core.B, held) if held.any() else 0 * core.B
    by_C = _summed(seen.mT, P) - _summed(gain, by_A)
    by_S = precision[0] * (len(done.slot) - len(rows)) + precision[1:].sum(axis=0) + _summed(M, by_M)
    halves = Core(by_A.sum(axis=0), by_B, by_C, by_M.sum(axis=0) @ core.S, by_S, np.zeros(core.order))
    return 2 * halves.table(), by_S, information[0]


def _summed(left: Matrix, right: Matrix) -> Matrix:
    """Return the sum of ``left[t].T @ right[t]`` over t, as one product."""
    return left.reshape(-1, left.shape[2]).T @ right.reshape(-1, right.shape[2])


def _start_gradient(core: Core, start: Matrix, by_start: Matrix) -> Matrix:
    """Carry a derivative by the start's covariance on to the A and C that it is made from."""
    blocks = observability(core.A, core.C, core.order + START_WINDOW)
    by_blocks = -2 / (START_VARIANCE * len(blocks)) * blocks @ (start @ by_start @ start)
    shift, power = 1, core.A.T
    while shift < len(blocks):  # each block takes up all later ones, twice as many in each round
        by_blocks[:-shift] += by_blocks[shift:] @ power
        shift, power = 2 * shift, power @ power
    return np.vstack([_summed(blocks[:-1], by_blocks[1:]), by_blocks[0]])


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


def _information(core: Core, done: Sweep, signals: Matrix, free: TableEntries) -> Matrix:
    """Return the information in one stretch about the free entries.

    With many more outputs than states, the whitened outputs are rotated so that the states show only in the first few.
    The rest tell only of C, which saves most of the work.
    """
    total, shown = np.zeros((len(free[0]), len(free[0]))), len(core.C)
    if shown > _MANY_MORE * core.order and len(total) > _WORTH_ROTATING:
        shown, of_C = core.order, np.flatnonzero(free[0] >= core.order)
        done = replace(done, root=np.linalg.qr(done.root @ core.C, "complete")[0].mT @ done.root)
        rest = done.root[:, shown:].mT @ done.root[:, shown:]
        states, settled = signals[:, :shown], done.slot == 0
        squares = states[~settled, :, None] * states[~settled, None]
        squares = np.concatenate([(states[settled].T @ states[settled])[None], squares])
        output, state = free[0][of_C] - shown, free[1][of_C]
        total[np.ix_(of_C, of_C)] = np.tensordot(rest, squares, (0, 0))[output[:, None], output, state[:, None], state]
    for _, whitened, _ in sensitivities(core, done, signals, free):
        jacobian = whitened[:, :shown].reshape(-1, len(total))
        total += jacobian.T @ jacobian
    return total


def slope(core: Core, stretches: list[Stretch], free: TableEntries) -> Slope:
    return Likelihood(core, stretches).slope(free)
