"""The model that the running filter uses: the surrogate, with a disturbance observer if it is offset-free.

Whatever pushes a plant steadily, at its input or its output, shows as a steady innovation. So the surrogate's
innovation is split into a bias ``b`` and a rest ``e``. The filter carries ``[s, b]`` from step to step, and
its *estimate* after a reading is ``[s, b, e]``. Without ``offset_free``, ``b`` has no entries.
"""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Matrix, Vector
from controller.identify.model import Identified, Model
from controller.problem.input_set import input_bounds
from controller.problem.tables import Problem
from controller.synthesis import constants
from controller.synthesis.effects import model_step_responses
from controller.synthesis.riccati import lqr, stationary
from controller.synthesis.tuning import NoiseModel

_DOUBLINGS = 10  # a step response is followed for up to 2^10 steps
_FARTHEST = 1e3  # the scaled value that an unstable plant is taken to reach


@dataclass(frozen=True)
class FilterGain:
    """The maps from ``e`` to the next ``s`` and to the next ``b``. Without a bias, the second is zero."""

    state: Matrix
    bias: Matrix


@dataclass(frozen=True)
class Observer:
    """The filter's matrices over the estimate ``[s, b, e]``, in scaled signals."""

    measure: Matrix  # the outputs
    advance: Matrix  # the next [s, b], to which come ``drive @ v + drift``
    drive: Matrix
    drift: Vector
    plain: Matrix  # [s, b + e]
    state: Matrix  # the predictors' x
    error: Matrix  # over [s, b]: how the filter's error decays
    innovations: Matrix  # the covariance of e, if the plant is the surrogate

    @property
    def carried(self) -> int:
        return len(self.advance)

    @property
    def gain(self) -> Matrix:
        return self.advance[:, self.carried :]

    @property
    def next_bias(self) -> Matrix:
        return self.advance[len(self.plain) - len(self.measure) :]

    def split(self, gain: Matrix) -> FilterGain:
        """Return a gain over ``[s, b]`` in its two parts."""
        order = len(self.plain) - len(self.measure)
        return FilterGain(*np.vsplit(np.pad(gain, ((0, len(self.plain) - len(gain)), (0, 0))), [order]))


def make_observer(model: Model, gain: FilterGain) -> Observer:
    outputs, order = model.C.shape
    bias = np.eye(outputs, outputs if gain.bias.any() else 0)
    carried = order + bias.shape[1]
    plain = np.block([[np.eye(order, carried + outputs)], [np.zeros((outputs, order)), bias, np.eye(outputs)]])
    free = np.block([[model.A, model.K @ bias], [np.zeros((carried - order, order)), bias.T @ bias]])
    correction, seen = np.vstack([gain.state, bias.T @ gain.bias]), np.hstack([model.C, bias])
    error, entry = free - correction @ seen, np.pad(model.K, ((0, carried - order), (0, 0))) - correction
    return Observer(
        measure=np.hstack([seen, np.eye(outputs)]),
        advance=np.hstack([free, correction]),
        drive=np.pad(model.B, ((0, carried - order), (0, 0))),
        drift=np.pad(model.drift, (0, carried - order)),
        plain=plain,
        state=model.readout @ plain,
        error=error,
        innovations=model.S + seen @ stationary(error, entry @ model.S @ entry.T) @ seen.T,
    )


class NoiseShapes:
    """The covariances of ``[s, b]`` that each part of a ``NoiseModel`` adds at a step, for a variance of 1.

    That is a load or a push whose effect over the next steps is as large as one innovation. A load at the inputs,
    unlike one at the outputs, does not ask the filter to invert an ill-conditioned plant.
    """

    def __init__(self, problem: Problem, identified: Identified) -> None:
        inputs, offset_free = len(problem.inputs), bool(problem.control.offset_free)
        model, steps = identified.model, int(identified.delays[:, :inputs].min(axis=1).max()) + constants.MOVE_STEPS
        (outputs, order), B = model.C.shape, model.B[:, :inputs]
        self._model, self._carried = model, order + outputs * offset_free
        responses = np.linalg.solve(np.linalg.cholesky(model.S), model_step_responses(model, steps)[..., :inputs])
        # A lasting load is a bias, and a shift of the state from which that bias counts.
        settled = np.linalg.solve(np.eye(order) - model.A + model.K @ model.C, np.hstack([B, model.K]))
        shift, absorbed = np.hsplit(settled, [inputs])
        untracked = np.array([output.setpoint is None for output in problem.outputs.values()])
        aside = np.vstack([absorbed, np.eye(outputs) - model.C @ absorbed]) * untracked
        self._aside = aside * model.S.diagonal() @ aside.T * (offset_free and not untracked.all())
        load, push = np.vstack([-shift, model.C @ shift]), np.pad(B, ((0, outputs), (0, 0)))
        self._load = load @ load.T / max(np.sum(responses**2), 1e-12) * inputs * offset_free
        self._push = push @ push.T / max(np.sum(np.diff(responses, axis=0, prepend=0) ** 2), 1e-12) * inputs
        self._drift = np.pad(model.S, (order, 0))

    def filter_gain(self, noise: NoiseModel) -> FilterGain:
        """Return the steady Kalman gain for the log's noise with ``noise`` added."""
        model, carried = self._model, slice(self._carried)
        (outputs, order), size = model.C.shape, np.trace(model.S)
        free = np.block([[model.A, model.K], [np.zeros((outputs, order)), np.eye(outputs)]])[carried, carried]
        seen = np.hstack([model.C, np.eye(outputs)])[:, carried]
        entry = np.pad(model.K, ((0, outputs), (0, 0)))[carried]
        added = noise.load * self._load + noise.push * self._push + noise.drift * self._drift
        added = (added + noise.aside * self._aside)[carried, carried]
        logged = model.S / (1 + noise.sensor) / size
        pushes = entry @ logged @ entry.T + added / size
        gain = lqr(free.T, seen.T, pushes, model.S / size, entry @ logged)[0].T
        return FilterGain(*np.vsplit(np.pad(gain, ((0, order + outputs - len(gain)), (0, 0))), [order]))


def equilibrium(model: Model) -> Matrix:
    """Return the map from constant ``[1, y, v]`` to where the surrogate's filter rests, as ``[s, innovation]``."""
    outputs, order = model.C.shape
    left = np.block([[np.eye(order) - model.A, -model.K], [model.C, np.eye(outputs)]])
    right = np.zeros((order + outputs, 1 + outputs + model.B.shape[1]))
    right[:order, 0], right[:order, 1 + outputs :] = model.drift, model.B
    right[order:, 1 : 1 + outputs] = np.eye(outputs)
    return np.linalg.lstsq(left, right, rcond=1e-10)[0]


def accumulated(model: Model, push: Matrix, steps: int) -> Matrix:
    """Return the covariance of ``s`` after so many steps of white pushes of covariance ``push``."""
    covariance = push
    for _ in range(steps - 1):
        covariance = model.A @ covariance @ model.A.T + push
    return covariance


def excited(model: Model, steps: int) -> Matrix:
    """Return the second moment of ``s`` after steps of 1 in the drives, and while they vary at random."""
    state, total = np.zeros_like(model.B), np.zeros_like(model.A)
    for _ in range(steps):
        state = model.A @ state + model.B
        total += state @ state.T
    return total / steps + accumulated(model, model.B @ model.B.T, steps)


def known_range(problem: Problem, identified: Identified) -> tuple[Vector, Vector]:
    """Return the scaled range of the outputs, then the drives: the log's, and what the inputs' bounds can reach."""
    count, scalings = len(problem.inputs), (identified.outputs, identified.drives)
    low = np.concatenate([scaling.scaled(scaling.low) for scaling in scalings])
    high = np.concatenate([scaling.scaled(scaling.high) for scaling in scalings])
    bounds = (np.array(input_bounds(problem)) - identified.drives.centre[:count]) / identified.drives.std[:count]
    gains = _final_step_response(identified.model)[:, :count]
    ends, outputs = gains * bounds[:, None], slice(len(gains))
    low[outputs] = np.minimum(low[outputs], ends.min(axis=0).sum(axis=1).clip(min=-_FARTHEST))
    high[outputs] = np.maximum(high[outputs], ends.max(axis=0).sum(axis=1).clip(max=_FARTHEST))
    return low, high


def _final_step_response(model: Model) -> Matrix:
    state, power = model.B, model.A
    for _ in range(_DOUBLINGS):
        if np.abs(power).max() > 1e12:
            break
        state, power = state + power @ state, power @ power
    return model.C @ state
