"""Running all the checks of a log that need no model."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import starmap

import numpy as np

from controller.data.diagnosis.excitation import excitation_findings
from controller.data.diagnosis.outliers import without_outliers
from controller.data.diagnosis.sensors import full_turn, sensor_findings
from controller.data.log import Log
from controller.problem import size_limits
from controller.problem.findings import Finding
from controller.wording import counted, quoted
from protocol.errors import InputError

_ROWS_PER_SIGNAL = 5  # fewer cannot even fit a first-order model and check it
_AMPLE_ROWS_PER_SIGNAL = 50
_AMPLE_READINGS = 25  # for each signal; a slow sensor's model has few parameters, and each reading says more


def diagnosed(log: Log, place: Callable[[int], str], on_change: bool = False) -> Log:
    """Remove a log's outliers and add its findings. Raise InputError if no sound design can come from it.

    ``place`` says where the user finds a sample. ``on_change`` says that each value was held until the next.
    """
    length = list(_length_findings(log))
    turns = {name: turn for name, x in zip(log.names, log.stacked().T, strict=True) if (turn := full_turn(x))}
    log = without_outliers(replace(log, findings=(*log.findings, *starmap(_wrapping, turns.items()))), place, turns)
    return replace(log, findings=(*log.findings, *length, *excitation_findings(log), *sensor_findings(log, on_change)))


def _wrapping(name: str, turn: float) -> Finding:
    message = f"{quoted(name)} wraps round: it jumps by {turn:.7g} at the ends of its range, which no model can follow."
    return Finding("wrapping", "warning", message, f"Give that signal wrap = {turn:.10g}.")


def _length_findings(log: Log) -> Iterator[Finding]:
    finite = np.isfinite(log.stacked())
    least = max(size_limits.MIN_ROWS, _ROWS_PER_SIGNAL * len(log.names))
    drives = log.drives.shape[1]
    for name, count, interval in zip(log.names, finite.sum(axis=0), (1.0,) * drives + log.spacing, strict=True):
        if not count:
            raise InputError(f"{quoted(name)} has no value in any row. Check its column, and data.rows.")
        if interval > 1:
            yield from _few_readings(name, int(count), drives)
        elif count < least <= len(finite):
            cause = f"{quoted(name)} has a value in only {counted(int(count), 'row')}, and at least {least} are needed"
            remedy = "Check its column, or set data.on_change if it shows only changes."
            raise InputError(f"too few rows: {cause}. {remedy}")
    if min(log.spacing) > 1:
        return
    rows = int(np.sum(finite[:, :drives].all(axis=1) & finite[:, drives:].any(axis=1)))
    ample = _AMPLE_ROWS_PER_SIGNAL * len(log.names)
    remedy = f"Log a longer experiment: {ample:,} rows or more, over ten times the plant's settling time."
    if rows < least:
        cause = f"the log has {counted(rows, 'usable row')}, and at least {least} are needed"
        raise InputError(f"too few rows: {cause}. {remedy}")
    if rows < ample:
        message = f"The log has only {rows} usable rows, so the model is rough and little is left to check it on."
        yield Finding("few_rows", "warning", message, remedy)


def _few_readings(name: str, count: int, drives: int) -> Iterator[Finding]:
    least, ample = max(size_limits.MIN_ROWS, _ROWS_PER_SIGNAL * (drives + 1)), _AMPLE_READINGS * (drives + 1)
    cause = f"{quoted(name)} has a new reading in only {counted(count, 'row')}"
    remedy = f"Log a longer experiment, with {ample:,} readings or more."
    if count < least:
        raise InputError(f"too few rows: {cause}, and at least {least} are needed. {remedy}")
    if count < ample:
        yield Finding("few_rows", "warning", f"{cause}, so its model is rough.", remedy)
