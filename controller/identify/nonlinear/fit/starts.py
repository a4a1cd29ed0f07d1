"""A first guess of a model of one structure, from the fit of a neighbouring one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space, solve_discrete_are

from controller.arrays import Vector
from controller.identify.linear import observability
from controller.identify.model import InnerKind
from controller.identify.nonlinear.fit.inner import InnerSignal
from controller.identify.nonlinear.fit.pursuit import pursued
from controller.identify.nonlinear.fit.smooth import MAP_TERMS, Smooth
from controller.identify.nonlinear.runs import FAR_OFF
from controller.identify.surrogate.kalman import first_order_lag, observability_gramian

_SCHEDULE_TERMS, _SCHEDULE_PARAMETERS = 5, 220
_WALK_GAIN = 0.05
_LEAD = 0.9  # the pole of a lag that stands for the way from an inner signal to the output
_UNSETTLED = 5  # rows at the start of a span


class ModelStructure(NamedTuple):
    maps: frozenset[int]
    schedule: int | None
    order: int  # without the random walks
    drifts: bool = False  # whether each output has a random walk
    inner: InnerKind = InnerKind.NONE  # with one, the schedule is an inner signal near that output

    @property
    def line(self) -> tuple[int | None, InnerKind]:
        """The scheduling signal, which stays the same along one line of the search."""
        return self.schedule, self.inner

    @property
    def linear(self) -> bool:
        return not self.maps and self.schedule is None


def schedule_terms(model: Smooth) -> int:
    """Return the number of terms in the schedule: fewer for a large model, and none for a very large one."""
    size = model.order * model.table.shape[1]
    return min(_SCHEDULE_TERMS, max(_SCHEDULE_PARAMETERS // size, int(size <= 2 * _SCHEDULE_PARAMETERS)))


def restructured(model: Smooth, structure: ModelStructure, zeros: Vector, integrators: int) -> Smooth:
    """Convert a model to another structure in several ways, and return the one that predicts the log best.

    ``zeros`` are the scaled signals at which the user's are 0. Friction on a rate keeps ``integrators`` exact.
    """
    model = _with_inner_signal(model, structure, zeros)
    model = replace(model, integrators=min(integrators, structure.order - 1) * (structure.inner == InnerKind.DIRECTION))
    starts = [model]
    if structure.order != model.driven:
        starts = _reduced(model, structure.order) if structure.order < model.driven else [_extended(model)]
    if structure.drifts and not model.walks:
        starts = [_with_walks(item) for item in starts]
    starts = [_with_parts(item, structure).with_exact_integrators() for item in starts]
    starts += [_with_quick_filter(item) for item in starts]
    errors = [np.fmin(np.abs(item.predicted - item.rows.outputs), FAR_OFF) for item in starts]
    return starts[int(np.argmin([np.mean(error[np.isfinite(model.rows.outputs)]) for error in errors]))]


def _with_inner_signal(model: Smooth, structure: ModelStructure, zeros: Vector) -> Smooth:
    """Keep the model's inner signal if the structure has the same, or else start from the output or its rate."""
    if not structure.inner or structure.schedule is None:
        return replace(model, inner=None)
    if model.inner and (model.schedule, model.inner.kind) == structure.line:
        return model
    target, states = model.predicted[:, structure.schedule - model.rows.drives].copy(), model.signals[:, : model.order]
    for span in model.rows.spans:
        if structure.inner == InnerKind.DIRECTION:
            target[span] = np.r_[np.nan, (target[span][2:] - target[span][:-2]) / 2, np.nan][: len(target[span])]
        target[span][:_UNSETTLED] = np.nan
    origin = zeros[structure.schedule] if structure.inner == InnerKind.SIGN else 0.0
    return replace(model, inner=InnerSignal.like(structure.inner, target, states, origin))


def with_pursued_signal(model: Smooth, signal: int) -> Smooth:
    """Give a linear model the inner signal whose curve best foretells this output's errors, wherever it may lie."""
    states, output = model.signals[:, : model.order], signal - model.rows.drives
    found, predicted = pursued(states, model.signals[:, model.order + output]), model.predicted[:, output]
    # It gets the output's mean and size, and the sign with which it leads the output.
    sign = np.copysign(1.0, first_order_lag(found[:, None], _LEAD)[:, 0] @ (predicted - predicted.mean()))
    target = predicted.mean() + sign * predicted.std() * found
    return replace(model, schedule=signal, inner=InnerSignal.like(InnerKind.CURVE, target, states, 0.0))


def _with_parts(model: Smooth, structure: ModelStructure) -> Smooth:
    scales, varying = dict(model.scales), model.varying
    if structure.schedule != model.schedule or structure.inner:
        kept_groups = ("map", "curve") if model.inner and model.inner.effects.any() else "map"
        scales = {name: scale for name, scale in scales.items() if name.startswith(kept_groups)}
        varying = varying[:0]
    if structure.schedule is not None and not structure.inner:
        kept, varying = varying, np.zeros((max(schedule_terms(model), 1), model.order, model.table.shape[1]))
        if len(kept):
            varying[: len(kept)] = kept[: len(varying)]
    shapes = {signal: model.shapes.get(signal, np.zeros(MAP_TERMS)) for signal in sorted(structure.maps)}
    return replace(model, shapes=shapes, schedule=structure.schedule, varying=varying, scales=scales)


def _reduced(model: Smooth, order: int) -> list[Smooth]:
    """Return models of a lower order: without the least important to the model or its filter, or the slowest."""
    core, states = model.driven_core(), model.signals[:, : model.driven]
    root = np.linalg.cholesky(states.T @ states / len(states) + 1e-9 * np.eye(core.order))
    candidates = []
    for transition in core.A, core.A - core.K @ core.C:
        seen = observability(transition, core.C, 2 * core.order + 20).reshape(-1, core.order) @ root
        kept = np.linalg.svd(seen, full_matrices=False)[2][:order]
        candidates.append(model.with_driven_states(kept @ np.linalg.inv(root), root @ kept.T))
    poles, vectors = np.linalg.eig(core.A)
    slowest = np.argmax(np.abs(poles))
    right, left = null_space(np.linalg.pinv(vectors)[[slowest]].real), null_space(vectors[:, [slowest]].real.T).T
    if right.shape == left.T.shape == (core.order, order):
        candidates.append(model.with_driven_states(np.linalg.pinv(left @ right) @ left, right))
    return candidates


def _with_quick_filter(model: Smooth) -> Smooth:
    """Give the model a constant Kalman gain that trusts the readings, which keeps a poor guess near the log."""
    core = model.core()
    pushes = np.linalg.inv(observability_gramian(core.A, core.C))
    P = solve_discrete_are(core.A.T, core.C.T, (pushes + pushes.T) / 2, core.S)
    K = core.A @ P @ core.C.T @ np.linalg.inv(core.C @ P @ core.C.T + core.S)
    varying = model.varying.copy()
    varying[..., model.order : len(model.table)] = 0.0
    return replace(model, table=replace(core, K=K).table(), varying=varying)


def _extended(model: Smooth) -> Smooth:
    """Add a state: a short lag of the innovations, which hardly changes the predictions as yet."""
    order, core = model.order, model.core()
    padded = model.projected(np.eye(order + 1, order, -1), np.eye(order, order + 1, 1))
    table = padded.table.copy()
    table[0, 0], table[order + 1 :, 0] = 0.7, 0.5
    table[0, order + 1 : -1] = np.r_[np.full(len(core.C), 0.1), np.full(core.B.shape[1], 1e-3)]
    return replace(padded, table=table)


def _with_walks(model: Smooth) -> Smooth:
    order, count = model.order, len(model.C)
    padded = model.projected(np.eye(order + count, order), np.eye(order, order + count))
    core, unit = padded.core(), np.eye(count)
    A, K = block_diag(core.A[:order, :order], unit), np.vstack([core.K[:order], _WALK_GAIN * unit])
    return replace(padded, table=replace(core, A=A, K=K, C=np.hstack([model.C, unit])).table(), walks=count)
