"""The design file: one ``.npz`` of plain arrays, with a JSON text for all that is not an array."""

import dataclasses
import hashlib
import io
import os
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from controller.problem.checks import check_problem
from controller.problem.findings import Finding
from controller.problem.tables import Problem
from controller.storage.canonical import problem_bytes
from controller.storage.files import write_whole
from controller.storage.identified import ModelDescription, identified_arrays, read_arrays, read_identified
from controller.storage.nonlinear import nonlinear_arrays, read_nonlinear
from controller.storage.npz import Archive, OversizedError
from controller.storage.shapes import LONGEST_DESCRIPTION, Sizes, identified_shapes, nonlinear_shapes
from controller.synthesis.design import Design, tuned
from controller.synthesis.tuning import LoopTuning
from protocol.errors import InputError, MsmpcError

FORMAT_VERSION = 4
_NONLINEAR_VERSION = 3  # it is format 2 with a nonlinear model. From format 4 on, the description says so
_REMEDY = "Make it again with `msmpc design`."


class _Description(ModelDescription):
    problem: Problem
    log_sha256: str
    findings: tuple[Finding, ...]
    nonlinear: bool = False
    tuning: LoopTuning | None = None
    found_ages: tuple[str, ...] = ()


def save_design(design: Design, path: Path | str) -> None:
    """Write a design to a file, whole or not at all. ``load_design`` and every command read it.

    Args:
        design: What ``design`` or ``load_design`` returned.
        path: The file, usually ending in ``.npz``. One that exists is replaced.
    """
    if not isinstance(design, Design) or not isinstance(path, str | os.PathLike):
        raise InputError('save_design takes a design and then a path, as in save_design(design, "design.npz").')
    write_whole(Path(path), design_bytes(design))


def design_bytes(design: Design) -> bytes:
    """Return the content of a design's file."""
    found = design.identified
    model = found.estimator, found.reason, int(found.checks.rows), float(found.checks.level), found.findings
    law = found.nonlinear is not None, design.tuning, design.found_ages
    description = _Description(*model, design.problem, design.log_sha256, design.findings, *law)
    text = msgspec.json.encode(description, enc_hook=lambda number: number.item()).decode()
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "description": text, **identified_arrays(found)}
    if found.nonlinear is not None:
        arrays |= nonlinear_arrays(found.nonlinear)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def fingerprint(design: Design) -> str:
    """Return a short hash of a design's problem and predictors. Run logs and saved settings name a design by it."""
    digest = hashlib.sha256(problem_bytes(design.problem))
    for predictor in design.identified.predictors:
        digest.update(predictor.gain.tobytes() + predictor.noise.tobytes())
    if (nonlinear := design.identified.nonlinear) is not None:
        digest.update(nonlinear.tables.tobytes() + b"".join(item.model.tobytes() for item in nonlinear.maps))
    return digest.hexdigest()[:16]


def as_design(given: object, function: str) -> Design:
    """Return the design that a public ``function`` was given, either as it is or as the path of its file."""
    if isinstance(given, str | os.PathLike):
        return load_design(Path(given))
    if not isinstance(given, Design):
        raise InputError(f"{function} takes a design, or the path of its file. Get one from msmpc.design.")
    return given


def load_design(path: Path | str) -> Design:
    """Read a design of any format from a file. Raise InputError if it is damaged, oversized or not a design."""
    try:
        file = io.FileIO(path)
    except OSError as error:
        raise InputError(f"{path}: cannot read the design ({error.strerror}). Check the path.") from error
    with file:
        if file.read(2) != b"PK":
            raise InputError(f"{path}: this is not a design file. Make one with `msmpc design PROBLEM.toml -o FILE`.")
        try:
            archive = Archive(file)
            version = int(dict(archive.numbers({"format_version": ()}))["format_version"])
            design = _read(archive, version) if 1 <= version <= FORMAT_VERSION else None
        except OversizedError as error:
            raise InputError(f"{path}: the design is damaged or too large ({error}). {_REMEDY}") from error
        except MemoryError as error:
            raise MsmpcError(f"{path}: there is not enough memory to open the design. Free or allow more.") from error
        except Exception as error:  # zipfile, zlib and NumPy have a dozen ways to say that bytes are wrong
            cause = str(error.args[0] if error.args else type(error).__name__).rstrip(".")
            raise InputError(f"{path}: the design is damaged ({cause:.200}). {_REMEDY}") from error
    if design is None:
        raise InputError(
            f"{path}: the design has format {version}, and this msmpc reads 1 to {FORMAT_VERSION}. Upgrade msmpc."
        )
    return design if version == FORMAT_VERSION else _with_tuning(design)


def _read(archive: Archive, version: int) -> Design:
    text = msgspec.json.decode(archive.text("description", LONGEST_DESCRIPTION), type=_Description)
    problem = text.problem
    if version == 1 and problem.control.promise is None:
        problem = replace(problem, control=replace(problem.control, promise="plan"))
    _check_filled(problem)
    sizes = Sizes(len(problem.inputs), len(problem.disturbances), len(problem.outputs), problem.control.horizon or 0)
    nonlinear = text.nonlinear or version == _NONLINEAR_VERSION
    shapes = identified_shapes(archive, sizes) | (nonlinear_shapes(archive, sizes) if nonlinear else {})
    arrays = read_arrays(archive, shapes)
    found = read_identified(arrays, sizes.horizon, text)
    if nonlinear:
        found = dataclasses.replace(found, nonlinear=read_nonlinear(arrays, sizes, found))
    if text.tuning is not None:
        text.tuning.check(sizes.inputs, sizes.disturbances, sizes.outputs)
    if version == FORMAT_VERSION and (text.tuning is None) != (problem.control.promise == "plan"):
        raise ValueError("its tuning is not that of its control law")
    return Design(problem, found, text.log_sha256, text.findings, text.tuning, text.found_ages)


def _with_tuning(design: Design) -> Design:
    """Tune a design of an earlier format: it keeps its weights, and gets a filter for the default tolerance."""
    weights = [output.weight for output in design.problem.outputs.values()]
    were_defaults = np.allclose(np.array(weights) * design.identified.outputs.std**2, 1.0)
    return tuned(design, [False] * len(design.problem.inputs), were_defaults)


def _check_filled(problem: Problem) -> None:
    check_problem(problem)
    control = problem.control
    settings = [problem.data.period, control.horizon, control.offset_free, control.budget]
    settings += [value for u in problem.inputs.values() for value in (u.min, u.max, u.safe, u.move_weight)]
    if None in settings or any(output.weight is None for output in problem.outputs.values()):
        raise ValueError("its problem lacks a setting")
