"""A plant that is given only by its response to the drives. This module assumes all else that a log would show.

That is the scale of each signal, the noise, the horizon and the uncertainty. Every assumption follows from the
problem's bounds and the model's responses, so a change of units changes nothing physical.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from controller.arrays import Indices, Matrix, Vector, spectral_radius
from controller.identify.given.known import LinearModel, exact_jacobian, identify_exact, innovation_form
from controller.identify.given.realisation import System, exact_delays, minimal
from controller.identify.model import Identified, Model, Scaling
from controller.identify.predictors.horizon import Aims, default_horizon
from controller.identify.predictors.propagated import Propagation
from controller.identify.surrogate.full_model import Surrogate
from controller.identify.surrogate.kalman import observability_gramian
from controller.identify.surrogate.likelihood import Core
from controller.identify.validation.findings import horizon_findings
from controller.problem.findings import Finding
from controller.problem.input_set import input_bounds
from controller.problem.limits import chance_limits, width
from controller.problem.size_limits import MAX_GIVEN_STATES
from controller.problem.tables import Disturbance, Input, Output, Problem, Tolerance
from controller.wording import listed, quoted, toml_key
from protocol.errors import InputError

_RANGE = 4.0  # scales between the bounds of an input, as in a log that uses all of them
_SETTLING_STEPS, _STILL_RISING = 4000, 1.25  # a step response that grows so much in the second half never settles
_RAMP_STEPS = 40  # after the dead time, at which such a response gives its output's scale
_DISTURBANCE_SHARE = 1 / 3  # of the inputs' effect, so that they can counter three scales of a disturbance
_NOISE_SHARE = 0.01  # of an output's scale
_NOISE_SHARE_OF_BAND = 0.02  # the most, of the distance between its limits
_LEAST_NOISE = 1e-4  # of an output's scale, as in a fit; a finer sensor is lost to rounding in the Riccati equations
_PROCESS_NOISE = 0.03  # the mean square of the early response to one step's noise on a drive, in sensor variances
_LEAST_RESPONSE = 1e-4  # of a scaled impulse response, as a mean square; one that starts more slowly grows later
_HARDLY_BEGUN = 0.02  # of an output's scale: a smaller step response after _RAMP_STEPS means a very short period
_EXTREME_GAIN = 1e50  # its square, and that of its inverse, are still far from overflow
_SETTLES = 1 - 1e-6  # a spectral radius below which the steady gains are finite, whatever the rounding
_DEVIATIONS = 3.0  # standard deviations of a gain that fit within its tolerance


def identify_nominal(problem: Problem, system: System) -> Identified:
    """Return exact predictors for a system in the user's units, whose signals count from their operating points."""
    if len(system.A) > MAX_GIVEN_STATES:
        raise InputError(
            f"model: it has {len(system.A):,} states, and the limit is {MAX_GIVEN_STATES}. Reduce its order, or choose "
            "a longer data.period if they hold a dead time."
        )
    delays = exact_delays(system)
    drives, outputs = _scalings(problem, system, delays)
    noise = _sensor_noise(problem, outputs.std)
    scaled = minimal(System(system.A, system.B * drives.std, system.C / outputs.std[:, None]))
    minimal(scaled._replace(B=scaled.B[:, : len(problem.inputs)]))  # an unstable mode needs an input, not a disturbance
    model = _with_noise(scaled, np.maximum(noise / outputs.std, _LEAST_NOISE))
    core = Core(model.A, model.B, model.C, model.K, model.S, model.drift)
    taps = tuple((drive, 0) for drive in range(model.B.shape[1]))
    surrogate = Surrogate(model, exact_jacobian(model), core, taps, np.zeros((0, 1)))
    horizon = problem.control.horizon or default_horizon(surrogate, delays, len(problem.inputs), Aims.of(problem))
    found = identify_exact(drives, outputs, model, horizon, len(problem.disturbances), delays)
    findings = (
        *_noise_findings(problem, noise),
        *_period_findings(problem, scaled, delays),
        *_setpoint_findings(problem, scaled, drives, outputs),
        *horizon_findings(surrogate, delays, horizon, [*problem.inputs], [*problem.outputs]),
    )
    constant = (replace(one, remedy="If they move much, design from a log.") for one in found.findings)
    return replace(found, findings=(*constant, *findings))


def with_uncertain_gains(exact: Identified, inputs: int, tolerance: Tolerance) -> Identified:
    """Return the predictors with a tolerance as their uncertainty: a factor on all the inputs, and one on each."""
    gain, imbalance = tolerance.gain or 1.0, tolerance.imbalance or 0.0
    model, own = exact.model, np.eye(inputs, exact.model.B.shape[1])
    shares = np.vstack([(1 - 1 / gain) * own.sum(axis=0), *(imbalance * own if inputs > 1 else ())]) / _DEVIATIONS
    jacobian = replace(exact_jacobian(model, len(shares)), B=shares[:, None] * model.B)
    predictors = Propagation(model, jacobian, len(exact.predictors), exact.delays).predictors()
    return replace(exact, predictors=predictors, jacobian=jacobian)


def _scalings(problem: Problem, system: System, delays: Indices) -> tuple[Scaling, Scaling]:
    """Return the scalings of the drives and the outputs that a log over the inputs' whole ranges would give."""
    count, bounds = len(problem.inputs), _input_ranges(problem)
    effects = _effects(system, delays)
    _check_effects(problem, effects[:, :count])
    drives_at = _operating_point({**problem.inputs, **problem.disturbances})
    outputs_at = _operating_point({**problem.outputs})
    input_scales = (bounds[1] - bounds[0]) / _RANGE
    output_scales = np.linalg.norm(effects[:, :count] * input_scales, axis=1)
    strength = np.abs(effects[:, count:] / output_scales[:, None]).max(axis=0)
    disturbance_scales = _DISTURBANCE_SHARE / np.where(strength > 0, strength, _DISTURBANCE_SHARE)
    swings = _RANGE / 2 * np.outer([-1, 1], disturbance_scales)
    drive_ranges = np.hstack([bounds, drives_at[count:] + swings])
    output_ranges = outputs_at + _RANGE / 2 * np.outer([-1, 1], output_scales)
    return (
        Scaling(drives_at, np.r_[input_scales, disturbance_scales], *drive_ranges),
        Scaling(outputs_at, output_scales, *output_ranges),
    )


def _operating_point(signals: dict[str, Input | Output | Disturbance]) -> Vector:
    return np.array([signal.at or 0.0 for signal in signals.values()], dtype=float)


def _input_ranges(problem: Problem) -> Matrix:
    """Return each input's lowest and highest value, as (2, inputs)."""
    bounds = np.array(input_bounds(problem))
    for (name, signal), ends in zip(problem.inputs.items(), bounds.T, strict=True):
        if signal.levels is not None:
            ends[:] = min(signal.levels), max(signal.levels)
        if not np.isfinite(ends).all():
            raise InputError(f"{toml_key('inputs', name)}: with no log to show its range, give both min and max.")
    return bounds


def _effects(system: System, delays: Indices) -> Matrix:
    """Return the peak of each pair's unit step response. If it never settles, only its first steps count."""
    responses = np.abs(np.cumsum(system.impulses(_SETTLING_STEPS), axis=0))
    peaks, earlier = responses.max(axis=0), responses[: _SETTLING_STEPS // 2].max(axis=0)
    endless = (peaks > _STILL_RISING * earlier) | (system.growth > 1 + 1 / _SETTLING_STEPS)
    return np.where(endless, _early_effects(system, delays), peaks)


def _early_effects(system: System, delays: Indices) -> Matrix:
    """Return the peak of each pair's unit step response in the first steps after its dead time."""
    responses = np.abs(np.cumsum(system.impulses(delays.max() + _RAMP_STEPS + 1), axis=0))
    return np.take_along_axis(np.maximum.accumulate(responses, axis=0), delays[None] + _RAMP_STEPS, axis=0)[0]


def _check_effects(problem: Problem, effects: Matrix) -> None:
    remedy = "Check the order of the model's signals, or leave this one out."
    for name, column in zip(problem.inputs, effects.T, strict=True):
        if not column.any():
            raise InputError(f"{toml_key('inputs', name)}: in the model, this input moves no output. {remedy}")
    for name, row in zip(problem.outputs, effects, strict=True):
        if not row.any():
            raise InputError(f"{toml_key('outputs', name)}: in the model, no input moves this output. {remedy}")
        if not 1 / _EXTREME_GAIN < row.max() < _EXTREME_GAIN:
            raise InputError(f"{toml_key('outputs', name)}: its gain in the model is {row.max():.3g}. Change its unit.")


def _sensor_noise(problem: Problem, scales: Vector) -> Vector:
    """Return each sensor's standard deviation, as the problem gives it or else as it is assumed."""
    limits, noise = chance_limits(problem), []
    for (name, output), scale in zip(problem.outputs.items(), scales, strict=True):
        bands = [width(limit, limits) for limit in limits if limit.coefficients == {name: 1.0}]
        noise.append(output.noise or min([_NOISE_SHARE * scale, *(_NOISE_SHARE_OF_BAND * b for b in bands if b > 0)]))
    return np.array(noise)


def _with_noise(system: System, sensor: Vector) -> Model:
    """Return the innovation form with these standard deviations of the sensors, and white noise on the drives.

    The tuning of the loop adds the lasting loads. It takes this filter as the measure of a calm input, so without
    process noise it would reject a load several times more slowly than a design from a log does.
    """
    A, B, C = system
    effect = np.trace(B.T @ observability_gramian(A / system.growth, C / sensor[:, None]) @ B) / B.shape[1]
    variance = _PROCESS_NOISE / max(effect, _LEAST_RESPONSE / sensor.min() ** 2)
    plant = LinearModel(A, B, C, variance * B @ B.T, np.diag(sensor**2))
    return replace(innovation_form(plant), state_error=None)  # the balanced state is not the user's own


def _noise_findings(problem: Problem, noise: Vector) -> Iterator[Finding]:
    assumed = {name: value for (name, y), value in zip(problem.outputs.items(), noise, strict=True) if y.noise is None}
    if assumed:
        limited = any(assumed.keys() & limit.coefficients for limit in chance_limits(problem))
        values = listed(f"{value:.3g} for {quoted(name)}" for name, value in assumed.items())
        message = f"With no log to show the sensors' noise, its standard deviation is assumed to be {values}."
        message += " The back-off from the limits rests on that." * limited
        yield Finding("noise_assumed", "warning" if limited else "note", message, "Give each output its `noise`.")


def _setpoint_findings(problem: Problem, scaled: System, drives: Scaling, outputs: Scaling) -> Iterator[Finding]:
    """Warn of each set-point of a stable plant that no input within its bounds holds. An `at` is then often missing."""
    if spectral_radius(scaled.A) > _SETTLES:
        return
    count, (A, B, C) = len(problem.inputs), scaled
    gains = C @ np.linalg.solve(np.eye(len(A)) - A, B[:, :count])
    effects = gains * drives.scaled(np.array([drives.low, drives.high]))[:, None, :count]
    reach = outputs.physical(np.sort(effects, axis=0).sum(axis=2))
    for (name, y), (low, high), scale in zip(problem.outputs.items(), reach.T, outputs.std, strict=True):
        if y.setpoint is None:
            continue
        aim = np.clip(y.setpoint, -np.inf if y.min is None else y.min, y.max)  # the loop stops at a limit
        if max(low - aim, aim - high) > _LEAST_NOISE * scale:
            message = (
                f"The set-point takes {quoted(name)} to {aim:.6g}, but in the model the inputs' bounds can only hold "
                f"it between {low:.4g} and {high:.4g}."
            )
            remedy = "Give each signal the `at` from which the model counts it, and check the model's units."
            yield Finding("setpoint_unreachable", "warning", message, remedy)


def _period_findings(problem: Problem, scaled: System, delays: Indices) -> Iterator[Finding]:
    """Warn where the default tuning, which goes by the first steps of the response, would saturate the inputs."""
    early = _early_effects(scaled, delays)[:, : len(problem.inputs)].max(axis=1)
    slow = [quoted(name) for name, size in zip(problem.outputs, early, strict=True) if size < _HARDLY_BEGUN]
    if slow:
        message = (
            f"In {_RAMP_STEPS} periods, {listed(slow)} makes under {_HARDLY_BEGUN:.0%} of its response. The loop is "
            "tuned to be far faster than the plant, so it may swing between the inputs' bounds."
        )
        yield Finding("fast_sampling", "warning", message, "Choose a longer data.period.")
