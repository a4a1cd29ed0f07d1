"""How well designs would have predicted a run."""

from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path, PurePath
from statistics import NormalDist

import numpy as np

from controller.arrays import Vector
from controller.data.log import Log
from controller.identify.model import CHECKED_LEVEL
from controller.identify.nonlinear.forecast import bands
from controller.storage.designfile import fingerprint
from controller.synthesis.design import Design
from controller.wording import listed, quoted
from msmpc.reports.run.analysis.figures import Prediction
from msmpc.reports.run.analysis.quality import sound_readings
from msmpc.reports.run.data import RunData
from protocol.errors import InputError
from protocol.wire.fitting import PERIOD_TOLERANCE

FAR_AHEAD = 10  # steps beyond the dead time, where the horizons allow
_LONGEST_GAP = 200  # rows without values, after which a filter has forgotten all


def predictions(run: RunData, designs: dict[Path, Design]) -> Iterator[Prediction]:
    """All are judged at the same steps ahead. None has the running controller's offset estimate to help it."""
    dead_time = max(int(design.identified.delays.max()) for design in designs.values())
    steps = sorted({1, min(dead_time + FAR_AHEAD, *(design.horizon for design in designs.values()))})
    for path, design in designs.items():
        log, mark = _log(run, design, path), fingerprint(design)
        files = design.problem.data.file or ()
        fitted = any(fnmatch(PurePath(run.name).name, name) for name in ([files] if isinstance(files, str) else files))
        errors, coverage = np.transpose([_judged(design, log, ahead) for ahead in steps], (1, 2, 0)).tolist()
        file = str(path).encode(errors="replace").decode()
        for name, *figures in zip(log.output_names, errors, coverage, strict=True):
            yield Prediction(file, mark, mark in run.designs, fitted, name, steps, *figures)


def _judged(design: Design, log: Log, ahead: int) -> tuple[Vector, Vector]:
    """Each output's RMS error, and the share of its readings within the band."""
    if len(log.outputs) <= ahead:
        return np.full(len(log.output_names), np.nan), np.full(len(log.output_names), np.nan)
    mean, low, high = bands(design.identified, log, ahead, NormalDist().inv_cdf((1 + CHECKED_LEVEL) / 2))
    errors = np.abs(log.outputs - mean)
    counts = np.isfinite(errors).sum(axis=0)
    counts = np.where(counts, counts, np.nan)
    inside = (low <= log.outputs) & (log.outputs <= high)
    return np.sqrt(np.nansum(errors**2, axis=0) / counts), inside.sum(axis=0) / counts


def _log(run: RunData, design: Design, path: Path) -> Log:
    """The run on an even grid, with the design's signals."""
    problem = design.problem
    lacking = [name for name in problem.inputs if name not in run.applied]
    lacking += [name for name in (*problem.outputs, *problem.disturbances) if name not in run.measured]
    if lacking:
        raise InputError(
            f"{path}: {run.name} has no {listed(map(quoted, lacking), 'or')}. Give a design of that plant."
        )
    if abs(design.period - run.period) > PERIOD_TOLERANCE * run.period:
        raise InputError(
            f"{path}: its period is {design.period:g} s, and that of {run.name} is {run.period:g} s. "
            "Give a design of the same period."
        )
    rows = np.cumsum(np.where(run.restart, _LONGEST_GAP, run.advance.clip(max=_LONGEST_GAP)))
    inputs, count = len(problem.inputs), int(rows.max(initial=0)) + 1
    drives = np.full((count, inputs + len(problem.disturbances)), np.nan)
    outputs = np.full((count, len(problem.outputs)), np.nan)
    drives[rows - 1, :inputs] = np.transpose([run.applied[name] for name in problem.inputs])
    for column, name in zip([*outputs.T, *drives.T[inputs:]], [*problem.outputs, *problem.disturbances], strict=True):
        column[rows] = np.where(sound_readings(run, name) & np.isnan(run.rejected[name]), run.measured[name], np.nan)
    names = tuple(problem.inputs), tuple(problem.disturbances), tuple(problem.outputs)
    return Log(run.period, drives[1:], outputs[1:], *names)
