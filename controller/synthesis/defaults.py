"""The settings that a problem leaves open, chosen from its log so that a change of units changes nothing physical."""

import math
from pathlib import PurePath

import numpy as np
from msgspec.structs import replace

from controller.arrays import Matrix, Vector, spectral_radius
from controller.identify.linear import unit_steps
from controller.identify.model import Identified
from controller.problem.findings import Finding
from controller.problem.input_set import input_bounds, input_polytope, nearest_allowed, safe_input
from controller.problem.tables import Control, Input, Problem
from controller.synthesis import constants
from controller.synthesis.pace import paced
from controller.synthesis.tolerance import filled_tolerance
from controller.wording import listed, quoted

BUDGET_SHARE = 0.1  # of the period


def fill_defaults(problem: Problem, identified: Identified) -> tuple[Problem, tuple[Finding, ...]]:
    """Return the problem with every default written out, and notes on surprising ones. ``data.period`` must be set."""
    outputs = {
        name: replace(output, weight=float(std**-2) if output.weight is None else output.weight)
        for (name, output), std in zip(problem.outputs.items(), identified.outputs.std, strict=True)
    }
    # The design travels to other machines, where the log's folder means nothing.
    data = replace(problem.data, file=_file_names(problem.data.file))
    filled = replace(problem, data=data, outputs=outputs, control=_control(problem, identified))
    filled = replace(filled, inputs={name: _within_levels(signal) for name, signal in filled.inputs.items()})
    unbounded = filled
    filled = replace(filled, inputs=_bounded_inputs(filled, identified))
    inputs = {
        name: replace(signal, safe=float(safe), move_weight=_move_weight(signal, float(default)))
        for (name, signal), safe, default in zip(
            filled.inputs.items(), safe_input(filled), _default_move_weights(filled, identified), strict=True
        )
    }
    filled = replace(filled, inputs=inputs, tolerance=filled_tolerance(filled, identified))
    return filled, (*_bounds_note(unbounded, inputs), *_aimless_note(filled))


def confidence(control: Control, probability: float) -> tuple[float, float]:
    """Return ``(delta, epsilon)`` for a limit: those given if they lie above its probability, or else defaults."""
    delta = control.delta if control.delta is not None and control.delta > probability else math.sqrt(probability)
    epsilon = control.epsilon if control.epsilon is not None and control.epsilon > delta else (1 + delta) / 2
    return delta, epsilon


def tracking_weights(problem: Problem) -> Vector:
    """Return each output's weight, which is zero without a set-point."""
    return np.array([0.0 if y.setpoint is None else y.weight for y in problem.outputs.values()], dtype=float)


def _file_names(file: str | tuple[str, ...] | None) -> str | tuple[str, ...] | None:
    return tuple(PurePath(path).name for path in file) if isinstance(file, tuple) else file and PurePath(file).name


def _control(problem: Problem, identified: Identified) -> Control:
    control, period = problem.control, problem.data.period
    assert period is not None
    tracks = any(output.setpoint is not None for output in problem.outputs.values())
    promise = control.promise or "loop"
    return replace(
        control,
        promise=promise,
        horizon=len(identified.predictors),
        offset_free=(tracks or promise == "loop") if control.offset_free is None else control.offset_free,
        budget=BUDGET_SHARE * period if control.budget is None else control.budget,
    )


def _bounded_inputs(problem: Problem, identified: Identified) -> dict[str, Input]:
    """Fill each missing bound with the edge of the log's range, stretched so that the other settings stay possible."""
    count = len(problem.inputs)
    given_low, given_high = input_bounds(problem)
    pinned_low, pinned_high = given_low.copy(), given_high.copy()
    for place, signal in enumerate(problem.inputs.values()):
        if signal.safe is not None:
            pinned_low[place] = pinned_high[place] = signal.safe
    tried_low, tried_high = identified.drives.low[:count], identified.drives.high[:count]
    inside = nearest_allowed(identified.drives.centre[:count], pinned_low, pinned_high, *input_polytope(problem))
    inside = safe_input(problem) if inside is None else inside
    low = np.where(np.isfinite(given_low), given_low, np.minimum(tried_low, inside))
    high = np.where(np.isfinite(given_high), given_high, np.maximum(tried_high, inside))
    lacking = np.where(high > low, 0.0, identified.drives.std[:count])
    low, high = low - lacking * np.isinf(given_low), high + lacking * np.isinf(given_high)
    return {
        name: replace(signal, min=float(low[place]), max=float(high[place]))
        for place, (name, signal) in enumerate(problem.inputs.items())
    }


def _within_levels(signal: Input) -> Input:
    """Bound an input by its levels, and make the one nearest 0 safe unless another is given."""
    if signal.levels is None:
        return signal
    safe = min(signal.levels, key=abs) if signal.safe is None else signal.safe
    return replace(signal, min=min(signal.levels), max=max(signal.levels), safe=safe)


def calm_move_weights(identified: Identified, on_outputs: Matrix, count: int) -> Vector:
    """Return the loop law's default move weights, for scaled signals, from the surrogate's step response."""
    model, weighted = identified.model, on_outputs.diagonal() > 0
    dead = int(identified.delays[weighted, :count].min(axis=1).max(initial=0))
    responses = unit_steps(model.A, model.B[:, :count], model.C, dead + constants.MOVE_STEPS)
    return _share_of_step_cost(identified, responses, on_outputs)


def _share_of_step_cost(identified: Identified, responses: Matrix, on_outputs: Matrix) -> Vector:
    # An unstable plant's own growth is not the input's doing: the loop never lets it happen.
    growth = max(spectral_radius(identified.model.A), 1.0)
    responses = responses / growth ** np.arange(len(responses))[:, None, None]
    cost = np.sum(responses * (on_outputs @ responses), axis=(0, 1))
    return constants.MOVE_SHARE * np.maximum(cost, constants.WEAKEST_INPUT * cost.max())


def _default_move_weights(problem: Problem, identified: Identified) -> Vector:
    count, drives = len(problem.inputs), len(identified.drives.std)
    on_outputs = np.diag(tracking_weights(problem) * identified.outputs.std**2)
    shares, factor = paced(problem, identified, on_outputs.diagonal())
    on_outputs, std = factor * shares * on_outputs, identified.drives.std[:count]
    if problem.control.promise == "loop":
        scaled = calm_move_weights(identified, on_outputs, count)
    else:
        responses = [
            predictor.gain[:, -k * drives :].reshape(-1, k, drives).sum(axis=1)[:, :count]
            for k, predictor in enumerate(identified.predictors, start=1)
        ]
        scaled = _share_of_step_cost(identified, np.array(responses), on_outputs)
    if not scaled.any():
        prices = [0.0 if signal.price is None else abs(signal.price) or 1.0 for signal in problem.inputs.values()]
        scaled = np.full(count, constants.PRICE_MOVE_SHARE * np.max(prices * std) or 1.0)
    return scaled / std**2


def _move_weight(signal: Input, default: float) -> float:
    if signal.move_weight is not None:
        return signal.move_weight
    return 0.0 if signal.weight else default


def _bounds_note(problem: Problem, inputs: dict[str, Input]) -> tuple[Finding, ...]:
    ranges = [
        f"{quoted(name)} between {inputs[name].min:.6g} and {inputs[name].max:.6g}"
        for name, signal in problem.inputs.items()
        if signal.min is None or signal.max is None
    ]
    if not ranges:
        return ()
    message = f"Where an input has no min or max, it stays within what the log tried: {listed(ranges)}."
    return (Finding("bounds_from_log", "note", message, "Give each input the min and max of its actuator."),)


def _aimless_note(problem: Problem) -> tuple[Finding, ...]:
    inputs = problem.inputs.values()
    if tracking_weights(problem).any() or any(signal.weight or signal.price is not None for signal in inputs):
        return ()
    message = "No output has a set-point and no input a weight, so the inputs will stay wherever a limit pushes them."
    return (Finding("no_aim", "note", message, "To pull them back, give a `setpoint`, or a `weight` and a `target`."),)
