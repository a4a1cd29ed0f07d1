"""What identification found, as the named arrays of a design file. Reading checks each array's shape and values.

Format 1 holds each step's covariance in full. Format 2 holds its lower triangle, or none at all where it follows from
the model's Jacobian. It adds that Jacobian, a sample of the log's noise, and the moments of the disturbances' changes.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Matrix
from controller.data.log import Finding
from controller.identify.model import Checks, Identified, Model, ModelJacobian, NoiseSample, Predictor, Scaling
from controller.identify.predictors.propagated import PropagatedCovariance, Propagation

Arrays = Mapping[str, Any]


class Sizes(NamedTuple):
    inputs: int
    disturbances: int
    outputs: int
    horizon: int


class Words(NamedTuple):
    """What an ``Identified`` holds beside arrays."""

    estimator: str
    reason: str
    held_out_rows: int
    checked_level: float
    findings: tuple[Finding, ...]


def identified_arrays(found: Identified) -> dict[str, Any]:
    arrays: dict[str, Any] = {"delays": found.delays}
    for prefix in ("drives", "outputs", "model", "checks", "jacobian", "sample"):
        if (part := getattr(found, prefix)) is not None:
            values = {field.name: getattr(part, field.name) for field in fields(part)}
            arrays |= {f"{prefix}.{name}": value for name, value in values.items() if isinstance(value, np.ndarray)}
    if found.disturbance_changes is not None:
        arrays |= _packed("disturbance_changes", found.disturbance_changes)
    source = _shared_propagation(found)
    if source is not None and source.correction is not None:
        arrays["correction"] = source.correction
    for k, predictor in enumerate(found.predictors, start=1):
        arrays |= {f"step{k}.{name}": getattr(predictor, name) for name in ("gain", "noise", "forecast")}
        if source is None:
            arrays |= _packed(f"step{k}.covariance", predictor.covariance)
    return arrays


def _shared_propagation(found: Identified) -> Propagation | None:
    """What every step's covariance comes from, if the stored model, Jacobian and dead times will give it again."""
    first = found.predictors[0].uncertainty
    if not isinstance(first, PropagatedCovariance):
        return None
    source = first.source
    shared = all(
        isinstance(part := predictor.uncertainty, PropagatedCovariance) and (part.source, part.step) == (source, k)
        for k, predictor in enumerate(found.predictors, start=1)
    )
    same_model = source.model is found.model and source.jacobian is found.jacobian
    same_delays = np.all(found.delays == (0 if source.delays is None else source.delays))
    return source if shared and same_model and same_delays and source.horizon == len(found.predictors) else None


def _packed(name: str, matrix: Matrix) -> dict[str, Matrix]:
    """The lower triangle, if that loses nothing."""
    if np.array_equal(matrix, matrix.T):
        return {f"{name}.lower": matrix[np.tri(len(matrix), dtype=bool)]}
    return {name: matrix}


def read_identified(arrays: Arrays, sizes: Sizes, words: Words) -> Identified:
    """It raises KeyError for an array that is missing, and ValueError for one that is wrong."""
    drives, outputs, horizon = sizes.inputs + sizes.disturbances, sizes.outputs, sizes.horizon
    model = read_model(arrays, drives, outputs)
    delays = checked_array(arrays, "delays", outputs, drives).astype(np.int64)
    jacobian = read_jacobian(arrays, model) if "jacobian.A" in arrays else None
    source = None
    if jacobian is not None and not _has_covariance(arrays, "step1.covariance"):
        correction = _rows(arrays, "correction", horizon, outputs, drives) if "correction" in arrays else None
        source = Propagation(model, jacobian, horizon, delays, correction)
    fit, raw_coverage, coverage, widening = (
        checked_array(arrays, f"checks.{name}", horizon, outputs, finite=False)
        for name in ("fit", "raw_coverage", "coverage", "widening")
    )
    changes = "disturbance_changes"
    return Identified(
        _scaling(arrays, "drives", drives),
        _scaling(arrays, "outputs", outputs),
        model,
        tuple(_predictor(arrays, k, model, source) for k in range(1, horizon + 1)),
        delays,
        words.estimator,
        words.reason,
        Checks(words.held_out_rows, words.checked_level, fit, raw_coverage, coverage, widening),
        words.findings,
        jacobian,
        read_sample(arrays, sizes) if "sample.innovations" in arrays else None,
        _covariance(arrays, changes, horizon * sizes.disturbances) if _has_covariance(arrays, changes) else None,
    )


def _scaling(arrays: Arrays, prefix: str, count: int) -> Scaling:
    scaling = Scaling(*(checked_array(arrays, f"{prefix}.{field.name}", count) for field in fields(Scaling)))
    if scaling.spread.min() <= 0:
        raise ValueError(f"{prefix}.spread is not positive")
    return scaling


def read_model(arrays: Arrays, drives: int, outputs: int) -> Model:
    order, states = len(arrays["model.A"]), len(arrays["model.readout"])
    model = Model(
        checked_array(arrays, "model.A", order, order),
        checked_array(arrays, "model.B", order, drives),
        checked_array(arrays, "model.C", outputs, order),
        checked_array(arrays, "model.K", order, outputs),
        _covariance(arrays, "model.S", outputs),
        checked_array(arrays, "model.drift", order),
        checked_array(arrays, "model.readout", states, order + outputs),
        _covariance(arrays, "model.state_error", states) if "model.state_error" in arrays else None,
    )
    if np.linalg.eigvalsh(model.S).min() <= 0:
        raise ValueError("model.S is not positive definite")
    return model


def read_jacobian(arrays: Arrays, model: Model) -> ModelJacobian:
    count, order = len(arrays["jacobian.drift"]), len(model.A)
    shapes = model.A.shape, model.B.shape, model.C.shape, (order,), (order, len(model.readout)), (order,)
    parts = zip(fields(ModelJacobian), shapes, strict=True)
    return ModelJacobian(*(checked_array(arrays, f"jacobian.{field.name}", count, *shape) for field, shape in parts))


def read_sample(arrays: Arrays, sizes: Sizes) -> NoiseSample:
    innovations = _rows(arrays, "sample.innovations", sizes.outputs, finite=False)
    disturbances = checked_array(arrays, "sample.disturbances", len(innovations), sizes.disturbances, finite=False)
    if np.isinf(innovations).any() or np.isinf(disturbances).any():
        raise ValueError("its sample of the log holds an infinite value")
    return NoiseSample(innovations, disturbances)


def _predictor(arrays: Arrays, k: int, model: Model, source: Propagation | None) -> Predictor:
    outputs, width = len(model.C), 1 + len(model.readout) + k * model.B.shape[1]
    return Predictor(
        checked_array(arrays, f"step{k}.gain", outputs, width),
        PropagatedCovariance(source, k) if source else _covariance(arrays, f"step{k}.covariance", outputs * width),
        _covariance(arrays, f"step{k}.noise", outputs),
        _covariance(arrays, f"step{k}.forecast", outputs),
    )


def _has_covariance(arrays: Arrays, name: str) -> bool:
    return name in arrays or f"{name}.lower" in arrays


def _covariance(arrays: Arrays, name: str, size: int) -> Matrix:
    if f"{name}.lower" in arrays:
        entries = checked_array(arrays, f"{name}.lower", size * (size + 1) // 2)
        matrix, lower = np.empty((size, size)), np.tri(size, dtype=bool)
        matrix[lower] = matrix.T[lower] = entries
    else:
        matrix = checked_array(arrays, name, size, size)
    if matrix.diagonal().min() < -1e-9 * abs(matrix.diagonal().max()):
        raise ValueError(f"{name} has a negative variance")
    return matrix


def _rows(arrays: Arrays, name: str, *shape: int, finite: bool = True) -> Matrix:
    """An array whose first axis may have any length."""
    return checked_array(arrays, name, len(arrays[name]), *shape, finite=finite)


def checked_array(arrays: Arrays, name: str, *shape: int, finite: bool = True) -> Matrix:
    array = arrays[name]
    if array.shape != shape or array.dtype.kind not in "fi":
        raise ValueError(f"{name} is not an array of numbers of shape {shape}")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} holds a value that is not finite")
    return np.ascontiguousarray(array, dtype=float)
