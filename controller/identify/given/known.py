"""A plant whose matrices are given: its steady Kalman filter, and predictors with no uncertainty."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from controller.arrays import Indices, Matrix, Vector, spectral_radius
from controller.identify.linear import observability
from controller.identify.model import Checks, Identified, Model, ModelJacobian, Scaling
from controller.identify.predictors.propagated import Propagation
from controller.problem.findings import Finding
from protocol.errors import InputError

_RANGE = 3.0  # standard deviations either side of zero that stand in for a log's range
_MOST_GROWTH = 10_000  # over the horizon; the condition number of the program is its square
_CONSTANT_DISTURBANCES = Finding(
    "disturbances_held",
    "warning",
    "With no log to show how the disturbances move, the promise holds only while they stay as last read.",
    "Add their changes to the model's process noise, or design from a log.",
)


@dataclass(frozen=True)
class LinearModel:
    """A plant in discrete time, equation (1), with signals counted from its operating point::

        x[k+1] = A x[k] + B u[k] + w[k]        w ~ N(0, process_noise)
        y[k]   = C x[k] + v[k]                 v ~ N(0, sensor_noise)

    The columns of B are the problem's inputs and then its disturbances; the rows of C are its outputs.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    process_noise: Matrix
    sensor_noise: Matrix


def scaled_plant(plant: LinearModel, drives: Vector, outputs: Vector) -> LinearModel:
    """Return the plant with each signal divided by its scale. Its state stays the same."""
    sensor_noise = plant.sensor_noise / np.outer(outputs, outputs)
    return replace(plant, B=plant.B * drives, C=plant.C / outputs[:, None], sensor_noise=sensor_noise)


def innovation_form(plant: LinearModel, near: Model | None = None) -> Model:
    """Return the plant's steady Kalman filter, equation (7). The model's ``x`` estimates the plant's own state.

    ``near`` is the filter of a plant that differs only slightly. Its gain is then optimal to first order, which turns
    the Riccati equation into a much cheaper linear one.
    """
    A, C = plant.A, plant.C
    if near is None:
        predicted = _steady_covariance(plant)
    else:
        noise = plant.process_noise + near.K @ plant.sensor_noise @ near.K.T
        predicted = solve_discrete_lyapunov(A - near.K @ C, noise)
    S = C @ predicted @ C.T + plant.sensor_noise
    L = np.linalg.solve(S, C @ predicted).T
    readout = np.hstack([np.eye(len(A)), L])
    return Model(A, plant.B, C, A @ L, S, np.zeros(len(A)), readout, state_error=predicted - L @ S @ L.T)


def _steady_covariance(plant: LinearModel) -> Matrix:
    unit = np.trace(plant.sensor_noise)  # the Riccati solver loses digits on noise that is far from 1
    noises = ((noise + noise.T) / (2 * unit) for noise in (plant.process_noise, plant.sensor_noise))
    try:
        return unit * solve_discrete_are(plant.A.T, plant.C.T, *noises)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise InputError(
            "the model has no steady Kalman filter. Every mode that does not die out must show in the outputs and "
            "have some process noise; add a little, or take the mode out."
        ) from error


def exact_jacobian(model: Model, parameters: int = 1) -> ModelJacobian:
    """Return the Jacobian of a model that its parameters do not change."""
    parts = model.A, model.B, model.C, model.drift, model.A, model.drift
    return ModelJacobian(*(np.zeros((parameters, *part.shape)) for part in parts))


def identify_exact(
    drives: Scaling, outputs: Scaling, model: Model, horizon: int, disturbances: int, delays: Indices
) -> Identified:
    """Return predictors with no uncertainty for a model in scaled signals."""
    if (growth := spectral_radius(model.A)) > _MOST_GROWTH ** (1 / horizon):
        raise InputError(
            f"control.horizon: a mode of the model grows {growth:.3g} times a step, so more than {_MOST_GROWTH:,} "
            f"times in {horizon} steps, which no plan can cancel precisely. Shorten the horizon or the period."
        )
    jacobian, checks = exact_jacobian(model), Checks.empty(horizon, len(model.C))
    predictors = Propagation(model, jacobian, horizon, delays).predictors()
    reason, findings = "The model was given.", (_CONSTANT_DISTURBANCES,) if disturbances else ()
    return Identified(drives, outputs, model, predictors, delays, "known", reason, checks, findings, jacobian)


def identify_known(plant: LinearModel, input_scales: Vector, horizon: int, disturbances: int = 0) -> Identified:
    """Return exact predictors for a plant with known noise. ``input_scales`` is how far each drive typically moves."""
    # An output's scale is what noise and white drives cause over the horizon, without the growth that feedback removes.
    responses = observability(plant.A / max(spectral_radius(plant.A), 1.0), plant.C, horizon)
    excitation = plant.B * input_scales**2 @ plant.B.T + plant.process_noise
    output_scales = np.sqrt(np.diag(np.sum(responses @ excitation @ responses.mT, axis=0) + plant.sensor_noise))
    model = innovation_form(scaled_plant(plant, input_scales, output_scales))
    drives, outputs = (Scaling(np.zeros(len(s)), s, -_RANGE * s, _RANGE * s) for s in (input_scales, output_scales))
    delays = np.zeros((len(output_scales), len(input_scales)), dtype=np.int64)
    return identify_exact(drives, outputs, model, horizon, disturbances, delays)
