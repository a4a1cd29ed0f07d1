"""The scale of each signal of a given system, from the inputs' bounds and the system's responses."""

import numpy as np

from controller.arrays import Indices, Matrix, Vector
from controller.identify.given.assumed_noise import NOISE_SHARE
from controller.identify.given.realisation import System
from controller.identify.model import Scaling
from controller.problem.input_set import input_bounds
from controller.problem.tables import Disturbance, Input, Output, Problem
from controller.wording import toml_key
from protocol.errors import InputError

RAMP_STEPS = 40  # after the dead time, at which a response that never settles gives its output's scale
_RANGE = 4.0  # scales between the bounds of an input, as in a log that uses all of them
_SETTLING_STEPS, _STILL_RISING = 4000, 1.25  # a step response that grows so much in the second half never settles
_DISTURBANCE_SHARE = 1 / 3  # of the inputs' effect, so that they can counter three scales of a disturbance
_SMALLEST_SHARE = 0.1  # of the inputs' effect: with less, a fine sensor would get a loop that saturates deeply
_EXTREME_GAIN = 1e50  # its square, and that of its inverse, are still far from overflow


def scalings(problem: Problem, system: System, delays: Indices) -> tuple[Scaling, Scaling]:
    """Return the scalings of the drives and the outputs that a good log of a system in the user's units would give."""
    count, bounds = len(problem.inputs), _input_ranges(problem)
    effects = step_effects(system, delays)
    _check_effects(problem, effects[:, :count])
    drives_at = _operating_point({**problem.inputs, **problem.disturbances})
    outputs_at = _operating_point({**problem.outputs})
    input_scales = (bounds[1] - bounds[0]) / _RANGE
    reach = output_scales = np.linalg.norm(effects[:, :count] * input_scales, axis=1)
    if not system.settles:
        # Such a plant is run under feedback, and its moves go by what the sensor resolves, not by the inputs' bounds.
        sensed = np.array([(output.noise or np.inf) / NOISE_SHARE for output in problem.outputs.values()])
        output_scales = np.clip(sensed, _SMALLEST_SHARE * reach, reach)
    strength = np.abs(effects[:, count:] / reach[:, None]).max(axis=0)
    disturbance_scales = _DISTURBANCE_SHARE / np.where(strength > 0, strength, _DISTURBANCE_SHARE)
    swings = _RANGE / 2 * np.outer([-1, 1], disturbance_scales)
    drive_ranges = np.hstack([bounds, drives_at[count:] + swings])
    output_ranges = outputs_at + _RANGE / 2 * np.outer([-1, 1], reach)
    return (
        Scaling(drives_at, np.r_[input_scales, disturbance_scales], *drive_ranges),
        Scaling(outputs_at, output_scales, *output_ranges),
    )


def step_effects(system: System, delays: Indices) -> Matrix:
    """Return the peak of each pair's unit step response. If it never settles, only its first steps count."""
    responses = np.abs(np.cumsum(system.impulses(_SETTLING_STEPS), axis=0))
    peaks, earlier = responses.max(axis=0), responses[: _SETTLING_STEPS // 2].max(axis=0)
    endless = (peaks > _STILL_RISING * earlier) | (system.growth > 1 + 1 / _SETTLING_STEPS)
    return np.where(endless, early_effects(system, delays), peaks)


def early_effects(system: System, delays: Indices) -> Matrix:
    """Return the peak of each pair's unit step response in the first steps after its dead time."""
    responses = np.abs(np.cumsum(system.impulses(delays.max() + RAMP_STEPS + 1), axis=0))
    return np.take_along_axis(np.maximum.accumulate(responses, axis=0), delays[None] + RAMP_STEPS, axis=0)[0]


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
