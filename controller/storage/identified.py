"""An identified model as the named arrays of a design file. Reading checks each array's values.

Format 1 holds each step's covariance in full. Format 2 holds its lower triangle, or none at all where it follows from
the model's Jacobian. It adds that Jacobian, a sample of the log's noise, and the moments of the disturbances' changes.
An array can be read only once ``identified_shapes`` gives its shape.
"""

import math
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from msgspec import Struct

from controller.arrays import Matrix
from controller.identify.model import Checks, Identified, Model, ModelJacobian, NoiseSample, Predictor, Scaling
from controller.identify.predictors.propagated import PropagatedCovariance, Propagation
from controller.problem.findings import Finding
from controller.storage.npz import Archive, Shapes
from controller.storage.shapes import CHECKS, NONLINEAR

Arrays = dict[str, Any]
Part = TypeVar("Part", Scaling, Model, ModelJacobian, NoiseSample)

_COVARIANCES = ("S", "state_error", "noise", "forecast", "covariance", "disturbance_changes")  # by a name's last part


class ModelDescription(Struct):
    """The parts of an ``Identified`` that are stored as JSON, since they are not arrays."""

    estimator: str
    reason: str
    held_out_rows: int
    checked_level: float
    model_findings: tuple[Finding, ...]


def part_arrays(owner: object, *prefixes: str) -> Arrays:
    """Return the arrays in some of an object's dataclasses, under names such as ``model.A``. None is left out."""
    parts = {prefix: part for prefix in prefixes if (part := getattr(owner, prefix)) is not None}
    values = {_key(prefix, f.name): getattr(part, f.name) for prefix, part in parts.items() for f in fields(part)}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def read_part(kind: type[Part], arrays: Arrays, prefix: str) -> Part:
    """Rebuild a dataclass from its ``part_arrays``."""
    values: list[Any] = [arrays.get(_key(prefix, field.name)) for field in fields(kind)]
    return kind(*values)


def _key(prefix: str, field: str) -> str:
    return f"{prefix}.{'spread' if field == 'std' else field}"


def identified_arrays(found: Identified) -> Arrays:
    arrays = {"delays": found.delays} | part_arrays(found, "drives", "outputs", "model", "checks", "jacobian", "sample")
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
    same_delays = np.all(found.delays == source.delays)
    return source if shared and same_model and same_delays and source.horizon == len(found.predictors) else None


def _packed(name: str, matrix: Matrix) -> dict[str, Matrix]:
    """Store a matrix as its lower triangle if it is exactly symmetric, and else in full."""
    if np.array_equal(matrix, matrix.T):
        return {f"{name}.lower": matrix[np.tri(len(matrix), dtype=bool)]}
    return {name: matrix}


def read_arrays(archive: Archive, shapes: Shapes) -> Arrays:
    """Unpack the arrays of these shapes as floats, with each triangle made whole. A wrong value raises ValueError."""
    arrays = {}
    for name, stored in archive.numbers(shapes):
        array = np.ascontiguousarray(stored, dtype=float)
        if name.endswith(".lower"):
            name, array = name.removesuffix(".lower"), _symmetric(array)
        _check_values(name, array)
        arrays[name] = array
    return arrays


def _symmetric(triangle: Matrix) -> Matrix:
    size = math.isqrt(2 * len(triangle))
    matrix, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    matrix[lower] = matrix.T[lower] = triangle
    return matrix


def _check_values(name: str, array: Matrix) -> None:
    """Check an array, or a stack of them. The checks may hold any value, and the sample of the log NaN for a gap."""
    prefix, _, part = name.removeprefix(NONLINEAR).rpartition(".")
    if prefix == "sample" and np.isinf(array).any():
        raise ValueError("its sample of the log holds an infinite value")
    if prefix not in ("checks", "sample") and not np.isfinite(array).all():
        raise ValueError(f"{name} holds a value that is not finite")
    if part in _COVARIANCES:
        variances = array.diagonal(axis1=-2, axis2=-1)
        if np.any(variances.min(axis=-1) < -1e-9 * np.abs(variances.max(axis=-1))):
            raise ValueError(f"{name} has a negative variance")
    if part == "S" and np.linalg.eigvalsh(array).min() <= 0:
        raise ValueError(f"{name} is not positive definite")
    if part == "spread" and array.min() <= 0:
        raise ValueError(f"{name} is not positive")


def read_identified(arrays: Arrays, horizon: int, text: ModelDescription) -> Identified:
    """Build an identified model from the arrays that ``identified_shapes`` names."""
    model, delays = read_part(Model, arrays, "model"), arrays["delays"].astype(np.int64)
    jacobian = read_part(ModelJacobian, arrays, "jacobian") if "jacobian.A" in arrays else None
    source = None
    if jacobian is not None and "step1.covariance" not in arrays:
        source = Propagation(model, jacobian, horizon, delays, arrays.get("correction"))
    return Identified(
        read_part(Scaling, arrays, "drives"),
        read_part(Scaling, arrays, "outputs"),
        model,
        tuple(_predictor(arrays, k, source) for k in range(1, horizon + 1)),
        delays,
        text.estimator,
        text.reason,
        Checks(text.held_out_rows, text.checked_level, *(arrays[f"checks.{name}"] for name in CHECKS)),
        text.model_findings,
        jacobian,
        read_part(NoiseSample, arrays, "sample") if "sample.innovations" in arrays else None,
        arrays.get("disturbance_changes"),
    )


def _predictor(arrays: Arrays, k: int, source: Propagation | None) -> Predictor:
    uncertainty = PropagatedCovariance(source, k) if source else arrays[f"step{k}.covariance"]
    return Predictor(arrays[f"step{k}.gain"], uncertainty, arrays[f"step{k}.noise"], arrays[f"step{k}.forecast"])
