"""An identified model as the named arrays of a design file. Reading checks each array's values.

Format 1 holds each step's covariance in full. Format 2 holds its lower triangle, or none at all where it follows from
the model's Jacobian. It adds that Jacobian, a sample of the log's noise, and the moments of the disturbances' changes.
An array can be read only once ``identified_shapes`` gives its shape.
"""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from msgspec import Struct

from controller.arrays import Matrix
from controller.identify.model import Checks, Identified, Model, ModelJacobian, NoiseSample, Predictor, Scaling
from controller.identify.predictors.propagated import PropagatedCovariance, Propagation
from controller.problem.findings import Finding
from controller.storage.shapes import CHECKS, Sizes

Arrays = Mapping[str, Any]


class ModelDescription(Struct):
    """The parts of an ``Identified`` that are stored as JSON, since they are not arrays."""

    estimator: str
    reason: str
    held_out_rows: int
    checked_level: float
    model_findings: tuple[Finding, ...]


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
    """Return the source of every step's covariance, if the stored model, Jacobian and dead times reproduce it."""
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
    """Store a matrix as its lower triangle if it is exactly symmetric, and else in full."""
    if np.array_equal(matrix, matrix.T):
        return {f"{name}.lower": matrix[np.tri(len(matrix), dtype=bool)]}
    return {name: matrix}


def read_identified(arrays: Arrays, sizes: Sizes, text: ModelDescription) -> Identified:
    """Build an identified model from arrays of the ``identified_shapes``. A wrong value raises ValueError."""
    horizon, scalings = sizes.horizon, (_scaling(arrays, "drives"), _scaling(arrays, "outputs"))
    model, delays = read_model(arrays), checked_array(arrays, "delays").astype(np.int64)
    jacobian = read_jacobian(arrays) if "jacobian.A" in arrays else None
    source = None
    if jacobian is not None and not _has_covariance(arrays, "step1.covariance"):
        correction = checked_array(arrays, "correction") if "correction" in arrays else None
        source = Propagation(model, jacobian, horizon, delays, correction)
    fit, raw_coverage, coverage, widening = (checked_array(arrays, f"checks.{name}", finite=False) for name in CHECKS)
    return Identified(
        *scalings,
        model,
        tuple(_predictor(arrays, k, source) for k in range(1, horizon + 1)),
        delays,
        text.estimator,
        text.reason,
        Checks(text.held_out_rows, text.checked_level, fit, raw_coverage, coverage, widening),
        text.model_findings,
        jacobian,
        read_sample(arrays) if "sample.innovations" in arrays else None,
        _covariance(arrays, "disturbance_changes") if _has_covariance(arrays, "disturbance_changes") else None,
    )


def _scaling(arrays: Arrays, prefix: str) -> Scaling:
    scaling = Scaling(*(checked_array(arrays, f"{prefix}.{field.name}") for field in fields(Scaling)))
    if scaling.spread.min() <= 0:
        raise ValueError(f"{prefix}.spread is not positive")
    return scaling


def read_model(arrays: Arrays) -> Model:
    noise = _covariance(arrays, "model.S")
    if np.linalg.eigvalsh(noise).min() <= 0:
        raise ValueError("model.S is not positive definite")
    A, B, C, K, drift, readout = (
        checked_array(arrays, f"model.{name}") for name in ("A", "B", "C", "K", "drift", "readout")
    )
    state_error = _covariance(arrays, "model.state_error") if "model.state_error" in arrays else None
    return Model(A, B, C, K, noise, drift, readout, state_error)


def read_jacobian(arrays: Arrays) -> ModelJacobian:
    return ModelJacobian(*(checked_array(arrays, f"jacobian.{field.name}") for field in fields(ModelJacobian)))


def read_sample(arrays: Arrays) -> NoiseSample:
    parts = [checked_array(arrays, f"sample.{field.name}", finite=False) for field in fields(NoiseSample)]
    if any(np.isinf(part).any() for part in parts):
        raise ValueError("its sample of the log holds an infinite value")
    return NoiseSample(*parts)


def _predictor(arrays: Arrays, k: int, source: Propagation | None) -> Predictor:
    return Predictor(
        checked_array(arrays, f"step{k}.gain"),
        PropagatedCovariance(source, k) if source else _covariance(arrays, f"step{k}.covariance"),
        _covariance(arrays, f"step{k}.noise"),
        _covariance(arrays, f"step{k}.forecast"),
    )


def _has_covariance(arrays: Arrays, name: str) -> bool:
    return name in arrays or f"{name}.lower" in arrays


def _covariance(arrays: Arrays, name: str) -> Matrix:
    if f"{name}.lower" in arrays:
        entries = checked_array(arrays, f"{name}.lower")
        size = math.isqrt(2 * len(entries))
        matrix, lower = np.empty((size, size)), np.tri(size, dtype=bool)
        matrix[lower] = matrix.T[lower] = entries
    else:
        matrix = checked_array(arrays, name)
    if matrix.diagonal().min() < -1e-9 * abs(matrix.diagonal().max()):
        raise ValueError(f"{name} has a negative variance")
    return matrix


def checked_array(arrays: Arrays, name: str, finite: bool = True) -> Matrix:
    array = arrays[name]
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} holds a value that is not finite")
    return np.ascontiguousarray(array, dtype=float)
