"""The paper's surrogate: a plant of given form, whose two noise covariances are each known up to a factor.

The fit is maximum likelihood by Fisher's scoring. Its parameters are the form's own, then the factors' logarithms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.data.log import Log
from controller.identify.given.known import LinearModel, innovation_form, scaled_plant
from controller.identify.given.structured_findings import estimator_findings, form_findings
from controller.identify.linear import covariance_root
from controller.identify.log_statistics import with_log_statistics
from controller.identify.model import Checks, Identified, Model, ModelJacobian, Predictor, Scaling
from controller.identify.predictors.direct import Regression, gls_predictors, ols_predictors
from controller.identify.predictors.propagated import Propagation
from controller.identify.scoring import Expansion, ScoringSettings, minimise
from controller.identify.surrogate.kalman import Stretch, filter_log
from controller.identify.surrogate.likelihood import sweeps
from controller.identify.surrogate.record import SignalRecord
from controller.problem.tables import Estimator
from controller.wording import counted, listed
from protocol.errors import InputError, MsmpcError

Structure = Callable[[Vector], LinearModel]

_NOISE_FACTORS = 2
_DIFFERENCE = 1e-6  # of a parameter's size
_LARGEST_LOG_STEP = 2.0  # scoring overshoots wildly on a noise factor that starts far too small
_FACTOR_RIDGE = 1e-2  # where one noise vanishes beside the other, its factor is arbitrary and harmless
_NOISELESS = 1e-14  # of the outputs' variance
_DEPENDENT = 1e-9  # an eigenvalue of the information's correlation matrix that is zero but for rounding
_ITERATIONS = 200
_SCORING = ScoringSettings(_ITERATIONS, first_damping=_DEPENDENT, least_damping=_DEPENDENT, negligible=1e-2)


@dataclass(frozen=True)
class StructuredFit:
    """The fitted plant of a given form, with the uncertainty of its parameters."""

    plant: LinearModel  # in the log's units
    drives: Scaling
    outputs: Scaling
    model: Model
    jacobian: ModelJacobian
    covariance: Matrix  # of the parameters


@dataclass(frozen=True)
class _Point:
    """A vector of parameters, with the innovations that its model leaves on the log."""

    parameters: Vector
    model: Model
    whitened: Vector  # the innovations
    log_roots: Vector  # for each, the logarithm of the factor that whitened it

    @property
    def cost(self) -> float:
        """Minus twice the log-likelihood, without its constant."""
        return float(self.whitened @ self.whitened - 2 * self.log_roots.sum())


@dataclass(frozen=True)
class _Likelihood:
    structure: Structure
    drives: Scaling
    outputs: Scaling
    stretches: list[Stretch]
    sizes: Vector  # what each parameter's differences are measured against

    def plant(self, parameters: Vector) -> LinearModel:
        plant = self.structure(parameters[:-_NOISE_FACTORS].copy())
        process, sensor = np.exp(parameters[-_NOISE_FACTORS:])
        return replace(plant, process_noise=process * plant.process_noise, sensor_noise=sensor * plant.sensor_noise)

    def at(self, parameters: Vector, near: Model | None = None) -> _Point:
        model = innovation_form(scaled_plant(self.plant(parameters), self.drives.std, self.outputs.std), near)
        whitened, roots = [], []
        for stretch, done in sweeps(model, self.stretches):
            # The first rows only find the state; counting them would let the arbitrary start bias the fit.
            scored = np.isfinite(stretch.outputs) & (np.arange(len(stretch.outputs)) >= len(model.A))[:, None]
            whitened.append(done.whitened[scored])
            roots.append(np.diagonal(done.root, axis1=1, axis2=2)[done.slot][scored])
        return _Point(parameters, model, np.concatenate(whitened), np.log(np.concatenate(roots)))

    def moved(self, point: _Point, step: Vector) -> tuple[_Point, float]:
        with np.errstate(all="ignore"):
            try:
                trial = self.at(point.parameters + step)
            except (InputError, np.linalg.LinAlgError):  # a step too far, to a model with no filter
                return point, np.inf
            return trial, trial.cost

    def slope(self, point: _Point) -> tuple[Vector, Matrix, ModelJacobian]:
        """Return the log-likelihood's gradient, Fisher's information and the model's Jacobian, by differences."""
        steps = _DIFFERENCE * np.maximum(np.abs(point.parameters), self.sizes)
        near = [self.at(point.parameters + step, point.model) for step in np.diag(steps)]

        def derivative(part: Callable[[_Point], Matrix]) -> Matrix:
            return np.array([(part(other) - part(point)) / step for other, step in zip(near, steps, strict=True)])

        whitened, log_roots = derivative(lambda p: p.whitened), derivative(lambda p: p.log_roots)
        information = whitened @ whitened.T + log_roots @ log_roots.T
        information[-_NOISE_FACTORS:, -_NOISE_FACTORS:] += _FACTOR_RIDGE * np.eye(_NOISE_FACTORS)
        A, B, C = derivative(lambda p: p.model.A), derivative(lambda p: p.model.B), derivative(lambda p: p.model.C)
        jacobian = ModelJacobian(A, B, C, drift=np.zeros(A.shape[:2]), advance=A, offset=np.zeros(A.shape[:2]))
        return log_roots.sum(axis=1) - whitened @ point.whitened, information, jacobian


def fit_structure(log: Log, structure: Structure, guess: Vector) -> StructuredFit:
    """Fit the most likely plant of the form ``structure(parameters)``, starting from ``guess``."""
    drives, outputs = _scaling(log.drives), _scaling(log.outputs)
    record = SignalRecord.of(drives.scaled(log.drives), outputs.scaled(log.outputs))
    stretches = record.stretches(tuple((drive, 0) for drive in range(log.drives.shape[1])))
    _check_length(stretches, len(structure(guess).A), len(guess))
    sizes = np.r_[np.where(guess == 0, 1.0, np.abs(guess)), np.ones(_NOISE_FACTORS)]
    likelihood = _Likelihood(structure, drives, outputs, stretches, sizes)
    start = likelihood.at(np.r_[guess, np.zeros(_NOISE_FACTORS)])
    slopes: list[Any] = []

    def expand(point: _Point, cost: float) -> Expansion[_Point]:
        point = _with_best_noise_level(likelihood, point)
        _check_noise(point.model)
        slopes[:] = likelihood.slope(point)
        return _expansion(likelihood, point, *slopes[:2])

    point, _, converged = minimise(start, start.cost, expand, _SCORING)
    if not converged:
        raise MsmpcError(f"the fit of the structure did not settle in {_ITERATIONS} steps. Give a better guess.")
    _, information, jacobian = slopes  # the last are those at the maximum
    plant = likelihood.plant(point.parameters)
    return StructuredFit(plant, drives, outputs, point.model, jacobian, _covariance(information))


def identify_structured(fit: StructuredFit, log: Log, horizon: int, estimator: Estimator) -> Identified:
    """Build the predictors from a fit and the log that it was made from."""
    reason = "The problem asks for it."
    if estimator == "auto":
        estimator, reason = "propagated", "The structure is given, and this estimator makes the most of it."
    drives, outputs = fit.drives.scaled(log.drives), fit.outputs.scaled(log.outputs)
    filtered = filter_log(fit.model, drives, outputs)
    jacobian = fit.jacobian.along(covariance_root(fit.covariance))
    # Any dead time is among the form's own states, and no rows are held out.
    delays, checks = np.zeros((outputs.shape[1], drives.shape[1]), np.int64), Checks.empty(horizon, outputs.shape[1])
    if estimator == "propagated":
        predictors = Propagation(fit.model, jacobian, horizon, delays).predictors()
    else:
        predictors = _direct_predictors(fit.model, Regression.of(filtered, drives, outputs, horizon), delays, estimator)
    warnings = (
        *form_findings(fit.model, filtered, drives, log.output_names),
        *estimator_findings(fit.model, filtered, drives, horizon, estimator),
    )
    found = Identified(fit.drives, fit.outputs, fit.model, predictors, delays, estimator, reason, checks, warnings)
    return with_log_statistics(replace(found, jacobian=jacobian), drives, outputs, len(log.input_names))


def _direct_predictors(model: Model, data: Regression, delays: Indices, estimator: Estimator) -> tuple[Predictor, ...]:
    if len(data.origins) < (needed := data.width(data.horizon)):
        raise InputError(
            f"model.estimator: the log has {counted(len(data.origins), 'unbroken window')}, and {estimator} needs "
            f'{needed} for this horizon. Choose "auto", shorten control.horizon, or log a longer experiment.'
        )
    return (gls_predictors if estimator == "gls" else ols_predictors)(model, data, delays, constant=False)


def _scaling(values: Matrix) -> Scaling:
    """Scale the signals about zero, since the given form has no constant."""
    size = np.sqrt(np.nanmean(values**2, axis=0))
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    return Scaling(np.zeros(len(size)), np.where(size > 0, size, 1.0), low, high)


def _check_length(stretches: list[Stretch], order: int, parameters: int) -> None:
    readings = sum(int(np.isfinite(stretch.outputs[order:]).sum()) for stretch in stretches)
    if readings <= 2 * (parameters + _NOISE_FACTORS):
        raise InputError(
            f"the log has {counted(readings, 'usable reading')}, too few for {counted(parameters, 'parameter')} and "
            "the noise. Give a longer log."
        )


def _check_noise(model: Model) -> None:
    """Refuse a log without noise: its likelihood has no maximum, and the fit would run into rounding."""
    if np.trace(model.S) < _NOISELESS:
        raise InputError(
            "the structure explains the log exactly, so there is no noise to fit. If the log is simulated, add noise "
            "to it, or design from the model itself."
        )


def _with_best_noise_level(likelihood: _Likelihood, point: _Point) -> _Point:
    """Scale both noises alike, for which the best factor is known in closed form."""
    step = np.zeros(len(point.parameters))
    step[-_NOISE_FACTORS:] = np.log(np.mean(point.whitened**2) + 1e-300)
    trial, cost = likelihood.moved(point, step)
    return trial if cost < point.cost else point


def _expansion(likelihood: _Likelihood, point: _Point, gradient: Vector, information: Matrix) -> Expansion[_Point]:
    """Expand the cost in parameters that are scaled to unit information, so that the damping suits them all."""
    scale = _scale(information)

    def moved(scaled: Vector) -> tuple[_Point, float]:
        step = scaled / scale
        step[-_NOISE_FACTORS:] = np.clip(step[-_NOISE_FACTORS:], -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP)
        return likelihood.moved(point, step)

    return Expansion(point, point.cost, -2 * gradient / scale, information / np.outer(scale, scale), moved)


def _scale(information: Matrix) -> Vector:
    scale = np.sqrt(np.diag(information))
    return np.where(scale > 0, scale, 1.0)


def _covariance(information: Matrix) -> Matrix:
    scale = _scale(information)
    values, axes = np.linalg.eigh(information / np.outer(scale, scale))
    if values[0] < _DEPENDENT:
        involved = np.flatnonzero(np.abs(axes[:-_NOISE_FACTORS, values < _DEPENDENT]).max(axis=1) > 0.1)
        raise InputError(
            f"the log does not determine {listed(f'parameters[{i}]' for i in involved)}: other values fit it as well. "
            "Fix what the structure does not need, give another guess, or log an experiment that moves every input."
        )
    return axes / values @ axes.T / np.outer(scale, scale)
