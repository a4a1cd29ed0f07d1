"""Giving the operator's values to another design, at a reload or a restart."""

from collections.abc import Mapping

import numpy as np

from controller.parameters.layers import Parameters
from controller.parameters.names import Parameter
from controller.problem.input_set import input_polytope, nearest_allowed
from controller.problem.tables import Problem
from protocol.errors import InputError

LIMIT_KEYS = ("min", "max", "max_move")


def carry_over(
    parameters: Parameters, problem: Problem, values: Mapping[str, float], designed: Mapping[str, float | None]
) -> list[str]:
    """Put the operator's values in force by name, and return a warning for each that was changed or dropped.

    ``designed`` has the earlier design's own value for each of the operator's bounds, where that is known.
    """
    warnings, kept = [], {}
    for name, value in values.items():
        parameter = parameters.names.get(name)
        if parameter is None or parameter.key not in LIMIT_KEYS:
            kept[name] = value
        elif _undoes_tightening(parameter, value, designed.get(name)):
            cause = f"it is looser than the new design's {parameter.designed:.10g}"
            warnings.append(f"the operator's {name}={value:.10g} is dropped: {cause}.")
        else:
            kept[name] = min(max(value, parameter.low), parameter.high)
    manual = {name: kept.pop(name) for name in problem.inputs if name in kept}
    warnings += [f"the operator's {fault}" for fault in parameters.take_what_fits("operator", kept, parameters.now)]
    parameters.take("operator", dict(_allowed_manual(parameters, problem, manual)))
    for name, taken in parameters.layers["operator"].items():
        if taken != values.get(name, taken):
            cause = "the nearest value that the new design allows"
            warnings.append(f"the operator's {name}={values[name]:.10g} becomes {taken:.10g}, {cause}.")
    return warnings


def _undoes_tightening(parameter: Parameter, value: float, before: float | None) -> bool:
    """Return whether the new design has tightened a limit, and the operator's value is looser than that."""
    sign, after = -1 if parameter.key == "min" else 1, parameter.designed
    return after is not None and (before is None or sign * after < sign * before) and sign * value > sign * after


def _allowed_manual(parameters: Parameters, problem: Problem, manual: Mapping[str, float]) -> dict[str, float]:
    """Return the allowed values nearest to those in manual. None is dropped, since that would start control."""

    def bounds(key: str) -> np.ndarray:
        found = (parameters.names.by_key.get((name, key)) for name in problem.inputs)
        designed = (getattr(signal, key) for signal in problem.inputs.values())
        return np.array([own if p is None else parameters.value(p) for p, own in zip(found, designed, strict=True)])

    def nearest(point: np.ndarray) -> dict[str, float]:
        values = {}
        for (name, signal), value, least, most in zip(problem.inputs.items(), point.tolist(), low, high, strict=True):
            levels = [level for level in signal.levels or () if least <= level <= most] or [value]
            values[name] = levels[int(np.argmin(np.abs(np.subtract(levels, value))))]
        return {name: values[name] for name in manual}

    low, high = bounds("min"), bounds("max")
    wanted = np.clip([manual.get(name, signal.safe or 0.0) for name, signal in problem.inputs.items()], low, high)
    try:
        parameters.checked("operator", values := nearest(wanted), parameters.now)
    except InputError:  # they break the [[limits]] over inputs
        if (inside := nearest_allowed(wanted, low, high, *input_polytope(problem))) is not None:
            values = nearest(inside)
    return values
