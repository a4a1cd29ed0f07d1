"""Random draws of plants that a design's log cannot tell from the identified model."""

from itertools import count

import numpy as np

from controller.arrays import Matrix, Vector, spectral_radius
from controller.identify.model import Identified, Model

INTEGRATING = 1 - 1e-7  # a pole this far out counts as on the unit circle
_TRIES = 20  # after so many refused draws, the next ones are half as wide


def draw_model(identified: Identified, random: np.random.Generator) -> Model:
    """Draw a model from the parameters' covariance, narrowed to the plants that are plausible.

    That Gaussian has unstable plants in its tail even where the log shows a stable one, so those are drawn again.
    """
    stable = spectral_radius(identified.model.A) < INTEGRATING
    for tried in count():
        model = _perturbed(identified, random, 0.5 ** (tried // _TRIES))
        if not stable or spectral_radius(model.A) < 1 or tried > 10 * _TRIES:
            break
    return model


def resting_state(model: Model, outputs: Vector | None = None) -> Vector:
    """Return where the model's filter rests with the log's mean drives, and its mean or these scaled ``outputs``.

    The model alone has no such place if it integrates.
    """
    pushed = model.drift if outputs is None else model.drift + model.K @ outputs
    return np.asarray(np.linalg.lstsq(np.eye(len(model.A)) - model.A + model.K @ model.C, pushed)[0], float)


def _perturbed(identified: Identified, random: np.random.Generator, width: float) -> Model:
    model, jacobian, first = identified.model, identified.jacobian, identified.predictors[0]
    if jacobian is None:
        root = first.root()
        error = (width * random.standard_normal(len(root)) @ root).reshape(-1, len(first.gain)).T
        return model_with_gain(model, first.gain + error)
    draw = width * identified.plausible_directions @ random.standard_normal(len(jacobian.A))
    parts = jacobian.A, jacobian.B, jacobian.C, jacobian.drift
    return _with_changed_filter(model, *(np.tensordot(draw, part, 1) for part in parts))


def _with_changed_filter(model: Model, dA: Matrix, dB: Matrix, dC: Matrix, d_drift: Vector) -> Model:
    """Return the plant with the state ``[s, δs]`` whose one-step prediction is the model's plus its linear change.

    Adding the changes to the matrices would not do. Large ones that cancel to first order leave products, which make
    plants that the log rules out.
    """
    A, C, K = model.A, model.C, model.K
    doubled = np.block([[A + K @ dC, K @ C], [dA - K @ dC, A - K @ C]])
    gain = np.vstack([K, np.zeros_like(K)])
    B, drift = np.vstack([model.B, dB]), np.concatenate([model.drift, d_drift])
    return Model(doubled, B, np.hstack([C + dC, C]), gain, model.S, drift, np.hstack([doubled, gain]))


def model_with_gain(filtered: Model, gain: Matrix) -> Model:
    """Return the plant whose best one-step prediction is ``gain @ [1, x, v]``, with x from ``filtered``'s filter.

    Its state is that filter's, followed by the prediction. So a design that has only its predictors' covariances
    still gives whole plants.
    """
    order, outputs = filtered.K.shape
    constant, on_state, on_drives = np.split(gain, [1, 1 + len(filtered.readout)], axis=1)
    # Over the filter's [s, e], where e = prediction + noise - C s.
    step = np.vstack([np.hstack([filtered.A, filtered.K]), on_state @ filtered.readout])
    to_filter = np.block([[np.eye(order), np.zeros((order, outputs))], [-filtered.C, np.eye(outputs)]])
    A, K = step @ to_filter, step[:, order:]
    drift = np.concatenate([filtered.drift, constant[:, 0]])
    C = np.eye(outputs, order + outputs, order)
    return Model(A, np.vstack([filtered.B, on_drives]), C, K, filtered.S, drift, np.hstack([A, K]))
