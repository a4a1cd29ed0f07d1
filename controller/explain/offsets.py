"""What keeps an output from its set-point. Each suspect is relaxed on the twin, to see where it then settles."""

from collections.abc import Callable, Iterator
from functools import cache
from math import isnan
from typing import NamedTuple

import numpy as np

from controller.arrays import Vector
from controller.explain import sentences
from controller.explain.constraints import Constraint, constraints_of
from controller.explain.course import run_course
from controller.explain.results import Hold, Offset
from controller.explain.twin import Relaxations, Twin
from controller.parameters.layers import Changes
from controller.synthesis.limits import coefficient_vector

# In standard deviations of the output in closed loop: a reading that is further off, and a lasting offset that is
# larger, are worth a word.
_OFF_NOW, _OFF_FOR_GOOD = 3.0, 0.25
_FINEST = 1e-3  # of an output's scale: an offset that does not count, however quiet the output is
_WORTHWHILE = 0.05  # of the offset: a smaller gain is not listed
_MOST = 0.5  # of the offset: where no single hold gains this much, they are also tried together
_MOST_HOLDS, _MOST_ROUNDS = 5, 6
_SETTLING_WORK = 1_000_000  # steps times the square of the program's size, for one run of the plan law


class _Steady(NamedTuple):
    inputs: Vector
    outputs: Vector


class _Trial(NamedTuple):
    """Where the outputs settle with one thing relaxed."""

    cause: str
    name: str | None
    way: tuple[float, float] | None  # its value, and the one that was tried
    label: str
    outputs: Vector


class _Joint(NamedTuple):
    """Where the outputs settle with all lifted that binds now, and all that then binds."""

    first: list[Constraint]
    later: list[Constraint]
    outputs: Vector


def explain_offsets(twin: Twin) -> dict[str, Offset]:
    """Return the outputs that are off their set-points at the twin's last step, or that will settle off them."""
    step, view, stepper = twin.step, twin.view, twin.controller.stepper
    assert step is not None
    decision, made = twin.again(), view.local
    if view.filter_age < 0:
        return {}
    names, setpoints, driven = list(twin.design.problem.outputs), dict(stepper.setpoints), view.solved
    estimated = twin.outputs.raw(made.observer.measure @ view.estimate)
    scales = made.identified.outputs.std
    deviations = np.maximum(made.law.band[-1 if made.law.target.steady else 0], _FINEST) * scales
    least = np.maximum(_OFF_FOR_GOOD * deviations, _FINEST * scales)
    constraints = [one for one in constraints_of(twin.controller) if one.kind not in ("max_move", "probe")]  # lasting
    steady, binding = _settled(twin, {}, {}, constraints) if driven else (_Steady(view.standing, estimated), [])
    errors = np.array([setpoints.get(name, y) - y for name, y in zip(names, steady.outputs, strict=True)])
    stays_off = np.abs(errors) > least
    trials = cache(
        lambda: [*_without_constraints(twin, steady, binding, constraints), *_without_wishes(twin, steady, stays_off)]
    )
    jointly, offsets = cache(lambda: _without_all(twin, binding, constraints)), {}
    for place, name in enumerate(names):
        reading = None if name in step.rejected or twin.design.problem.outputs[name].age else step.measured.get(name)
        value = float(estimated[place]) if reading is None or isnan(reading) else reading
        is_off = name in setpoints and abs(value - setpoints[name]) > _OFF_NOW * deviations[place]
        if not is_off and not (driven and stays_off[place]):
            continue
        holds = [Hold("mode", None, abs(value - setpoints[name]), None, sentences.idle(decision))]
        if driven:
            holds = _holds(trials(), jointly, place, setpoints[name], float(errors[place])) if stays_off[place] else []
        offset = Offset(setpoints[name], value, float(steady.outputs[place]), holds, "")
        offset.text = sentences.offset(name, offset, bool(stays_off[place]), twin.design.problem)
        offsets[name] = offset
    return offsets


def _holds(
    trials: list[_Trial], jointly: Callable[[], _Joint], place: int, setpoint: float, error: float
) -> list[Hold]:
    """Return what is worth relaxing for one output, the largest gain first."""
    holds = [_hold(one, setpoint - one.outputs[place], error) for one in trials]
    best = max((hold.gain for hold in holds), default=0.0)
    if best < _MOST * abs(error):
        (first, later, outputs), settles_at = jointly(), setpoint - error
        effects = {one.name: abs(one.outputs[place] - settles_at) for one in trials if one.cause != "backoff"}
        named = sorted(first, key=lambda one: -effects.get(one.parameter or one.subject, 0.0)) + later
        label = sentences.together(named)
        joint = _hold(_Trial("together", None, None, label, outputs), setpoint - outputs[place], error)
        joint.gain = abs(error) if (setpoint - outputs[place]) * error < 0 else joint.gain
        if len(named) > 1 and _MOST * joint.gain > best:
            holds.append(joint)
    worth = [hold for hold in holds if hold.gain > _WORTHWHILE * abs(error)]
    return sorted(worth, key=lambda hold: -hold.gain)[:_MOST_HOLDS]


def _without_all(twin: Twin, binding: list[Constraint], constraints: list[Constraint]) -> _Joint:
    """Lift all that binds, and then whatever binds in its place, as a limit does that stands just behind another."""
    lifted, others = list(binding), [one for one in constraints if one not in binding]
    for _ in range(_MOST_ROUNDS):
        steady, newly = _settled(twin, dict.fromkeys(lifted), None, others)
        if not newly:
            break
        lifted, others = lifted + newly, [one for one in others if one not in newly]
    return _Joint(binding, lifted[len(binding) :], steady.outputs)


def _hold(trial: _Trial, left: float, error: float) -> Hold:
    """Judge a trial by the error that it leaves. If it overshoots the set-point, a part of the way is enough."""
    if trial.way is None:
        return Hold(trial.cause, trial.name, float(abs(error) - abs(left)), None, trial.label)
    share, left = (error / (error - left), 0.0) if left * error < 0 else (1.0, left)
    relax_to = trial.way[0] + share * (trial.way[1] - trial.way[0])
    return Hold(trial.cause, trial.name, float(abs(error) - abs(left)), float(relax_to), trial.label)


def _without_constraints(
    twin: Twin, steady: _Steady, binding: list[Constraint], constraints: list[Constraint]
) -> Iterator[_Trial]:
    made = twin.controller.stepper.tuning.made
    for one in binding:
        name, label = one.parameter or one.subject, sentences.constraint(one)
        (freed, then_binding), relax_to = _settled(twin, {one: None}, None, constraints), None
        if one.kind == "limit":
            row = coefficient_vector(made.limits[made.sides[one.place].limit].limit.coefficients, made.problem)
            kept = one.value - float(row @ steady.outputs)
            relax_to = float(row @ freed.outputs) + one.sign * max(one.sign * kept, 0.0)
            freed, is_inside = _settled(twin, {one: relax_to})[0], one.sign * (one.value - row @ freed.outputs) >= 0
            if is_inside and {*then_binding} <= {*binding}:  # the limit itself is not in the way
                yield _Trial("backoff", name, (one.value, relax_to), sentences.backoff_from(one), freed.outputs)
                continue
            if one.sign * kept > 0:
                closer = _settled(twin, {one: one.value + kept})[0].outputs
                yield _Trial("backoff", name, (one.value, one.value + kept), sentences.backoff_from(one), closer)
        elif one.kind == "facet":
            relax_to = one.sign * float(twin.view.facet_normal(one.place) @ freed.inputs)
        elif one.kind == "bound":
            relax_to = float(freed.inputs[one.place])
        way = None if relax_to is None else (one.value, relax_to)
        yield _Trial("bound" if one.kind == "facet" else one.kind, name, way, label, freed.outputs)


def _without_wishes(twin: Twin, steady: _Steady, stays_off: Vector) -> Iterator[_Trial]:
    """Give up each other set-point or input target that is not met either, by moving it to where its signal settles."""
    twin.again()
    problem, parameters = twin.design.problem, twin.controller.parameters
    wishes = [
        ("setpoint", 1, i, name) for i, name in enumerate(problem.outputs) if stays_off[i] and stays_off.sum() > 1
    ]
    weights = [parameters.names.by_key.get((name, "weight")) for name in problem.inputs]
    wishes += [("target", 0, j, one.signal) for j, one in enumerate(weights) if one and parameters.value(one)]
    found = [(parameters.names.by_key.get((name, key)), group, place) for key, group, place, name in wishes]
    for parameter, wished, group, place in [(p, parameters.value(p), *at) for p, *at in found if p is not None]:
        first = float(steady[group][place])
        if wished is None or first == wished:
            continue
        second = float(_settled(twin, {}, {parameter.name: first})[0][group][place])
        slope = (second - first) / (first - wished)  # below 1, since a wish is met only in part
        if 0 < slope < 1:
            given_up = first + (second - first) / (1 - slope)
            outputs = _settled(twin, {}, {parameter.name: given_up})[0].outputs
            if group:
                outputs[place] = steady.outputs[place]  # its own set-point is no hold on an output
            yield _Trial(
                parameter.key,
                parameter.name,
                (wished, given_up),
                sentences.wish(parameter.key, parameter.signal),
                outputs,
            )


def _settled(
    twin: Twin, relaxed: Relaxations, values: Changes | None = None, constraints: list[Constraint] | None = None
) -> tuple[_Steady, list[Constraint]]:
    """Return where the loop settles on its model, and which of the ``constraints`` bind there.

    The loop law knows that as its target. The plan law has none, so its loop is run for as long as its size allows.
    """
    view, law, count = twin.view, twin.view.local.law, len(twin.ranges)
    with twin.altered(relaxed, values, plan=not law.target.steady) as decision:
        if law.target.steady:
            signals = view.target[: count + len(twin.design.problem.outputs)]
            steady = _Steady(twin.inputs.raw(signals[:count]), twin.outputs.raw(signals[count:]))
        elif (steps := _SETTLING_WORK // law.program.size**2) < twin.design.horizon:
            twin.controller.prepare()
            ends = list(decision.targets.values()) or [*view.standing, *view.past_outputs(1)[0]]
            steady = _Steady(*np.split(np.array(ends), [count]))
        else:
            outputs, inputs = np.split(run_course(twin, decision, steps, until_settled=True)[-1], [-count])
            steady = _Steady(inputs, outputs)
        return steady, view.binding(constraints or [], law.target.steady)
