"""What identification hands on. Everything here is in scaled signals: ``(value - centre) / spread``.

Equation numbers here and in the modules beside this one are those of the paper (Balim et al.).
"""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Protocol

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.identify.linear import full_rank_factor, with_independent_rows
from controller.problem.findings import Finding

if TYPE_CHECKING:
    from controller.identify.nonlinear.model import Nonlinear

CHECKED_LEVEL = 0.9
_MANY = 4  # regressors for each row of a factor, from which reducing it to its rank saves time


@dataclass(frozen=True)
class Scaling:
    """The mean (``centre``), standard deviation (``spread``) and range that some signals had in the log."""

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
    """The surrogate in innovation form, equation (7), with ``v`` the inputs followed by the disturbances::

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
class ModelJacobian:
    """Derivatives of a model's matrices. Each has the shape of its matrix, after a leading axis of parameters.

    ``advance`` is the matrix in ``s[t+1] = advance @ x[t] + B v[t] + drift``; it equals A where x is the filtered
    state. ``offset`` is the derivative of a constant in that equation that acts in the first step only.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    drift: Matrix
    advance: Matrix
    offset: Matrix

    def along(self, directions: Matrix) -> "ModelJacobian":
        """The derivatives along each column of ``directions``, such as a root of the parameters' covariance."""
        return ModelJacobian(*(np.tensordot(directions, getattr(self, part.name), (0, 0)) for part in fields(self)))


class FactoredCovariance(Protocol):
    """The covariance of a gain that is linear in independent parameters of unit variance."""

    def factor(self, normal: Vector) -> Matrix:
        """The derivative of ``normal @ gain``, with a row for each parameter."""


@dataclass(frozen=True)
class Predictor:
    """Predicts the outputs k steps ahead from ``z = [1, x[t], v[t], ..., v[t+k-1]]``: equations (3) and (9)."""

    gain: Matrix  # (outputs, len(z))
    uncertainty: Matrix | FactoredCovariance  # the covariance of vec(gain), columns stacked
    noise: Matrix  # (outputs, outputs): the error that noise causes in k steps, widened where held-out rows ask for it
    forecast: Matrix  # (outputs, outputs): the error from holding each disturbance at its last reading

    @property
    def covariance(self) -> Matrix:
        """Of vec(gain), in full. It is large at long horizons, where ``root_along`` serves better."""
        if isinstance(self.uncertainty, np.ndarray):
            return self.uncertainty
        root = self.root()
        return root.T @ root

    def root(self) -> Matrix:
        """R, with ``R' R`` the covariance of vec(gain)."""
        if isinstance(self.uncertainty, np.ndarray):
            return full_rank_factor(self.uncertainty)
        factors = [self.uncertainty.factor(normal) for normal in np.eye(len(self.gain))]
        return np.stack(factors, axis=2).reshape(-1, self.gain.size)

    def along(self, normal: Vector) -> tuple[Vector, Matrix]:
        """Mean and covariance of the row ``normal @ gain``."""
        if not isinstance(self.uncertainty, np.ndarray):
            factor = self.uncertainty.factor(normal)
            return normal @ self.gain, factor.T @ factor
        outputs, width = self.gain.shape
        blocks = self.uncertainty.reshape(width, outputs, width, outputs)
        return normal @ self.gain, np.einsum("aib,i->ab", blocks @ normal, normal)

    def root_along(self, normal: Vector) -> Matrix:
        """R, with ``R' R`` the covariance of ``normal @ gain``, and as many rows as its rank: none for a known gain."""
        if isinstance(self.uncertainty, np.ndarray):
            return full_rank_factor(self.along(normal)[1])
        return with_independent_rows(self.uncertainty.factor(normal))

    def variance_along(self, normal: Vector, regressors: Matrix) -> Vector:
        """The variance of ``normal @ gain @ z`` for each row z of ``regressors``."""
        if isinstance(self.uncertainty, np.ndarray):
            return np.maximum(np.einsum("ti,ti->t", regressors @ self.along(normal)[1], regressors), 0.0)
        factor = self.uncertainty.factor(normal)
        if len(regressors) > _MANY * len(factor):
            factor = with_independent_rows(factor)
        errors = regressors @ factor.T
        return np.einsum("ti,ti->t", errors, errors)


@dataclass(frozen=True)
class NoiseSample:
    """Rows of the log in time order, outliers and upsets included. NaN marks a missing value, or a cut between runs."""

    innovations: Matrix  # (rows, outputs): the model's e[t]
    disturbances: Matrix  # (rows, measured disturbances)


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
    # Each of these is None where it is unknown, as in a design of format 1.
    jacobian: ModelJacobian | None = None  # along independent parameters of unit variance
    sample: NoiseSample | None = None
    # Second moments of the measured disturbances' d[t+i] - d[t], stacked for i below the horizon; i varies slowest.
    disturbance_changes: Matrix | None = None
    # For a plant that bends. It then takes the place of the linear model above, and `checks` are its own.
    nonlinear: "Nonlinear | None" = None
