"""What a design is worth, as figures and a verdict. The terminal, ``--json`` and the page all show this."""

from typing import Literal

import msgspec
import numpy as np
from msgspec import Struct

from controller.assess.assessment import Assessment, assess
from controller.assess.grading import DesignGrade, OutputChecks, grade_design, output_checks
from controller.assess.loop import LoopChecks, Tracking
from controller.assess.safe_inputs import SafeOutcome
from controller.assess.stability import Margins
from controller.data.log import Log
from controller.problem.findings import Finding
from controller.problem.tables import Problem, Tolerance
from controller.synthesis.design import Design, RoomTaken, tightening_profile


class LimitBackoff(Struct):
    name: str
    probability: float
    by_noise: list[float]  # for each step ahead, in the limit's units
    by_model: list[float]
    share: float  # of ``share_of``, at the step that takes most
    share_of: Literal["width", "logged_range"]

    @property
    def most(self) -> float:
        return float(np.max(np.add(self.by_noise, self.by_model)))


class LoopFigures(Struct):
    """While no limit binds. An infinite margin is null in JSON, and an unstable loop has no margins."""

    stable: bool
    where: str  # for a nonlinear model, the least robust operating point, which these figures are of
    largest_pole: float
    unstable_share: float  # of the models drawn from the design's uncertainty
    margins: dict[str, Margins]  # by input
    tracking: dict[str, Tracking]  # by output with a set-point


class DesignSummary(Struct):
    verdict: DesignGrade
    rows: int
    period: float
    horizon: int
    order: int
    estimator: str
    reason: str
    held_out_rows: int
    level: float
    outputs: dict[str, OutputChecks]
    limits: list[LimitBackoff]
    closed_loop: LoopFigures | None  # None without a set-point
    tolerance: Tolerance  # that the loop is tuned for
    safe: SafeOutcome
    step_s: float  # from the readings to the answer, on this machine
    findings: tuple[Finding, ...]
    log_sha256: str
    problem: Problem  # with the defaults filled in


def summarise_design(design: Design, log: Log, assessment: Assessment | None = None) -> DesignSummary:
    assessment = assessment or assess(design)
    design = assessment.design
    found, checks = design.identified, design.identified.checks
    outputs = output_checks(design)
    return DesignSummary(
        verdict=grade_design(outputs, int(checks.rows), checks.level, design.findings),
        rows=int(np.isfinite(log.outputs).any(axis=1).sum()),
        period=design.period,
        horizon=design.horizon,
        order=len(found.model.A),
        estimator=found.estimator,
        reason=found.reason,
        held_out_rows=int(checks.rows),
        level=float(checks.level),
        outputs=outputs,
        limits=[_limit_backoff(taken, log) for taken in tightening_profile(design)],
        closed_loop=None if assessment.loop is None else _loop_figures(assessment.loop),
        tolerance=design.tolerance,
        safe=assessment.safe,
        step_s=assessment.step_seconds,
        findings=design.findings,
        log_sha256=design.log_sha256,
        problem=design.problem,
    )


def as_json(summary: DesignSummary) -> str:
    """NaN becomes null."""
    return msgspec.json.format(msgspec.json.encode(summary, enc_hook=lambda number: number.item())).decode()


def shown_steps(horizon: int) -> list[int]:
    """The steps ahead for which tables give figures."""
    return sorted({1, min(10, horizon), horizon})


def _loop_figures(loop: LoopChecks) -> LoopFigures:
    return LoopFigures(loop.stable, loop.where.strip(), loop.pole, loop.unstable_share, loop.margins, loop.tracking)


def _limit_backoff(taken: RoomTaken, log: Log) -> LimitBackoff:
    limit, closed = taken.limit, bool(np.isfinite(taken.width) and taken.width > 0)
    whole = taken.width if closed else _logged_range(limit.coefficients, log)
    share = float(len(limit.sides) * taken.total.max() / (whole or np.nan))
    by_noise, by_model = taken.by_noise.tolist(), taken.by_model.tolist()
    return LimitBackoff(limit.name, limit.probability, by_noise, by_model, share, "width" if closed else "logged_range")


def _logged_range(coefficients: dict[str, float], log: Log) -> float:
    total = log.outputs[:, list(map(log.output_names.index, coefficients))] @ list(coefficients.values())
    return float(np.fmax.reduce(total) - np.fmin.reduce(total))
