"""Set-points and limits that lie far outside the range that the log covered. It loads NumPy alone."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from controller.identify.integrators import integrating_outputs
from controller.problem.findings import Finding
from controller.problem.input_set import is_input_limit
from controller.synthesis.design import Design
from controller.synthesis.limits import coefficient_vector
from controller.wording import quoted

# In widths of the logged range. The loop will sit at a set-point, but may never come near a limit.
FAR_SETPOINT, FAR_LIMIT = 0.5, 1.0
SETPOINT_CODE, LIMIT_CODE = "setpoint_extrapolated", "limit_extrapolated"

KeyedValues = Mapping[tuple[str, str], float | Sequence[float] | None]  # by (signal, key); a sequence is a preview

_KEYS = ("setpoint", "min", "max")


def extrapolations(design: Design, changes: KeyedValues | None = None) -> list[Finding]:
    """Return a warning for each value of the design, or else of ``changes``, that is far from the log's range.

    Of the changes only an output's ``setpoint``, ``min`` and ``max`` matter, and None is the design's own. No value is
    far for an output that integrates, or in a design without a log.
    """
    if not design.has_log:
        return []
    logged, findings = design.identified.outputs, []
    for (name, output), low, high in zip(design.problem.outputs.items(), logged.low, logged.high, strict=True):
        given = {key: value for key in _KEYS if (value := (changes or {}).get((name, key))) is not None}
        values = {key: np.atleast_1d(v) for key in _KEYS if (v := given.get(key, getattr(output, key))) is not None}
        if "setpoint" in values:  # the loop stops at a limit, however far beyond it the set-point is
            floor, ceiling = np.min(values.get("min", -np.inf)), np.max(values.get("max", np.inf))
            values["setpoint"] = values["setpoint"].clip(floor, ceiling)
        for key in values if changes is None else given:
            far = _far(quoted(name), key, values[key], low, high)
            findings += far if far and name not in _integrating(design) else []
    return findings + (list(_far_sums(design)) if changes is None else [])


def _integrating(design: Design) -> set[str]:
    marks = integrating_outputs(design.identified, len(design.problem.inputs))
    return {name for name, integrates in zip(design.problem.outputs, marks, strict=True) if integrates}


def _far_sums(design: Design) -> Iterator[Finding]:
    problem, logged = design.problem, design.identified.outputs
    for number, limit in enumerate(problem.limits, start=1):
        if not is_input_limit(problem, limit) and not _integrating(design).issuperset(limit.coefficients):
            ends = np.array([logged.low, logged.high]) * coefficient_vector(limit.coefficients, problem)
            for key, bound in (("min", limit.min), ("max", limit.max)):
                if bound is not None:
                    yield from _far(f"limits[{number}]", key, [bound], ends.min(axis=0).sum(), ends.max(axis=0).sum())


def _far(name: str, key: str, values: Sequence[float] | np.ndarray, low: float, high: float) -> list[Finding]:
    finite = [value for value in np.asarray(values).tolist() if abs(value) < np.inf]
    value = max(finite, key=lambda value: abs(value - (low + high) / 2), default=low)
    # A floor above the log, or a ceiling below it, takes the loop there as surely as a set-point does.
    aimed = key == "setpoint" or (key == "min") == (value > high)
    if max(low - value, value - high) <= (FAR_SETPOINT if aimed else FAR_LIMIT) * (high - low):
        return []
    what = f"The set-point takes {name} to" if key == "setpoint" else f"The {key} of {name} is"
    message = f"{what} {value:.6g}, far outside the range of {low:.4g} to {high:.4g} that the log covered."
    if aimed:
        remedy = "Log an experiment near that value, or approach it in small steps and design again on the way."
        risk = "The model is extrapolated there, so neither stability nor the limits are assured."
        return [Finding(SETPOINT_CODE, "warning", f"{message} {risk}", remedy)]
    risk = "The model is extrapolated there, so the limit is not assured if the plant comes near it."
    return [Finding(LIMIT_CODE, "warning", f"{message} {risk}", "Log an experiment that comes closer to the limit.")]
