"""Following what each cause has done to the loop, so that a move can be traced to something that happened earlier.

While nothing binds, the loop is linear, and its state is a sum with one term for each cause. Three of them are
followed here: changes of the measured disturbances, what the readings showed beyond the model, and moves that the
optimiser did not choose. What the loop does without any of these is its pursuit of the set-points.

When a constraint changes a move, that change is charged to the causes that pressed against it. So a load that an
input's bound has kept the loop from answering is still the load's to answer later.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import Matrix, Vector
from controller.core.engine import Tuning
from controller.core.stepper import Stepper
from controller.explain.core_view import CoreView
from controller.explain.units import Units
from controller.synthesis.tables import Synthesis

CAUSES = DISTURBANCE, LOAD, STATE = "disturbance", "load", "state"
_DISTURBANCE, _LOAD, _STATE = range(3)
_LONGEST_GAP = 200  # lost samples, after which the causes are not worth following through


class _Maps(NamedTuple):
    """The unconstrained law. Each of the first four gives the first inputs and then the target's inputs and outputs."""

    by_state: Matrix  # [estimate, trend, disturbances, previous inputs, last target]
    by_reference: Matrix  # [1, input targets, set-points]
    by_final: Matrix  # the disturbances at the end of the horizon, less the present ones
    by_forecast: Matrix
    metric: Matrix  # in which a constraint's change of the first inputs is a projection
    advance: Matrix
    drive: Matrix


def _maps_of(made: Synthesis) -> _Maps:
    law, theta, target = made.law, made.law.theta, made.law.target
    count, n_theta = len(made.problem.inputs), len(theta.constant)
    signals, measured = count + len(made.problem.outputs), len(made.problem.disturbances)
    on_variables = law.inputs[0, :, n_theta:]
    first = law.inputs[0, :, :n_theta] - on_variables @ law.gradient

    def both(of_theta: Matrix | float, of_target: Matrix) -> Matrix:
        return np.vstack([first @ (of_theta + theta.by_target @ of_target), of_target[:signals]])

    def none(columns: int) -> Matrix:
        return np.zeros((len(target.constant), columns))

    by_disturbance = both(theta.by_disturbance, target.by_disturbance)
    parts = [both(theta.by_estimate, target.by_estimate), both(theta.by_trend, none(theta.by_trend.shape[1]))]
    parts += [by_disturbance, both(theta.by_previous, none(count)), both(0.0, target.by_last)]
    constant = both(theta.constant[:, None], target.constant[:, None])
    by_disturbance = np.pad(by_disturbance[:count], ((0, signals), (0, 0)))  # a forecast moves the pivot only
    return _Maps(
        np.hstack(parts),
        np.hstack([constant, both(0.0, target.by_reference[:, :signals])]),
        by_disturbance,
        np.pad(first[:, n_theta - measured * len(law.inputs) :], ((0, signals), (0, 0))),
        np.asarray(np.linalg.pinv(on_variables @ on_variables.T), float),
        made.observer.advance,
        made.observer.drive,
    )


class Causes:
    """Splits the move that a twin would make without constraints. Call ``note`` after each step's ``feedback``.

    Attributes:
        wishes: What each of ``CAUSES`` asked of the inputs at the last step, scaled, as (inputs, causes).
    """

    def __init__(self, stepper: Stepper, view: CoreView, inputs: Units, outputs: Units) -> None:
        self._stepper, self._view, self._inputs, self._outputs = stepper, view, inputs, outputs
        signals, self._count = stepper.design.problem.inputs.values(), len(stepper.design.problem.inputs)
        self._smooth = np.array([signal.levels is None for signal in signals])  # the law ignores the ripple of levels
        self._priced = any(signal.price is not None for signal in signals)
        self._order, self._carried = stepper.tuning.sizes["order"], len(view.prior)
        self._signals = self._count + len(stepper.design.problem.outputs)
        sizes = [len(view.estimate), len(view.trend), len(view.final_drives), self._count, self._signals]
        self._state = np.zeros((sum(sizes), len(CAUSES)))
        self._estimate, self._trend, self._disturbances, self._previous, self._last = np.split(
            self._state, np.cumsum(sizes[:-1])
        )
        self._tuning: Tuning | None = None
        self._maps: dict[int, _Maps] = {}
        self.forget()

    def forget(self) -> None:
        """Begin anew. Whatever is under way then counts as the pursuit of the set-points."""
        self._following, self.wishes = False, np.zeros((self._count, len(CAUSES)))

    def note(self, steps: int, driven: bool) -> None:
        """Follow a step that came ``steps`` after the last. ``driven`` says that a plan, new or old, set the inputs."""
        view = self._view
        previous = self._inputs.scaled(view.previous)
        if self._following and driven and view.filter_age > 0 and steps <= _LONGEST_GAP:
            maps = self._blended()
            self._filter(maps, steps, previous)
            self._decide(maps, previous)
        else:
            self.forget()
            self._state[:] = 0.0
            self._following = driven and view.filter_age >= 0
            self._first_bias = view.estimate[self._order : self._carried].copy()
            self._first_disturbances = view.drives[self._count :].copy()
        self._chosen = self._inputs.scaled(view.unrounded) if view.solved else previous
        self._last_target = view.target[: self._signals].copy()

    def wishes_with(self, change: Vector) -> Matrix:
        """Return the last wishes, had the filter's estimate differed by ``change``. That would be the load's doing."""
        wishes = self.wishes.copy()
        wishes[:, _LOAD] += self._blended().by_state[: self._count, : len(change)] @ change
        return wishes

    def _filter(self, maps: _Maps, steps: int, previous: Vector) -> None:
        """Bring each cause's share of the estimate up to this step."""
        view, estimate, carried, count = self._view, self._estimate, self._carried, self._count
        drives = np.concatenate([self._previous, self._disturbances])
        drives[:count, _STATE] += (view.drives[:count] - self._chosen) * self._smooth
        self._previous[:, _STATE] += previous - self._chosen
        for _ in range(steps):
            estimate[:carried] = maps.advance @ estimate + maps.drive @ drives
            estimate[carried:] = 0.0
        estimate[: self._order, _LOAD] += view.correction[: self._order]
        estimate[self._order :, _LOAD] = view.estimate[self._order :]
        estimate[self._order : carried, _LOAD] -= self._first_bias
        self._disturbances[:, _DISTURBANCE] = view.drives[count:] - self._first_disturbances
        if len(self._trend):
            made = view.local
            now = np.concatenate([made.observer.plain @ estimate, drives[:count], self._disturbances])
            self._trend += made.law.quick_rate * (now - self._trend)

    def _decide(self, maps: _Maps, previous: Vector) -> None:
        """Work out each cause's wish, and what was granted of it."""
        view, count = self._view, self._count
        if not view.solved:
            self.wishes = np.zeros_like(self.wishes)
            return
        asked, foreseen = maps.by_state @ self._state, 0.0
        if len(self._disturbances):
            foreseen = maps.by_final @ (view.final_drives - view.drives[count:]) + maps.by_forecast @ view.forecasts()
            asked[:, _DISTURBANCE] += foreseen
        self.wishes = asked[:count] - self._previous
        self._previous[:], self._last[:] = asked[:count], asked[count:]
        if self._priced or view.constrained:
            estimate = view.estimate - np.pad(view.ripple, (0, len(view.estimate) - len(view.ripple)))
            state = np.concatenate([estimate, view.trend, view.drives[count:], previous, self._last_target])
            targets, setpoints = view.references()
            references = np.concatenate([[1.0], self._inputs.scaled(targets), self._outputs.scaled(setpoints)])
            free = (maps.by_state @ state + maps.by_reference @ references + foreseen)[:count]
            change = self._inputs.scaled(view.unrounded) - free
            self._previous += np.outer(change, self._shares(maps.metric @ change, change, free - previous))

    def _shares(self, weighted: Vector, change: Vector, free_move: Vector) -> Vector:
        """Return each cause's share of the constraints' ``change``. The set-points come first, and take any rest.

        They come first because they alone press for good, as on a limit that the set-point lies beyond.
        """
        if not (size := float(weighted @ change)) > 0:
            return np.zeros(len(CAUSES))
        pressed = np.maximum(-weighted @ self.wishes / size, 0.0)
        by_setpoints = -weighted @ (free_move - self.wishes.sum(axis=1)) / size
        left = 1 - min(max(by_setpoints, 0.0), 1.0)
        return np.asarray(pressed * (left / pressed.sum() if pressed.sum() > left else 1.0))

    def _blended(self) -> _Maps:
        tuning, (knot, share) = self._stepper.tuning, divmod(self._view.position, 1.0)
        if tuning is not self._tuning:
            self._tuning, self._maps = tuning, {}
        needed = range(int(knot), int(knot) + 1 + (share > 0))
        self._maps |= {place: _maps_of(tuning.laws[place]) for place in needed if place not in self._maps}
        if not share:
            return self._maps[int(knot)]
        return _Maps(*(low + share * (high - low) for low, high in zip(*map(self._maps.get, needed), strict=True)))
