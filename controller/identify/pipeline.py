"""From a log to predictors that have been checked."""

from collections.abc import Callable
from itertools import count

import numpy as np
from threadpoolctl import threadpool_limits

from controller.arrays import Matrix
from controller.data.log import Log
from controller.identify import refusals
from controller.identify.log_statistics import with_log_statistics
from controller.identify.model import Identified, Scaling
from controller.identify.nonlinear.pipeline import with_nonlinear_model
from controller.identify.nonlinear.request import NonlinearRequest
from controller.identify.predictors.estimators import Choice, Evidence, choose, objection
from controller.identify.predictors.feedback import Feedback, find_feedback
from controller.identify.predictors.horizon import Aims, default_horizon
from controller.identify.surrogate.fitting import fit_surrogate
from controller.identify.surrogate.full_model import dead_times
from controller.identify.surrogate.record import Record
from controller.identify.validation import findings
from controller.identify.validation.heldout import held_out_checks
from controller.identify.validation.widening import widened
from controller.problem.findings import Finding
from controller.wording import counted
from protocol.errors import InputError

Progress = Callable[[str, float], None]

_SEARCH_SHARE, _ESTIMATE_SHARE = 0.6, 0.1  # of the progress bar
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
) -> Identified:
    """Identify a plant from its log. Whatever is left open is chosen from the log.

    The model is linear, unless ``nonlinear`` allows another and held-out rows reward it.
    """
    with threadpool_limits(1):  # the matrices are small, and threads would make the rounding vary
        return _identify(
            log, horizon, order if isinstance(order, int) else None, estimator, progress or _silent, nonlinear, aims
        )


def _silent(doing: str, share: float) -> None:
    pass


def _identify(
    log: Log,
    horizon: int | None,
    order: int | None,
    estimator: str,
    progress: Progress,
    nonlinear: NonlinearRequest | None,
    aims: Aims,
) -> Identified:
    drive_scaling, output_scaling, inputs = _scaling(log.drives), _scaling(log.outputs), len(log.input_names)
    drives = _rounded(drive_scaling.scaled(log.drives))
    outputs = _rounded(output_scaling.scaled(log.outputs))
    record = Record.of(drives, outputs)
    refusals.check_order(record, order)
    sizes = outputs.shape[1], drives.shape[1]
    refusals.check_direct_size(estimator, *sizes, order or 1, horizon or 1)
    fitted = fit_surrogate(record, order, _search_ticker(progress))

    progress("Fitting the predictors", _SEARCH_SHARE)
    refusals.check_dead_time(fitted)
    surrogate = fitted.surrogate()
    delays = dead_times(surrogate)
    horizon = horizon or default_horizon(surrogate, delays, inputs, aims)
    refusals.check_direct_size(estimator, *sizes, len(surrogate.model.readout), horizon)
    evidence = Evidence(surrogate, fitted.record, drives, fitted.record.outputs, delays, horizon)
    feedback = find_feedback(evidence.filtered, drives, surrogate.first_effects)
    refusals.check_excitation(log, surrogate, feedback)
    choice, warnings = _estimator(evidence, estimator, feedback)
    predictors = evidence.predictors(choice.estimator, choice.corrected)

    def checking(share: float) -> None:
        progress("Checking on held-out rows", 1 - (1 - share) * (1 - _SEARCH_SHARE - _ESTIMATE_SHARE))

    checks = held_out_checks(fitted, evidence, choice, output_scaling, checking)
    predictors = widened(predictors, checks.widening)
    found = (
        *findings.feedback_findings(log, feedback),
        *warnings,
        *findings.pole_findings(surrogate, log),
        *findings.response_findings(surrogate, log),
        *findings.horizon_findings(surrogate, delays, horizon, log.input_names, log.output_names),
        *findings.outlier_findings(log, evidence.outputs),
        *findings.widening_findings(log, checks),
    )
    scalings = drive_scaling, output_scaling
    identified = Identified(
        *scalings,
        surrogate.model,
        predictors,
        delays,
        choice.estimator,
        choice.reason,
        checks,
        found,
        surrogate.jacobian,
    )
    identified = with_log_statistics(identified, drives, outputs, inputs)

    def searching(share: float) -> None:
        progress("Fitting nonlinear models", 1 - (1 - share) * (1 - _SEARCH_SHARE - _ESTIMATE_SHARE) / 4)

    if nonlinear is not None:
        closed = bool(feedback.reacting.any())
        identified = with_nonlinear_model(identified, fitted, log, nonlinear, closed, searching)
    checking(1.0)
    return identified


def _scaling(values: Matrix) -> Scaling:
    spread = np.nanstd(values, axis=0)
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    return Scaling(np.nanmean(values, axis=0), np.where(high > low, spread, 1.0), low, high)


def _rounded(scaled: Matrix) -> Matrix:
    """On a grid far finer than any noise, the same log in other units is the same numbers, and gets the same fit."""
    return np.round(scaled / _GRID) * _GRID


def _search_ticker(progress: Progress) -> Callable[[], None]:
    """The number of trial fits is not known beforehand, so each takes a share of what is left of the bar."""
    fits = count(1)
    return lambda: progress("Choosing order and dead time", _SEARCH_SHARE * (1 - 0.5 ** (next(fits) / _USUAL_FITS)))


def _estimator(evidence: Evidence, wanted: str, feedback: Feedback) -> tuple[Choice, list[Finding]]:
    """The estimator to use, why, and a warning if the user's own choice does not suit the log."""
    if wanted == "auto":
        return choose(evidence, feedback), []
    if wanted != "propagated" and evidence.rows_per_gain < 1.5:
        raise InputError(
            f"model.estimator: the log has {counted(len(evidence.regression.origins), 'unbroken window')} of "
            f'{counted(evidence.horizon, "step")}, too few for "{wanted}". Choose "auto", shorten control.horizon, '
            "or log a longer experiment."
        )
    warnings = []
    if cause := objection(evidence, wanted, feedback):
        warnings.append(findings.invalid_estimator(wanted, cause))
    return Choice(wanted, "The problem asks for it."), warnings
