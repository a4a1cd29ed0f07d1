"""The worker's job of designing from rows that were just recorded."""

import hashlib
from dataclasses import replace
from pathlib import Path

from msgspec import Struct

from controller.data.log import Log
from controller.problem.findings import Finding
from controller.problem.tables import Problem
from controller.synthesis.design import Design


class Redesign(Struct, frozen=True, kw_only=True):
    """A summary of a design that is in a file."""

    fingerprint: str
    grade: str  # the design's verdict: "good", "caution" or "poor"
    stable: bool  # whether its loop is stable on its own model
    findings: tuple[Finding, ...]
    verdict: str | None  # of `verify`: "pass", "fail" or "undecided". None if it was not asked for


def design_from_rows(problem: Problem, log: Log) -> Design:
    """Diagnose recorded rows, in which NaN is a value that is not known, and return the assessed design from them."""
    from controller.assess.assessment import assess
    from controller.data.diagnosis.diagnose import diagnosed
    from controller.data.diagnosis.slow_sensors import with_slow_sensors
    from controller.synthesis.design import build_design

    log = diagnosed(with_slow_sensors(problem, log), lambda row: f"row {row + 1}")
    log = replace(log, sha256=hashlib.sha256(log.stacked().tobytes()).hexdigest())
    return assess(build_design(problem, log), problem).design


def saved(design: Design, out: Path, trials: int = 0) -> Redesign:
    """Verify an assessed design with so many ``trials``, write it to the file ``out``, and summarise it."""
    from controller.assess.grading import grade_design, output_checks
    from controller.storage.designfile import fingerprint, save_design
    from msmpc.verification.verifying import verify

    checks = design.identified.checks
    grade = grade_design(output_checks(design), int(checks.rows), checks.level, design.findings, design.has_log).grade
    stable = all(finding.code != "loop_unstable" for finding in design.findings)
    verdict = verify(design, trials=trials, jobs=1).verdict if trials and stable else None
    save_design(design, out)
    return Redesign(
        fingerprint=fingerprint(design), grade=grade, stable=stable, findings=design.findings, verdict=verdict
    )
