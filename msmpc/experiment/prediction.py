"""A design's predictions of a log, as a table."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd

from controller.data.diagnosis.slow_sensors import with_slow_sensors
from controller.data.load import read_whole
from controller.identify.nonlinear.forecast import bands, free_run
from controller.identify.slow.age import moved_back
from controller.problem.findings import Finding
from controller.synthesis.design import Design
from controller.wording import counted
from protocol.errors import InputError
from protocol.process.csvlog import escape_cell

_BLOCK = 100_000  # lines


def predict_log(
    design: Design, path: Path, ahead: int, level: float, known: int | None = None
) -> tuple[pd.DataFrame, tuple[Finding, ...]]:
    """Return a table with a line for each data row and output that can be predicted, and the findings about it.

    With ``known``, only so many first rows' readings are used, and the rest is a free run.
    """
    log, rows = read_whole(design.problem, path)
    found, deviations = design.identified, -NormalDist().inv_cdf((1 - level) / 2)
    settings = design.problem.outputs.values()
    if any(output.interval for output in settings):
        log = with_slow_sensors(design.problem, log)
    # The model is that of the plant, so a late reading is predicted for the time when it was true.
    ages = [round((output.age or 0.0) / log.period) for output in settings]
    timely = replace(log, outputs=moved_back(log.outputs, ages))
    parts = bands(found, timely, ahead, deviations) if known is None else free_run(found, timely, known, deviations)
    mean, low, high = (moved_back(part, [-age for age in ages]) for part in parts)
    samples, outputs = np.nonzero(np.isfinite(low + high) & (rows >= 0)[:, None])
    if not len(samples):
        cause = f"no row has {ahead} rows with all inputs before it"
        raise InputError(f"{path}: {cause}. Give a longer log, or a smaller --ahead.")
    columns = {
        "row": rows[samples],
        "output": np.array([escape_cell(name) for name in log.output_names], dtype=object)[outputs],
        "measured": log.outputs[samples, outputs],
        "predicted": mean[samples, outputs],
        "low": low[samples, outputs],
        "high": high[samples, outputs],
    }
    findings = [found for found in log.findings if found.level == "warning" or found.code == "resampled"]
    if skipped := int(np.sum(np.isnan(mean[ahead + min(ages) :]).all(axis=1) & (rows[ahead + min(ages) :] >= 0))):
        message = f"There is no line for {counted(skipped, 'row')}, since an input in the steps before is not known."
        findings.append(Finding("not_predicted", "note", message, "Fill in the inputs to predict those too."))
    return pd.DataFrame(columns).sort_values("row", kind="stable"), tuple(findings)


def csv_blocks(table: pd.DataFrame) -> Iterator[str]:
    """Yield the table as CSV in blocks of lines, each without its last line end."""
    for first in range(0, len(table), _BLOCK):
        yield table[first : first + _BLOCK].to_csv(index=False, header=first == 0, lineterminator="\n")[:-1]
