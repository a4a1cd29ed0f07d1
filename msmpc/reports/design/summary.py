"""The figures of a design and the verdict on them, which the terminal, ``--json`` and the page all show."""

from typing import Literal

import numpy as np
from msgspec import Struct

from controller.assess.assessment import Assessment
from controller.assess.gains import PlantResponses
from controller.assess.grading import DesignGrade, OutputChecks, grade_design, output_checks
from controller.assess.loop import LoopChecks, Tracking
from controller.assess.safe_inputs import SafeOutcome
from controller.assess.stability import Margins
from controller.data.log import Log
from controller.problem.findings import Finding
from controller.problem.tables import Problem, Tolerance
from controller.synthesis.design import BackoffProfile, tightening_profile
from msmpc.reports.design.plant import PlantFigures, plant_figures


class LimitBackoff(Struct):
    """How far inside a limit the controller keeps its prediction."""

    name: str
    probability: float
    by_noise: list[float]  # for each step ahead, in the limit's units
    by_model: list[float]
    share: float  # of ``share_of``, at the step that takes most
    share_of: Literal["width", "logged_range"]


class LoopFigures(Struct):
    """The closed loop while no limit binds. An infinite margin is null in JSON; an unstable loop has no margins."""

    stable: bool
    where: str  # for a nonlinear model, the least robust operating point, which these figures are of
    largest_pole: float
    unstable_share: float  # of the models drawn from the design's uncertainty
    margins: dict[str, Margins]  # by input
    tracking: dict[str, Tracking]  # by output with a set-point


class DesignSummary(Struct):
    """All that ``design --json`` prints."""

    verdict: DesignGrade
    has_log: bool  # False if the model was given
    rows: int | None  # None if the log is not at hand
    period: float
    horizon: int
    order: int
    estimator: str
    reason: str
    held_out_rows: int
    level: float
    outputs: dict[str, OutputChecks]
    plant: PlantFigures
    limits: list[LimitBackoff]
    closed_loop: LoopFigures | None  # None without a set-point
    tolerance: Tolerance  # that the loop is tuned for
    safe: SafeOutcome
    step_s: float  # from the readings to the answer, on this machine
    findings: tuple[Finding, ...]
    log_sha256: str
    problem: Problem  # with the defaults filled in


def summarise_design(assessment: Assessment, log: Log | None) -> DesignSummary:
    """Collect the figures of an assessed design."""
    design, loop = assessment.design, assessment.loop
    found, checks, outputs = design.identified, design.identified.checks, output_checks(design)
    return DesignSummary(
        verdict=grade_design(outputs, int(checks.rows), checks.level, design.findings, design.has_log),
        has_log=design.has_log,
        rows=int(np.isfinite(log.drives if min(log.spacing) > 1 else log.outputs).any(axis=1).sum()) if log else None,
        period=design.period,
        horizon=design.horizon,
        order=len(found.model.A),
        estimator=found.estimator,
        reason=found.reason,
        held_out_rows=int(checks.rows),
        level=float(checks.level),
        outputs=outputs,
        plant=plant_figures(design, PlantResponses.of(found)),
        limits=[_limit_backoff(backoff, log) for backoff in tightening_profile(design)],
        closed_loop=_loop_figures(loop) if loop else None,
        tolerance=design.tolerance,
        safe=assessment.safe,
        step_s=assessment.step_seconds,
        findings=design.findings,
        log_sha256=design.log_sha256,
        problem=design.problem,
    )


def _loop_figures(loop: LoopChecks) -> LoopFigures:
    return LoopFigures(loop.stable, loop.where.strip(), loop.pole, loop.unstable_share, loop.margins, loop.tracking)


def _limit_backoff(backoff: BackoffProfile, log: Log | None) -> LimitBackoff:
    limit, closed = backoff.limit, bool(np.isfinite(backoff.width) and backoff.width > 0)
    whole = backoff.width if closed else np.nan
    if log and not closed:
        total = log.outputs[:, [*map(log.output_names.index, limit.coefficients)]] @ [*limit.coefficients.values()]
        whole = np.fmax.reduce(total) - np.fmin.reduce(total)
    share = float(len(limit.sides) * backoff.total.max() / (whole or np.nan))
    by_noise, by_model = backoff.by_noise.tolist(), backoff.by_model.tolist()
    return LimitBackoff(limit.name, limit.probability, by_noise, by_model, share, "width" if closed else "logged_range")
