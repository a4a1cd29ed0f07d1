"""A model as process engineers read it: step responses, gains, dead times and relative gains, with their errors."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from statistics import NormalDist
from typing import Literal

import numpy as np

from controller.arrays import Indices, Mask, Matrix, spectral_radius
from controller.identify.linear import observability
from controller.identify.model import CHECKED_LEVEL, Identified
from controller.identify.nonlinear.tangent import tangent
from controller.identify.predictors.forecast import step_responses
from controller.identify.statespace import impulse_derivatives

Kind = Literal["settles", "integrates", "runs away"]

QUANTILE = NormalDist().inv_cdf((1 + CHECKED_LEVEL) / 2)  # standard deviations to the end of an interval
_CLEAR = 3.0  # standard deviations beyond which a response has certainly begun
_LONGEST = 2000  # steps of a response that are looked at
_SETTLED = 0.02  # of a response's peak, or of its steepest slope
_STABLE, _UNSTABLE = 1 - 1e-6, 1 + 1e-4  # spectral radii; rounding splits a repeated pole at 1 by less
_MOST_GROWTH = 10.0  # of an unstable response that is shown
_MOST_WORK = 5e9  # multiplications for the derivatives of the responses: a second or two
_DRAWS = 400  # of the gains, for the intervals of the relative gains


@dataclass(frozen=True)
class PlantResponses:
    """The unit step responses of a design's linear model, in scaled signals.

    A nonlinear model is linearised in the middle of its range. Arrays end in (outputs, drives).
    """

    identified: Identified
    mean: Matrix  # from one step after the step, until it has settled or its trend is plain
    deviation: Matrix
    kinds: list[list[Kind]]
    gains: Matrix  # the lasting change; a ramp's slope per step; or the last value of a response that runs away
    errors: Matrix  # the gains' changes along independent parameters of unit variance

    @staticmethod
    def of(identified: Identified) -> "PlantResponses":
        found = (
            identified if identified.nonlinear is None else tangent(identified, len(identified.nonlinear.knots) // 2)
        )
        impulses = _impulses(found)
        kinds, steps = _kinds(found, impulses), _steps_to_settle(found, impulses)
        deviation, last_slope, last_value = _deviations(found, steps)
        mean, ramps = np.cumsum(impulses[:steps], axis=0), kinds == "integrates"
        gains, errors = np.where(ramps, impulses[-1], mean[-1]), np.where(ramps, last_slope, last_value)
        if spectral_radius(found.model.A) < _STABLE:
            gains, errors = _steady_gains(found)
        # The predictors may be less certain than the model's parameters, as where its order is in doubt.
        predicted = step_responses(found)[1] / (found.outputs.std[:, None] / found.drives.std)
        excess = np.maximum(predicted**2 - deviation[: len(predicted)] ** 2, 0.0)
        excess = np.pad(excess, ((0, steps - len(excess)), (0, 0), (0, 0)), mode="edge")
        lasting = np.sqrt(excess[-1]) / np.where(ramps, len(predicted), 1)
        errors = np.concatenate([errors, np.diag(lasting.ravel()).reshape(-1, *gains.shape)])
        return PlantResponses(found, mean, np.sqrt(deviation**2 + excess), kinds.tolist(), gains, errors)

    @property
    def units(self) -> Matrix:
        """The factors that take a scaled gain to the user's units."""
        return self.identified.outputs.std[:, None] / self.identified.drives.std

    @cached_property
    def gain_deviations(self) -> Matrix:
        return np.linalg.norm(self.errors, axis=0)

    @property
    def clear(self) -> Mask:
        """Whether each response ever stands out from its own uncertainty."""
        return np.asarray(self._begun.any(axis=0))

    def dead_time_intervals(self) -> tuple[Matrix, Matrix]:
        """Return the least and the most steps of dead time that each response allows.

        It ends no later than the response has certainly begun. It may end as much earlier than the model's as the
        response could be shifted within its band, at the step where a shift would show best.
        """
        delays: Indices = self.identified.delays
        slopes = np.abs(np.diff(self.mean, axis=0, prepend=0))
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = np.where(slopes > 0, QUANTILE * self.deviation / slopes, np.inf).min(axis=0)
        return np.maximum(delays - shift.round(), 0), np.maximum(self._begun.argmax(axis=0), delays + shift.round()) + 1

    def lasting(self, inputs: int) -> tuple[Matrix, Matrix]:
        """Return the inputs' gains and their errors. Beside a ramp of the same output, a gain counts for nothing."""
        ramps = np.array(self.kinds)[:, :inputs] == "integrates"
        counts = ramps | ~ramps.any(axis=1, keepdims=True)
        return self.gains[:, :inputs] * counts, self.errors[..., :inputs] * counts

    def relative_gains(self, outputs: list[int], inputs: int) -> tuple[Matrix, Matrix, Matrix] | None:
        """Return Bristol's relative gain array for these outputs, and the low and high ends of its intervals.

        It is None for one input or output, and where the gains do not exist or do not have full rank. For a matrix that
        is not square, the pseudo-inverse of the scaled gains stands in for the inverse.
        """
        gains, errors = (part[..., outputs, :] for part in self.lasting(inputs))
        if min(gains.shape) < 2 or any("runs away" in self.kinds[output][:inputs] for output in outputs):
            return None
        if np.linalg.matrix_rank(gains, rtol=1e-9) < min(gains.shape):
            return None
        drawn = gains + np.tensordot(np.random.default_rng(0).standard_normal((_DRAWS, len(errors))), errors, 1)
        low, high = np.quantile(drawn * np.linalg.pinv(drawn).mT, (1 + CHECKED_LEVEL * np.array([-1, 1])) / 2, axis=0)
        return gains * np.linalg.pinv(gains).T, low, high

    @cached_property
    def _begun(self) -> Mask:
        arrived = np.arange(len(self.mean))[:, None, None] >= self.identified.delays
        return arrived & (np.abs(self.mean) > _CLEAR * self.deviation + 1e-9)


def _impulses(found: Identified) -> Matrix:
    """Return the impulse responses. Those of an unstable model end once they have grown tenfold, or at the horizon."""
    model, steps = found.model, max(_LONGEST, len(found.predictors))
    if (radius := spectral_radius(model.A)) > _UNSTABLE:
        growing = int(found.delays.max()) + int(np.log(_MOST_GROWTH) / np.log(radius))
        steps = min(steps, max(growing, len(found.predictors)))
    return observability(model.A, model.C, steps) @ model.B


def _kinds(found: Identified, impulses: Matrix) -> Matrix:
    """Tell by its impulse response whether each step response settles, becomes a ramp, or does neither."""
    radius, kinds = spectral_radius(found.model.A), np.full(found.delays.shape, "settles", dtype="U10")
    if radius >= _STABLE:
        late, peak = impulses[len(impulses) // 2 :], np.abs(np.cumsum(impulses, axis=0)).max(axis=0)
        moving = np.abs(late).sum(axis=0) > _SETTLED * peak + 1e-9
        steady = np.ptp(late, axis=0) < 0.25 * np.abs(late).max(axis=0)
        kinds[moving] = np.where(steady & (radius <= _UNSTABLE), "integrates", "runs away")[moving]
    return kinds


def _steps_to_settle(found: Identified, impulses: Matrix) -> int:
    """Return the steps after which every response that matters has settled, or has become a ramp."""
    kinds, values = _kinds(found, impulses), np.cumsum(impulses, axis=0)
    course = np.where(kinds == "integrates", impulses, values) * (kinds != "runs away")
    # A faint response is judged by the strongest of its kind on the same output.
    peaks = np.abs(course).max(axis=0)
    alike = np.where(kinds[:, :, None] == kinds[:, None, :], peaks[:, None, :], 0.0).max(axis=2)
    unsettled = (np.abs(course - course[-1]) > _SETTLED * np.maximum(peaks, alike / 4) + 1e-12).any(axis=(1, 2))
    steps = int(1.25 * np.flatnonzero(unsettled).max(initial=0)) + 2
    if found.jacobian is not None:
        (outputs, order), drives = found.model.C.shape, found.delays.shape[1]
        steps = min(steps, int(_MOST_WORK / (len(found.jacobian.A) * outputs * 2 * order * (order + drives))))
    return min(max(steps, len(found.predictors)), len(impulses))


def _deviations(found: Identified, steps: int) -> tuple[Matrix, Matrix, Matrix]:
    """Return the step responses' standard deviations, and the errors of their last slope and of their last value."""
    deviations, none = np.zeros((steps, *found.delays.shape)), np.zeros((1, *found.delays.shape))
    before = value = none
    if found.jacobian is not None:
        for step, total in enumerate(accumulate(impulse_derivatives(found.model, found.jacobian, steps))):
            before, value, deviations[step] = value, total, np.linalg.norm(total, axis=0) * (step >= found.delays)
    return deviations, value - before, value


def _steady_gains(found: Identified) -> tuple[Matrix, Matrix]:
    """Return a stable model's steady gains, and their changes along its parameters."""
    model, jacobian = found.model, found.jacobian
    inverse = np.linalg.inv(np.eye(len(model.A)) - model.A)
    seen, states = model.C @ inverse, inverse @ model.B
    if jacobian is None:
        return model.C @ states, np.zeros((1, *found.delays.shape))
    return model.C @ states, jacobian.C @ states + seen @ (jacobian.A @ states + jacobian.B)
