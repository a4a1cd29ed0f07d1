"""What identification hands on. Everything here is in scaled signals: ``(value - centre) / spread``."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.data.log import Finding

CHECKED_LEVEL = 0.9


@dataclass(frozen=True)
class Scaling:
    """The centre, spread and range that some signals had in the log."""

    centre: Vector
    spread: Vector
    low: Vector
    high: Vector

    def scaled(self, values: Matrix) -> Matrix:
        return (values - self.centre) / self.spread

    def physical(self, values: Matrix) -> Matrix:
        return values * self.spread + self.centre


@dataclass(frozen=True)
class Model:
    """The surrogate in innovation form, with ``v`` the inputs followed by the disturbances::

        y[t]   = C s[t] + e[t]                              e ~ N(0, S)
        s[t+1] = A s[t] + B v[t] + drift + K e[t]           A - K C is stable
        x[t]   = readout @ [s[t], e[t]]

    ``x[t]`` is what is known of the state once ``y[t]`` has been read, in the basis that the predictors use.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    K: Matrix
    S: Matrix
    drift: Vector
    readout: Matrix  # (len(x), len(s) + outputs)
    state_error: Matrix | None = None  # covariance of x about the plant's own state, where a given form defines one


@dataclass(frozen=True)
class Predictor:
    """Predicts the outputs k steps ahead from ``z = [1, x[t], v[t], ..., v[t+k-1]]``."""

    gain: Matrix  # (outputs, len(z))
    covariance: Matrix  # of vec(gain), columns stacked
    noise: Matrix  # (outputs, outputs): the error that noise causes in k steps, widened where held-out rows ask for it
    forecast: Matrix  # (outputs, outputs): the error from holding each disturbance at its last reading

    def along(self, normal: Vector) -> tuple[Vector, Matrix]:
        """Mean and covariance of the row ``normal @ gain``."""
        outputs, width = self.gain.shape
        blocks = self.covariance.reshape(width, outputs, width, outputs)
        return normal @ self.gain, np.einsum("aib,i->ab", blocks @ normal, normal)


@dataclass(frozen=True)
class Checks:
    """How the predictors did on rows that they were not fitted to. Arrays are (horizon, outputs)."""

    rows: int  # held-out rows; with 0 the arrays hold NaN
    level: float  # of the two-sided band that was checked
    fit: Matrix  # percent
    raw_coverage: Matrix  # before widening
    coverage: Matrix
    widening: Matrix  # factor on the noise's standard deviation, at least 1
    # A sample of the held-out predictions, for the report. The design file does not keep it.
    shown_step: int = 1
    first_row: int = 0
    trace: tuple[Matrix, Matrix] | None = None  # mean and widened deviation, (rows, outputs) in the user's units

    @staticmethod
    def empty(horizon: int, outputs: int) -> "Checks":
        unknown = np.full((horizon, outputs), np.nan)
        return Checks(0, CHECKED_LEVEL, unknown, unknown, unknown, np.ones_like(unknown))


@dataclass(frozen=True)
class Identified:
    """All that a log says about its plant."""

    drives: Scaling  # inputs, then disturbances
    outputs: Scaling
    model: Model
    predictors: tuple[Predictor, ...]  # steps 1 to horizon
    delays: Indices  # (outputs, drives): steps of dead time beyond the one that every plant has
    estimator: str
    reason: str  # why this estimator
    checks: Checks
    findings: tuple[Finding, ...] = ()
