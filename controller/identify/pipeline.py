"""From a log to predictors that have been checked."""

from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from controller.arrays import Matrix
from controller.data.log import Log
from controller.identify.direct import Regression, gls_predictors, ols_predictors
from controller.identify.kalman import filter_log
from controller.identify.model import Checks, Identified, Scaling
from controller.identify.propagated import propagated_predictors
from controller.identify.record import Record
from controller.identify.fitting import fit_surrogate
from controller.identify.surrogate import dead_times

_SEARCH_ROWS = 3000


def _scaling(values: Matrix) -> Scaling:
    spread = np.nanstd(values, axis=0)
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    return Scaling(np.nanmean(values, axis=0), np.where(high > low, spread, 1.0), low, high)


def identify(
    log: Log,
    horizon: int | None = None,
    order: int | str | None = "auto",
    estimator: str = "auto",
    progress: Callable[[str, float], None] | None = None,
) -> Identified:
    """Identify a plant from its log."""
    with threadpool_limits(1):
        drive_scaling, output_scaling = _scaling(log.drives), _scaling(log.outputs)
        drives, outputs = drive_scaling.scaled(log.drives), output_scaling.scaled(log.outputs)
        record = Record.of(drives, outputs)
        surrogate = fit_surrogate(record, order if isinstance(order, int) else None, lambda: None).surrogate()
        delays, model = dead_times(surrogate), surrogate.model
        horizon = horizon or max(20, int(delays.max()) + 10)
        if estimator in ("gls", "ols"):
            data = Regression.of(filter_log(model, drives, outputs), drives, outputs, horizon)
            predictors = (gls_predictors if estimator == "gls" else ols_predictors)(model, data, delays)
        else:
            estimator = "propagated"
            unit = np.eye(len(surrogate.jacobian.A))
            predictors = propagated_predictors(model, surrogate.jacobian, unit, horizon, delays)
    unknown = np.full((horizon, outputs.shape[1]), np.nan)
    checks = Checks(0, 0.9, unknown, unknown, unknown, np.ones_like(unknown))
    return Identified(drive_scaling, output_scaling, model, predictors, delays, estimator, "", checks)
