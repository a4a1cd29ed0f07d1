"""Which effects of the drives on the outputs the log shows clearly, and a model that relies on no others."""

from dataclasses import replace
from itertools import accumulate

import numpy as np

from controller.arrays import Mask, Matrix, Vector, spectral_radius
from controller.identify.linear import observability, unit_steps
from controller.identify.model import Identified, Model
from controller.identify.statespace import impulse_derivatives
from controller.synthesis import constants
from controller.synthesis.riccati import stationary
from controller.synthesis.tuning import Pairs, Reliance

_STABLE = 1 - 1e-6  # a model with a pole beyond this has no steady gain
_BEGUN = 0.5  # of a step response's steepest slope
_LEFT = 0.15  # and of its early size: a smaller inverse response may stand in for a dead time


def model_step_responses(model: Model, steps: int) -> Matrix:
    """Return (steps, outputs, drives), without an unstable plant's own growth, which a loop never lets happen."""
    growth = max(spectral_radius(model.A), 1.0)
    impulses = observability(model.A / growth, model.C, steps) @ model.B
    return np.array(list(accumulate(impulses, lambda total, impulse: total / growth + impulse)))


def reliance_on(identified: Identified, tracked: Vector, inputs: int, firm: bool) -> Reliance:
    """Decide which effects the loop law relies on. ``tracked`` has each output's weight."""
    clear = clarity(identified)
    reach = tuple(feedforward_reach(clear, inputs).round(2).tolist())
    if identified.nonlinear is not None:  # only its linear fit was judged, so it keeps every gain
        return Reliance((), (), reach, firm)
    return Reliance(unclear_pairs(clear, inputs), fading_pairs(identified, tracked, inputs), reach, firm)


def clarity(identified: Identified) -> Matrix:
    """Return, for each output and drive, the step response's largest ratio to its own standard deviation."""
    model, jacobian, steps = identified.model, identified.jacobian, span(identified)
    if jacobian is None:
        return np.full(identified.delays.shape, np.inf)
    mean = unit_steps(model.A, model.B, model.C, steps)
    changes = accumulate(impulse_derivatives(model, jacobian, steps))
    deviation = np.array([np.linalg.norm(change, axis=0) for change in changes])
    return np.max(np.abs(mean) / (deviation + 1e-12), axis=0)


def unclear_pairs(clear: Matrix, inputs: int) -> Pairs:
    """Return the effects of inputs that may be mere noise. Each output keeps its clearest input."""
    own = clear[:, :inputs]
    return _pairs((own < constants.CLEAR) & (own < own.max(axis=1, keepdims=True)))


def fading_pairs(identified: Identified, tracked: Vector, inputs: int) -> Pairs:
    """Return the effects that fade to a steady gain which may be noise, as on a level that another loop controls.

    An output with a set-point keeps its clearest gain, without which it could not stay there.
    """
    model, jacobian = identified.model, identified.jacobian
    if jacobian is None or spectral_radius(model.A) > _STABLE:
        return ()
    inverse = np.linalg.inv(np.eye(len(model.A)) - model.A)
    seen, states = model.C @ inverse, inverse @ model.B[:, :inputs]
    changes = jacobian.C @ states + seen @ (jacobian.A @ states + jacobian.B[..., :inputs])
    gains = np.abs(model.C @ states)
    peaks = np.abs(model_step_responses(model, span(identified))[..., :inputs]).max(axis=0)
    clear = gains / (np.linalg.norm(changes, axis=0) + 1e-12)
    needed = (tracked[:, None] > 0) & (clear == clear.max(axis=1, keepdims=True))
    return _pairs((clear < constants.CLEAR) & (gains < peaks / 2) & ~needed)


def _pairs(chosen: Mask) -> Pairs:
    return tuple((output, drive) for output, drive in np.argwhere(chosen).tolist())


def marked(pairs: Pairs, shape: tuple[int, ...]) -> Mask:
    """Return the pairs as a mask over outputs and drives."""
    mask = np.zeros(shape, bool)
    for pair in pairs:
        mask[pair] = True
    return mask


def feedforward_reach(clear: Matrix, inputs: int) -> Vector:
    """Return how far each scaled disturbance is followed beyond its logged range.

    There the uncertainty of its effect has grown to the effect of a change of 1. Feedback takes up the rest.
    """
    return np.clip(clear[:, inputs:].max(axis=0) - constants.CLEAR, 0.0, constants.IMPLAUSIBLE)


def without_gains(model: Model, pairs: Mask) -> Model:
    """Remove these pairs' steady gains from a model, by the change of B whose response has the least energy."""
    if not pairs.any() or spectral_radius(model.A) > _STABLE:
        return model
    readout = np.linalg.solve(np.eye(len(model.A)) - model.A.T, model.C.T).T
    excess = readout @ model.B * pairs
    energy = stationary(model.A.T, model.C.T @ model.C)
    cheapest = np.linalg.pinv(energy, rcond=1e-10, hermitian=True) @ readout.T
    return replace(model, B=model.B - cheapest @ np.linalg.lstsq(readout @ cheapest, excess, rcond=1e-10)[0])


def dead_time(identified: Identified, inputs: int) -> float:
    """Estimate the dead time in steps: the most over the outputs of its mean over the inputs, weighted by effect.

    A model from a short log may imitate a dead time with a lag or a small inverse response. So a pair's is what its
    phase lags behind that of a minimum-phase system, but no more than its step response takes to begin.
    """
    model, steps = identified.model, span(identified)
    responses = model_step_responses(model, steps)[..., :inputs]
    size, slope = np.abs(responses), np.abs(np.diff(responses, axis=0, prepend=0))
    early = size[: steps - 2 * constants.MOVE_STEPS].max(axis=0)
    begun = np.argmax(np.maximum.accumulate(slope >= _BEGUN * slope.max(axis=0)) & (size >= _LEFT * early), axis=0)
    # The window moves every pole inside the circle of the transform. A pure delay's cepstrum is unchanged by it.
    length, growth = 16 * steps, max(spectral_radius(model.A), 1.0) * (1 + 1 / steps)
    impulses = observability(model.A / growth, model.C, length) @ model.B[:, :inputs]
    spectrum = np.fft.rfft(impulses, axis=0) + 1e-300
    cepstrum = np.fft.irfft(np.log(np.abs(spectrum)), length, axis=0)[: length // 2]
    least = 2 * np.tensordot(np.arange(length // 2), cepstrum, 1)
    whole = (np.tensordot(np.arange(length), impulses, 1) / spectrum[0]).real
    late = np.maximum(identified.delays[:, :inputs], np.clip(np.nan_to_num(whole - least), 0, begun))
    weight = size.max(axis=0) + 1e-300
    return round(float(np.max(np.sum(weight * late, axis=1) / weight.sum(axis=1))), 1)


def span(identified: Identified) -> int:
    """Return the steps within which an effect must show."""
    return int(identified.delays.max()) + 3 * constants.MOVE_STEPS
