"""The model that the running filter uses: the surrogate, with a lasting bias in its innovations if offset-free.

Whatever pushes a plant steadily, at its input or its output, shows as a steady innovation. So the surrogate's
innovation is split into a bias ``b`` and a white rest ``e``. The filter carries ``[s, b]`` from step to step, and
its *estimate* after a reading is ``[s, b, e]``. Without ``offset_free``, ``b`` has no entries.
"""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified, Model

RATE = 0.01  # the share of an innovation that the bias takes up
QUICKEST = 0.15  # and the most for the trend,
ADDED_VARIANCE = 0.2  # whose noise must not add more than this share to a prediction's variance


@dataclass(frozen=True)
class Dynamics:
    """Matrices over the estimate ``[s, b, e]``, in scaled signals."""

    quick_rate: float  # at which the trend follows; 0 without one
    noise: Matrix  # the covariance of e
    measure: Matrix  # the outputs
    advance: Matrix  # the next [s, b], to which come ``drive @ v + drift``
    drive: Matrix
    drift: Vector
    plain: Matrix  # the surrogate's own [s, b + e]
    state: Matrix  # the predictors' x
    lasting: Matrix  # (horizon, outputs, estimate): what the bias will add to the outputs
    added_noise: Matrix  # (horizon, outputs, outputs): the covariance that a noisy bias adds to each prediction
    # (horizon, outputs, 1 + trend): the surrogate's prediction less the predictor's, for the *trend*, which is the
    # low-passed [s, b + e, v]. Adding it makes any steady state predict itself at every step.
    mismatch: Matrix

    @property
    def carried(self) -> int:
        return len(self.advance)


def make_dynamics(identified: Identified, offset_free: bool) -> Dynamics:
    model, horizon = identified.model, len(identified.predictors)
    outputs, order = model.C.shape
    sums = _summed_responses(model, horizon)
    spread = sums @ model.S @ sums.transpose(0, 2, 1)
    noise = np.array([predictor.noise for predictor in identified.predictors])
    rate, quick_rate = (RATE, _quick_rate(spread, noise)) if offset_free else (0.0, 0.0)
    bias = np.eye(outputs, outputs if offset_free else 0)
    plain = np.block(
        [
            [np.eye(order), np.zeros((order, bias.shape[1] + outputs))],
            [np.zeros((outputs, order)), bias, np.eye(outputs)],
        ]
    )
    next_bias = np.hstack([np.zeros((bias.shape[1], order)), bias.T @ bias, rate * bias.T])
    return Dynamics(
        quick_rate=quick_rate,
        noise=model.S,
        measure=np.hstack([model.C, np.eye(outputs)]) @ plain,
        advance=np.vstack([np.hstack([model.A, model.K]) @ plain, next_bias]),
        drive=np.pad(model.B, ((0, len(next_bias)), (0, 0))),
        drift=np.pad(model.drift, (0, len(next_bias))),
        plain=plain,
        state=model.readout @ plain,
        lasting=sums @ bias @ next_bias,
        added_noise=rate / (2 - rate) * spread,
        mismatch=_mismatch(identified) if offset_free else np.zeros((horizon, outputs, 1)),
    )


def rest_map(model: Model, seen: Vector) -> Matrix:
    """Where the surrogate's filter comes to rest, as ``[s, innovation]``, if ``[1, y, v]`` stay as they are.

    An output that is not ``seen`` is taken to be what the model says.
    """
    outputs, order = model.C.shape
    left = np.block([[np.eye(order) - model.A, -model.K], [seen[:, None] * model.C, np.eye(outputs)]])
    right = np.zeros((order + outputs, 1 + outputs + model.B.shape[1]))
    right[:order, 0], right[:order, 1 + outputs :] = model.drift, model.B
    right[order:, 1 : 1 + outputs] = np.diag(seen)
    return np.linalg.lstsq(left, right, rcond=1e-10)[0]


def wandering(model: Model, push: Matrix, steps: int) -> Matrix:
    """The covariance of ``s`` after so many steps of white pushes of covariance ``push``."""
    covariance = push
    for _ in range(steps - 1):
        covariance = model.A @ covariance @ model.A.T + push
    return covariance


def stirred(model: Model, steps: int) -> Matrix:
    """The second moment of ``s`` some time after the drives have stepped by a spread, and while they jump about."""
    state, total = np.zeros_like(model.B), np.zeros_like(model.A)
    for _ in range(steps):
        state = model.A @ state + model.B
        total += state @ state.T
    return total / steps + wandering(model, model.B @ model.B.T, steps)


def _summed_responses(model: Model, horizon: int) -> Matrix:
    """The outputs at steps 1 to horizon, when every innovation from step 1 on is 1."""
    state, sums = np.zeros_like(model.K), []
    for _ in range(horizon):
        sums.append(model.C @ state + np.eye(len(model.C)))
        state = model.A @ state + model.K
    return np.array(sums)


def _quick_rate(spread: Matrix, noise: Matrix) -> float:
    """The fastest rate that costs little: an average that follows at rate r has the covariance ``r / (2 - r) * S``."""
    share = ADDED_VARIANCE * np.min(np.einsum("kii->ki", noise) / np.einsum("kii->ki", spread))
    return float(np.clip(2 * share / (1 + share), RATE, QUICKEST))


def _mismatch(identified: Identified) -> Matrix:
    model = identified.model
    (outputs, order), drives = model.C.shape, model.B.shape[1]
    one, s, e, v = np.split(np.eye(1 + order + outputs + drives), np.cumsum([1, order, outputs]))
    push = np.outer(model.drift, one) + model.B @ v
    state, z, gaps = model.A @ s + model.K @ e + push, np.vstack([one, model.readout @ np.vstack([s, e])]), []
    for predictor in identified.predictors:
        z = np.vstack([z, v])
        gaps.append(model.C @ state - predictor.gain @ z)
        state = model.A @ state + push
    return np.array(gaps)
