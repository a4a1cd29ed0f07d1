"""The steps of identification in order, from a log to checked predictors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
from threadpoolctl import threadpool_limits

from controller.arrays import Matrix
from controller.data.log import Log
from controller.identify import refusals
from controller.identify.knowledge.agreement import disagreement
from controller.identify.knowledge.fitting import by_pair
from controller.identify.knowledge.pipeline import with_knowledge
from controller.identify.log_statistics import with_log_statistics
from controller.identify.model import Identified, Scaling, with_wider_noise
from controller.identify.nonlinear.pipeline import with_nonlinear_model
from controller.identify.nonlinear.request import NonlinearRequest
from controller.identify.predictors.estimators import Choice, Evidence, choose, objection
from controller.identify.predictors.feedback import Feedback, find_feedback
from controller.identify.predictors.horizon import Aims, default_horizon
from controller.identify.slow.fitting import fit_with_slow_outputs
from controller.identify.surrogate.fitting import Estimate, Fitted
from controller.identify.surrogate.full_model import dead_times
from controller.identify.surrogate.record import SignalRecord
from controller.identify.surrogate.regularised import regularised
from controller.identify.validation import findings
from controller.identify.validation.heldout import held_out_checks
from controller.problem.findings import Finding
from controller.problem.known import KnownPair
from controller.wording import counted
from protocol.errors import InputError

Progress = Callable[[str, float], None]

_SEARCH_SHARE, _CHECK_SHARE = 0.6, 0.3  # of the progress bar
_CHECKING = "Checking on held-out rows"
_USUAL_FITS = 20
_GRID = 2.0**-20
_NO_AIMS = Aims()


def identify(
    log: Log,
    horizon: int | None = None,
    order: int | str | None = "auto",
    estimator: str = "auto",
    progress: Progress | None = None,
    nonlinear: NonlinearRequest | None = None,
    aims: Aims = _NO_AIMS,
    known: Sequence[KnownPair] = (),
) -> Identified:
    """Identify a plant from its log. Whatever is left open is chosen from the log.

    The model is linear, unless ``nonlinear`` allows another and that predicts held-out rows better and keeps to
    what is ``known``.
    """
    report, fixed_order = progress or (lambda doing, share: None), order if isinstance(order, int) else None
    # The matrices are small, and threads would make the rounding vary.
    with threadpool_limits(1), refusals.refusing_breakdown():
        found, fitted, feedback = _linear(log, horizon, fixed_order, estimator, report, aims, known)
        if nonlinear is not None:
            searching = _stage(report, "Fitting nonlinear models", _CHECK_SHARE / 4)
            linear, found = found, with_nonlinear_model(found, fitted, log, nonlinear, feedback, searching)
            if known and found.nonlinear is not None and (warning := disagreement(found, known, log.period)):
                found = replace(linear, findings=(*linear.findings, warning))
    if known:
        found = replace(found, findings=(*found.findings, *findings.unused_knowledge(found)))
    report(_CHECKING, 1.0)
    return found


def _linear(
    log: Log,
    horizon: int | None,
    order: int | None,
    estimator: str,
    progress: Progress,
    aims: Aims,
    known: Sequence[KnownPair],
) -> tuple[Identified, Fitted, bool]:
    """Return the linear result, the fit behind it, and whether the log was taken under feedback."""
    drive_scaling, output_scaling, inputs = _scaling(log.drives), _scaling(log.outputs), len(log.input_names)
    drives = _rounded(drive_scaling.scaled(log.drives))
    outputs = _rounded(output_scaling.scaled(log.outputs))
    record = SignalRecord.of(drives, outputs)
    refusals.check_order(record, order)
    sizes = outputs.shape[1], drives.shape[1]
    refusals.check_direct_size(estimator, *sizes, order or 1, horizon or 1)
    fitted = fit_with_slow_outputs(record, log.spacing, order, _search_ticker(progress))

    progress("Fitting the predictors", _SEARCH_SHARE)
    refusals.check_dead_time(fitted)
    estimate: Estimate = fitted
    surrogate, contradicted = fitted.surrogate(), list[Finding]()
    if known:
        units = output_scaling.std[:, None] / drive_scaling.std
        tick = partial(progress, "Fitting what is known", _SEARCH_SHARE)
        estimate, contradicted = with_knowledge(fitted, known, units, log, order, tick)
    elif order is None:
        estimate = by_pair(fitted, surrogate) or regularised(fitted, surrogate) or fitted
    if estimate is not fitted:
        surrogate = estimate.surrogate()
    delays = dead_times(surrogate)
    horizon = horizon or default_horizon(surrogate, delays, inputs, aims)
    refusals.check_direct_size(estimator, *sizes, len(surrogate.model.readout), horizon)
    evidence = Evidence(surrogate, fitted.record, drives, fitted.record.outputs, delays, horizon)
    feedback = find_feedback(evidence.filtered, drives, surrogate.first_effects)
    refusals.check_excitation(log, surrogate, feedback)
    choice, warnings = _estimator(evidence, estimator, feedback, estimate.reason)
    checks = held_out_checks(estimate, evidence, choice, output_scaling, _stage(progress, _CHECKING, _CHECK_SHARE))
    predictors = with_wider_noise(evidence.predictors(choice.estimator, choice.corrected), checks.widening)
    found = (
        *findings.feedback_findings(log, feedback),
        *warnings,
        *contradicted,
        *findings.pole_findings(surrogate, log),
        *findings.response_findings(surrogate, log),
        *findings.horizon_findings(surrogate, delays, horizon, log.input_names, log.output_names),
        *findings.outlier_findings(log, evidence.outputs),
        *findings.widening_findings(log, checks),
    )
    identified = Identified(
        drive_scaling, output_scaling, surrogate.model, predictors, delays, choice.estimator, choice.reason, checks
    )
    identified = replace(identified, findings=found, jacobian=surrogate.jacobian)
    return with_log_statistics(identified, drives, outputs, inputs), fitted, bool(feedback.reacting.any())


def _stage(progress: Progress, doing: str, share: float) -> Callable[[float], None]:
    """Return a callback that reports on a stage which fills the last ``share`` of the progress bar."""
    return lambda done: progress(doing, 1 - (1 - done) * share)


def _scaling(values: Matrix) -> Scaling:
    std = np.nanstd(values, axis=0)
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    return Scaling(np.nanmean(values, axis=0), np.where(high > low, std, 1.0), low, high)


def _rounded(scaled: Matrix) -> Matrix:
    """Round to a grid far finer than any noise, so that the same log in other units gets exactly the same fit."""
    return np.round(scaled / _GRID) * _GRID


def _search_ticker(progress: Progress) -> Callable[[], None]:
    """Return a callback for each trial fit. Their number is unknown, so each fills a share of the rest of the bar."""
    fits = count(1)
    return lambda: progress("Choosing order and dead time", _SEARCH_SHARE * (1 - 0.5 ** (next(fits) / _USUAL_FITS)))


def _estimator(evidence: Evidence, wanted: str, feedback: Feedback, reason: str | None) -> tuple[Choice, list[Finding]]:
    """Return the estimator to use, and a warning if the user's own choice does not suit the log."""
    if wanted == "auto":
        return Choice("propagated", reason) if reason else choose(evidence, feedback), []
    if wanted != "propagated" and evidence.rows_per_gain < 1.5:
        raise InputError(
            f"model.estimator: the log has {counted(len(evidence.regression.origins), 'unbroken window')} of "
            f'{counted(evidence.horizon, "step")}, too few for "{wanted}". Choose "auto", shorten control.horizon, '
            "or log a longer experiment."
        )
    cause = objection(evidence, wanted, feedback)
    return Choice(wanted, "The problem asks for it."), [findings.invalid_estimator(wanted, cause)] if cause else []
