"""Score designs on measured logs, for docs/reference/real-logs.md. Exit with 1 if a target is missed.

Each log is designed on its first 70 % with no model settings, and predicted ten steps ahead on the rest.
"""

import json
import statistics
import sys
import time
from argparse import ArgumentParser
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from controller.data.load import load_log
from controller.problem.findings import Finding
from controller.problem.tables import Problem
from controller.synthesis.design import build_design
from msmpc.experiment.prediction import predict_log
from msmpc.formats.tomlfile import convert_tables
from protocol.errors import InputError

AHEAD, LEVEL, DESIGN_SHARE = 10, 0.9, 0.7
DRIFT_GROWTH = 1.5  # of the error, from the rows that were fitted to the rows that were not
DRIFT_BIAS = 0.5  # the mean error's share of the root mean square error

# What index.json says only in words.
_DATA_SETTINGS: dict[str, dict[str, Any]] = {
    "industrial_dryer.dat": {"time": None},  # its first column counts samples
    "building_prbs.csv": {"time_unit": "h"},
    "motor_step.mat": {"period": None},
}


@dataclass(frozen=True)
class Score:
    """How well one output is predicted on the rows that were not fitted."""

    output: str
    fit: float  # percent, as are the next two
    arx_fit: float
    coverage: float
    growth: float
    bias: float

    @property
    def drifts(self) -> bool:
        return self.growth > DRIFT_GROWTH or abs(self.bias) > DRIFT_BIAS


@dataclass(frozen=True)
class LogOutcome:
    """One log's design and scores."""

    file: str
    summary: str  # of the design, or the reason for refusing one
    scores: tuple[Score, ...] = ()


def problem_of(entry: dict[str, Any], folder: Path, rows: int | None = None) -> Problem:
    """Return the smallest problem that names the columns of an entry of index.json."""
    data = {"file": str(folder / entry["file"]), "time": entry["time"], "period": entry["period"] or 1}
    tables: dict[str, Any] = {"data": data | {"rows": rows and [0, rows]} | _DATA_SETTINGS.get(entry["file"], {})}
    for kind in ("inputs", "disturbances", "outputs"):
        tables[kind] = {c if isinstance(c, str) else f"column {c}": {"column": c} for c in entry[kind]}
    return convert_tables(tables, Problem, entry["file"])


def outcome_of(entry: dict[str, Any], folder: Path) -> LogOutcome:
    """Design from a log and score it. A log without a baseline is designed whole, and not scored."""
    split = int(DESIGN_SHARE * entry["rows"]) if entry["arx_fit"] else None
    problem = problem_of(entry, folder, split)
    try:
        design = build_design(problem, load_log(problem))
    except InputError as error:
        return LogOutcome(entry["file"], f"refused: {error}")
    found = design.identified
    summary = f"{len(found.model.A)} | `{found.estimator}` | {_warnings(design.findings)}"
    if split is None:
        return LogOutcome(entry["file"], summary)
    table, _ = predict_log(design, folder / entry["file"], AHEAD, LEVEL)
    pairs = zip(problem.outputs, entry["arx_fit"], strict=True)
    return LogOutcome(entry["file"], summary, tuple(score(table[table.output == y], split, arx) for y, arx in pairs))


def score(table: pd.DataFrame, split: int, arx_fit: float) -> Score:
    """Score the rows from ``split`` on. ``table`` holds the lines of ``msmpc predict`` for one output."""
    table = table.dropna()
    error, rest = table.measured - table.predicted, table.row >= split
    measured = table.measured[rest]
    size, size_before = (float(np.sqrt(np.mean(error[rows] ** 2))) for rows in (rest, ~rest))
    return Score(
        output=table.output.iloc[0],
        fit=100 * (1 - size / measured.std(ddof=0)),
        arx_fit=arx_fit,
        coverage=100 * measured.between(table.low[rest], table.high[rest]).mean(),
        growth=size / size_before,
        bias=error[rest].mean() / size,
    )


def targets(scores: list[Score]) -> list[tuple[str, str, bool]]:
    """Return each target, what was measured, and whether that meets it."""
    close = sum(s.fit >= s.arx_fit - 5 for s in scores)
    lead = statistics.median(s.fit - s.arx_fit for s in scores)
    coverage = statistics.median(s.coverage for s in scores)
    covered, count = sum(s.coverage >= 75 for s in scores), len(scores)
    return [
        ("Fit at most 5 points below ARX, on 80 % of outputs", f"{close} of {count}", close >= 0.8 * count),
        ("Fit above ARX at the median", f"{lead:+.1f} points", lead > 0),
        ("Median coverage between 85 and 97 %", f"{coverage:.1f} %", 85 <= coverage <= 97),
        ("Coverage of 75 % or more, on 80 % of outputs", f"{covered} of {count}", covered >= 0.8 * count),
    ]


def tables_text(outcomes: list[LogOutcome]) -> str:
    """Format the targets, the scores and the designs as Markdown."""
    scores = [score for outcome in outcomes for score in outcome.scores]
    lines = ["| Target | Measured | Met |", "|---|--:|---|"]
    for target, measured, met in targets(scores) if scores else ():
        lines.append(f"| {target} | {measured} | {'yes' if met else 'NO'} |")
    lines += ["", "| Log | Output | Fit | ARX | Coverage | Growth | Bias | |", "|---|---|--:|--:|--:|--:|--:|---|"]
    lines += [
        f"| {outcome.file} | {s.output} | {s.fit:.1f} | {s.arx_fit:.1f} | {s.coverage:.0f} % | {s.growth:.1f} "
        f"| {s.bias:+.2f} | {'drifts' if s.drifts else ''} |"
        for outcome in outcomes
        for s in outcome.scores
    ]
    lines += ["", "| Log | States | Estimator | Warnings |", "|---|--:|---|---|"]
    return "\n".join(lines + [f"| {outcome.file} | {outcome.summary} |" for outcome in outcomes])


def _warnings(findings: tuple[Finding, ...]) -> str:
    return ", ".join(dict.fromkeys(f"`{finding.code}`" for finding in findings if finding.level == "warning"))


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("folder", nargs="?", type=Path, default=Path("../shared/logs"), help="with index.json")
    parser.add_argument("--only", action="append", metavar="TEXT", help="only the logs with this in the name")
    options = parser.parse_args()
    folder, only = options.folder, options.only
    if not (folder / "index.json").is_file():
        raise InputError(f"{folder} holds no index.json. docs/reference/real-logs.md lists the logs.")
    outcomes = []
    for entry in json.loads((folder / "index.json").read_text(encoding="utf-8")):
        if not only or any(text in entry["file"] for text in only):
            start = time.process_time()
            outcomes.append(outcome_of(entry, folder))
            print(f"{entry['file']}: {time.process_time() - start:.1f} s", file=sys.stderr)
    print(tables_text(outcomes))
    scores = [score for outcome in outcomes for score in outcome.scores]
    return bool(scores) and not all(met for *_, met in targets(scores))
