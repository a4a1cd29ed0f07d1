"""What keeps outputs from their set-points. Each suspect is relaxed on the twin, to see where they then settle."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.arrays import Vector
from controller.explain import sentences
from controller.explain.constraints import Constraint, constraints_of
from controller.explain.results import Hold
from controller.explain.settling import Steady, settled
from controller.explain.twin import Twin
from controller.parameters.names import Parameter
from controller.synthesis.limits import coefficient_vector

FINEST = 1e-3  # of a signal's scale: a smaller offset is the solver's or the target's own inertia
_WORTHWHILE = 0.05  # of the offset: a smaller gain is not listed
_MOST = 0.5  # of the offset: where no single hold gains this much, they are also tried together
_MOST_HOLDS, _MOST_ROUNDS = 5, 6


class _Trial(NamedTuple):
    """Where the outputs settle with one thing relaxed."""

    cause: str
    name: str | None
    way: tuple[float, float] | None  # its value, and the one that was tried
    label: str
    outputs: Vector


class _Wish(NamedTuple):
    """An output's set-point or an input's target."""

    parameter: Parameter
    value: float
    place: int  # among the inputs and then the outputs


class Holds:
    """Finds the holds at a twin's last step, which has a plan. Each trial is made once, and serves every output."""

    def __init__(self, twin: Twin) -> None:
        self._twin, controller = twin, twin.controller
        self._lasting = [one for one in constraints_of(controller) if one.kind not in ("max_move", "probe")]
        wishes = list(_wishes(twin))
        self.steady = settled(twin, {}, None, self._lasting)
        signals, scales = _signals(self.steady), np.r_[twin.inputs.scale, twin.outputs.scale]
        self._unmet = [one for one in wishes if abs(signals[one.place] - one.value) > FINEST * scales[one.place]]

    def of(self, place: int, setpoint: float) -> list[Hold]:
        """Return what is worth relaxing for the output at this place, the largest gain first."""
        error = setpoint - float(self.steady.outputs[place])
        rivals = [one for one in self._unmet if one.place != len(self.steady.inputs) + place]
        trials = [*self._relaxed, *(self._given_up[one] for one in rivals if one in self._given_up)]
        holds = [_judged(one, setpoint - float(one.outputs[place]), error) for one in trials]
        if (best := max((hold.gain for hold in holds), default=0.0)) < _MOST * abs(error):
            effects = {one.name: abs(one.outputs[place] - self.steady.outputs[place]) for one in trials}
            lifted, outputs = self._all_lifted
            lifted = sorted(lifted, key=lambda one: -effects.get(one.name, 0.0))
            labels, left = [*map(sentences.constraint, lifted)], setpoint - float(outputs[place])
            gain = abs(error) - abs(left) * (left * error > 0)
            if max(best, gain) <= _WORTHWHILE * abs(error) and rivals:
                # With no constraint and no other wish left, the target is the set-point itself.
                labels, gain = [*(sentences.wish(one.parameter) for one in rivals), *labels], abs(error)
            if len(labels) > 1 and _MOST * gain > best:
                holds.append(Hold("together", None, gain, None, sentences.together(labels)))
        worth = [hold for hold in holds if hold.gain > _WORTHWHILE * abs(error)]
        return sorted(worth, key=lambda hold: -hold.gain)[:_MOST_HOLDS]

    @cached_property
    def _relaxed(self) -> list[_Trial]:
        return [trial for one in self.steady.binding for trial in self._relax(one)]

    def _relax(self, one: Constraint) -> Iterator[_Trial]:
        twin, relax_to = self._twin, None
        freed = settled(twin, {one: None}, None, self._lasting)
        if one.kind == "limit":
            yield from self._relax_limit(one, freed)
            return
        if one.kind == "facet":
            relax_to = one.sign * float(twin.view.facet_normal(one.place) @ freed.inputs)
        elif one.kind == "bound":
            relax_to = float(freed.inputs[one.place])
        way = None if relax_to is None else (one.value, relax_to)
        yield _Trial(one.cause, one.name, way, sentences.constraint(one), freed.outputs)

    def _relax_limit(self, one: Constraint, freed: Steady) -> Iterator[_Trial]:
        """Try the limit where it just ceases to bind, and without its back-off."""
        twin, made = self._twin, self._twin.controller.stepper.tuning.made
        row = coefficient_vector(made.limits[made.sides[one.place].limit].limit.coefficients, made.problem)
        kept = max(one.sign * (one.value - float(row @ self.steady.outputs)), 0.0)

        def at(value: float, cause: str, label: str) -> _Trial:
            return _Trial(cause, one.name, (one.value, value), label, settled(twin, {one: value}).outputs)

        needed = float(row @ freed.outputs) + one.sign * kept
        if one.sign * (needed - one.value) <= kept and {*freed.binding} <= {*self.steady.binding}:
            yield at(needed, "backoff", sentences.backoff_from(one))  # the limit itself is not in the way
            return
        yield at(needed, "limit", sentences.constraint(one))
        if kept:
            yield at(one.value + one.sign * kept, "backoff", sentences.backoff_from(one))

    @cached_property
    def _given_up(self) -> dict[_Wish, _Trial]:
        """Give up each wish that is not met, by moving it to where its signal then settles."""
        trials, twin = {}, self._twin
        for wish in self._unmet:
            name, first = wish.parameter.name, float(_signals(self.steady)[wish.place])
            second = float(_signals(settled(twin, {}, {name: first}))[wish.place])
            if 0 < (slope := (second - first) / (first - wish.value)) < 1:  # a constraint may pin the signal
                value = first + (second - first) / (1 - slope)
                label, outputs = sentences.wish(wish.parameter), settled(twin, {}, {name: value}).outputs
                trials[wish] = _Trial(wish.parameter.key, name, (wish.value, value), label, outputs)
        return trials

    @cached_property
    def _all_lifted(self) -> tuple[list[Constraint], Vector]:
        """Lift all that binds, and then whatever binds in its place, as does a limit just behind another."""
        lifted, steady = list[Constraint](), self.steady
        for _ in range(_MOST_ROUNDS):
            if not steady.binding:
                break
            lifted += steady.binding
            steady = settled(self._twin, dict.fromkeys(lifted), None, [c for c in self._lasting if c not in lifted])
        return lifted, steady.outputs


def _wishes(twin: Twin) -> Iterator[_Wish]:
    """Yield the inputs' targets and the outputs' set-points that have a weight."""
    problem, parameters = twin.design.problem, twin.controller.parameters
    for place, name in enumerate([*problem.inputs, *problem.outputs]):
        key = "target" if name in problem.inputs else "setpoint"
        wish, weight = (parameters.names.by_key.get((name, one)) for one in (key, "weight"))
        if wish and weight and parameters.value(weight) and (value := parameters.value(wish)) is not None:
            yield _Wish(wish, value, place)


def _signals(steady: Steady) -> Vector:
    return np.concatenate([steady.inputs, steady.outputs])


def _judged(trial: _Trial, left: float, error: float) -> Hold:
    """Judge a trial by the error that it leaves. If it overshoots the set-point, a part of the way is enough."""
    if trial.way is None:
        return Hold(trial.cause, trial.name, abs(error) - abs(left), None, trial.label)
    share, left = (error / (error - left), 0.0) if left * error < 0 else (1.0, left)
    relax_to = trial.way[0] + share * (trial.way[1] - trial.way[0])
    return Hold(trial.cause, trial.name, abs(error) - abs(left), relax_to, trial.label)
