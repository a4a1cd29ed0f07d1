"""The tables by which a step tests that each reading answers the inputs, in doubt.c and probe.c."""

import numpy as np

from controller.arrays import Mask, Matrix, spectral_radius
from controller.identify.linear import observability
from controller.identify.model import Identified, Model
from controller.problem.tables import Problem
from controller.synthesis.effects import model_step_responses, span
from controller.synthesis.monitoring import Tables
from controller.synthesis.observer import known_range
from controller.synthesis.sampling import intervals_and_ages
from controller.synthesis.tuning import LoopTuning

# The unanswered response that calls for a probe. A lasting load of that size gets one too, so it is far from small.
NOISY_RESPONSE, NOISY_SHARE = 6.0, 0.2  # the first is scaled; the second is of the output's reachable range

_BEGUN = 0.1  # of its peak, at which a step response has clearly begun
_MEMORIES = 1000 / 2 ** np.arange(7)  # steps over which a plant that never settles may be taken to forget an input
_LARGEST_GAIN = 20.0  # in scaled signals: with more, the loads on such a plant would swamp its response
_LEISURE = 4.0  # times NOISY_RESPONSE is allowed where no limit is at stake
_WEAKEST = 0.05  # of the largest singular value of the gains: a weaker direction says nothing of the inputs
_UNATTENDED = 200  # steps. A step response that then still grows by a quarter is that of a level, or worse


def response_tables(problem: Problem, identified: Identified, tuning: LoopTuning | None, runaway: Mask) -> Tables:
    """Return the tables of ``msmpc_response_tables``. ``runaway`` is from ``runaway_outputs``."""
    model, inputs, period = identified.model, len(problem.inputs), problem.data.period
    assert period is not None
    leak, gains = _forgetful(model, inputs)
    responses = model_step_responses(model, span(identified))[..., :inputs]
    sizes = np.abs(responses).sum(axis=2)
    window = 1 + np.argmax(sizes >= _BEGUN * sizes.max(axis=0), axis=0)
    reached = np.maximum.accumulate(sizes)[window - 1, np.arange(len(sizes.T))]
    low, high = (end[: len(gains)] for end in known_range(problem, identified))
    delay = tuning.tolerance.delay if tuning and tuning.tolerance.delay else 0.0
    # An effect that fades, or that the leak has distorted, goes by the direction in which it acts most.
    peaks = np.take_along_axis(responses, np.abs(responses).argmax(axis=0)[None], axis=0)[0]
    effects = np.where(np.abs(gains[:, :inputs]) > np.abs(peaks) / 2, gains[:, :inputs], peaks)
    radius, far = spectral_radius(model.A), np.minimum(NOISY_RESPONSE, NOISY_SHARE * (high - low))
    lateness = np.maximum(identified.delays[:, :inputs].min(axis=1) / 2, max(delay / period, 1.0))
    intervals, ages = intervals_and_ages(problem)
    return {
        "leak": [leak],
        "settling": [3 / max(1 - leak * radius, 1 / _MEMORIES[0])],
        "gains": gains,
        "effects": effects,
        "inverse": np.linalg.pinv(gains[:, :inputs], _WEAKEST).T,
        # 1 for a plant that settles, 0 for a level, and about -1 for an unstable plant.
        "self_regulation": np.where(runaway, (1 - radius) / (1 - leak * radius), 1.0),
        "window": window + ages + intervals - 1,
        "promptness": reached / np.maximum(np.abs(effects).sum(axis=1), 1e-12),
        "lateness": lateness + ages + intervals - 1,
        "far": far,
        "farthest": np.clip(NOISY_SHARE * (high - low), far, _LEISURE * NOISY_RESPONSE),
        "tracked": [output.setpoint is not None for output in problem.outputs.values()],
    }


def runaway_outputs(model: Model, inputs: int) -> Mask:
    """Mark each output whose step response is still growing after hundreds of steps.

    A small error of an input carries such an output away unless it is controlled. That is so for an integrator, for an
    unstable plant and for a very slow lag. ``identify.integrators`` tests for the first alone.
    """
    growth = max(spectral_radius(model.A) / 1.05, 1.0)  # so much growth shows a runaway, and more would overflow
    impulses = observability(model.A / growth, model.C, 2 * _UNATTENDED) @ model.B[:, :inputs]
    early, late = np.split(np.abs(np.cumsum(impulses, axis=0)).sum(axis=2), 2)
    return np.asarray(late.max(axis=0) > 1.25 * early.max(axis=0))


def _forgetful(model: Model, inputs: int) -> tuple[float, Matrix]:
    """Return a factor on A that makes the model stable, and its steady gains then. A stable model keeps its own."""
    radius = max(spectral_radius(model.A), 1e-9)
    for memory in _MEMORIES:
        leak = min(1.0, (1 - 1 / memory) / (radius * max(radius, 1.0)))
        gains = model.C @ np.linalg.solve(np.eye(len(model.A)) - leak * model.A, model.B)
        if np.abs(gains[:, :inputs]).max() <= _LARGEST_GAIN:
            break
    return leak, gains
