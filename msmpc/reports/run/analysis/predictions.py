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
from controller.identify.slow.age import moved_back
from controller.storage.designfile import fingerprint
from controller.synthesis.design import Design
from controller.wording import listed, quoted
from msmpc.reports.run.analysis.figures import Prediction
from msmpc.reports.run.analysis.quality import plausible_readings
from msmpc.reports.run.data import RunData
from protocol.errors import InputError
from protocol.wire.fitting import PERIOD_TOLERANCE

_FAR_AHEAD = 10  # steps beyond the dead time, where the horizons allow
_FORGETTING_ROWS = 200  # rows without values, after which a filter has forgotten all


def predictions(run: RunData, designs: dict[Path, Design]) -> Iterator[Prediction]:
    """Yield how well each design predicts each output, all at the same steps ahead and with no offset estimate."""
    dead_time = max(int(design.identified.delays.max()) for design in designs.values())
    steps = sorted({1, min(dead_time + _FAR_AHEAD, *(design.horizon for design in designs.values()))})
    for path, design in designs.items():
        log, identity = _as_log(run, design, path), fingerprint(design)
        files = design.problem.data.file or ()
        fitted = any(fnmatch(PurePath(run.name).name, name) for name in ([files] if isinstance(files, str) else files))
        errors, coverage = np.stack([_errors_and_coverage(design, log, ahead) for ahead in steps], axis=2).tolist()
        file = str(path).encode(errors="replace").decode()
        for name, *figures in zip(log.output_names, errors, coverage, strict=True):
            yield Prediction(file, identity, identity in run.designs, fitted, name, steps, *figures)


def _errors_and_coverage(design: Design, log: Log, ahead: int) -> tuple[Vector, Vector]:
    """Return each output's RMS error, and the share of its readings within the band."""
    if len(log.outputs) <= ahead:
        return np.full(len(log.output_names), np.nan), np.full(len(log.output_names), np.nan)
    mean, low, high = bands(design.identified, log, ahead, NormalDist().inv_cdf((1 + CHECKED_LEVEL) / 2))
    errors = np.abs(log.outputs - mean)
    counts = np.isfinite(errors).sum(axis=0)
    counts = np.where(counts, counts, np.nan)
    inside = (low <= log.outputs) & (log.outputs <= high)
    return np.sqrt(np.nansum(errors**2, axis=0) / counts), inside.sum(axis=0) / counts


def _as_log(run: RunData, design: Design, path: Path) -> Log:
    """Return the run as a log of the design's signals, with a row for each period."""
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
    rows = np.cumsum(np.where(run.restart, _FORGETTING_ROWS, run.advance.clip(max=_FORGETTING_ROWS)))
    inputs, count = len(problem.inputs), int(rows.max(initial=0)) + 1
    drives = np.full((count, inputs + len(problem.disturbances)), np.nan)
    outputs = np.full((count, len(problem.outputs)), np.nan)
    drives[rows - 1, :inputs] = np.transpose([run.applied[name] for name in problem.inputs])
    for column, name in zip([*outputs.T, *drives.T[inputs:]], [*problem.outputs, *problem.disturbances], strict=True):
        usable = plausible_readings(run, name) & np.isnan(run.rejected[name])
        column[rows] = np.where(usable, run.measured[name], np.nan)
    names = tuple(problem.inputs), tuple(problem.disturbances), tuple(problem.outputs)
    ages = [round((output.age or 0.0) / run.period) for output in problem.outputs.values()]
    return Log(run.period, drives[1:], moved_back(outputs[1:], ages), *names)
