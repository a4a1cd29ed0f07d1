"""The model that the running filter uses: the surrogate, with a disturbance observer if it is offset-free.

Whatever pushes a plant steadily, at its input or its output, shows as a steady innovation. So the surrogate's
innovation is split into a bias ``b`` and a white rest ``e``. The filter carries ``[s, b]`` from step to step, and
its *estimate* after a reading is ``[s, b, e]``. Without ``offset_free``, ``b`` has no entries.
"""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified, Model
from controller.problem.input_set import input_bounds
from controller.problem.tables import Problem
from controller.synthesis import constants

_DOUBLINGS = 10  # an input is taken to be held for up to 2^10 steps
_FARTHEST = 1e3  # spreads that an unstable plant is taken to reach


@dataclass(frozen=True)
class Observer:
    """Matrices over the estimate ``[s, b, e]``, in scaled signals."""

    rate: float  # at which the bias follows; 0 without one
    quick_rate: float  # of the change detector
    measure: Matrix  # the outputs
    advance: Matrix  # the next [s, b], to which come ``drive @ v + drift``
    drive: Matrix
    drift: Vector
    plain: Matrix  # the surrogate's own [s, b + e]
    state: Matrix  # the predictors' x
    lasting: Matrix  # (horizon, outputs, bias): what the next bias will add to the outputs
    bias_noise: Matrix  # (horizon, outputs, outputs): the covariance that a noisy bias adds to each prediction

    @property
    def carried(self) -> int:
        return len(self.advance)

    @property
    def next_bias(self) -> Matrix:
        return self.advance[self.carried - self.lasting.shape[2] :]


def make_observer(identified: Identified, rate: float) -> Observer:
    """With a ``rate`` of 0 there is no bias."""
    model = identified.model
    outputs, order = model.C.shape
    sums = _summed_responses(model, len(identified.predictors))
    covariance = sums @ model.S @ sums.mT
    noise = np.array([predictor.noise for predictor in identified.predictors])
    quick_rate = max(_quick_rate(covariance, noise), rate) if rate else 0.0
    bias = np.eye(outputs, outputs if rate else 0)
    plain = np.block(
        [
            [np.eye(order), np.zeros((order, bias.shape[1] + outputs))],
            [np.zeros((outputs, order)), bias, np.eye(outputs)],
        ]
    )
    next_bias = np.hstack([np.zeros((bias.shape[1], order)), bias.T @ bias, rate * bias.T])
    return Observer(
        rate=rate,
        quick_rate=quick_rate,
        measure=np.hstack([model.C, np.eye(outputs)]) @ plain,
        advance=np.vstack([np.hstack([model.A, model.K]) @ plain, next_bias]),
        drive=np.pad(model.B, ((0, len(next_bias)), (0, 0))),
        drift=np.pad(model.drift, (0, len(next_bias))),
        plain=plain,
        state=model.readout @ plain,
        lasting=sums @ bias,
        bias_noise=rate / (2 - rate) * covariance,
    )


def equilibrium(model: Model) -> Matrix:
    """Where the surrogate's filter comes to rest, as ``[s, innovation]``, if ``[1, y, v]`` stay as they are."""
    outputs, order = model.C.shape
    left = np.block([[np.eye(order) - model.A, -model.K], [model.C, np.eye(outputs)]])
    right = np.zeros((order + outputs, 1 + outputs + model.B.shape[1]))
    right[:order, 0], right[:order, 1 + outputs :] = model.drift, model.B
    right[order:, 1 : 1 + outputs] = np.eye(outputs)
    return np.linalg.lstsq(left, right, rcond=1e-10)[0]


def accumulated(model: Model, push: Matrix, steps: int) -> Matrix:
    """The covariance of ``s`` after so many steps of white pushes of covariance ``push``."""
    covariance = push
    for _ in range(steps - 1):
        covariance = model.A @ covariance @ model.A.T + push
    return covariance


def excited(model: Model, steps: int) -> Matrix:
    """The second moment of ``s`` some time after the drives have stepped by a spread, and while they vary at random."""
    state, total = np.zeros_like(model.B), np.zeros_like(model.A)
    for _ in range(steps):
        state = model.A @ state + model.B
        total += state @ state.T
    return total / steps + accumulated(model, model.B @ model.B.T, steps)


def known_range(problem: Problem, identified: Identified) -> tuple[Vector, Vector]:
    """Of the outputs, then the drives: what the log holds, and where the inputs' bounds can take the outputs."""
    count, scalings = len(problem.inputs), (identified.outputs, identified.drives)
    low = np.concatenate([scaling.scaled(scaling.low) for scaling in scalings])
    high = np.concatenate([scaling.scaled(scaling.high) for scaling in scalings])
    bounds = (np.array(input_bounds(problem)) - identified.drives.centre[:count]) / identified.drives.spread[:count]
    gains = _held_response(identified.model)[:, :count]
    ends, outputs = gains * bounds[:, None], slice(len(gains))
    low[outputs] = np.minimum(low[outputs], ends.min(axis=0).sum(axis=1).clip(min=-_FARTHEST))
    high[outputs] = np.maximum(high[outputs], ends.max(axis=0).sum(axis=1).clip(max=_FARTHEST))
    return low, high


def _held_response(model: Model) -> Matrix:
    state, power = model.B, model.A
    for _ in range(_DOUBLINGS):
        if np.abs(power).max() > 1e12:
            break
        state, power = state + power @ state, power @ power
    return model.C @ state


def _summed_responses(model: Model, horizon: int) -> Matrix:
    """The outputs at steps 1 to horizon, when every innovation from step 1 on is 1."""
    state, sums = np.zeros_like(model.K), []
    for _ in range(horizon):
        sums.append(model.C @ state + np.eye(len(model.C)))
        state = model.A @ state + model.K
    return np.array(sums)


def _quick_rate(covariance: Matrix, noise: Matrix) -> float:
    """The fastest rate that costs little: an average that follows at rate r has the covariance ``r / (2 - r) * S``."""
    share = constants.ADDED_VARIANCE * np.min(np.einsum("kii->ki", noise) / np.einsum("kii->ki", covariance))
    return min(float(2 * share / (1 + share)), constants.QUICKEST)
