"""A nonlinear model, as identification hands it on. It needs NumPy alone, since `run` loads it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Indices, Matrix, Vector
from controller.identify.model import Checks, Identified, Model, ModelJacobian, NoiseSample, Scaling
from controller.identify.nonlinear.maps import Map, forward
from controller.identify.predictors.disturbances import with_holding_error
from controller.identify.predictors.propagated import Propagation

_SECANT = 1 / 32  # of a signal's logged range, on each side
_REASON = "The predictors come from the local state-space model."


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """Maps take each signal to the model's units, in which a linear model holds near each knot of one signal.

    Between two knots every matrix is interpolated, and beyond the last it is held. Signals are numbered with the
    inputs first, then the disturbances, then the outputs. A signal without a curve has a map of two points.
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
        """``[A, K, B, drift]`` at each knot."""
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
        """Each map's slope at rows of signals, over a stretch that is wide enough to pass over a kink."""
        reach = _SECANT * np.array([np.ptp(item.user) for item in self.maps])
        return (forward(self.maps, points + reach) - forward(self.maps, points - reach)) / (2 * reach)

    @property
    def watched(self) -> int:
        """The output that schedules, or -1."""
        return max(self.schedule - self.drives, -1)

    def position(self, given: ArrayLike, predicted: Matrix) -> Matrix:
        """The scheduling signal in the user's units: as given if it is a drive, and else from predicted outputs."""
        return np.asarray(given) if self.watched < 0 else self.maps[self.schedule].back(predicted[..., self.watched])


def local_model(
    linear: Identified, maps: tuple[Map, ...], model: Model, jacobian: ModelJacobian, delays: Indices, widening: Matrix
) -> Identified:
    """A local model with its predictors. ``linear`` gives the log's ranges, and how its disturbances moved."""
    (horizon, outputs), drives, changes = widening.shape, model.B.shape[1], linear.disturbance_changes
    own = Propagation(model, jacobian, horizon, delays).predictors()
    predictors = tuple(replace(p, noise=p.noise * np.outer(w, w)) for p, w in zip(own, widening, strict=True))
    if changes is not None:
        predictors = with_holding_error(predictors, np.empty((0, drives)), drives - len(changes) // horizon, changes)
    scalings = [
        Scaling(0 * part.centre, np.ones_like(part.spread), *forward(items, np.array([part.low, part.high])))
        for part, items in ((linear.drives, maps[:drives]), (linear.outputs, maps[drives:]))
    ]
    checks = replace(Checks.empty(horizon, outputs), widening=widening)
    found = Identified(scalings[0], scalings[1], model, predictors, delays, "propagated", _REASON, checks)
    return replace(found, jacobian=jacobian, disturbance_changes=changes)


def constant_model(linear: Identified) -> Nonlinear:
    """A linear model in the same form: straight maps, and two knots that are alike."""
    centre, spread = (
        np.r_[linear.drives.centre, linear.outputs.centre],
        np.r_[linear.drives.spread, linear.outputs.spread],
    )
    maps = tuple(Map(np.array([c, c + s]), np.array([0.0, 1.0])) for c, s in zip(centre, spread, strict=True))
    points, states = np.tile(centre, (2, 1)), np.zeros((2, len(linear.model.A)))
    return Nonlinear(maps, (np.zeros(2),) * len(maps), 0, 0, maps[0].user, points, states, (linear, linear), False)
