"""The results of identification, in scaled signals: ``(value - centre) / std``.

Equation numbers here and in the modules beside this one are those of the paper (Balim et al.).
"""

from dataclasses import astuple, dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Indices, Matrix, Vector
from controller.identify.linear import full_rank_factor, with_independent_rows
from controller.identify.maps import Map, secants
from controller.identify.plausible import plausible_directions
from controller.identify.statespace import Model, ModelJacobian
from controller.problem.findings import Finding

CHECKED_LEVEL = 0.9
_MANY = 4  # regressors for each row of a factor, from which reducing it to its rank saves time

_RANK_TOLERANCE = 1e-10  # the share of a parameter's variance, left unexplained by the others, that is only rounding
_LARGEST_FORMED = 1000  # rows of a factored covariance beyond which the smaller Gram matrix stands in for it


@dataclass(frozen=True)
class Scaling:
    """The mean (``centre``), standard deviation (``std``) and range that some signals had in the log."""

    centre: Vector
    std: Vector
    low: Vector
    high: Vector

    def scaled(self, values: Matrix) -> Matrix:
        return (values - self.centre) / self.std

    def physical(self, values: Matrix) -> Matrix:
        return values * self.std + self.centre


class FactoredCovariance(Protocol):
    """The covariance of a gain that is linear in independent parameters of unit variance."""

    def factor(self, normal: Vector) -> Matrix:
        """Return the derivative of ``normal @ gain``, with a row for each parameter."""


@dataclass(frozen=True)
class Predictor:
    """The prediction of y[t+k] as a linear function of ``z = [1, x[t], v[t], ..., v[t+k-1]]``: equations (3), (9)."""

    gain: Matrix  # (outputs, len(z))
    uncertainty: Matrix | FactoredCovariance  # the covariance of vec(gain), columns stacked
    noise: Matrix  # (outputs, outputs): the error that noise causes in k steps, widened where held-out rows ask for it
    forecast: Matrix  # (outputs, outputs): the error of forecasting each disturbance as constant

    @property
    def covariance(self) -> Matrix:
        """The full covariance of vec(gain). It is large at long horizons, where ``root_along`` serves better."""
        if isinstance(self.uncertainty, np.ndarray):
            return self.uncertainty
        root = self.root()
        return root.T @ root

    @cached_property
    def degrees_of_freedom(self) -> int:
        """The rank of the covariance, which is len(θ) for a regression.

        A propagated covariance has only as many directions as the surrogate has parameters. Its ellipsoid is flat, and
        len(θ) degrees would inflate it far beyond the level asked for.
        """
        from scipy.linalg.lapack import dpstrf  # Cholesky with pivoting, which stops at the rank

        if isinstance(self.uncertainty, np.ndarray):
            uncertain = np.flatnonzero(self.covariance.diagonal() > 0)
            deviation = np.sqrt(self.covariance.diagonal()[uncertain])
            correlation = self.covariance[np.ix_(uncertain, uncertain)] / np.outer(deviation, deviation)
        else:
            deviation = np.linalg.norm(root := self.root(), axis=0)
            unit = root[:, deviation > 0] / deviation[deviation > 0]
            correlation = unit.T @ unit if unit.shape[1] <= max(len(unit), _LARGEST_FORMED) else unit @ unit.T
        return int(dpstrf(correlation, tol=_RANK_TOLERANCE)[2]) if len(correlation) else 0

    def root(self) -> Matrix:
        """Return R, with ``R' R`` the covariance of vec(gain)."""
        if isinstance(self.uncertainty, np.ndarray):
            return full_rank_factor(self.uncertainty)
        factors = [self.uncertainty.factor(normal) for normal in np.eye(len(self.gain))]
        return np.stack(factors, axis=2).reshape(-1, self.gain.size)

    def along(self, normal: Vector) -> tuple[Vector, Matrix]:
        """Return the mean and covariance of the row ``normal @ gain``."""
        if not isinstance(self.uncertainty, np.ndarray):
            factor = self.uncertainty.factor(normal)
            return normal @ self.gain, factor.T @ factor
        outputs, width = self.gain.shape
        blocks = self.uncertainty.reshape(width, outputs, width, outputs)
        return normal @ self.gain, np.einsum("aib,i->ab", blocks @ normal, normal)

    def root_along(self, normal: Vector) -> Matrix:
        """Return R, with ``R' R`` the covariance of ``normal @ gain``, and as many rows as its rank (maybe none)."""
        if isinstance(self.uncertainty, np.ndarray):
            return full_rank_factor(self.along(normal)[1])
        return with_independent_rows(self.uncertainty.factor(normal))

    def variance_along(self, normal: Vector, regressors: Matrix) -> Vector:
        """Return the variance of ``normal @ gain @ z`` for each row z of ``regressors``."""
        if isinstance(self.uncertainty, np.ndarray):
            return np.maximum(np.einsum("ti,ti->t", regressors @ self.along(normal)[1], regressors), 0.0)
        factor = self.uncertainty.factor(normal)
        if len(regressors) > _MANY * min(factor.shape):
            factor = with_independent_rows(factor)
        errors = regressors @ factor.T
        return np.einsum("ti,ti->t", errors, errors)


def with_wider_noise(predictors: tuple[Predictor, ...], widening: Matrix) -> tuple[Predictor, ...]:
    """Return the predictors with the noise's standard deviations multiplied by ``widening``, (horizon, outputs)."""
    return tuple(replace(p, noise=p.noise * np.outer(w, w)) for p, w in zip(predictors, widening, strict=True))


@dataclass(frozen=True)
class NoiseSample:
    """A log's noise in time order, outliers and upsets included. NaN marks a missing value, or a cut between runs."""

    innovations: Matrix  # (rows, outputs): the model's e[t]
    disturbances: Matrix  # (rows, measured disturbances)


@dataclass(frozen=True)
class Checks:
    """The predictors' scores on rows that they were not fitted to. Arrays are (horizon, outputs)."""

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
    """A plant's model, with its predictors, their uncertainty and their checks."""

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
    # If there is one, it takes the place of the linear model above, and `checks` are its own.
    nonlinear: "Nonlinear | None" = None

    @property
    def signals(self) -> Scaling:
        """The scaling of the drives, followed by that of the outputs."""
        return Scaling(*map(np.concatenate, zip(astuple(self.drives), astuple(self.outputs), strict=True)))

    @cached_property
    def plausible_directions(self) -> Matrix:
        """The matrix that turns standard normal draws into plausible parameters of the linear model."""
        assert self.jacobian is not None
        return plausible_directions([(self.model, self.jacobian)])


class InnerKind(IntEnum):
    """How a nonlinear model depends on a weighted sum of its states, which is near an output or that output's rate."""

    NONE = 0
    CURVE = 1  # smoothly, as on a spring's deflection
    SIGN = 2  # also on its sign, as on a speed that is measured
    DIRECTION = 3  # the same for the rate, as on the speed of a position that is measured


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """A static map on each signal, around linear models that are scheduled on one signal.

    A local model belongs to each knot of that signal. Between two knots every matrix is interpolated, and beyond the
    last it is constant. Signals are numbered with the inputs first, then the disturbances, then the outputs. A signal
    without a curve has a map of two points.
    """

    maps: tuple[Map, ...]
    map_deviations: tuple[Vector, ...]  # the standard deviation of each map's points, in the model's units
    schedule: int  # the scheduling signal; for an output, its one-step prediction
    delay: int  # steps after which a scheduling drive acts
    knots: Vector  # in the user's units. The first and the last lie outside the log, and only widen the uncertainty
    points: Matrix  # (knots, signals): the steady state at each knot, in the user's units
    states: Matrix  # (knots, order): the same in the state, whose basis all the local models share
    local: tuple[Identified, ...]  # in the model's units, so their scalings change nothing
    varying: bool  # whether the dynamics depend on the schedule, and not only the noise and the uncertainty
    sample: NoiseSample | None = None  # each row of innovations is whitened by the Cholesky factor of the local noise
    inner: InnerKind = InnerKind.NONE  # with one, `schedule` only names the output that the signal is near
    weights: Vector | None = None  # of that signal over [s, 1], in the user's units

    @property
    def drives(self) -> int:
        return self.local[0].model.B.shape[1]

    @property
    def drive_maps(self) -> tuple[Map, ...]:
        return self.maps[: self.drives]

    @property
    def output_maps(self) -> tuple[Map, ...]:
        return self.maps[self.drives :]

    @cached_property
    def tables(self) -> Matrix:
        """The matrix ``[A, K, B, drift]`` at each knot."""
        models = [local.model for local in self.local]
        return np.array([np.column_stack([model.A, model.K, model.B, model.drift]) for model in models])

    @cached_property
    def noise(self) -> Matrix:
        """The innovations' covariance at each knot."""
        return np.array([local.model.S for local in self.local])

    @property
    def C(self) -> Matrix:
        return self.local[0].model.C

    @property
    def transitions(self) -> Matrix:
        return self.tables[..., : self.C.shape[1]]

    def secants(self, points: Matrix) -> Matrix:
        """Return each map's slope at rows of signals, over an interval that is wide enough to pass over a kink."""
        return secants(self.maps, points)

    @cached_property
    def plausible_directions(self) -> Matrix:
        """The matrix that turns standard normal draws into plausible parameters, which all local models share."""
        return plausible_directions((one.model, one.jacobian) for one in self.local[1:-1] if one.jacobian is not None)

    @property
    def watched(self) -> int:
        """The index of the scheduling signal among the outputs, or -1 if it is a drive."""
        return max(self.schedule - self.drives, -1)

    @cached_property
    def watch(self) -> tuple[Vector, Map]:
        """The row that reads the scheduling signal from the state, and the map from the user's units to it."""
        if self.weights is not None:
            return self.weights[:-1], Map(self.weights[-1] + np.arange(2.0), np.arange(2.0))
        return self.C[self.watched] * (self.watched >= 0), self.maps[self.schedule]

    def position(self, given: ArrayLike, reading: ArrayLike) -> Matrix:
        """Return the scheduling signal in the user's units: ``given`` for a drive, or else from ``watch``'s reading."""
        return np.asarray(given) if self.watched < 0 else self.watch[1].back(reading)

    def schedule_name(self, name: str) -> str:
        """Describe the scheduling signal, given the name of signal number ``schedule``."""
        return f"the rate of {name}" if self.inner == InnerKind.DIRECTION else name
