"""The design file: one ``.npz`` of plain arrays, with a JSON text for all that is not an array."""

import hashlib
import io
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from controller.arrays import Matrix
from controller.data.log import Finding
from controller.identify.model import Checks, Identified, Model, Predictor, Scaling
from controller.problem.checks import check_problem
from controller.problem.tables import Problem
from controller.synthesis.design import Design
from msmpc.formats.canonical import problem_bytes
from msmpc.formats.files import write_whole
from protocol.errors import InputError

FORMAT_VERSION = 1
_REMEDY = "Make it again with `msmpc design`."


class _Description(msgspec.Struct):
    problem: Problem
    log_sha256: str
    estimator: str
    reason: str
    held_out_rows: int
    checked_level: float
    findings: tuple[Finding, ...]
    model_findings: tuple[Finding, ...]


def save_design(design: Design, path: Path | str) -> None:
    """Write a design, whole or not at all."""
    found = design.identified
    description = _Description(
        design.problem,
        design.log_sha256,
        found.estimator,
        found.reason,
        int(found.checks.rows),
        float(found.checks.level),
        design.findings,
        found.findings,
    )
    text = msgspec.json.encode(description, enc_hook=lambda number: number.item()).decode()
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "description": text, "delays": found.delays}
    parts = {"drives": found.drives, "outputs": found.outputs, "model": found.model, "checks": found.checks}
    parts |= {f"step{k}": predictor for k, predictor in enumerate(found.predictors, start=1)}
    for prefix, part in parts.items():
        values = {field.name: getattr(part, field.name) for field in fields(part)}  # type: ignore[arg-type]
        arrays |= {f"{prefix}.{name}": value for name, value in values.items() if isinstance(value, np.ndarray)}
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_whole(Path(path), buffer.getvalue())


def fingerprint(design: Design) -> str:
    """A short text that two designs share only if they control alike."""
    digest = hashlib.sha256(problem_bytes(design.problem))
    for predictor in design.identified.predictors:
        digest.update(predictor.gain.tobytes() + predictor.noise.tobytes())
    return digest.hexdigest()[:16]


def load_design(path: Path | str) -> Design:
    """The design in a file. One that is damaged, or is no design, is refused."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: cannot read the design ({error.strerror}). Check the path.") from error
    with file:
        if file.read(2) != b"PK":
            raise InputError(f"{path}: this is not a design file. Make one with `msmpc design PROBLEM.toml -o FILE`.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as arrays:
                version = int(arrays["format_version"])
                design = _read(arrays) if version == FORMAT_VERSION else None
        except Exception as error:  # zipfile, zlib and NumPy have a dozen ways to say that bytes are wrong
            cause = str(error.args[0] if error.args else type(error).__name__).rstrip(".")
            raise InputError(f"{path}: the design is damaged ({cause:.200}). {_REMEDY}") from error
    if design is None:
        raise InputError(
            f"{path}: the design has format {version}, and this msmpc reads {FORMAT_VERSION}. Upgrade msmpc."
        )
    return design


def _read(arrays: Mapping[str, Any]) -> Design:
    text = msgspec.json.decode(str(arrays["description"]), type=_Description)
    problem = text.problem
    _check_filled(problem)
    horizon, outputs = problem.control.horizon or 0, len(problem.outputs)
    drives = len(problem.inputs) + len(problem.disturbances)
    model = _model(arrays, drives, outputs)
    fit, raw_coverage, coverage, widening = (
        _array(arrays, f"checks.{name}", horizon, outputs, finite=False)
        for name in ("fit", "raw_coverage", "coverage", "widening")
    )
    identified = Identified(
        _scaling(arrays, "drives", drives),
        _scaling(arrays, "outputs", outputs),
        model,
        tuple(_predictor(arrays, k, 1 + len(model.readout) + k * drives, outputs) for k in range(1, horizon + 1)),
        _array(arrays, "delays", outputs, drives).astype(np.int64),
        text.estimator,
        text.reason,
        Checks(
            text.held_out_rows,
            text.checked_level,
            fit,
            raw_coverage,
            coverage,
            widening,
        ),
        text.model_findings,
    )
    return Design(problem, identified, text.log_sha256, text.findings)


def _check_filled(problem: Problem) -> None:
    check_problem(problem)
    control = problem.control
    settings = [problem.data.period, control.horizon, control.offset_free, control.budget]
    settings += [value for u in problem.inputs.values() for value in (u.min, u.max, u.safe, u.move_weight)]
    if None in settings or any(output.weight is None for output in problem.outputs.values()):
        raise ValueError("its problem lacks a setting")


def _scaling(arrays: Mapping[str, Any], prefix: str, count: int) -> Scaling:
    scaling = Scaling(*(_array(arrays, f"{prefix}.{field.name}", count) for field in fields(Scaling)))
    if scaling.spread.min() <= 0:
        raise ValueError(f"{prefix}.spread is not positive")
    return scaling


def _model(arrays: Mapping[str, Any], drives: int, outputs: int) -> Model:
    order, states = len(arrays["model.A"]), len(arrays["model.readout"])
    model = Model(
        _array(arrays, "model.A", order, order),
        _array(arrays, "model.B", order, drives),
        _array(arrays, "model.C", outputs, order),
        _array(arrays, "model.K", order, outputs),
        _covariance(arrays, "model.S", outputs),
        _array(arrays, "model.drift", order),
        _array(arrays, "model.readout", states, order + outputs),
        _covariance(arrays, "model.state_error", states) if "model.state_error" in arrays else None,
    )
    if np.linalg.eigvalsh(model.S).min() <= 0:
        raise ValueError("model.S is not positive definite")
    return model


def _predictor(arrays: Mapping[str, Any], k: int, width: int, outputs: int) -> Predictor:
    return Predictor(
        _array(arrays, f"step{k}.gain", outputs, width),
        _covariance(arrays, f"step{k}.covariance", outputs * width),
        _covariance(arrays, f"step{k}.noise", outputs),
        _covariance(arrays, f"step{k}.forecast", outputs),
    )


def _covariance(arrays: Mapping[str, Any], name: str, size: int) -> Matrix:
    matrix = _array(arrays, name, size, size)
    if matrix.diagonal().min() < -1e-9 * abs(matrix.diagonal().max()):
        raise ValueError(f"{name} has a negative variance")
    return matrix


def _array(arrays: Mapping[str, Any], name: str, *shape: int, finite: bool = True) -> Matrix:
    array = arrays[name]
    if array.shape != shape or array.dtype.kind not in "fi":
        raise ValueError(f"{name} is not an array of numbers of shape {shape}")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} holds a value that is not finite")
    return np.ascontiguousarray(array, dtype=float)
