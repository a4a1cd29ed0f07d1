"""From a fitted core to the surrogate that others use: dead time as states, a stable filter, and its uncertainty."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_discrete_are

from controller.arrays import Indices, Matrix
from controller.identify.likelihood import Core, Entries, free_entries, state_sensitivities
from controller.identify.model import Model
from controller.identify.propagated import ModelJacobian, covariance_root, impulse_responses
from controller.identify.record import MAX_DELAY, Record, Taps
from controller.identify.refine import parameter_covariance

_SLOWEST_FILTER = 0.999
_SENSITIVITY_ROWS = 4000


@dataclass(frozen=True)
class Surrogate:
    """A model, and how it varies with parameters that are independent and of unit variance."""

    model: Model
    jacobian: ModelJacobian
    order: int  # the leading states; the others hold past drives
    taps: Taps


def spectral_radius(matrix: Matrix) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def with_stable_filter(core: Core) -> Core:
    """The core with the least extra process noise that makes its filter forget the start.

    The likelihood cannot tell a filter pole from its mirror image, and a noise-free integrator leaves one at 1.
    """
    stable = core
    for share in 10.0 ** np.arange(-9, 3):
        if spectral_radius(stable.A - stable.K @ stable.C) < _SLOWEST_FILTER:
            break
        size = np.trace(core.S)
        S = core.S / size
        noise = core.K @ S @ core.K.T + share * np.eye(core.order)
        try:
            P = solve_discrete_are(core.A.T, core.C.T, (noise + noise.T) / 2, S, s=core.K @ S)
        except (np.linalg.LinAlgError, ValueError):
            continue
        innovation = core.C @ P @ core.C.T + S
        K = np.linalg.solve(innovation, (core.A @ P @ core.C.T + core.K @ S).T).T
        stable = replace(core, K=K, S=size * (innovation + innovation.T) / 2)
    return stable


def _registers(taps: Taps) -> list[tuple[int, int]]:
    """The (drive, delay) that each state after the core's holds."""
    return [(drive, delay) for drive, longest in dict(taps).items() for delay in range(1, longest + 1)]


def _spread_out(core: Core, taps: Taps) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """The core's share of the full A, B, C and drift. Leading axes of a stack of cores are kept."""
    registers, order, lead = _registers(taps), core.A.shape[-1], core.A.shape[:-2]
    size = order + len(registers)
    A, B = np.zeros((*lead, size, size)), np.zeros((*lead, size, len(dict(taps))))
    C, drift = np.zeros((*lead, len(core.S), size)), np.zeros((*lead, size))
    A[..., :order, :order], C[..., :order], drift[..., :order] = core.A, core.C, core.drift
    for column, (drive, delay) in enumerate(taps):
        if delay:
            A[..., :order, order + registers.index((drive, delay))] = core.B[..., column]
        else:
            B[..., :order, drive] = core.B[..., column]
    return A, B, C, drift


def _read_states(order: int, taps: Taps) -> list[int]:
    """The entries of s[t+1] that x[t] stands for: all but those that only v[t] fills."""
    return [*range(order), *(order + i for i, (_, delay) in enumerate(_registers(taps)) if delay > 1)]


def full_model(core: Core, taps: Taps) -> Model:
    """The core with a shift register for each delayed drive; x[t] is s[t+1] before v[t] and the drift act."""
    A, B, C, drift = _spread_out(core, taps)
    for state, (drive, delay) in enumerate(_registers(taps), start=core.order):
        if delay == 1:
            B[state, drive] = 1.0
        else:
            A[state, state - 1] = 1.0
    K = np.pad(core.K, ((0, len(A) - core.order), (0, 0)))
    return Model(A, B, C, K, core.S, drift, np.hstack([A, K])[_read_states(core.order, taps)])


def _readout_shift(core: Core, taps: Taps, record: Record, free: Entries, changes: Core) -> Matrix:
    """How x itself moves with each free entry, as (entries, order, 1 + len(x)) coefficients on ``[1, x]``.

    Other parameters would have filtered the same log to another x. Without this term the variance of a prediction
    would depend on the basis in which the parameters happen to be counted.
    """
    direct = np.array([delay == 0 for _, delay in taps])
    past = np.array([(drive, delay - 1) for drive, delay in _registers(taps) if delay > 1], dtype=int).reshape(-1, 2)
    width = 1 + core.order + len(past)
    gram, cross = 1e-6 * np.eye(width), np.zeros((width, core.order, len(free[0])))
    for (start, stop), stretch in zip(record.spans, record.stretches(taps), strict=True):
        done, moved = state_sensitivities(core, stretch, free)
        now = stretch.drives * direct
        held = record.held[np.arange(start, stop)[:, None] + MAX_DELAY - past[:, 1], past[:, 0]]
        z = np.column_stack([np.ones(len(now)), done.states[1:] - now @ core.B.T - core.drift, held])
        # Rows at which the state is still unknown say little about it.
        doubt = np.trace(done.excess, axis1=1, axis2=2)[done.slot] / np.trace(core.S)
        weighted = z / (1 + doubt[:, None])
        gram += weighted.T @ z
        cross += np.tensordot(weighted, moved, (0, 0))
        cross -= (changes.B @ (now.T @ weighted) + changes.drift[..., None] * weighted.sum(axis=0)).T
    gram += 1e-10 * np.trace(gram) / width * np.eye(width)
    return np.linalg.solve(gram, cross.reshape(width, -1)).reshape(cross.shape).T


def surrogate_of(core: Core, taps: Taps, record: Record) -> Surrogate:
    """The surrogate for a normalised core that has been fitted to ``record``."""
    core = with_stable_filter(core)
    free = free_entries(core)
    root = covariance_root(parameter_covariance(core, record.stretches(taps), free))
    units = np.zeros((len(root), *core.table().shape))
    units[np.arange(len(root)), *free] = 1.0
    shift = _readout_shift(core, taps, record.excerpt(_SENSITIVITY_ROWS), free, Core.from_table(units, core.S))
    model = full_model(core, taps)
    shift = np.pad(np.tensordot(root, shift, (0, 0)), ((0, 0), (0, len(model.A) - core.order), (0, 0)))
    A, B, C, drift = _spread_out(Core.from_table(np.tensordot(root, units, (0, 0)), core.S), taps)
    return Surrogate(model, ModelJacobian(A, B, C, drift, shift[..., 1:], shift[..., 0]), core.order, taps)


def dead_times(surrogate: Surrogate) -> Indices:
    """For each output and drive, the steps for which the response is both negligible and within its own error."""
    shortest = np.array(list(dict(reversed(surrogate.taps)).values())[::-1])
    longest = np.array(list(dict(surrogate.taps).values()))
    impulses, changes = impulse_responses(surrogate.model, surrogate.jacobian, longest.max() + surrogate.order + 20)
    steps, deviations = np.cumsum(impulses, axis=0), np.linalg.norm(np.cumsum(changes, axis=0), axis=1)
    clear = np.abs(steps) > 3.5 * deviations
    begun = clear | (np.abs(steps) > 0.05 * np.abs(steps).max(axis=0))
    # A pair that never clearly responds has no dead time to speak of: its gains keep their variance.
    delays = np.where(clear.any(axis=0), begun.argmax(axis=0), shortest)
    return np.clip(delays, shortest, longest + surrogate.order - 1).astype(np.int64)
