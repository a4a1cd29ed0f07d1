"""The decision whether a log calls for a search for a nonlinear model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.data.log import Log
from controller.identify.model import Identified
from controller.identify.nonlinear import findings
from controller.identify.nonlinear.curvature import find_curvature
from controller.identify.nonlinear.request import NonlinearRequest
from controller.identify.surrogate.fitting import Fitted
from controller.problem.findings import Finding

_LEAST_ROWS = 200


def with_nonlinear_model(
    linear: Identified,
    fitted: Fitted,
    log: Log,
    request: NonlinearRequest,
    feedback: bool,
    done: Callable[[float], None],
) -> Identified:
    """Add a nonlinear model with its own checks if it predicts held-out rows better, or else keep ``linear``."""

    def stays_linear(note: Finding) -> Identified:
        return replace(linear, findings=(*linear.findings, note)) if request.insist else linear

    record = fitted.record
    one_step_test = record.rest and len(record.beginnings) == 1
    if one_step_test or not linear.checks.rows or record.rows < max(_LEAST_ROWS, 10 * len(linear.predictors)):
        return stays_linear(findings.TOO_LITTLE)
    curvature = find_curvature(fitted)
    if not curvature and not request.insist:
        return linear
    from controller.identify.nonlinear.fit.choice import identify_nonlinear

    with np.errstate(all="ignore"):  # a trial model may overflow, and then just scores badly
        found = identify_nonlinear(linear, fitted, log, request, curvature, feedback, done)
    return found or stays_linear(findings.NO_BETTER)
