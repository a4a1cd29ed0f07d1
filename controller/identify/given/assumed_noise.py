"""The noise that is assumed where no log shows any: the sensors', and a little on the drives."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.given.known import LinearModel, innovation_form
from controller.identify.given.realisation import System
from controller.identify.model import Model
from controller.identify.surrogate.kalman import observability_gramian
from controller.problem.findings import Finding
from controller.problem.limits import chance_limits, width
from controller.problem.tables import Problem
from controller.wording import listed, quoted

NOISE_SHARE = 0.01  # of an output's scale
LEAST_NOISE = 1e-4  # of an output's scale, as in a fit; a finer sensor is lost to rounding in the Riccati equations
# The mean square of the early response to one step's noise on a drive, in sensor variances. The tuning takes this noise
# as the measure of a calm input, so with more it rejects a load sooner.
_PROCESS_NOISE = 0.03
# Factors on that where a load's effect keeps growing until the filter has caught it. A given model's doubt is in the
# tolerance, so its loop can be quick. A fit's doubt slows the loop, and more noise would only widen the back-off.
GIVEN_MODEL, FITTED_MODEL = 2.0, 0.5
_NOISE_SHARE_OF_BAND = 0.02  # the most, of the distance between an output's limits
_LEAST_RESPONSE = 1e-4  # of a scaled impulse response, as a mean square; one that starts more slowly grows later


def sensor_noise(problem: Problem, scales: Vector) -> Vector:
    """Return each sensor's standard deviation, as the problem gives it or else as it is assumed."""
    limits, noise = chance_limits(problem), []
    for (name, output), scale in zip(problem.outputs.items(), scales, strict=True):
        bands = [width(limit, limits) for limit in limits if limit.coefficients == {name: 1.0}]
        noise.append(output.noise or min([NOISE_SHARE * scale, *(_NOISE_SHARE_OF_BAND * b for b in bands if b > 0)]))
    return np.array(noise)


def with_noise(system: System, sensor: Vector, unsettled: float, other: Matrix | float = 0.0) -> Model:
    """Return the innovation form of a scaled system whose sensors have these standard deviations.

    The drives get a little white noise, ``unsettled`` times as much if the system does not settle. ``other`` is a
    covariance of the state's noise that is added.
    """
    (A, B, C), sensor = system, np.maximum(sensor, LEAST_NOISE)
    effect = np.trace(B.T @ observability_gramian(A / system.growth, C / sensor[:, None]) @ B) / B.shape[1]
    process = _PROCESS_NOISE * (1.0 if system.settles else unsettled)
    variance = process / max(effect, _LEAST_RESPONSE / sensor.min() ** 2)
    plant = LinearModel(A, B, C, variance * B @ B.T + other, np.diag(sensor**2))
    return replace(innovation_form(plant), state_error=None)  # the state is not the user's own


def noise_findings(problem: Problem, noise: Vector, cause: str) -> Iterator[Finding]:
    """Say which of the sensors' standard deviations are assumed. ``cause`` is a sentence that says why."""
    assumed = {name: value for (name, y), value in zip(problem.outputs.items(), noise, strict=True) if y.noise is None}
    if assumed:
        limited = any(assumed.keys() & limit.coefficients for limit in chance_limits(problem))
        values = listed(f"{value:.3g} for {quoted(name)}" for name, value in assumed.items())
        message = f"{cause} Its standard deviation is assumed to be {values}."
        message += " The back-off from the limits rests on that." * limited
        yield Finding("noise_assumed", "warning" if limited else "note", message, "Give each output its `noise`.")
