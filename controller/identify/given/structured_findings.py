"""Warnings for a surrogate of given form: the log contradicts the form, or does not suit the estimator."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from controller.arrays import Matrix, Vector
from controller.identify.model import Model
from controller.identify.predictors.direct import moving_average_radius
from controller.identify.predictors.feedback import find_feedback
from controller.identify.surrogate.kalman import Filtered
from controller.identify.surrogate.record import lagged
from controller.identify.validation.findings import invalid_estimator
from controller.problem.findings import Finding
from controller.wording import quoted

_FALSE_ALARM = 1e-4  # for each test of each output
_HARMLESS = 0.05  # a share of the innovations' variance that is not worth a warning, however sure it is
_SETTLED = 0.1  # a row whose state adds a larger share to the innovations is left out
_LAGS = 5
_MOST_ROWS = 20_000
_REMEDY = "Correct the structure, count the signals from their operating point, or design from the log alone."


def form_findings(model: Model, filtered: Filtered, drives: Matrix, names: tuple[str, ...]) -> Iterator[Finding]:
    """Warn of each output whose innovations are predictable, or larger than the model says."""
    errors = (filtered.innovations / np.sqrt(np.diag(model.S)))[:_MOST_ROWS]
    errors[np.roll(filtered.unsettled, 1)[:_MOST_ROWS] >= _SETTLED] = errors[0] = np.nan
    past = lagged(np.nan_to_num(np.hstack([errors, drives[:_MOST_ROWS]])), _LAGS).reshape(len(errors), -1)
    past = np.column_stack([np.ones(len(past)), past])
    for name, error in zip(names, errors.T, strict=True):
        present = np.isfinite(error)
        if present.sum() > 3 * past.shape[1] and (cause := _contradiction(error[present], past[present])):
            message = f"The structure does not explain {quoted(name)}: {cause}. The stated probability is not assured."
            yield Finding("structure_misfit", "warning", message, _REMEDY)


def _contradiction(errors: Vector, past: Matrix) -> str | None:
    variance, predicted = np.mean(errors**2), past @ np.linalg.lstsq(past, errors)[0]
    share = np.mean(predicted**2) / variance
    if share > _HARMLESS and chdtrc(past.shape[1], len(errors) * share) < _FALSE_ALARM:
        return f"a constant and earlier rows predict {share:.0%} of its one-step errors"
    if variance > 1 + _HARMLESS and chdtrc(len(errors), len(errors) * variance) < _FALSE_ALARM:
        return f"its one-step errors have {variance:.2f} times the variance that the model gives them"
    return None


def estimator_findings(model: Model, filtered: Filtered, drives: Matrix, horizon: int, estimator: str) -> list[Finding]:
    """Warn if the covariance of a direct estimator cannot be trusted on this log."""
    if estimator != "propagated" and find_feedback(filtered, drives, model.C @ model.B).reacting.any():
        cause = "the log was taken under feedback"
    elif estimator == "gls" and any(moving_average_radius(model, step) >= 1 for step in range(1, horizon + 1)):
        cause = "the errors' moving average is not invertible"
    else:
        return []
    return [invalid_estimator(estimator, cause)]
