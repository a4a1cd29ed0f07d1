"""Linearisations of a nonlinear model, in the user's units. This module needs NumPy alone."""

from dataclasses import replace

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.maps import forward
from controller.identify.model import Identified, InnerKind, NoiseSample, Nonlinear
from controller.identify.nonlinear.friction import with_doubtful_friction


def nearest_knot(model: Nonlinear, outputs: Vector, inputs: Vector) -> int:
    """Return the knot within the logged range nearest to these values; the middle one if they do not tell."""
    if model.inner == InnerKind.DIRECTION:
        return len(model.knots) // 2
    signals = np.r_[inputs, np.full(model.drives - len(inputs), np.nan), outputs]
    value, along = signals[model.schedule], model.points[:, model.schedule] if model.inner else model.knots
    return 1 + int(np.argmin(np.abs(along[1:-1] - value))) if np.isfinite(value) else len(model.knots) // 2


def tangent(found: Identified, knot: int, point: Vector | None = None) -> Identified:
    """Return a knot's local model with each map replaced by its tangent at ``point``, or at the knot's steady state."""
    model = found.nonlinear
    assert model is not None
    point = model.points[knot] if point is None else point
    std = 1 / model.secants(point)
    centre, first = point - std * forward(model.maps, point), model.drives
    local, sample = with_doubtful_friction(model, knot), model.sample
    if sample is not None:
        root = np.linalg.cholesky(local.model.S)
        sample = NoiseSample(sample.innovations @ root.T, sample.disturbances)
    return replace(
        local,
        drives=replace(found.drives, centre=centre[:first], std=std[:first]),
        outputs=replace(found.outputs, centre=centre[first:], std=std[first:]),
        sample=sample,
    )


def tangent_near(found: Identified, outputs: Vector, inputs: Vector) -> Identified:
    """Return the linearisation near these values, in the user's units. A linear model is returned as it is."""
    if (model := found.nonlinear) is None:
        return found
    knot = nearest_knot(model, outputs, inputs)
    point = np.r_[inputs, model.points[knot, len(inputs) : model.drives], outputs]
    return tangent(found, knot, np.where(np.isfinite(point), point, model.points[knot]))


def tangents(found: Identified, count: int = 5) -> list[tuple[float | None, Identified]]:
    """Return linearisations across the logged range, each with its scheduling value. A linear model gives one."""
    if (model := found.nonlinear) is None:
        return [(None, found)]
    knots = np.linspace(1, len(model.knots) - 2, count).round().astype(int)
    return [(float(model.knots[knot]), tangent(found, knot)) for knot in knots]


def noise_deviations(found: Identified) -> Matrix:
    """Return the errors that noise causes, as (steps, outputs) in the user's units: the median along any schedule."""
    parts = [(found, found.outputs.std)]
    if (model := found.nonlinear) is not None:
        parts = list(zip(model.local, 1 / model.secants(model.points)[:, model.drives :], strict=True))[1:-1]
    return np.median([np.sqrt([p.noise.diagonal() for p in local.predictors]) * std for local, std in parts], axis=0)
