"""The full surrogate of a fitted core: its dead times as states, a stable filter, and its uncertainty."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np
from scipy.linalg import solve_discrete_are, solve_triangular

from controller.arrays import Indices, Mask, Matrix, spectral_radius
from controller.identify.linear import covariance_root, unit_steps
from controller.identify.model import Model, ModelJacobian
from controller.identify.statespace import impulse_derivatives
from controller.identify.surrogate.kalman import observability_gramian, usual_gap
from controller.identify.surrogate.likelihood import Core, TableEntries, free_entries, sensitivities, smooth, sweeps
from controller.identify.surrogate.posterior import Posterior, with_unbiased_noise
from controller.identify.surrogate.record import SignalRecord, Taps, shortest_delays
from controller.identify.surrogate.refine import parameter_covariance

_SLOWEST_FILTER = 0.98
_HARMLESS_NOISE = 2e-3
_FAINT_STATE = 0.03  # slow states that look alike at first would get so much noise that it swamps the outputs later
_SENSITIVITY_ROWS = 4000
CLEAR = 3.5  # standard deviations beyond which an estimate is not chance
_ONSET = 50  # steps
_SLOW_ONSET = 400
_MOST_GROWTH = 50.0  # e-foldings
_SUDDEN = 8.0  # growth in one step that no chain of two or three lags shows


@dataclass(frozen=True)
class Surrogate:
    """A model, with its derivatives along independent parameters of unit variance."""

    model: Model
    jacobian: ModelJacobian
    core: Core  # the leading states; the others hold past drives
    taps: Taps
    root: Matrix  # takes the parameters to the core's free entries
    delays: Indices | None = None  # as in ``Posterior``, like the next
    beyond: Matrix | None = None

    @cached_property
    def first_effects(self) -> Matrix:
        """Each pair's step response at the step where it is most significant, or 0 if it never is."""
        mean, deviation = step_response(self, _SLOW_ONSET)
        clarity = np.abs(mean) / (deviation + 1e-12)
        return np.take_along_axis(mean, clarity.argmax(axis=0)[None], axis=0)[0] * (clarity.max(axis=0) > CLEAR)


def _with_process_noise(core: Core, share: float, faint: float) -> Core:
    """Return the core with added noise on each state, which shows in the outputs as ``share`` of the innovations."""
    size = np.trace(core.S)
    S = core.S / size
    seen = observability_gramian(core.A, solve_triangular(np.linalg.cholesky(S), core.C, lower=True))
    noise = core.K @ S @ core.K.T + share * np.linalg.inv(
        seen + faint * np.trace(seen) / core.order * np.eye(core.order)
    )
    P = solve_discrete_are(core.A.T, core.C.T, (noise + noise.T) / 2, S, s=core.K @ S)
    innovation = core.C @ P @ core.C.T + S
    K = np.linalg.solve(innovation, (core.A @ P @ core.C.T + core.K @ S).T).T
    return replace(core, K=K, S=size * (innovation + innovation.T) / 2)


def with_converging_filter(core: Core, interval: float = 1.0, faint: float = 0.0) -> Core:
    """Add the least process noise with which the core's filter converges and tracks a load disturbance.

    A log without process noise favours a Kalman gain of zero, which is of no use on a plant.
    A small gain adds about 1 % to the innovations' variance. Its speed counts in readings, ``interval`` rows apart.
    A state that shows less than ``faint`` times as much as the others gets no more noise than if it showed that much.
    """
    result = core
    for share in 10.0 ** np.arange(-7, 3, 0.5):
        slowest = _SLOWEST_FILTER ** (1 / interval) if share * interval <= _HARMLESS_NOISE else 1 - 1e-5
        if spectral_radius(result.A - result.K @ result.C) < slowest:
            break
        with suppress(np.linalg.LinAlgError, ValueError):  # more noise makes the equation easier
            result = _with_process_noise(core, share, faint)
    return result


def shift_registers(taps: Taps) -> list[tuple[int, int]]:
    """Return the (drive, delay) that each state after the core's own stores."""
    return [(drive, delay) for drive, longest in dict(taps).items() for delay in range(1, longest + 1)]


def _embedded(core: Core, taps: Taps) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Return the core's part of the full A, B, C and drift. Leading axes of a stack of cores are kept."""
    registers, order, lead = shift_registers(taps), core.A.shape[-1], core.A.shape[:-2]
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
    """Return the entries of s[t+1] that x[t] stands for: all but those that only v[t] fills."""
    return [*range(order), *(order + i for i, (_, delay) in enumerate(shift_registers(taps)) if delay > 1)]


def full_model(core: Core, taps: Taps) -> Model:
    """Add a shift register for each delayed drive to the core. x[t] is s[t+1] before v[t] and the drift act."""
    A, B, C, drift = _embedded(core, taps)
    for state, (drive, delay) in enumerate(shift_registers(taps), start=core.order):
        if delay == 1:
            B[state, drive] = 1.0
        else:
            A[state, state - 1] = 1.0
    K = np.pad(core.K, ((0, len(A) - core.order), (0, 0)))
    return Model(A, B, C, K, core.S, drift, np.hstack([A, K])[_read_states(core.order, taps)])


def full_jacobian(changes: Core, shift: Matrix, taps: Taps) -> ModelJacobian:
    """Return the full model's Jacobian, from the core's derivatives and those of x as coefficients on ``[1, x]``."""
    A, B, C, drift = _embedded(changes, taps)
    shift = np.pad(shift, ((0, 0), (0, A.shape[1] - shift.shape[1]), (0, 0)))
    return ModelJacobian(A, B, C, drift, shift[..., 1:].copy(), shift[..., 0].copy())


def _readout_shift(core: Core, taps: Taps, record: SignalRecord, free: TableEntries, changes: Core) -> Matrix:
    """Return the derivative of x by each free entry, as (entries, order, 1 + len(x)) coefficients on ``[1, x]``.

    Other parameters would have filtered the same log to another x. Without this term the variance of a prediction
    would depend on the basis in which the parameters happen to be counted.
    """
    direct = np.array([delay == 0 for _, delay in taps])
    past = tuple((drive, delay - 1) for drive, delay in shift_registers(taps) if delay > 1)
    width = 1 + core.order + len(past)
    gram, cross = 1e-6 * np.eye(width), np.zeros((width, core.order, len(free[0])))
    for span, (stretch, done) in zip(record.spans, sweeps(core, record.stretches(taps)), strict=True):
        now, queued = stretch.drives * direct, record.delayed(record.filled, span, past)
        z = np.column_stack([np.ones(len(now)), done.states[1:] - now @ core.B.T - core.drift, queued])
        # Rows at which the state is still unknown say little about it.
        unsettled = np.trace(done.excess, axis1=1, axis2=2)[done.slot] / np.trace(core.S)
        weighted = z / (1 + unsettled[:, None])
        gram += weighted.T @ z
        for rows, _, moved in sensitivities(core, done, smooth(core, stretch, done).signals, free):
            cross += np.tensordot(weighted[rows], moved, (0, 0))
        cross -= (changes.B @ (now.T @ weighted) + changes.drift[..., None] * weighted.sum(axis=0)).T
    gram += 1e-10 * np.trace(gram) / width * np.eye(width)
    return np.asarray(np.linalg.solve(gram, cross.reshape(width, -1))).reshape(cross.shape).T


def _longest_gap(record: SignalRecord) -> float:
    return max(map(usual_gap, np.isfinite(record.outputs).T))


def surrogate_of(core: Core, taps: Taps, record: SignalRecord) -> Surrogate:
    """Build the surrogate from a normalised core that has been fitted to ``record``."""
    core = with_converging_filter(with_unbiased_noise(core, len(free_entries(core)[0]), record), _longest_gap(record))
    free = free_entries(core)
    root = covariance_root(parameter_covariance(core, record.stretches(taps), free))
    return _surrogate(Posterior(core, taps, free, root), record)


def surrogate_from(fit: Posterior, record: SignalRecord) -> Surrogate:
    """Build the surrogate from an uncertain core, and the record from which its filtered state is to be judged."""
    core = with_converging_filter(fit.core, _longest_gap(record), _FAINT_STATE)
    return _surrogate(replace(fit, core=core), record)


def _surrogate(fit: Posterior, record: SignalRecord) -> Surrogate:
    core, taps = fit.core, fit.taps
    units = replace(fit, root=np.eye(len(fit.root))).changes
    shift = _readout_shift(core, taps, record.excerpt(_SENSITIVITY_ROWS), fit.free, units)
    jacobian = full_jacobian(fit.changes, np.tensordot(fit.root, shift, (0, 0)), taps)
    return Surrogate(full_model(core, taps), jacobian, core, taps, fit.root, fit.delays, fit.beyond)


def step_response(surrogate: Surrogate, steps: int) -> tuple[Matrix, Matrix]:
    """Return the mean and standard deviation of the unit step responses, as (steps, outputs, drives).

    Those of an unstable model end early, before they can overflow.
    """
    growth = np.log(max(spectral_radius(surrogate.core.A), 1 + 1e-9))
    steps = min(steps, max(delay for _, delay in surrogate.taps) + 2 + int(_MOST_GROWTH / growth))
    model, changes = surrogate.model, accumulate(impulse_derivatives(surrogate.model, surrogate.jacobian, steps))
    mean = unit_steps(model.A, model.B, model.C, steps)
    return mean, np.sqrt([np.einsum("kij,kij->ij", change, change) for change in changes])


def responding(surrogate: Surrogate) -> Mask:
    """Return, for each output and drive, whether the log shows a significant response."""
    return surrogate.first_effects != 0


def dead_times(surrogate: Surrogate) -> Indices:
    """Return each pair's dead time: the steps without a response, if the response then sets in abruptly.

    A response that starts slowly has no dead time, nor has one that never shows: those gains keep their variance.
    """
    if surrogate.delays is not None:
        return surrogate.delays
    mean, deviation = step_response(surrogate, max(tap[1] for tap in surrogate.taps) + surrogate.core.order + _ONSET)
    size = np.abs(mean)
    clear = size > CLEAR * deviation
    begun = np.logical_or.accumulate(clear | (size > 0.05 * size.max(axis=0)), axis=0)
    sudden = np.zeros(size.shape, dtype=bool)
    sudden[1:] = size[1:] > _SUDDEN * (size + deviation)[:-1]
    for drive, delay in surrogate.taps:
        sudden[delay, :, drive] = True
    sudden[1:] &= ~begun[:-1] & clear.any(axis=0)
    shortest = shortest_delays(surrogate.taps)
    return np.maximum((sudden * np.arange(len(size))[:, None, None]).max(axis=0), shortest).astype(np.int64)
