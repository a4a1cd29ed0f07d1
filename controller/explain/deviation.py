"""How one plausible plant departs from what a twin's filter expects of it.

That plant has the log's noise or any more that there has lately been, a state that the filter knows only so well,
disturbances that wander as they did in the log, and parameters that are drawn from the model's covariance. The load
estimate already explains what these parameters do at the present operating point, so only their effect on changes
counts.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.arrays import Matrix, Vector
from controller.assess.draws import draw_model
from controller.explain.twin import Twin
from controller.synthesis.riccati import stationary

_NORMAL_MEDIAN = 1.4826  # a normal variable's standard deviation, over the median of its size


class _Errors(NamedTuple):
    """A first-order change of the model's own filter, over its extra state and ``[s, drives, 1]``."""

    fading: Matrix
    push: Matrix
    seen: Matrix
    direct: Matrix


class Uncertainty:
    """What is unknown about the plant at the twin's last step. Make it after ``again``."""

    def __init__(self, twin: Twin) -> None:
        self.twin, view, made = twin, twin.view, twin.view.local
        model, observer = made.identified.model, made.observer
        # The median passes over an upset, which says nothing of the noise to come.
        lately = _NORMAL_MEDIAN * np.median(np.abs(twin.innovations), axis=0)
        self.louder = np.maximum(lately / np.sqrt(observer.innovations.diagonal()), 1.0)
        self.forecast_factors = np.sqrt(view.forecast_ratios())
        missed = np.pad(model.K, ((0, observer.carried - len(model.A)), (0, 0))) - observer.gain
        noise = made.identified.predictors[0].noise * np.outer(self.louder, self.louder)
        excess = view.excess_root()
        self.state_root = _root(stationary(observer.error, missed @ noise @ missed.T) + excess.T @ excess)
        self._noise_roots: dict[int, Matrix] = {}

    def noise_root(self, knot: int) -> Matrix:
        if knot not in self._noise_roots:
            noise = self.twin.controller.stepper.tuning.laws[knot].identified.predictors[0].noise
            self._noise_roots[knot] = self.louder[:, None] * _root(noise)
        return self._noise_roots[knot]

    @cached_property
    def disturbance_changes(self) -> Matrix:
        """The measured disturbances' changes from one step of the log to the next."""
        found = self.twin.view.local.identified
        count = len(self.twin.design.problem.disturbances)
        if found.sample is not None and len(found.sample.disturbances) > 1:
            return np.nan_to_num(np.diff(found.sample.disturbances, axis=0))
        moments = found.disturbance_changes
        if moments is None or len(moments) < 2 * count:
            return np.zeros((1, count))
        steps = np.random.default_rng(0).standard_normal((4096, count))
        return steps @ _root(moments[count : 2 * count, count : 2 * count]).T


class Deviation:
    """One draw. Make it at the twin's last step, and then call ``next_outputs`` and ``follow`` around each decision."""

    def __init__(self, uncertainty: Uncertainty, inputs: Mapping[str, float], random: np.random.Generator) -> None:
        self._uncertainty, self._twin, self.random = uncertainty, uncertainty.twin, random
        self._view, self._seed = self._twin.view, int(random.integers(2**63))
        view, made = self._view, self._view.local
        self._order, self._errors = len(made.identified.model.A), dict[int, _Errors]()
        error = uncertainty.state_root @ random.standard_normal(len(view.prior))
        self._gap, self._bias = error[: self._order], view.estimate[self._order : len(error)] + error[self._order :]
        self._first_drives = self._drives(inputs)
        errors, point = self._local_errors(), np.r_[view.estimate[: self._order], view.drives, 1.0]
        self._extra = np.linalg.lstsq(np.eye(len(errors.fading)) - errors.fading, errors.push @ point)[0]
        self._explained = errors.seen @ self._extra + errors.direct @ point
        # The last reading is known, so an error of the state means another innovation.
        self._innovation = view.estimate[len(error) :] - made.observer.measure[:, : len(error)] @ error
        self._advance(inputs)
        self._wandered = np.zeros(len(view.final_drives))
        self._row = int(random.integers(len(uncertainty.disturbance_changes))) if len(self._wandered) else 0
        self._sign = float(random.choice([-1.0, 1.0]))

    def next_outputs(self) -> Vector:
        """Return the plant's next outputs less the filter's prediction of them."""
        view, made, errors = self._view, self._view.local, self._local_errors()
        root = self._uncertainty.noise_root(view.knot)
        noise = root @ self.random.standard_normal(len(root))
        self._innovation = noise + errors.seen @ self._extra + errors.direct @ self._point - self._explained
        gap = np.concatenate([self._gap, self._bias - view.prior[self._order :]])
        return np.asarray(made.observer.measure[:, : len(gap)] @ gap + self._innovation)

    def next_disturbances(self) -> Vector:
        """Return by how much the disturbances have wandered from their expected course."""
        changes = self._uncertainty.disturbance_changes
        self._row = (self._row + 1) % len(changes)
        self._wandered += self._sign * self._uncertainty.forecast_factors * changes[self._row]
        return self._wandered

    def follow(self, inputs: Mapping[str, float]) -> None:
        """Take note of how the filter has corrected its estimate, and of the inputs that it has led to."""
        self._gap = self._gap - self._view.correction[: self._order]
        self._advance(inputs)

    def _advance(self, inputs: Mapping[str, float]) -> None:
        view, made, errors, order = self._view, self._view.local, self._local_errors(), self._order
        model, observer, carried = made.identified.model, made.observer, len(view.prior)
        drives, state = self._drives(inputs), view.estimate[:order] + self._gap
        self._extra = errors.fading @ self._extra + errors.push @ np.concatenate([state, drives, [1.0]])
        gap = np.concatenate([self._gap, self._bias - view.estimate[order:carried], -view.estimate[carried:]])
        # The controller's model leaves out the gains that may be noise, but the plant may well have them.
        unclear = (model.B - observer.drive[:order]) @ (drives - self._first_drives)
        self._gap = observer.advance[:order] @ gap + model.K @ self._innovation + unclear
        following = observer.advance[:order] @ view.estimate + observer.drive[:order] @ drives + observer.drift[:order]
        self._point = np.concatenate([following + self._gap, drives, [1.0]])

    def _drives(self, inputs: Mapping[str, float]) -> Vector:
        scaled = self._twin.inputs.scaled(np.array(list(inputs.values())))
        return np.concatenate([scaled, self._view.drives[len(scaled) :]])

    def _local_errors(self) -> _Errors:
        """Return the drawn error of the nearest knot's model. Every knot's comes from the same random numbers."""
        knot = self._view.knot
        if knot not in self._errors:
            self._errors[knot] = _drawn_errors(self._twin, knot, np.random.default_rng(self._seed))
        return self._errors[knot]


def _drawn_errors(twin: Twin, knot: int, random: np.random.Generator) -> _Errors:
    found = twin.design.identified
    local = (
        found if found.nonlinear is None else found.nonlinear.local[min(max(knot, 1), len(found.nonlinear.local) - 2)]
    )
    model, jacobian, (outputs, order) = local.model, local.jacobian, local.model.C.shape
    if jacobian is None:  # only the predictors have a covariance, and the first one's error shows a step later
        first = local.predictors[0]
        root = first.root()
        error = (random.standard_normal(len(root)) @ root).reshape(-1, outputs).T
        constant, on_state, on_drives = np.split(error, [1, 1 + len(model.readout)], axis=1)
        push = np.hstack([on_state @ model.readout[:, :order], on_drives, constant])
        return _Errors(np.zeros((outputs, outputs)), push, np.eye(outputs), np.zeros_like(push))
    drawn = draw_model(local, random)  # its state is the model's, followed by the extra state
    push = np.column_stack([drawn.A[order:, :order], drawn.B[order:], drawn.drift[order:]])
    direct = np.pad(drawn.C[:, :order] - model.C, ((0, 0), (0, model.B.shape[1] + 1)))
    return _Errors(drawn.A[order:, order:], push, drawn.C[:, order:], direct)


def _root(covariance: Matrix) -> Matrix:
    """Return R, with ``R R'`` the covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))
