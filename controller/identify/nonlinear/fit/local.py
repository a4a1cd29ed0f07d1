"""Linearisations of a smooth model at steady states along its scheduling signal."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.linear import full_rank_factor
from controller.identify.maps import SECANT, back, forward, interpolate, secants
from controller.identify.model import Model, ModelJacobian
from controller.identify.nonlinear.fit.estimate import SmoothFit
from controller.identify.nonlinear.fit.noise import local_mean, nearness
from controller.identify.nonlinear.fit.parameters import prediction_derivatives
from controller.identify.nonlinear.fit.smooth import Smooth
from controller.identify.surrogate.full_model import full_jacobian, full_model, shift_registers, with_converging_filter
from controller.identify.surrogate.likelihood import Core, floored

KNOTS = 17
_RARE = 0.003  # the share of rows that is left beyond each end knot
_STEADY = 0.02  # of a state's usual step: the most that it may move at a steady state
_FARTHEST = 3.0  # standard deviations of the log's states, from those near the knot
_NUDGE = 1e-4  # standard deviations, for derivatives by differences
_FAINT = 0.03  # where a slow mode looks like a random walk, a filter that had to tell them apart would have a huge gain
_SHIFT_ROWS = 3000
_MOST_ENTRIES, _FEWEST_PARAMETERS, _NEGLIGIBLE = 4_000_000, 16, 1e-8  # of the Jacobians


@dataclass(frozen=True)
class SteadyStates:
    knots: Vector
    states: Matrix
    signals: Matrix  # scaled, before the maps


def steady_states(model: Smooth) -> SteadyStates:
    """Find the steady state nearest to the log's rows at each knot. If it is far from them, stop on the way."""
    rows, order, grid = model.rows, model.order, model.knots
    assert model.schedule is not None
    index = np.arange(len(grid))
    ends = np.interp(np.quantile(model.position, [_RARE, 1 - _RARE]), grid, index)
    knots = grid if model.inner else np.interp(np.linspace(ends[0], max(ends[1], ends[0] + 1e-3), KNOTS), index, grid)
    logged = np.hstack([model.signals[:, :order], forward(model.maps[: rows.drives], rows.signals[:, : rows.drives])])
    covariance = np.atleast_2d(np.cov(logged.T)) + 1e-9 * np.eye(logged.shape[1])
    on_signals = np.vstack(
        [np.eye(rows.drives, order + rows.drives, order), np.pad(model.C, ((0, 0), (0, rows.drives)))]
    )
    slack = np.r_[_STEADY * np.diff(logged[:, :order], axis=0).std(axis=0), 0.0] ** 2
    slack[: model.integrators] = 1e6  # a position moves on at a steady speed
    if model.inner:
        watch, wanted = np.pad(model.inner.weights[:-1], (0, rows.drives)), knots - model.inner.weights[-1]
    else:
        watch, wanted = on_signals[model.schedule], model.maps[model.schedule].forward(knots)
    means, found = interpolate(grid, local_mean(grid, model.position, logged), knots), []
    for value, mean, table in zip(wanted, means, interpolate(grid, model.blend.tables, knots), strict=True):
        B = table[:, len(model.table) : -1] @ np.eye(rows.drives)[[drive for drive, _ in rows.taps]]
        left = np.vstack([np.hstack([table[:, :order] - np.eye(order), B]), watch])
        missing = np.r_[-table[:, -1], value] - left @ mean
        for looseness in 4.0 ** np.arange(16):
            pull = np.linalg.solve(left @ covariance @ left.T + np.diag(looseness * slack + 1e-12), missing)
            if pull @ left @ covariance @ left.T @ pull < _FARTHEST**2:
                break
        found.append(mean + covariance @ left.T @ pull)
    points = np.array(found)
    return SteadyStates(knots, points[:, :order], back(model.maps, points @ on_signals.T))


def _tangent_tables(model: Smooth, at: SteadyStates) -> Matrix:
    """Return ``[A, K, B, drift]`` at each knot, with the effect that a change of the scheduling signal has there."""
    rows, order, head, schedule = model.rows, model.order, len(model.table), model.schedule
    assert schedule is not None
    drives, outputs = [drive for drive, _ in rows.taps], slice(rows.drives, None)
    own, slopes = forward(model.maps, at.signals), secants(model.maps, at.signals)
    grid, tables = model.knots, interpolate(model.knots, model.blend.tables, at.knots)
    low, high = (np.clip(at.knots + sign * SECANT * np.ptp(grid), grid[0], grid[-1]) for sign in (-1, 1))
    rates = interpolate(grid, model.blend.tables, high) - interpolate(grid, model.blend.tables, low)
    signals = np.column_stack([at.states, 0 * own[:, outputs], own[:, drives], np.ones(len(own))])
    pull = np.einsum("kij,kj->ki", rates, signals) / ((high - low) * slopes[:, schedule])[:, None]
    if schedule < rows.drives:
        tables[..., head + rows.first_tap(schedule)] += pull
    else:
        tables[..., :order] += pull[..., None] * model.C[schedule - rows.drives]
    tables[..., -1] -= pull * own[:, schedule, None]
    return tables


def linearised(model: Smooth, nominal: Smooth, at: SteadyStates) -> tuple[Matrix, Matrix]:
    """Return the table of a ``Core`` at each knot, for signals that went through the maps of ``nominal``.

    Other maps add a constant to the outputs, which a shift of the state absorbs. Those shifts are returned too.
    """
    rows, order, head = model.rows, model.order, len(model.table)
    drives, outputs = [drive for drive, _ in rows.taps], slice(rows.drives, None)
    own, usual = forward(model.maps, at.signals), forward(nominal.maps, at.signals)
    ratios = secants(model.maps, at.signals) / secants(nominal.maps, at.signals)
    tables = model.blend.tables.copy() if model.inner else _tangent_tables(model, at)
    tables[..., -1] += np.einsum("kij,kj->ki", tables[..., head:-1], (own - ratios * usual)[:, drives])
    tables[..., head:-1] *= ratios[:, None, drives]
    C = model.C / ratios[:, outputs, None]
    shifts = np.einsum("kij,kj->ki", np.linalg.pinv(C, rcond=1e-6), (usual - own / ratios)[:, outputs])
    tables[..., -1] += shifts - np.einsum("kij,kj->ki", tables[..., :order], shifts)
    return np.hstack([tables, np.pad(C, ((0, 0), (0, 0), (0, tables.shape[2] - order)))]), shifts


def local_models(fit: SmoothFit, at: SteadyStates, root: Matrix) -> list[tuple[Model, ModelJacobian]]:
    """Return the model at each knot, with its Jacobian for parameters whose covariance is ``root' root``."""
    smooth, rows, order = fit.model, fit.model.rows, fit.model.order
    tables, _ = linearised(smooth, smooth, at)
    nudged = [linearised(fit.free.moved(smooth, _NUDGE * direction), smooth, at) for direction in root]
    changes = (np.array([table for table, _ in nudged]) - tables) / _NUDGE
    shifts = np.array([shift for _, shift in nudged]) / _NUDGE
    changes[..., order : len(smooth.table)] = 0.0  # K does not enter the predictors' gains
    noises = _innovation_covariances(fit, at)

    used = np.arange(len(smooth.signals) - 1)[:: 1 + len(smooth.signals) // _SHIFT_ROWS]
    used = used[~np.isin(used + 1, [span.start for span in rows.spans])]
    moved = prediction_derivatives(smooth, fit.free)[1][used + 1] @ root.T
    weights = interpolate(smooth.knots, nearness(smooth.knots, smooth.position[used]), at.knots) + 1e-9
    now = smooth.signals[used, len(smooth.table) : -1] * [delay == 0 for _, delay in rows.taps]
    past = tuple((drive, delay - 1) for drive, delay in shift_registers(rows.taps) if delay > 1)
    queued = forward(tuple(smooth.maps[drive] for drive, _ in past), rows.past(past)[used]) if past else now[:, :0]
    models, regressed = [], []
    for k in range(len(at.knots)):
        core = with_converging_filter(Core.from_table(tables[k], floored(noises[k])), faint=_FAINT)
        change = Core.from_table(changes[:, k], core.S)
        # Other parameters would have filtered the same rows to another x. That is regressed on [1, x] near the knot.
        z = np.column_stack(
            [np.ones(len(used)), smooth.signals[used + 1, :order] - now @ core.B.T - core.drift, queued]
        )
        weighted = z * weights[k, :, None] / weights[k].sum()
        cross = np.tensordot(weighted, moved, (0, 0)).T - change.B @ (now.T @ weighted)
        cross += (shifts[:, k] - change.drift)[..., None] * weighted.sum(axis=0)
        regressed.append(cross @ np.linalg.inv(weighted.T @ z + 1e-9 * np.eye(z.shape[1])))
        models.append(full_model(core, rows.taps))
    return list(zip(models, _jacobians(changes, np.stack(regressed, axis=1), smooth), strict=True))


def _innovation_covariances(fit: SmoothFit, at: SteadyStates) -> Matrix:
    """Estimate S at each knot. A scheduling output is averaged in its own units, so that its map adds no variation."""
    model, watched = fit.model, fit.model.watched
    errors = np.where(np.isfinite(model.rows.outputs), model.signals[:, model.order : len(model.table)], np.nan)
    units = np.ones((len(at.knots), len(model.C)))
    if watched >= 0:
        errors[:, watched] = (model.rows.outputs - model.predicted)[:, watched]
        units[:, watched] = secants(model.maps, at.signals)[:, model.rows.drives + watched]
    taken = min(fit.effective_parameters / np.isfinite(errors).sum(), 0.5)  # the fit has taken up that share
    moments = local_mean(model.knots, model.position, errors[:, :, None] * errors[:, None]) / (1 - taken)
    return interpolate(model.knots, moments, at.knots) * units[:, :, None] * units[:, None]


def _jacobians(changes: Matrix, shifts: Matrix, smooth: Smooth) -> Iterator[ModelJacobian]:
    """Yield each knot's Jacobian along parameters that all share. With long dead times, keep only the largest."""
    most = _MOST_ENTRIES // (changes.shape[1] * (smooth.order + len(shift_registers(smooth.rows.taps))) ** 2)
    flat = np.hstack([part.reshape(len(part), -1) for part in (changes, shifts)])
    flat /= np.linalg.norm(flat, axis=0) + 1e-300
    values, vectors = np.linalg.eigh(flat @ flat.T)
    kept = vectors[:, values > _NEGLIGIBLE * values[-1]][:, -max(most, _FEWEST_PARAMETERS) :]
    for k in range(changes.shape[1]):
        change, shift = (np.tensordot(kept, part[:, k], (0, 0)) for part in (changes, shifts))
        yield full_jacobian(Core.from_table(change, smooth.core().S), shift, smooth.rows.taps)


def parameter_root(fit: SmoothFit) -> Matrix:
    """Return R, with ``R' R`` the parameters' covariance. A free run's errors do not count: they repeat the others."""
    return full_rank_factor(SmoothFit(model := replace(fit.model, free_run=False), fit.free).covariance(model))
