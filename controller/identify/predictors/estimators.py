"""The three estimators behind one call, and the choice between them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.arrays import Indices, Matrix, spectral_radius
from controller.identify.linear import with_independent_rows
from controller.identify.model import Predictor
from controller.identify.predictors.direct import Regression, gls_predictors, moving_average_radius, ols_predictors
from controller.identify.predictors.feedback import Feedback
from controller.identify.predictors.model_error import MOST_TERMS, model_error
from controller.identify.predictors.propagated import Propagation
from controller.identify.surrogate.full_model import Surrogate
from controller.identify.surrogate.kalman import Filtered, filter_log
from controller.identify.surrogate.record import SignalRecord
from controller.problem.size_limits import direct_bytes

_ROWS_PER_GAIN = 10  # that a direct fit needs for the covariance of its errors to be trusted
_USABLE_SHARE = 0.5  # of the log's rows; with fewer unbroken windows a direct fit wastes most of it
_RICH = 0.15  # the most that a direct fit's uncertainty may add to the noise's variance
_NEGLIGIBLE = 0.01  # an uncertainty of this share is not worth the work of whitening
_LEAST_MOVES = 20
_UNSTABLE = 1.02
_INVERTIBLE = 0.98  # the radius is itself an estimate, so it must be clear of 1
_MOST_WHITENING = 2e10  # multiplications: a few seconds
_MOST_BYTES = 90e6  # of a direct fit's covariances. The design file holds half of each, and stays under 50 MB


@dataclass(frozen=True)
class Choice:
    estimator: str
    reason: str
    corrected: bool = False  # whether propagated predictors allow for an error in the surrogate's structure


@dataclass(frozen=True)
class Evidence:
    """A surrogate with the scaled signals that it was fitted to. Each estimator's predictors come from these."""

    surrogate: Surrogate
    record: SignalRecord
    drives: Matrix
    outputs: Matrix
    delays: Indices
    horizon: int

    @cached_property
    def filtered(self) -> Filtered:
        return filter_log(self.surrogate.model, self.drives, self.outputs)

    @cached_property
    def regression(self) -> Regression:
        return Regression.of(self.filtered, self.drives, self.outputs, self.horizon)

    @cached_property
    def _ols(self) -> tuple[Predictor, ...]:
        return ols_predictors(self.surrogate.model, self.regression, self.delays)

    @cached_property
    def _propagation(self) -> Propagation:
        correction = None
        if (beyond := self.surrogate.beyond) is not None and len(beyond):
            steps = np.minimum(np.arange(self.horizon), beyond.shape[1] - 1)
            impulses = np.diff(beyond[:, steps], axis=1, prepend=0)
            terms = with_independent_rows(impulses.reshape(len(impulses), -1))
            correction = terms.reshape(-1, *impulses.shape[1:]) if len(terms) else None
        return Propagation(self.surrogate.model, self.surrogate.jacobian, self.horizon, self.delays, correction)

    @cached_property
    def _corrected(self) -> tuple[Predictor, ...]:
        shift, root = model_error(self.surrogate, self.record, self.delays, self.horizon)
        return replace(self._propagation, correction=root).predictors(shift)

    @property
    def rows_per_gain(self) -> float:
        """The number of unbroken windows for each coefficient of a direct fit of the last step."""
        return len(self.regression.origins) / self.regression.width(self.horizon)

    def predictors(self, estimator: str, corrected: bool = False) -> tuple[Predictor, ...]:
        if estimator == "propagated":
            return self._corrected if corrected else self._propagation.predictors()
        return gls_predictors(self.surrogate.model, self.regression, self.delays) if estimator == "gls" else self._ols

    def uncertainty(self, estimator: str, corrected: bool = False) -> float:
        """Return the largest share that the gains add to a noise variance at the last step, for white drives."""
        last, head = self.predictors(estimator, corrected)[-1], 1 + len(self.surrogate.model.readout)
        variances = np.array([last.along(normal)[1].diagonal()[head:].sum() for normal in np.eye(len(last.noise))])
        return float(np.max(variances / last.noise.diagonal()))

    def radius(self) -> float:
        """Return the largest spectral radius of a step's inverse moving average, or the first that rules out gls."""
        largest = 0.0
        for step in range(2, self.horizon + 1):
            largest = max(largest, moving_average_radius(self.surrogate.model, step))
            if largest >= _INVERTIBLE:
                break
        return largest


def choose(evidence: Evidence, feedback: Feedback) -> Choice:
    """Choose a valid estimator. A direct one is preferred, since it does not rest on the surrogate's order."""
    if obstacle := _direct_obstacle(evidence, feedback):
        reason = f"{obstacle}, so the predictors come from the state-space model"
        if _correctable(evidence):
            return Choice("propagated", f"{reason}, corrected for what its order leaves out.", corrected=True)
        return Choice("propagated", f"{reason}.")
    rich = "The log is open loop and its inputs are rich"
    if evidence.uncertainty("ols") < _NEGLIGIBLE:
        return Choice("ols", f"{rich}; it is so long that whitening (gls) would gain nothing.")
    if _whitening_work(evidence) > _MOST_WHITENING:
        return Choice(
            "ols", f"{rich}; with so many signals and steps, whitening (gls) would take long and gain little."
        )
    if (radius := evidence.radius()) >= _INVERTIBLE:
        return Choice("ols", f"{rich}, but {_not_invertible(radius)}, so gls would be overconfident.")
    return Choice("gls", f"{rich}, and the errors' moving average is invertible (radius {radius:.2f}).")


def objection(evidence: Evidence, estimator: str, feedback: Feedback) -> str | None:
    """Return why the covariance of the estimator that the user asked for cannot be trusted on this log, or None."""
    if estimator == "propagated":
        return None
    if feedback.reacting.any():
        return "the log shows feedback"
    if estimator == "gls" and (radius := evidence.radius()) >= _INVERTIBLE:
        return _not_invertible(radius)
    return None


def _not_invertible(radius: float) -> str:
    return f"the errors' moving average is not safely invertible (radius {radius:.2f})"


def _direct_obstacle(evidence: Evidence, feedback: Feedback) -> str | None:
    if feedback.suspected.any():
        return "Inputs or disturbances correlate with the outputs' noise, as under feedback, which biases a direct fit"
    if spectral_radius(evidence.surrogate.core.A) > _UNSTABLE:
        return "An unstable plant cannot have been logged open loop"
    if len(evidence.regression.origins) < _USABLE_SHARE * np.isfinite(evidence.outputs).any(axis=1).sum():
        return "The log has too few unbroken stretches to fit each step on its own"
    outputs, drives = evidence.delays.shape
    if direct_bytes(outputs, drives, len(evidence.surrogate.model.readout), evidence.horizon) > _MOST_BYTES:
        return "With so many signals and steps, a fit of each step on its own would make the design too large"
    if evidence.rows_per_gain < _ROWS_PER_GAIN:
        return "The log is too short to fit each step on its own"
    if _seldom_moved(evidence.record) or evidence.uncertainty("ols") > _RICH:
        return "The inputs change too seldom or too smoothly to fit each step on its own"
    return None


def _seldom_moved(record: SignalRecord) -> bool:
    """Return whether some drive moves in only a handful of steps, whose errors are too few to average out."""
    return bool(np.any((record.moves > 0) & (record.moves < _LEAST_MOVES)))


def _correctable(evidence: Evidence) -> bool:
    """Return whether the log is rich enough to determine a free term for each step, input and output."""
    enough = evidence.record.rows >= _ROWS_PER_GAIN * evidence.horizon * evidence.drives.shape[1]
    few = evidence.horizon * evidence.delays.size <= MOST_TERMS
    moved = not _seldom_moved(evidence.record)
    return enough and few and moved and evidence.uncertainty("propagated", corrected=True) <= _RICH


def _whitening_work(evidence: Evidence) -> float:
    outputs, data = evidence.outputs.shape[1], evidence.regression
    return len(data.origins) * outputs**3 * sum(float(data.width(k)) ** 2 for k in range(1, data.horizon + 1))
