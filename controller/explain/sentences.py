"""The explanations in words that an operator knows."""

from collections.abc import Iterator
from math import floor, inf, log10

from controller.decision import Decision
from controller.explain.constraints import Constraint
from controller.explain.results import Backoff, Hold, Mover, Offset, Part, WhatIf
from controller.parameters.layers import Parameters
from controller.parameters.names import Parameter
from controller.problem.tables import Problem
from controller.runlog import Step
from controller.wording import duration, listed

_STILL = 1e-5  # of an input's range: a smaller move is none
_MINOR = 0.05  # of the largest part or effect: a smaller one is left out of a sentence
_MOST_NAMED = 4
_LABELS = {
    "setpoint": "reaching the set-points",
    "disturbance": "the measured disturbances",
    "load": "unmeasured load and noise",
    "state": "making up for dither or a missed move",
    "limit": "limits that are near but do not bind",
    "dither": "dither",
    "levels": "switching between levels",
    "manual": "the manual value",
    "track": "track mode",
    "safe": "the safe input",
    "fallback": "the unfinished solve",
    "waiting": "waiting for a first reading",
    "unexplained": "what the replay does not reproduce",
}
_TROUBLES = {
    "late": "the solver ran out of time",
    "failed": "the solver failed",
    "blind": "there are no usable readings",
    "shutdown": "a shutdown is latched",
    None: "there is no fresh plan",
}


def constraint(one: Constraint) -> str:
    """Name a constraint with its value in force."""
    side = "upper" if one.sign > 0 else "lower"
    match one.kind:
        case "limit" | "facet" if one.parameter is None:
            return f"the limit {one.subject}"
        case "limit":
            return f"the limit {one.subject} {'<=' if one.sign > 0 else '>='} {one.value:g}"
        case "bound":
            return f"the {side} bound of {one.subject} ({one.value:g})"
        case "max_move":
            return f"the move limit of {one.subject} ({one.value:g})"
        case "manual":
            return f"{one.subject} being in manual"
        case "probe":
            return f"the test of the sensor of {one.subject}"
    return f"the price of {one.subject}"


def part_label(cause: str, one: Constraint | None) -> str:
    return _LABELS.get(cause, cause) if one is None else constraint(one)


def backoff_from(limit: Constraint) -> str:
    return f"the back-off from {constraint(limit)}"


def together(labels: list[str]) -> str:
    more = [f"{len(labels) - _MOST_NAMED} more"] * (len(labels) > _MOST_NAMED)
    return f"{listed([*labels[:_MOST_NAMED], *more])} together"


def wish(parameter: Parameter) -> str:
    return f"the {'set-point' if parameter.key == 'setpoint' else parameter.key} of {parameter.signal}"


def idle(decision: Decision) -> str:
    """Say why the controller is not driving the plant."""
    if decision.status == "safe":
        return f"the safe input is sent, since {_TROUBLES[decision.cause]}"
    return "the mode is track" if decision.mode == "track" else "the controller has no plan"


def move(name: str, before: float, after: float, by: Mover, parts: list[Part], step: Step, span: float) -> str:
    """Describe an input's move, and its main parts."""
    change, least = after - before, _STILL * span
    what = f"{name} stays at {after:.5g}"
    if abs(change) > least:
        what = f"{name} {'rose' if change > 0 else 'fell'} by {abs(change):.3g} to {after:.5g}"
    match by:
        case "manual":
            return f"{what}: it is in manual at {step.manual[name]:g}."
        case "track":
            return f"{what}: the mode is track, so something else drives it."
        case "safe":
            return f"{what}: that is its safe value, since {_TROUBLES[step.cause]}."
        case "waiting":
            return f"{what}: the controller waits for a first reading."
    largest = abs(parts[0].amount)
    size = min(largest, max(abs(change), _MINOR * largest))  # where large parts cancel, a small one decides the move
    main = [part for part in parts if abs(part.amount) > max(_MINOR * size, least)][:_MOST_NAMED]
    reasons = listed(f"{part.amount:+.3g} for {part.label}" for part in main) or "nothing calls for a move"
    if by != "fallback":
        return f"{what}: {reasons}."
    return f"{what}: {reasons}. This is the regulator's input, since {_TROUBLES[step.cause]}."


def offset(name: str, found: Offset, stays_off: bool, problem: Problem) -> str:
    """Say where an output is or will settle, what holds it there, and what relaxing that would gain."""

    def off(value: float) -> str:
        side = "above" if value > found.setpoint else "below"
        return f"{abs(value - found.setpoint):.3g} {side} its set-point of {found.setpoint:g}"

    if found.holds and found.holds[0].cause == "mode":
        return f"{name} is {off(found.value)}, and is not being controlled: {found.holds[0].label}."
    if not stays_off and not problem.control.offset_free:
        return f"{name} is {off(found.value)}. No limit holds it, but without `offset_free` a load leaves an offset."
    if not stays_off:
        return f"{name} is {off(found.value)} and on its way there. No limit is expected to stop it."
    start = f"{name} will settle {off(found.settles_at)}"
    if not found.holds:
        return f"{start}: the inputs cannot bring it nearer."
    first, *others = found.holds
    return " ".join(
        [f"{start}, held by {first.label}.", _remedy(first, "it"), *(_remedy(one, one.label) for one in others[:1])]
    )


def _remedy(hold: Hold, it: str) -> str:
    gain = f"would gain {hold.gain:.3g}."
    match hold.cause:
        case "together":
            return f"Relaxing {'them all' if it == 'it' else it} {gain}"
        case "backoff":
            return f"Doing without {it} {gain}"
        case "manual":
            return f"Putting {hold.name} back in auto {gain}"
        case "price":
            return f"Ignoring {it} {gain}"
    return f"Moving {it} to {hold.relax_to:.5g} {gain}"


def backoff(side: Constraint, found: Backoff, has_log: bool) -> str:
    """Say how far the controller keeps from a limit, and why."""
    parts = [
        f"{_beside(found.noise, found.total)} for noise",
        f"{_beside(found.model, found.total)} for the model's uncertainty",
    ]
    parts += [f"{_beside(found.margin, found.total)} for recent violations"] * (found.margin > 0)
    text = f"The controller keeps {found.total:.3g} inside {constraint(side)}: {listed(parts)}."
    if found.model > _MINOR * found.total:
        data = "A longer log" if has_log else "A log of the plant"
        return f"{text} {data} could gain up to {_beside(found.model, found.total)}."
    return f"{text} More data would gain little."


def conclude(result: WhatIf, problem: Problem, parameters: Parameters, shadow: bool) -> None:
    """Give a what-if its sentence, and add warnings for the limits that its course breaks."""
    effects = []
    for name in result.changed:
        course, present = result.changed[name], result.present[name]
        effect, half = course[-1] - present[-1], (result.high[name][-1] - result.low[name][-1]) / 2
        if abs(effect) > _MINOR * max(half, max(course) - min(course), _STILL * abs(course[-1])):
            effects.append(f"{name} would be {_beside(course[-1], effect)} instead of {_beside(present[-1], effect)}")
    after = f"After {duration(result.times[-1] - result.t)}"
    more = [f"{len(effects) - _MOST_NAMED} more signals would differ"] * (len(effects) > _MOST_NAMED)
    result.text = f"{after}, {listed(effects[:_MOST_NAMED] + more) or 'every signal would be much as without it'}."
    result.warnings += _breaches(result, problem, parameters)
    result.warnings += ["this loop runs in shadow, so the plant will not follow these inputs."] * shadow


def _breaches(result: WhatIf, problem: Problem, parameters: Parameters) -> Iterator[str]:
    for name, output in problem.outputs.items():
        shutdown = output.shutdown if isinstance(output.shutdown, tuple) else (None, output.shutdown)
        for key, sign, trip in (("min", -1, shutdown[0]), ("max", 1, shutdown[1])):
            parameter = parameters.names.by_key.get((name, key))
            limit = None if parameter is None else parameters.value(parameter)
            ahead, band = result.changed[name][1:], (result.high if sign > 0 else result.low)[name][1:]
            if trip is not None and any(sign * (value - trip) > 0 for value in band):
                yield f"{name} could pass its shutdown limit of {trip:g}."
            elif limit is not None and (steps := sum(sign * (value - limit) > 0 for value in ahead)):
                seconds = steps * (result.times[1] - result.times[0])
                yield f"{name} would be beyond its limit of {limit:g} for {duration(seconds)}."


def _beside(value: float, size: float) -> str:
    """Format a value to the decimal place of the third digit of ``size``."""
    return f"{round(value, 2 - floor(log10(abs(size)))) + 0.0 if 0 < abs(size) < inf else value:.10g}"
