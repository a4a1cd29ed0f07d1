"""Builders of a nonlinear model's parts. This module needs NumPy alone, since `run` loads it."""

from dataclasses import replace

import numpy as np

from controller.arrays import Indices, Matrix
from controller.identify.maps import Map, forward
from controller.identify.model import Checks, Identified, Model, ModelJacobian, Nonlinear, Scaling, with_wider_noise
from controller.identify.predictors.disturbances import with_holding_error
from controller.identify.predictors.propagated import Propagation

_REASON = "The predictors come from the local state-space model."


def local_model(
    linear: Identified, maps: tuple[Map, ...], model: Model, jacobian: ModelJacobian, delays: Indices, widening: Matrix
) -> Identified:
    """Build a local model's predictors. ``linear`` gives the log's ranges, and how its disturbances moved."""
    (horizon, outputs), drives, changes = widening.shape, model.B.shape[1], linear.disturbance_changes
    predictors = with_wider_noise(Propagation(model, jacobian, horizon, delays).predictors(), widening)
    if changes is not None:
        predictors = with_holding_error(predictors, np.empty((0, drives)), drives - len(changes) // horizon, changes)
    scalings = [
        Scaling(0 * part.centre, np.ones_like(part.std), *forward(items, np.array([part.low, part.high])))
        for part, items in ((linear.drives, maps[:drives]), (linear.outputs, maps[drives:]))
    ]
    checks = replace(Checks.empty(horizon, outputs), widening=widening)
    found = Identified(scalings[0], scalings[1], model, predictors, delays, "propagated", _REASON, checks)
    return replace(found, jacobian=jacobian, disturbance_changes=changes)


def constant_model(linear: Identified) -> Nonlinear:
    """Express a linear model as a nonlinear one, with straight maps and two equal knots."""
    centre, std = linear.signals.centre, linear.signals.std
    maps = tuple(Map(np.array([c, c + s]), np.array([0.0, 1.0])) for c, s in zip(centre, std, strict=True))
    points, states = np.tile(centre, (2, 1)), np.zeros((2, len(linear.model.A)))
    return Nonlinear(maps, (np.zeros(2),) * len(maps), 0, 0, maps[0].user, points, states, (linear, linear), False)
