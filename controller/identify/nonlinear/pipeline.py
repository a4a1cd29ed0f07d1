"""Whether a log calls for a nonlinear model, and the identification of one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from controller.data.log import Log
from controller.identify.model import Identified
from controller.identify.nonlinear import findings
from controller.identify.nonlinear.curvature import find_curvature
from controller.identify.surrogate.fitting import Fitted
from controller.problem.findings import Finding
from controller.problem.tables import Disturbance, Input, Output, Problem

_LEAST_ROWS = 200


@dataclass(frozen=True)
class NonlinearRequest:
    """What the problem allows. Signals are numbered with the inputs first, then the disturbances, then the outputs."""

    mappable: frozenset[int]
    schedule: int | None = None
    insist: bool = False  # search even if the quick test finds no curvature
    fixed_order: bool = False

    @staticmethod
    def of(problem: Problem) -> "NonlinearRequest | None":
        """None if the model must be linear. A signal gets no map where that would bend a limit on a sum."""
        settings = problem.model
        if settings.nonlinear is False or settings.estimator in ("ols", "gls") or problem.control.promise == "plan":
            return None
        signals: dict[str, Input | Disturbance | Output] = {**problem.inputs, **problem.disturbances, **problem.outputs}
        summed = {name for limit in problem.limits if len(limit.coefficients) > 1 for name in limit.coefficients}
        mappable = frozenset(
            number
            for number, (name, signal) in enumerate(signals.items())
            if name not in summed
            and name not in problem.disturbances
            and not (signal.wrap or getattr(signal, "levels", None))
        )
        schedule = None if settings.schedule is None else list(signals).index(settings.schedule)
        return NonlinearRequest(
            mappable, schedule, settings.nonlinear is True or schedule is not None, settings.order != "auto"
        )


def with_nonlinear_model(
    linear: Identified,
    fitted: Fitted,
    log: Log,
    request: NonlinearRequest,
    feedback: bool,
    done: Callable[[float], None],
) -> Identified:
    """``linear`` itself, unless held-out rows reward a nonlinear model: then with that model, and with its checks."""
    if (
        fitted.record.rest
        or not linear.checks.rows
        or fitted.record.rows < max(_LEAST_ROWS, 10 * len(linear.predictors))
    ):
        return _noted(linear, findings.too_little(request.insist))
    curvature = find_curvature(fitted)
    if not curvature and not request.insist:
        return linear
    from controller.identify.nonlinear.fit.choice import identify_nonlinear

    with np.errstate(all="ignore"):  # a trial model may overflow, and then just scores badly
        found = identify_nonlinear(linear, fitted, log, request, curvature, feedback, done)
    return found or _noted(linear, findings.not_rewarded(request.insist))


def _noted(linear: Identified, notes: tuple[Finding, ...]) -> Identified:
    return replace(linear, findings=(*linear.findings, *notes)) if notes else linear
